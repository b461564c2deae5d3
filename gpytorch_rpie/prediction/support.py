"""The values that a target can take: an interval, or the whole numbers from 0."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Literal

import torch
from torch import Tensor

from ..families.base import Output

# The `support` argument once it is checked, as files and checkpoints hold it.
Limits = list[float | None] | Literal["counts"]

# What survives a round trip through float32 and an outcome transform, as a share of the targets' size.
_ROUNDING = 1e-6
# A bound this close to a whole number is that number. It is far above float64's rounding of a tie.
_TIE = 1e-6
# Scores on both sides of the median. A band of fixed levels answers with its innermost pair.
_MIDDLE = [[-1e-6, 1e-6]]


def read_support(support: object) -> Limits:
    """Either "counts", or the least and the greatest value of the target with `None` for an open end."""
    if isinstance(support, str) and support == "counts":
        return "counts"
    ends = [None, None] if support is None else support
    if (
        not isinstance(ends, (tuple, list))
        or len(ends) != 2
        or not all(end is None or isinstance(end, (Real, Tensor)) for end in ends)
    ):
        raise TypeError(
            'support must be "counts", or (lower, upper) with None for an open end, such as (0, None), '
            f"got {support!r}."
        )
    lower = -math.inf if ends[0] is None else float(ends[0])
    upper = math.inf if ends[1] is None else float(ends[1])
    if not lower < upper:
        raise ValueError(f"support must have lower < upper, got {support!r}.")
    return [None if math.isinf(end) else end for end in (lower, upper)]


def require_inside(y: Tensor, support: Limits, name: str) -> None:
    """Raise if any of the targets `y`, in the user's units, lies outside the support."""
    if support == [None, None]:
        return
    nearest = y.round().clamp_min(0) if support == "counts" else clamp(y, support)
    outside = (nearest - y).abs() > _ROUNDING * y.abs().max()
    if not outside.any():
        return
    if support == "counts":
        raise ValueError(
            f'{name} must be whole numbers from 0 for support="counts", but one is {y[outside][0].item():g}. '
            "Correct it, or use support=(0, None)."
        )
    raise ValueError(
        f"{name} must lie in the support {tuple(support)}, but one is {y[outside][0].item():g}. Correct it, "
        "or give the support in the units in which the model predicts."
    )


def ends_of(support: Limits) -> tuple[float, float]:
    """The least and the greatest value of the support, which may be infinite."""
    lower, upper = (0.0, None) if support == "counts" else support
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def is_at(y: Tensor, value: Tensor | float) -> Tensor:
    """Whether each of `y` is `value`, or what float32 makes of it."""
    exact = torch.zeros_like(y) + value
    return (y == exact) | (y == exact.float())


def clamp(values: Tensor, support: Limits) -> Tensor:
    """`values`, moved between the ends of the support."""
    lower, upper = (0.0, None) if support == "counts" else support
    return values if lower is None and upper is None else values.clamp(lower, upper)


def in_support(
    quantiles: Callable[[Tensor], Tensor], output: Output, support: Limits
) -> Callable[[Tensor], Tensor]:
    """The quantile function of `output`, in the user's units and inside the support."""

    def continuous(scores: Tensor) -> Tensor:
        return clamp(output.units.to_user(quantiles(scores)), support)

    if support != "counts":
        return continuous
    middle = continuous(output.targets.new_tensor(_MIDDLE)).mean(1, keepdim=True)
    return lambda scores: round_inwards(continuous(scores), scores < 0, middle)


def round_inwards(bounds: Tensor, is_lower: Tensor, middle: Tensor) -> Tensor:
    """Whole-number `bounds`: rounded up where `is_lower` and down elsewhere, but never past round(`middle`).

    A count lies in [l, u] exactly when it lies in [⌈l⌉, ⌊u⌋], so that is the narrowest interval with the same
    coverage. Stopping at one whole number in the middle keeps all levels in order.
    """
    middle = middle.round()
    rounded = torch.where(
        is_lower, (bounds - _TIE).ceil().minimum(middle), (bounds + _TIE).floor().maximum(middle)
    )
    return rounded.clamp_min(0) + 0.0  # the sum turns −0 into 0
