"""Variational GPs with several outputs, from one pass over their rows."""

from functools import partial

import torch
from torch import Tensor
from torch.nn import Module

from ..adapter.copying.wrappers import require_likelihood
from ..adapter.exact.freezing import trying
from ..adapter.exact.snapshot import matching, module_state, require_same, restore_module
from ..adapter.exact.trend import TrendSpec
from ..adapter.layout import Layout
from ..adapter.requirements import refuse, result_like
from ..adapter.sparse.latents import Latents, mixes_latents
from ..adapter.sparse.rows import copy_without_rows
from ..data.loaders import each_row_once
from ..files.records import State
from ..runtime.tensors import algebra_device
from .base import Family, Request
from .latent_output import Block, LatentOutput
from .model_list import members_of
from .sparse_rows import cautions_on, notes_on, refuse_trend, require_data, sum_rows, units_of
from .streaming import DataRows, Summed


class MixedLatents(Family, kind="latents"):
    """`summed.total` (B, R + 1, R) holds the sums of the sparse family, over all outputs of each block."""

    def __init__(self, latents: Latents, summed: Summed) -> None:
        self._latents, self._summed, (t,) = latents, summed, latents.target_shape
        blocks = [Block(latents, index, total, summed.sample) for index, total in enumerate(summed.total)]
        outputs = [
            LatentOutput(blocks[j * len(blocks) // t], j, units) for j, units in enumerate(units_of(latents))
        ]
        for output in outputs:
            output.knows_positions = summed.has_positions
        super().__init__(
            latents.pair, Layout((summed.sample.x,), latents.target_shape, t, last=True), outputs
        )
        self.notes, self.cautions = notes_on(summed, True), cautions_on(latents, summed.size)

    @classmethod
    def accepts(cls, model: Module, request: Request) -> bool:
        return mixes_latents(model) and members_of(model) is None and not request.mixture

    @classmethod
    def read(cls, model: Module, request: Request) -> Family:
        pair, device = require_likelihood(model), algebra_device(result_like(model).device)
        with trying(pair.model, device):
            latents = Latents(copy_without_rows(pair, device))
        refuse_trend(request)
        require_data(pair.model, request)
        total = latents.noise.new_zeros(len(latents.mixing), latents.rank + 1, latents.rank)
        data = each_row_once(request.data)
        return cls(latents, sum_rows(pair.model, latents, data, request, partial(_add, latents), total))

    def state(self) -> State:
        fingerprint = _fingerprint(self._latents, self._summed.sample)
        return {
            "model": module_state(self._latents.pair) | {"fingerprint": fingerprint},
            **self._summed.state(),
        }

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        pair, saved, summed = require_likelihood(model), state["model"], Summed.restore(state)
        module = restore_module(saved, copy_without_rows(pair, device), device)
        with matching(saved, pair.model):
            if not mixes_latents(module):
                refuse(pair.model, "it has one output.")
            latents = Latents(module)
            ours = _fingerprint(latents, summed.sample)
        require_same(saved, pair.model, ours)
        return cls(latents, summed)


def _add(latents: Latents, total: Tensor, rows: DataRows) -> None:
    """Summed over outputs, latent GPs p and q get ΦₚᵀΦ_q times the entry (p, q) of A N⁻¹Aᵀ."""
    (phi, mean, _), (blocks, size, _) = latents(rows.x), latents.mixing.shape
    noise, r = latents.noise.diagonal(), phi.shape[-1]
    wide = phi.view(blocks, size, -1, r).transpose(1, 2).flatten(2)
    coupling = latents.mixing / noise.view(blocks, 1, -1) @ latents.mixing.mT
    products = (wide.mT @ wide).view(blocks, size, r, size, r) * coupling[:, :, None, :, None]
    total[:, :-1] += products.view(blocks, size * r, size * r)
    pulls = latents.loadings @ ((rows.y - mean.T @ latents.loadings) / noise).T
    total[:, -1] += (pulls[:, None] @ phi).view(blocks, -1)


def _fingerprint(latents: Latents, sample: DataRows) -> list[Tensor]:
    phi, _, rest = latents(sample.x[:4])
    targets = [units.to_user(y) for units, y in zip(units_of(latents), sample.y[:4].T, strict=True)]
    return [phi, rest + phi.square().sum(-1), latents.mean(sample.x[:4]), latents.noise, torch.stack(targets)]
