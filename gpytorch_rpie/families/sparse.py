"""Variational GPs with a Gaussian likelihood, and SGPR and SKI models, from one pass over their rows."""

import torch
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from ..adapter.botorch.outcome import read_units
from ..adapter.copying.wrappers import require_likelihood
from ..adapter.exact.freezing import trying
from ..adapter.exact.snapshot import matching, module_state, require_same, restore_module
from ..adapter.exact.trend import TrendSpec
from ..adapter.layout import Layout
from ..adapter.requirements import known_noise, refuse, result_like
from ..adapter.sparse.features import FeatureMap, Weights
from ..adapter.sparse.low_rank import approximate_kernels, feature_map
from ..adapter.sparse.rows import copy_without_rows, stored_rows
from ..adapter.sparse.variational import variational_layers
from ..data.batches import count_rows
from ..data.loaders import each_row_once
from ..errors import FactorisationError
from ..files.records import State
from ..runtime.progress import progress_bar
from ..runtime.tensors import algebra_device, private_random_state, to_double
from ..runtime.workers import Workers
from .base import Family, Request
from .sparse_output import SparseOutput
from .sparse_rows import read_chunks, read_groups
from .streaming import Rows, Summed, stream

# With fewer rows a weight than this, a feature network can learn its rows by heart.
_ROWS_A_WEIGHT = 10


class Sparse(Family, kind="sparse"):
    """`summed.total` (r + 1, r) holds ΦᵀΦ/σ², and below it yᵀΦ/σ². The mean is the model's own."""

    def __init__(self, features: FeatureMap, summed: Summed) -> None:
        self._map, self._summed, (total, count, sample) = features, summed, summed
        L, info = torch.linalg.cholesky_ex(total[:-1] + torch.diag(torch.ones_like(total[-1])))
        if info:
            raise FactorisationError("The model's features are not finite on its rows. Check its parameters.")
        optimal = Weights(torch.cholesky_solve(total[-1:].T, L)[:, 0], torch.cholesky_inverse(L))
        (units,) = read_units(features.pair.model, torch.Size(), 1)
        output = SparseOutput(features, optimal, sample, units, known_noise(features.pair) is not None)
        super().__init__(features.pair, Layout((sample.x,), torch.Size()), [output])
        notes = []
        if output.n < count:
            notes.append(f"The residuals are those of {output.n:,} of the {count:,} rows, drawn at random.")
        if features.trained is not None:
            notes.append("Rows are left out by the leverages of the optimal variational distribution.")
        self.notes = notes
        weights = sum(param.value.numel() for param in features.network)
        if count < _ROWS_A_WEIGHT * weights:
            self.cautions = [
                f"A network's {weights:,} weights were trained on these {count:,} rows, so the bounds may "
                "be too narrow on new data. Pass holdout=(x, y) with points that the model never saw."
            ]

    @classmethod
    def accepts(cls, model: Module, request: Request) -> bool:
        is_variational = bool(variational_layers(model)) and not isinstance(model, ExactGP)
        return (is_variational or bool(approximate_kernels(model))) and not request.mixture

    @classmethod
    def read(cls, model: Module, request: Request) -> Family:
        pair, device = require_likelihood(model), algebra_device(result_like(model).device)
        workers = request.workers or Workers(None, progress_bar(False, ""))
        if request.trend not in ("auto", "none"):
            raise ValueError(
                f'A sparse model keeps its own mean, so trend must be "none", got {request.trend!r}.'
            )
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
        if data is None:
            if request.holdout is not None:
                refuse(pair.model, "its training rows were not given.")
            raise ValueError(
                "A variational GP holds no data. Pass the rows that it was trained on, as data=(x, y) or a "
                "DataLoader, or pass holdout=(x, y) with points that it never saw."
            )
        # Every rank holds all the rows of an exact GP, but only its shard of `data`.
        sharing = workers if inputs is None else workers.alone()
        labels = read_groups(request.groups, data, sharing)
        rows_read = read_chunks(pair.model, features, data, noise, labels, request)
        workers.bar.total = count_rows(data)
        # A loader draws from the global generator, to shuffle and to seed its workers.
        with private_random_state(device, request.seed):
            summed = stream(
                rows_read,
                lambda total, rows: _add(features, total, rows),
                features.noise.new_zeros(features.rank + 1, features.rank),
                request.rows,
                request.seed,
                sharing,
                0 if labels is None else int(labels.max()) + 1,
            )
        if labels is None:
            one_each = torch.arange(len(summed.sample.y), device=device)
            summed = summed._replace(sample=summed.sample._replace(labels=one_each))
        return cls(features, summed)

    def state(self) -> State:
        total, count, sample = self._summed
        model = module_state(self._map.pair) | {"fingerprint": _fingerprint(self._map, sample)}
        return {"model": model, "total": total, "count": count, "sample": list(sample)}

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        pair, saved, sample = require_likelihood(model), state["model"], Rows(*state["sample"])
        module = restore_module(saved, copy_without_rows(pair, device), device)
        with matching(saved, pair.model):
            features = feature_map(module)
            ours = _fingerprint(features, sample)
        require_same(saved, pair.model, ours)
        return cls(features, Summed(state["total"], state["count"], sample))


def _add(features: FeatureMap, total: Tensor, rows: Rows) -> None:
    phi, mean, rest = features(rows.x)
    root = (features.noise + rows.noise + rest * features.rest_is_noise).rsqrt()
    phi.mul_(root[:, None])
    total[:-1].addmm_(phi.T, phi)
    total[-1].addmv_(phi.T, (rows.y - mean) * root)


def _fingerprint(features: FeatureMap, sample: Rows) -> list[Tensor]:
    """The features themselves, because the saved sums are in their basis."""
    phi, mean, rest = features(sample.x[:4])
    (units,) = read_units(features.pair.model, torch.Size(), 1)
    return [phi, mean, rest + phi.square().sum(1) + features.noise, units.to_user(sample.y[:4])]
