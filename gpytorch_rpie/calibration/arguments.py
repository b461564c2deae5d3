"""Checks on the arguments of `calibrate` that need the model, before any long work."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from .. import thresholds
from ..data.gaps import is_gap
from ..data.loaders import each_row_once, is_whole, read_batches
from ..errors import warn
from ..families.base import Family, Need, Output, Points, Validatable
from ..runtime.arguments import list_rows, warn_if_reordered
from ..runtime.memory import require_bytes
from ..runtime.tensors import map_tensors, private_random_state
from ..runtime.workers import Workers
from ..validation.leads import Order
from ..validation.schemes import Scheme
from .calibrator import Goal

# For each level and row, the numbers that the report keeps and those that are held while it is made. The
# objects of one level take the room of some more rows (all measured).
_KEPT_COPIES, _WORKING_COPIES, _LEVEL_OVERHEAD = 2, 4, 64
# Enough points for a median to a tenth of a standard deviation.
_MOST_POINTS = 256
# The interquartile range of the standard normal distribution.
_NORMAL_IQR = 1.349


def read_column(column: int | str, argument: str, family: Family, output: Output) -> int:
    """The position of the input `column` of one output, which `argument` names or numbers."""
    table, width = family.layout.table_of(family.outputs.index(output)), output.features.shape[1]
    if table is not None:
        return table.position(column, argument)
    if isinstance(column, str):
        raise ValueError(
            f"{argument}={column!r} is a name, but the model has no column names. Pass the column's number."
        )
    if not -width <= column < width:
        raise ValueError(f"{argument} must be a column number from 0 to {width - 1}, got {column}.")
    return int(column) % width


def names_a_column(given: Any) -> bool:
    """Whether `given` is a name or a whole number."""
    return isinstance(given, (str, Integral)) and not isinstance(given, bool)


def require_known_times(family: Family, orders: Sequence[Order]) -> None:
    """Raise if the column that orders the rows has gaps, whose fill value would make up their time."""
    for index, (output, order) in enumerate(zip(family.outputs, orders, strict=True)):
        fills = family.layout.of_output(index).fills
        if fills is not None and order.column is not None:
            gaps = is_gap(output.features, fills)[:, order.column]
            if gaps.any():
                raise ValueError(
                    f"order needs every row's time, but it is missing in {list_rows(gaps)}. Drop them."
                )


def require_room_for_levels(outputs: list[Output], goals: list[Goal]) -> None:
    """Raise `NotEnoughMemoryError` unless the report fits, which holds each row's residual at each level."""
    sizes = [
        output.n
        + _LEVEL_OVERHEAD
        + (len(goal.order.leads) * (len(goal.strata or ()) + 2) if goal.order else 0)
        for output, goal in zip(outputs, goals, strict=True)
    ]
    count = len(goals[0].levels)
    require_bytes(
        8 * count * (_KEPT_COPIES * sum(sizes) + _WORKING_COPIES * max(sizes)),
        outputs[0].device,
        f"Calibrating {count:,} levels on {max(output.n for output in outputs):,} rows",
        'Pass fewer in coverage= and quantiles=. With method="rpie+", quantile() gives any other level too.',
    )


def scheme_needs(scheme: object) -> list[Need]:
    """What the user's `scheme` needs of each output, once its type is checked."""
    if scheme is None:
        return []
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be an instance of a subclass of extending.Scheme, got {scheme!r}.")
    return [Need(Validatable, "scheme=", "Leave scheme out, and pass groups= or holdout=.")]


