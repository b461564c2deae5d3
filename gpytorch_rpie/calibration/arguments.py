"""Checking the arguments of `calibrate` that need the model's family."""

import math
from collections.abc import Iterable
from numbers import Integral, Real

import torch

from ..data.batches import is_pair, read_batches
from ..errors import UnsupportedModelError
from ..families.base import Family, Output
from ..runtime.tensors import map_tensors, private_random_state
from ..runtime.workers import Workers
from .calibrator import Calibrator
from .strata import Strata

_MOST_STRATA = 200
# What survives a round trip through float32 and an outcome transform, as a share of the targets' size.
_ROUNDING = 1e-6


def read_support(support: object) -> list[float | None]:
    """The least and the greatest value of the target, or `None` for each that is open."""
    ends = [None, None] if support is None else support
    if (
        not isinstance(ends, (tuple, list))
        or len(ends) != 2
        or not all(end is None or isinstance(end, (Real, torch.Tensor)) for end in ends)
    ):
        raise TypeError(
            f"support must be (lower, upper) with None for an open end, such as (0, None), got {support!r}."
        )
    lower, upper = (
        default if end is None else float(end)
        for end, default in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if not lower < upper:
        raise ValueError(f"support must have lower < upper, got {support!r}.")
    return [None if math.isinf(end) else end for end in (lower, upper)]


def require_inside(y: torch.Tensor, support: list[float | None], name: str) -> None:
    """Raise if any of the targets `y`, in the user's units, lies outside the support."""
    if support == [None, None]:
        return
    outside = (y.clamp(*support) - y).abs() > _ROUNDING * y.abs().max()
    if outside.any():
        raise ValueError(
            f"{name} must lie in the support {tuple(support)}, but one is {y[outside][0].item():g}. "
            "Correct it, or "
            "give the support in the units in which the model predicts."
        )


def read_strata(strata: object, family: Family, output: Output) -> Strata | None:
    """The strata of one output: those of the column that `strata` names or numbers, or else its tasks."""
    column, width, table = output.task_column, output.features.shape[1], family.layout.table
    if isinstance(strata, str):
        if table is None:
            raise ValueError(
                f"strata={strata!r} is a name, but the model has no column names. Pass the column's number."
            )
        column = table.position(strata, "strata")
    elif isinstance(strata, Integral) and not isinstance(strata, bool):
        if not -width <= int(strata) < width:
            raise ValueError(f"strata must be a column number from 0 to {width - 1}, got {strata}.")
        column = int(strata) % width
    elif strata is not None:
        raise TypeError(
            f"strata must be the number or the name of an input column, got {type(strata).__name__}. "
            "New points "
            "need their label too, so make it an input."
        )
    if column is None:
        return None
    values = torch.unique(output.features[:, column])
    if strata is not None and len(values) > min(output.n / 2, _MOST_STRATA):
        raise ValueError(
            "strata must be a column of a few labels, "
            f"but column {column} has {len(values)} values in {output.n} "
            "rows. Bin it, or choose another."
        )
    return Strata(column, values)


def require_extras(calibrator: Calibrator, family: Family) -> None:
    """Raise unless the method can work on every output."""
    if not all(isinstance(output, calibrator.needs) for output in family.outputs):
        raise UnsupportedModelError(
            f'method="{calibrator.name}" needs a dense exact GP with a diagonal noise, or its left-out '
            f'models, and this {family.kind} model does not offer them. Use method="rpie+" or "scale".'
        )


def whole_holdout(holdout: object, workers: Workers) -> tuple[object, ...] | None:
    """`(x, y)` or `(x, y, noise)`, from those or from a loader. The ranks pool their batches."""
    if holdout is None:
        return None
    if (
        isinstance(holdout, (tuple, list))
        and len(holdout) in (2, 3)
        and (is_pair(holdout) or len(holdout[0]) != len(holdout[1]) or hasattr(holdout[1], "shape"))
    ):
        return tuple(holdout)
    if (
        not isinstance(holdout, Iterable)
        or isinstance(holdout, (tuple, str, dict))
        or hasattr(holdout, "shape")
    ):
        raise TypeError(
            f"holdout must be (x, y), (x, y, noise) or a DataLoader, got {type(holdout).__name__}."
        )
    with private_random_state(torch.device("cpu"), 0):
        batches = list(read_batches(holdout, 2**16, "holdout"))
    if workers.size > 1:
        batches = [
            batch for own in workers.everyones(map_tensors(torch.Tensor.cpu, batches)) for batch in own
        ]
    if not batches:
        raise ValueError("holdout must hold some points, but the loader is empty.")
    return tuple(map(torch.cat, zip(*batches, strict=True)))
