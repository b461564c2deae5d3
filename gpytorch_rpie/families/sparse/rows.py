"""Reading and checking the training rows of a sparse model, in one pass."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from ... import thresholds
from ...adapter.batch_dependence import require_pointwise
from ...adapter.botorch.held_data import are_held_targets, raw_train_inputs, undo_held_inputs
from ...adapter.botorch.outcome import Units, read_units
from ...adapter.copying.private_copy import copy_model
from ...adapter.copying.wrappers import WithLikelihood
from ...adapter.exact.freezing import trying
from ...adapter.layout import is_hadamard
from ...adapter.requirements import check_data, check_likelihood, known_noise, refuse
from ...data.loaders import count_rows, is_pair, read_batches
from ...data.series import read_training_groups
from ...errors import raise_if_out_of_memory
from ...runtime.arguments import require_finite
from ...runtime.memory import chunk_size
from ...runtime.tensors import algebra_device, private_random_state, to_double
from ...runtime.workers import Workers, progress_bar
from ..base import Request
from .features import SparseModel
from .streaming import DataRows, Summed, stream

# The rows on which the features are compared with the model's own predictions.
_CHECKED = 6


def refuse_trend(request: Request) -> None:
    if request.trend not in ("auto", "none"):
        raise ValueError(
            f'A sparse model keeps its own mean, so trend must be "none", got {request.trend!r}.'
        )


def require_data(model: Module, request: Request) -> None:
    """Raise unless a variational GP was given its training rows."""
    if request.data is not None:
        return
    if request.holdout is not None:
        refuse(model, "its training rows were not given.")
    raise ValueError(
        "A variational GP holds no data. Pass the rows that it was trained on, as data=(x, y) or a "
        "DataLoader, or pass holdout=(x, y) with points that it never saw."
    )


def sum_rows(
    model: Module,
    features: SparseModel,
    data: object,
    request: Request,
    add: Callable[[Tensor, DataRows], None],
    total: Tensor,
    noise: Tensor | None = None,
) -> Summed:
    """`stream` the `data` of the user's `model`."""
    workers = request.workers or Workers(None, progress_bar(False, ""))
    # Every rank holds all the rows of an exact GP, but only its shard of `data`.
    sharing = workers.alone() if request.data is None else workers
    labels = _read_groups(request.groups, data, sharing)
    rows_read = _chunks(model, features, data, noise, labels, request)
    workers.bar.total = count_rows(data)
    # A loader draws from the global generator, to shuffle and to seed its workers.
    with private_random_state(features.device, request.seed):
        groups = 0 if labels is None else int(labels.max()) + 1
        summed = stream(rows_read, add, total, request.rows, request.seed, sharing, groups)
    if labels is None:
        one_each = torch.arange(len(summed.sample.y), device=features.device)
        summed = summed._replace(sample=summed.sample._replace(labels=one_each))
    is_whole = len(summed.sample.y) == summed.size and sharing.size == 1
    return summed._replace(has_positions=is_whole and is_pair(data))  # a loader may pick and reorder rows


def notes_on(summed: Summed, is_variational: bool) -> list[str]:
    """What the report should say of how the rows were left out."""
    notes, kept = [], len(summed.sample.y)
    if kept < summed.size:
        notes.append(f"The residuals are those of {kept:,} of the {summed.size:,} rows, drawn at random.")
    if is_variational:
        notes.append("Rows are left out by the leverages of the optimal variational distribution.")
    return notes


def cautions_on(features: SparseModel, count: int) -> list[str]:
    """The doubt about a feature network that is large for its `count` rows."""
    weights = sum(param.value.numel() for param in features.network)
    if count >= thresholds.ROWS_PER_WEIGHT * weights:
        return []
    return [
        f"A network's {weights:,} weights were trained on these {count:,} rows, so the bounds may "
        "be too narrow on new data. Pass holdout=(x, y) with points that the model never saw."
    ]


def units_of(features: SparseModel) -> list[Units]:
    return read_units(features.pair.model, features.target_shape, features.target_shape.numel())


def _by_output(functions: list[Callable[[Tensor], Tensor]], y: Tensor) -> Tensor:
    """Each output's function of its targets, in the shape of `y`: (b,) or (b, t)."""
    columns = y.reshape(len(y), -1).T
    results = [function(column) for function, column in zip(functions, columns, strict=True)]
    return torch.stack(results, 1).view(y.shape)


