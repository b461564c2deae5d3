"""The family of variational GPs whose outputs share latent GPs. Whole points are left out."""

from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn import Module

from ...adapter.botorch.outcome import Units
from ...adapter.copying.wrappers import WithLikelihood, require_likelihood
from ...adapter.exact.freezing import trying
from ...adapter.exact.snapshot import module_state, restore_checked
from ...adapter.exact.trend import TrendSpec
from ...adapter.layout import Layout
from ...adapter.requirements import mixes_latents, refuse, result_like
from ...data.loaders import each_row_once
from ...files.format import State
from ...kriging.left_out import Groups, Residuals, invert, times
from ...runtime.memory import chunk_size
from ...runtime.tensors import algebra_device, own_autograd
from ..base import Family, Joint, Points, Prediction, Request
from .family import LeftOutRows, SparseOutput, covariance_in_sets, optimal_weights
from .features import Weights
from .rows import cautions_on, copy_without_rows, notes_on, refuse_trend, require_data, sum_rows, units_of
from .streaming import DataRows, Summed
from .variational import Latents, MixedFeatures


class Block:
    """Block number `index` of `latents`, with q latent GPs and T outputs, and the `total` of its sums.

    The ELBO's optimal mean is that of ridge regression on the R = qr features, so the errors of a group
    without any of its outputs are (I − H)⁻¹(y − μ), for its block H of the hat matrix. The latent GPs are
    independent under the variational distribution, so the variance of each grows by its own leverage.
    """

    def __init__(self, latents: Latents, index: int, total: Tensor, sample: DataRows) -> None:
        self.latents, self._index, self.sample, self._groups = latents, index, sample, Groups(sample.labels)
        self._mixing = latents.mixing[index]
        self.width: int = self._mixing.shape[1]
        q = len(self._mixing)
        self._outputs = slice(index * self.width, (index + 1) * self.width)
        self._noise, self.optimal = latents.noise.diagonal()[self._outputs], optimal_weights(total)
        self._each = Weights(*(part[index * q : (index + 1) * q] for part in latents.trained))
        covariance = torch.block_diag(*self._each.covariance)  # type: ignore[no-untyped-call]
        self.trained = Weights(self._each.mean.flatten(), covariance)
        self._sums = total[:-1].view(q, -1, q, latents.rank // q).diagonal(dim1=0, dim2=2).movedim(-1, 0)

    @cached_property
    def left_out(self) -> Residuals:
        """(T, n)."""
        step, errors, variances = chunk_size(self.latents.rank * len(self._mixing)), [], []
        with own_autograd():
            optimal = invert(self._sums + torch.diag(torch.ones_like(self._sums[0, 0])))
            for bucket in self._groups.buckets:
                parts = [
                    self._leave_out(rows, optimal) for rows in bucket.split(max(1, step // bucket.shape[1]))
                ]
                error, variance = (torch.cat(each, 1) for each in zip(*parts, strict=True))
                errors.append(error)
                variances.append(variance)
        return Residuals(self._groups.join(errors), self._groups.join(variances).sqrt())

    def _leave_out(self, rows: Tensor, optimal: Tensor) -> tuple[Tensor, Tensor]:
        """The errors and variances (T, g, s) of groups (g, s), given each latent's `optimal` covariance."""
        (g, s), A, sample = rows.shape, self._mixing, self.sample.take(rows.flatten())
        phi, prior_mean, rest = self.latents(sample.x, block=self._index)
        mean = prior_mean + (phi * self._each.mean[:, None]).sum(-1)
        variance = (rest + (phi @ self._each.covariance * phi).sum(-1)).view(-1, g, s)
        q, _, r = phi.shape

        solved = (phi @ self.optimal.covariance.view(q, r, -1)).view(q, g, s, q, r)
        among_latents = torch.einsum("pgiqr,qgjr->gipjq", solved, phi.view(q, g, s, r))
        hat = torch.einsum("pt,gipjq,qu->gitju", A, among_latents, A / self._noise).flatten(3).flatten(1, 2)
        residuals = (sample.y[:, self._outputs] - mean.T @ A).view(g, -1)
        errors = times(invert(_less_from_identity(hat)), residuals).view(g, s, -1).movedim(-1, 0)

        explained = (phi @ optimal).view(q, g, s, r) @ phi.view(q, g, s, r).mT
        leverage = explained * (A.square() @ self._noise.reciprocal()).view(q, 1, 1, 1)
        growth = (leverage @ invert(_less_from_identity(leverage)) * explained).sum(-1)
        latent = torch.einsum("qt,qgs->tgs", A.square(), variance + growth) + self.latents.jitter
        return errors, latent + self._noise[:, None, None]

    @cached_property
    def influence(self) -> Tensor:
        """(R, n): how far the weights move when the group of each row goes out."""
        labels, pulls = self._groups.labels, self._mixing / self._noise @ self.left_out.error
        with own_autograd():
            parts = self.sample.x.split(chunk_size(self.latents.rank))
            phi = torch.cat([self.latents(x, block=self._index).phi for x in parts], 1)
            each_row = (phi * pulls[..., None]).transpose(0, 1).flatten(1)
            by_group = torch.zeros_like(each_row[: self._groups.count]).index_add(0, labels, each_row)
            return self.optimal.covariance @ by_group[labels].T


def _less_from_identity(blocks: Tensor) -> Tensor:
    return torch.diag_embed(torch.ones_like(blocks[..., 0])) - blocks


class LatentOutput(SparseOutput):
    """Output number `output` of the model, in its `block`. A row goes out with its point's other outputs."""

    def __init__(self, block: Block, output: int, units: Units) -> None:
        features = MixedFeatures(block.latents, output, block.trained)
        sample = block.sample._replace(y=block.sample.y[:, output])
        super().__init__(features, block.optimal, sample, units, noise_is_known=False)
        self._block, self._column = block, output % block.width
        self.joint_outputs = block.latents.target_shape.numel()

    @cached_property
    def _left_out(self) -> LeftOutRows:
        residuals = Residuals(*(part[self._column] for part in self._block.left_out))
        return self._by_leverages()._replace(residuals=residuals)

    def joint(self, points: Points, size: int) -> Joint:
        latents = self._block.latents
        each = covariance_in_sets(latents(points.inputs[0], whole=True), latents.trained, size)
        mixed = (
            torch.einsum("kbpq,ki,kj->bpiqj", each, latents.loadings, latents.loadings)
            .flatten(3)
            .flatten(1, 2)
        )
        jitter = torch.diag(torch.full_like(mixed[0, 0], latents.jitter))
        return Joint(mixed + jitter, latents.noise.expand(len(points.noise), -1, -1))

    def left_out_models(self, points: Points) -> tuple[Prediction, Tensor, Tensor]:
        """The means are without the whole point. The variances grow by this output's share alone."""
        whole, _, sd = super().left_out_models(points)
        return whole, whole.mean[:, None] - self._map(points.inputs[0]).phi @ self._block.influence, sd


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
        model = module_state(self._latents.pair, _fingerprint(self._summed.sample, self._latents))
        return {"model": model, **self._summed.state()}

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        def build(module: WithLikelihood) -> Latents:
            if not mixes_latents(module):
                refuse(module.model, "it has one output.")
            return Latents(module)

        pair, summed = copy_without_rows(require_likelihood(model), device), Summed.restore(state)
        return cls(
            restore_checked(state["model"], pair, device, build, partial(_fingerprint, summed.sample)), summed
        )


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


def _fingerprint(sample: DataRows, latents: Latents) -> list[Tensor]:
    phi, _, rest = latents(sample.x[:4])
    targets = [units.to_user(y) for units, y in zip(units_of(latents), sample.y[:4].T, strict=True)]
    return [phi, rest + phi.square().sum(-1), latents.mean(sample.x[:4]), latents.noise, torch.stack(targets)]
