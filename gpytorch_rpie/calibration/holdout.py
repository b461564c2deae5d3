"""A last split-conformal step on points that the model never saw."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..adapter.frozen import FrozenModel
from ..adapter.layout import Inputs
from ..adapter.problem import features
from ..errors import warn
from ..prediction.levels import conformal_rank, outer_share, too_few
from ..prediction.noise import read_noise
from ..runtime.tensors import require_finite


class Holdout(NamedTuple):
    """Checked `inputs`, `targets` (B, m) in the model's units, and `noise` (B, m) in the user's."""

    inputs: Inputs
    targets: Tensor
    noise: Tensor | None


def read_holdout(holdout: Any, frozen: FrozenModel, levels: list[float]) -> Holdout:
    """Check the user's `(x, y)` or `(x, y, noise)` before any long work."""
    if not isinstance(holdout, (tuple, list)) or len(holdout) not in (2, 3):
        raise TypeError(f"holdout must be (x, y) or (x, y, noise), got {type(holdout).__name__}.")
    inputs, points = frozen.layout.read_inputs(holdout[0], "The holdout's x")
    targets = frozen.outcome.to_model(frozen.layout.read_values(holdout[1], points, "The holdout's y"))
    require_finite(targets, "The holdout's y, after the model's outcome transform,", -1)
    for level in levels:
        complaint = too_few(outer_share(level), points.numel(), level, "holdout points")
        if complaint:
            raise ValueError(complaint)
    noise = read_noise(frozen, holdout[2] if len(holdout) == 3 else None, points, "holdout=(x, y, noise)")
    old = torch.column_stack([features(frozen, frozen.inputs, 0), frozen.targets[0]]).float()
    new = torch.column_stack([features(frozen, inputs, 0), targets[0]]).float()
    fresh = len(torch.unique(torch.cat([old, new]), dim=0)) - len(torch.unique(old, dim=0))
    if fresh < len(torch.unique(new, dim=0)) / 2:
        warn("Most holdout points are training points, so the bounds will be too narrow. Use unseen ones.")
    return Holdout(inputs, targets, noise)


def conformal_shift(excess: Tensor, level: float) -> float:
    """The shift that leaves a share `level` or better of new points on the inner side of the bound.

    `excess` (m,) is (y − bound) / unit on the holdout. The shift is its order statistic ⌈a(m + 1)⌉.
    """
    side = 1 if level >= 0.5 else -1
    return side * (side * excess).kthvalue(conformal_rank(outer_share(level), len(excess))).values.item()


def widen_to_order(bounds: Tensor, levels: list[float]) -> Tensor:
    """Make (..., L) bounds increase by moving them outwards only. Sorting could break their guarantees."""
    lower = sum(level < 0.5 for level in levels)
    inner_first = bounds[..., :lower].flip(-1).cummin(-1).values.flip(-1)
    return torch.cat([inner_first, bounds[..., lower:]], -1).cummax(-1).values