def whole_holdout(holdout: object, workers: Workers) -> tuple[object, ...] | None:
    """`(x, y)` or `(x, y, noise)`, from those or from a loader. The ranks pool their batches."""
    if holdout is None:
        return None
    holdout = each_row_once(holdout)
    if isinstance(holdout, (tuple, list)) and is_whole(holdout):
        warn_if_reordered(dict(zip(("The holdout's x", "its y", "its noise"), holdout, strict=False)))
        return tuple(holdout)
    is_loader = isinstance(holdout, Iterable) and not isinstance(holdout, (tuple, str, dict))
    if not is_loader or hasattr(holdout, "shape"):
        raise TypeError(
            f"holdout must be (x, y), (x, y, noise), a dataset or a DataLoader, got {type(holdout).__name__}."
        )
    with private_random_state(torch.device("cpu"), 0):
        batches = list(read_batches(holdout, 2**16, "holdout"))
    if workers.size > 1:
        shards = workers.everyones(map_tensors(torch.Tensor.cpu, batches))
        batches = [batch for shard in shards for batch in shard]
    if not batches:
        raise ValueError("holdout must hold some points, but the loader is empty.")
    return tuple(map(torch.cat, zip(*batches, strict=True)))


def warn_if_off(
    outputs: Sequence[Output], holdouts: Sequence[tuple[Points, Tensor]] | None, holds_its_rows: bool
) -> None:
    """Warn once if predictions are grossly off centre or off scale, on the outputs' rows or on a holdout.

    With `holds_its_rows` the outputs' targets are the model's own, so their spread is one that it has seen.
    """
    for index, output in enumerate(outputs):
        targets, (error, sd) = output.targets, output.left_out()
        seen = targets.std().item() if holds_its_rows else 0.0
        rows, fault = "its calibration rows", _fault(targets, targets - error, sd, targets, seen)
        if fault is None and holdouts is not None:
            points, unseen = holdouts[index]
            some = slice(None, None, -(-len(unseen) // _MOST_POINTS))
            prediction = output.predict(points.take(some))
            rows, fault = "the holdout", _fault(unseen[some], prediction.mean, prediction.sd, targets, seen)
        if fault is not None:
            which = f" of output {index}" if len(outputs) > 1 else ""
            warn(
                f"The model's predictions{which} on {rows} are {fault}. Give data= and holdout= in the "
                "units in which the model predicts, without its own transforms applied. If they are, "
                "standardise the targets and train it again."
            )
            return


def _fault(targets: Tensor, mean: Tensor, sd: Tensor, training: Tensor, seen: float) -> str | None:
    """What is wrong with predictions of `targets`, if anything.

    A few gross errors among the targets must not count. Nor must their pull on a model that was fitted to
    them, which leaves its errors centred on average and smaller than the spread of the `training` targets.
    """
    if len(targets) < thresholds.SPREAD_ROWS:
        return None
    (targets, mean, sd), training = torch.stack([targets, mean, sd]).cpu(), training.cpu()
    error, spread, training_spread = targets - mean, targets.std().item(), training.std().item()
    if training_spread > thresholds.DOMINATED_SPREAD * _robust_sd(training):
        spread = max(spread, training_spread)
    offset = min(abs(_quartiles(error)[1]), abs(error.mean().item()))
    if offset > max(
        thresholds.OFFSET_SCATTERS * _robust_sd(error),
        thresholds.OFFSET_SPREADS * max(spread, training_spread),
    ):
        return f"off centre, by {offset / max(spread, training_spread, 1e-300):.2g} times the targets' spread"
    varied = _robust_sd(mean)
    if varied > thresholds.TOO_VARIED * spread > 0:
        return f"off scale: they vary {varied / spread:.2g} times as much as the targets"
    expected = max((mean.var() + sd.square().mean()).sqrt().item(), seen)
    if _robust_sd(targets) > thresholds.TOO_STEADY * expected:
        return f"off scale: the targets vary {_robust_sd(targets) / expected:.2g} times as much as it expects"
    return None


def _quartiles(values: Tensor) -> list[float]:
    ordered, last = values.sort().values, len(values) - 1
    return torch.stack([ordered[round(last * share)] for share in (0.25, 0.5, 0.75)]).tolist()


def _robust_sd(values: Tensor) -> float:
    low, _, high = _quartiles(values)
    return (high - low) / _NORMAL_IQR
