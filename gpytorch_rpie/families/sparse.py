"""Variational GPs with one output, and SGPR and SKI models, from one pass over their rows."""

from functools import partial

import torch
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from ..adapter.copying.wrappers import require_likelihood
from ..adapter.exact.freezing import trying
from ..adapter.exact.snapshot import matching, module_state, require_same, restore_module
from ..adapter.exact.trend import TrendSpec
from ..adapter.layout import Layout
from ..adapter.requirements import known_noise, result_like
from ..adapter.sparse.features import FeatureMap
from ..adapter.sparse.low_rank import approximate_kernels, feature_map
from ..adapter.sparse.rows import copy_without_rows, stored_rows
from ..adapter.sparse.variational import variational_layers
from ..data.loaders import each_row_once
from ..files.records import State
from ..runtime.tensors import algebra_device, to_double
from .base import Family, Request
from .sparse_output import SparseOutput, optimal_weights
from .sparse_rows import cautions_on, notes_on, refuse_trend, require_data, sum_rows, units_of
from .streaming import DataRows, Summed


class Sparse(Family, kind="sparse"):
    """`summed.total` (r + 1, r) holds ΦᵀΦ/σ², and below it yᵀΦ/σ². The mean is the model's own."""

    def __init__(self, features: FeatureMap, summed: Summed) -> None:
        self._map, self._summed, (units,) = features, summed, units_of(features)
        noise_is_known = known_noise(features.pair) is not None
        output = SparseOutput(features, optimal_weights(summed.total), summed.sample, units, noise_is_known)
        output.knows_positions = summed.has_positions
        super().__init__(features.pair, Layout((summed.sample.x,), torch.Size()), [output])
        self.notes = notes_on(summed, features.trained is not None)
        self.cautions = cautions_on(features, summed.size)

    @classmethod
    def accepts(cls, model: Module, request: Request) -> bool:
        is_variational = bool(variational_layers(model)) and not isinstance(model, ExactGP)
        return (is_variational or bool(approximate_kernels(model))) and not request.mixture

    @classmethod
    def read(cls, model: Module, request: Request) -> Family:
        pair, device = require_likelihood(model), algebra_device(result_like(model).device)
        data, noise, inputs = each_row_once(request.data), None, None
        if isinstance(pair.model, ExactGP):
            if data is not None:
                raise ValueError(
                    "data= is for a variational GP. This model holds its own data, so leave it out."
                )
            x, y, noise = stored_rows(pair.model, request.allow_missing)
            data, inputs = (x, y), to_double(x, device)
        with trying(pair.model, device):
            features = feature_map(copy_without_rows(pair, device), inputs)
        refuse_trend(request)
        if inputs is None:
            require_data(pair.model, request)
        total = features.noise.new_zeros(features.rank + 1, features.rank)
        summed = sum_rows(pair.model, features, data, request, partial(_add, features), total, noise)
        return cls(features, summed)

    def state(self) -> State:
        model = module_state(self._map.pair) | {"fingerprint": _fingerprint(self._map, self._summed.sample)}
        return {"model": model, **self._summed.state()}

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        pair, saved, summed = require_likelihood(model), state["model"], Summed.restore(state)
        module = restore_module(saved, copy_without_rows(pair, device), device)
        with matching(saved, pair.model):
            features = feature_map(module, summed.sample.x, all_rows=False)
            ours = _fingerprint(features, summed.sample)
        require_same(saved, pair.model, ours)
        return cls(features, summed)


def _add(features: FeatureMap, total: Tensor, rows: DataRows) -> None:
    phi, mean, rest = features(rows.x)
    root = (features.noise + rows.noise + rest * features.rest_is_noise).rsqrt()
    phi.mul_(root[:, None])
    total[:-1].addmm_(phi.T, phi)
    total[-1].addmv_(phi.T, (rows.y - mean) * root)


def _fingerprint(features: FeatureMap, sample: DataRows) -> list[Tensor]:
    """The features themselves, because the saved sums are in their basis."""
    phi, mean, rest = features(sample.x[:4])
    (units,) = units_of(features)
    return [phi, mean, rest + phi.square().sum(1) + features.noise, units.to_user(sample.y[:4])]
