"""The values that a target can take, and the density or the probability of each."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Literal

import torch
from torch import Tensor

from ..adapter.botorch.outcome import Units
from ..families.base import Output
from .band import score_of

# What survives a round trip through float32 and an outcome transform, as a share of the targets' size.
_ROUNDING = 1e-6
# A bound this close to a whole number is that number. It is far above float64's rounding of a tie.
_TIE = 1e-6
# Scores on both sides of the median. A band of fixed levels answers with its innermost pair.
_MIDDLE = [[-1e-6, 1e-6]]
# The step in the normal score for a quantile function's slope. Its error is about the square of this.
_STEP = 1e-4
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

# The `support` argument once it is checked, as files and checkpoints hold it.
Limits = list[float | None] | Literal["counts"]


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


def unrounded(support: Limits) -> Limits:
    """The support of an average, which need not be a whole number."""
    return [0.0, None] if support == "counts" else support


def ends_in_model(support: Limits, units: Units, like: Tensor) -> Tensor:
    """Both ends (2,) in the model's units. An end that the outcome transform cannot reach is infinite."""
    ends, unbounded = like.new_tensor(ends_of(support)), like.new_tensor([-math.inf, math.inf])
    is_reached = (ends - units.to_user(unbounded)) * unbounded.sign() < 0
    return units.to_model(ends).where(is_reached, unbounded)


def is_at(y: Tensor, value: Tensor | float) -> Tensor:
    """Whether each of `y` is `value`, or what float32 makes of it."""
    exact = torch.zeros_like(y) + value
    return (y == exact) | (y == exact.float())


def is_near(value: Tensor, end: float, targets: Tensor) -> Tensor:
    """Whether `value` is that `end`, but for what float32 and a transform do to numbers like `targets`."""
    return (value - end).abs() <= _ROUNDING * targets.abs().max()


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


class Margins(ABC):
    """The continuous distributions of m points, in the model's units. Arguments and results are (m,)."""

    @abstractmethod
    def log_density(self, values: Tensor) -> Tensor:
        """The log density at finite `values`."""

    @abstractmethod
    def log_mass(self, low: Tensor, high: Tensor) -> Tensor:
        """The log probability between two values, which may be infinite."""


class QuantileMargins(Margins):
    """Margins with a smooth quantile function Q of the normal score s. The density is φ(s) / Q′(s)."""

    def __init__(self, quantiles: Callable[[Tensor], Tensor]) -> None:
        self._quantiles = quantiles

    def log_density(self, values: Tensor) -> Tensor:
        score = score_of(self._quantiles, values)
        step = _STEP * score.abs().clamp_min(1)
        below, above = self._quantiles(torch.stack([score - step, score + step], 1)).unbind(1)
        slope = ((above - below) / (2 * step)).clamp_min(torch.finfo(score.dtype).tiny)
        return -score.square() / 2 - LOG_ROOT_TWO_PI - slope.log()

    def log_mass(self, low: Tensor, high: Tensor) -> Tensor:
        return log_normal_mass(*(score_of(self._quantiles, y).where(y.isfinite(), y) for y in (low, high)))


def log_normal_mass(low: Tensor, high: Tensor) -> Tensor:
    """log(Φ(high) − Φ(low)), which keeps its digits far out in either tail."""
    is_upper = low > 0
    outer, inner = (-high).where(is_upper, low), (-low).where(is_upper, high)
    whole = torch.special.log_ndtr(inner)
    mass = whole + (-torch.expm1(torch.special.log_ndtr(outer) - whole)).log()
    return mass.where(low < high, -math.inf)


def log_probability(margins: Margins, y: Tensor, units: Units, support: Limits) -> Tensor:
    """The log density (m,) at `y` in the user's units, or the log mass where a value has one.

    All that lies beyond an end of the support is at that end. A count has all that rounds to it.
    """
    lowest, highest = ends_of(support)
    lowest = max(lowest, units.to_user(y.new_tensor(-math.inf)).item())  # a logarithm or a root ends at 0
    is_lowest, is_highest = is_at(y, lowest), is_at(y, highest)
    possible = is_lowest | is_highest | ((lowest < y) & (y < highest))
    y = y.clamp(lowest, highest)

    def mass(half_width: float) -> Tensor:
        low, high = (units.to_model((y + side * half_width).clamp_min(lowest)) for side in (-1, 1))
        return margins.log_mass(low.where(~is_lowest, -math.inf), high.where(~is_highest, math.inf))

    if support == "counts":
        return mass(0.5).where(possible & is_at(y, y.round()), -math.inf)
    values = units.to_model(y).nan_to_num(0, 0, 0)
    result = margins.log_density(values) - units.slope(values).log()
    if (is_lowest | is_highest).any():
        result = mass(0).where(is_lowest | is_highest, result)
    return result.where(possible, -math.inf)
