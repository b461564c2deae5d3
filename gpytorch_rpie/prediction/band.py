"""The second seam: the band that a calibrator returns, from which the predictor takes every bound."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..families.base import Output, Points, Prediction
from ..files.format import Record
from ..runtime.tensors import bisect
from ..validation.levels import normal_scores
from ..validation.quantiles import Multipliers, knots

# The asinh of the largest normal score that is ever looked at, about 2·10⁸.
_WIDEST = 20.0
# A band that does not say what it rests on is smoothed as if on this many rows: three knots up to 90%.
_UNKNOWN_ROWS = 100

# From normal scores (1, L) or (m, L) to the quantiles (m, L) of m points.
Quantiles = Callable[[Tensor], Tensor]


class Curve(NamedTuple):
    """The quantiles of m points, in the model's units.

    Attributes:
        at: From normal scores Φ⁻¹(level), (1, L) or (m, L), to the quantiles (m, L). It never decreases,
            and it grows without bound.
        outside: Whether each point (m,) is unlike the rows that calibrated the band, if that is known.
        smooth: For an `at` with steps, a continuous function near it.
    """

    at: Quantiles
    outside: Tensor | None = None
    smooth: Quantiles | None = None

    @property
    def continuous(self) -> Quantiles:
        """The quantile function without steps."""
        return self.smooth or self.at


@dataclass(frozen=True)
class Evidence(Record, kind="evidence"):
    """How many `rows` calibrated a band, and how many of them were themselves `outside`."""

    rows: int
    outside: int


class Band(Record, ABC):
    """The calibrated quantiles of one output. Subclass it as a dataclass, with a `kind` for files."""

    @abstractmethod
    def curve(self, output: Output, points: Points) -> Curve:
        """The quantiles at `points`. Those of one point must not depend on the others."""

    @property
    def only_levels(self) -> list[float] | None:
        """The levels that it has, unless it has all."""
        return None

    @property
    def evidence(self) -> Evidence | None:
        """What it rests on. Without it nothing warns of extreme levels or unusual points."""
        return None

    @property
    def outside_advice(self) -> str | None:
        """Where its outside points lie, and what to do about them, unless that is as for left-out rows."""
        return None

    @property
    def is_rough(self) -> bool:
        """Whether its quantiles have steps or noisy slopes, so that a density must smooth them first."""
        return False

    def dependence(self, output: Output, points: Points) -> tuple[Output, Points]:
        """The model whose correlations joint draws take, and `points` in its units."""
        return output, points

    @property
    def noise_weight(self) -> float:
        """The factor on the model's noise in joint draws. Below 1, their normal scores are more alike."""
        return 1.0

    def without_errors(self) -> "Band":
        """The band of the ordinary observations alone, if it also allows for gross errors."""
        return self

    def centre(self, output: Output, points: Points) -> Prediction:
        """The model's own prediction, from a refit if gross errors were set aside. It has no private warp."""
        return output.predict(points)

    def spread_ties(self, scores: Tensor, targets: Tensor) -> Tensor:
        """The normal `scores` (m,) of `targets`, with a random one for a value that has a range of them."""
        return scores

    def smooth_quantiles(self, curve: Curve, like: Tensor) -> Quantiles:
        """`curve.at` for the points `like` (m,), or if that is rough, a smooth function through its knots."""
        if not self.is_rough:
            return curve.at
        scores = knots(self.evidence.rows if self.evidence else _UNKNOWN_ROWS, like)
        table = Multipliers.smooth(scores, curve.at(scores[None]))
        return partial(table.at, strata=torch.arange(len(like), device=like.device))


@dataclass(frozen=True)
class BandAround(Band, ABC):
    """A band that moves the quantiles of an `inner` band, and shares the model behind it."""

    inner: Band

    @property
    def only_levels(self) -> list[float] | None:
        return self.inner.only_levels

    @property
    def evidence(self) -> Evidence | None:
        return self.inner.evidence

    @property
    def outside_advice(self) -> str | None:
        return self.inner.outside_advice

    @property
    def is_rough(self) -> bool:
        return self.inner.is_rough

    @property
    def noise_weight(self) -> float:
        return self.inner.noise_weight

    def dependence(self, output: Output, points: Points) -> tuple[Output, Points]:
        return self.inner.dependence(output, points)

    def centre(self, output: Output, points: Points) -> Prediction:
        return self.inner.centre(output, points)


class Bounds(NamedTuple):
    """`values` (m, L) that may cross, their growth `unit` (m,) for each normal score, and `Curve.outside`."""

    values: Tensor
    unit: Tensor
    outside: Tensor | None = None


@dataclass(frozen=True)
class FixedBand(Band):
    """A band that has only its calibrated `levels`. `shifts` is `None`, except in earlier files."""

    levels: list[float]
    shifts: list[float] | None

    @property
    def only_levels(self) -> list[float]:
        return self.levels

    @abstractmethod
    def bounds(self, output: Output, points: Points) -> Bounds:
        """The bounds at every level."""

    def curve(self, output: Output, points: Points) -> Curve:
        bounds, unit, outside = self.bounds(output, points)
        # Every level takes part in the ordering, so that a bound does not depend on the others asked for.
        if self.shifts is None:
            ordered = bounds.sort(-1).values
        else:
            ordered = _widen_to_order(bounds + unit[:, None] * unit.new_tensor(self.shifts), self.levels)

        def at(scores: Tensor) -> Tensor:
            nearest = (scores[..., None] - normal_scores(self.levels, unit)).abs().argmin(-1)
            return ordered.gather(1, nearest.expand(len(ordered), -1))

        def smooth(scores: Tensor) -> Tensor:
            knots, scores = normal_scores(self.levels, unit)[0], scores.expand(len(ordered), -1)
            passed = ((scores[..., None] - knots[:-1]) / knots.diff()).clamp(0, 1)
            between = ordered[:, :1] + (passed * ordered.diff()[:, None]).sum(-1)
            return between + (scores - scores.clamp(knots[0], knots[-1])) * unit[:, None]

        return Curve(at, outside, smooth)


def score_of(quantiles: Quantiles, y: Tensor) -> Tensor:
    """The greatest normal score (m,) whose quantile is at most `y` (m,), by bisection of its asinh."""
    edge = torch.full_like(y[:, None], _WIDEST)
    low, _ = bisect(lambda middle: quantiles(middle.sinh()) <= y[:, None], -edge, edge)
    return low[:, 0].sinh()


def _widen_to_order(bounds: Tensor, levels: list[float]) -> Tensor:
    """Make (..., L) bounds increase by moving them outwards only. Sorting could break their guarantees."""
    lower = sum(level < 0.5 for level in levels)
    inner_first = bounds[..., :lower].flip(-1).cummin(-1).values.flip(-1)
    return torch.cat([inner_first, bounds[..., lower:]], -1).cummax(-1).values
