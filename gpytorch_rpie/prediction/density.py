"""The log density of a predictive distribution in the user's units, and its mass at single values."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from ..adapter.botorch.outcome import Units
from .band import score_of
from .support import Limits, ends_of, is_at

# The step in the normal score for a quantile function's slope. Its error is about the square of this.
_STEP = 1e-4
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Margins(ABC):
    """The continuous distributions of m points, in the model's units. Arguments and results are (m,)."""

    @abstractmethod
    def log_density(self, values: Tensor) -> Tensor:
        """The log density at finite `values`."""

    @abstractmethod
    def log_mass(self, low: Tensor, high: Tensor) -> Tensor:
        """The log probability between two values, which may be infinite."""


class QuantileMargins(Margins):
    """Those with the smooth quantile function Q of the normal score s. The density is φ(s) / Q′(s)."""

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
