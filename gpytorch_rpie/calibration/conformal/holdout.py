"""A last split-conformal step on points that the model never saw."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import warn
from ...families.base import Family, Output, Points
from ...prediction.band import FixedBand
from ...prediction.levels import conformal_rank, outer_share, too_few
from ...prediction.points import read_points
from ...runtime.tensors import require_finite
from ..calibrator import Solution


class Holdout(NamedTuple):
    """One output's unseen `points`, and their `targets` (m,) in the model's units."""

    points: Points
    targets: Tensor


def read_holdout(holdout: object, family: Family, levels: list[float]) -> list[Holdout]:
    """Check the user's `(x, y)` or `(x, y, noise)` before any long work."""
    if not isinstance(holdout, (tuple, list)) or len(holdout) not in (2, 3):
        raise TypeError(f"holdout must be (x, y) or (x, y, noise), got {type(holdout).__name__}.")
    x, y, noise = (*holdout, None)[:3]
    points, shape = read_points(family, x, noise, "The holdout's x", "holdout=(x, y, noise)")
    given = family.layout.read_values(y, shape, "The holdout's y")
    targets = torch.stack(
        [output.units.to_model(row) for output, row in zip(family.outputs, given, strict=True)]
    )
    require_finite(targets, "The holdout's y, after the model's outcome transform,", -1)
    for level in levels:
        complaint = too_few(outer_share(level), shape.numel(), level, "holdout points")
        if complaint:
            raise ValueError(complaint)
    unseen = [Holdout(*pair) for pair in zip(points, targets, strict=True)]
    _warn_if_seen(family.outputs[0], unseen[0])
    return unseen


def _warn_if_seen(output: Output, holdout: Holdout) -> None:
    old = torch.column_stack([output.features, output.targets]).float()
    new = torch.column_stack([holdout.points.features, holdout.targets]).float()
    fresh = len(torch.unique(torch.cat([old, new]), dim=0)) - len(torch.unique(old, dim=0))
    if fresh < len(torch.unique(new, dim=0)) / 2:
        warn("Most holdout points are training points, so the bounds will be too narrow. Use unseen ones.")


def conformalise(output: Output, solution: Solution, holdout: Holdout) -> Solution:
    """Move each bound so that it leaves its level, or better, of new points on its inner side."""
    band, summary = solution
    assert isinstance(band, FixedBand)
    parts = [band.bounds(output, holdout.points.take(rows)) for rows in output.chunks(holdout.points)]
    bounds, unit = map(torch.cat, zip(*parts, strict=True))
    excess = (holdout.targets[:, None] - bounds) / unit[:, None]
    shifts = [_conformal_shift(column, level) for column, level in zip(excess.T, band.levels, strict=True)]
    levels = [replace(bound, shift=shift) for bound, shift in zip(summary.bounds, shifts, strict=True)]
    note = f"{len(excess):,} holdout points moved the bounds by {', '.join(f'{s:+.2f}' for s in shifts)} sd."
    return Solution(
        replace(band, shifts=shifts), replace(summary, bounds=levels, notes=[*summary.notes, note])
    )


def _conformal_shift(excess: Tensor, level: float) -> float:
    """The order statistic ⌈a(m + 1)⌉ of `excess` (m,), which is (y − bound) / unit on the holdout."""
    side = 1 if level >= 0.5 else -1
    return side * (side * excess).sort().values[conformal_rank(outer_share(level), len(excess)) - 1].item()