def _read_groups(groups: object, data: object, workers: Workers) -> Tensor | None:
    if groups is None:
        return None
    if not is_pair(data) or workers.size > 1:
        raise ValueError("groups= needs data=(x, y) in one process. Or pass holdout= with whole groups.")
    return torch.unique(read_training_groups(groups, count_rows(data) or 0), return_inverse=True)[1]


def _chunks(
    model: Module,
    features: SparseModel,
    data: object,
    noise: Tensor | None,
    labels: Tensor | None,
    request: Request,
) -> Iterator[DataRows]:
    """The rows in float64 on the model's device. The first of them put the features to the test.

    A loader that trains a BoTorch model holds the targets that the model has already transformed. They are
    recognised, and not transformed again.
    """
    units, device, start, are_transformed = units_of(features), features.device, 0, False
    for batch in read_batches(data, chunk_size(features.rank)):
        if batch.x.ndim != 2 or batch.y.shape[1:].numel() != len(units) or batch.y.ndim > 2:
            shape = f"(n, {len(units)})" if features.target_shape else "(n,)"
            raise ValueError(
                f"data must hold x (n, d) and y {shape}, got "
                f"rows of shape {tuple(batch.x.shape[1:])} and {tuple(batch.y.shape[1:])}."
            )
        x, given = to_double(batch.x, device), batch.y.to(device).double().reshape(-1, *features.target_shape)
        converted = _by_output([each.to_model for each in units], given)
        if not start:
            _check_first(features, x)
            are_transformed = are_held_targets(model, given) and not are_held_targets(model, converted)
        y, rows = given if are_transformed else converted, slice(start, start + len(given))
        require_finite(y, "The targets, after the model's outcome transform,", 0)
        if not start:
            _require_raw_inputs(model, features, x, y)
        request.check_targets(_by_output([each.to_user for each in units], y) if are_transformed else given)
        known = y.new_zeros(len(y)) if noise is None else to_double(noise[rows].detach(), device)
        groups = torch.zeros_like(known, dtype=torch.long) if labels is None else labels[rows].to(device)
        yield DataRows(x, y, known, groups)
        start = rows.stop


def _require_raw_inputs(model: Module, features: SparseModel, x: Tensor, y: Tensor) -> None:
    """Raw inputs can equal transformed inputs, as on a unit grid, so the predictions must confirm it."""
    raw = undo_held_inputs(model, features.pair.model, x)
    if raw is not None and 2 * (y - features.mean(raw)).abs().mean() < (y - features.mean(x)).abs().mean():
        raise ValueError(
            "data must be in the user's units, but holds inputs that the model's input transform has already "
            "changed. Pass the inputs that the model was built from."
        )


def _check_first(features: SparseModel, x: Tensor) -> None:
    require_pointwise(features.pair.model, (x,))
    try:
        features(x[:1])
    except (RuntimeError, IndexError) as error:
        raise_if_out_of_memory(error)
        raise ValueError(
            f"The model failed on data with {x.shape[1]} input columns ({error}). Pass the rows that it was "
            "trained on, and keep its forward free of casts to a fixed dtype."
        ) from error
    with trying(features.pair.model, features.device):
        features.check(x[:_CHECKED])


class StoredRows(NamedTuple):
    """Inputs (n, d) and targets (n,) in the user's units, and any known noise (n,) in the model's."""

    x: Tensor
    y: Tensor
    noise: Tensor | None


def stored_rows(model: Any, allow_missing: bool) -> StoredRows:
    """The checked rows that an SGPR or SKI model holds."""
    check_likelihood(model)
    check_data(model, allow_missing)
    x, y = raw_train_inputs(model)[0], model.train_targets
    if len(model.train_inputs) > 1 or x.ndim != 2 or y.ndim != 1 or is_hadamard(model.likelihood):
        refuse(model, "it is a sparse model with several inputs, outputs or tasks.")
    if y.isnan().any():
        refuse(model, "it is a sparse model with missing targets. Drop those rows.")
    (units,) = read_units(model, torch.Size(), 1)
    y = units.to_user(to_double(y.detach(), algebra_device(y.device)))
    return StoredRows(x.detach(), y, known_noise(model))


def copy_without_rows(pair: WithLikelihood, device: torch.device) -> WithLikelihood:
    """A private copy whose size does not grow with the number of rows."""
    duplicate: WithLikelihood = copy_model(pair, device, data=False)
    noise = known_noise(duplicate)
    if noise is not None:
        duplicate.likelihood.noise_covar.noise = noise[..., :1].clone()
    return duplicate
