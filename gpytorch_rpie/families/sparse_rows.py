"""Reading and checking the training rows of a sparse model, in one pass."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import Module

from ..adapter.botorch.held_data import are_held_targets, undo_held_inputs
from ..adapter.botorch.outcome import Units, read_units
from ..adapter.exact.freezing import trying
from ..adapter.exact.problem import read_labels_of
from ..adapter.sparse.features import FeatureMap
from ..data.batches import count_rows, is_pair, read_batches
from ..runtime.chunks import chunk_size
from ..runtime.tensors import require_finite, to_double
from ..runtime.workers import Workers
from .base import Request
from .streaming import Rows


def read_groups(groups: object, data: object, workers: Workers) -> Tensor | None:
    if groups is None:
        return None
    if not is_pair(data) or workers.size > 1:
        raise ValueError("groups= needs data=(x, y) in one process. Or pass holdout= with whole groups.")
    return torch.unique(read_labels_of(groups, count_rows(data) or 0), return_inverse=True)[1]


def read_chunks(
    model: Module,
    features: FeatureMap,
    data: object,
    noise: Tensor | None,
    labels: Tensor | None,
    request: Request,
) -> Iterator[Rows]:
    """The rows in float64 on the model's device. The first of them put the features to the test.

    A loader that trains a BoTorch model holds the targets that the model has already transformed. They are
    recognised, and not transformed again.
    """
    (units,), device, start = read_units(features.pair.model, torch.Size(), 1), features.device, 0
    are_transformed = False
    for batch in read_batches(data, chunk_size(features.rank)):
        if batch.x.ndim != 2 or batch.y.ndim != 1:
            raise ValueError(
                f"data must hold x (n, d) and y (n,), got rows of shape {tuple(batch.x.shape[1:])} and "
                f"{tuple(batch.y.shape[1:])}."
            )
        x, given = to_double(batch.x, device), batch.y.to(device).double()
        if not start:
            _check_first(features, x)
            are_transformed = _are_transformed(model, units, given)
        y, rows = given if are_transformed else units.to_model(given), slice(start, start + len(given))
        require_finite(y, "The targets, after the model's outcome transform,", 0)
        if not start:
            _require_raw_inputs(model, features, x, y)
        request.check_targets(units.to_user(y) if are_transformed else given)
        known = torch.zeros_like(y) if noise is None else to_double(noise[rows].detach(), device)
        yield Rows(
            x, y, known, torch.zeros_like(y, dtype=torch.long) if labels is None else labels[rows].to(device)
        )
        start = rows.stop


def _are_transformed(model: Module, units: Units, y: Tensor) -> bool:
    """Whether `y` is among the model's transformed targets as it is, and not once it is transformed."""
    return are_held_targets(model, y) and not are_held_targets(model, units.to_model(y))


def _require_raw_inputs(model: Module, features: FeatureMap, x: Tensor, y: Tensor) -> None:
    """Raw inputs can equal transformed ones, as on a unit grid, so the predictions must confirm it."""
    raw = undo_held_inputs(model, features.pair.model, x)
    if raw is not None and 2 * (y - features.mean(raw)).abs().mean() < (y - features.mean(x)).abs().mean():
        raise ValueError(
            "data must be in the user's units, but holds inputs that the model's input transform has already "
            "changed. Pass the inputs that the model was built from."
        )


def _check_first(features: FeatureMap, x: Tensor) -> None:
    try:
        features(x[:1])
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"The model failed on data with {x.shape[1]} input columns ({error}). Pass the rows that it was "
            "trained on, and keep its forward free of casts to a fixed dtype."
        ) from error
    with trying(features.pair.model, features.device):
        features.check(x[:6])
