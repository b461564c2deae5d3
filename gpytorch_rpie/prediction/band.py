"""The second seam: what a calibrator returns, and all that the predictor knows of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..families.base import Output, Points
from ..runtime.records import Record


class Curve(NamedTuple):
    """The quantiles of m points, in the model's units.

    Attributes:
        at: From normal scores Φ⁻¹(level), (1, L) or (m, L), to the quantiles (m, L). It never decreases.
        unit: The size (m,) of an error, in which a holdout's shifts are counted.
    """

    at: Callable[[Tensor], Tensor]
    unit: Tensor


class Band(Record, ABC):
    """The calibrated quantiles of one output. Subclass it as a dataclass, with a `kind` for files."""

    @abstractmethod
    def curve(self, output: Output, points: Points) -> Curve:
        """The quantiles at `points`. Those of one point must not depend on the others."""


@dataclass(frozen=True)
class FixedBand(Band):
    """A band that has only its calibrated `levels`. `shifts` are a holdout's, if there was one."""

    levels: list[float]
    shifts: list[float] | None

    @abstractmethod
    def bounds(self, output: Output, points: Points) -> tuple[Tensor, Tensor]:
        """The bounds (m, L), which may cross, and the unit (m,)."""

    def curve(self, output: Output, points: Points) -> Curve:
        bounds, unit = self.bounds(output, points)
        # Every level takes part in the ordering, so that a bound does not depend on the others asked for.
        if self.shifts is None:
            ordered = bounds.sort(-1).values
        else:
            ordered = _widen_to_order(bounds + unit[:, None] * unit.new_tensor(self.shifts), self.levels)

        def at(scores: Tensor) -> Tensor:
            nearest = (scores[..., None] - normal_scores(self.levels, unit)).abs().argmin(-1)
            return ordered.gather(1, nearest.expand(len(ordered), -1))

        return Curve(at, unit)


def normal_scores(levels: list[float], like: Tensor) -> Tensor:
    """Φ⁻¹ of the levels, (1, L), on the device of `like`."""
    return torch.special.ndtri(like.new_tensor([levels]))


def _widen_to_order(bounds: Tensor, levels: list[float]) -> Tensor:
    """Make (..., L) bounds increase by moving them outwards only. Sorting could break their guarantees."""
    lower = sum(level < 0.5 for level in levels)
    inner_first = bounds[..., :lower].flip(-1).cummin(-1).values.flip(-1)
    return torch.cat([inner_first, bounds[..., lower:]], -1).cummax(-1).values
