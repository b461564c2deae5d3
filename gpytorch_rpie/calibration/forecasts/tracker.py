"""The multipliers of each lead, which follow the running size of the errors and their own misses."""

import math
from dataclasses import dataclass, replace
from itertools import islice

import torch
from torch import Tensor

from ... import thresholds
from ...files.format import Record
from ...validation.leads import Leads
from ...validation.levels import normal_quantile
from ...validation.quantiles import Multipliers, knots
from ..rows import CalibrationRows

# A size never falls below this, so that it can grow again after a stretch without errors.
_LEAST_SIZE = 1e-9
# Normal scores that are closer than this would make the density between them noisy.
_CLOSEST_KNOTS = 0.1


@dataclass(frozen=True)
class RunningScale(Record, kind="running scale"):
    """A `fast` and a `slow` exponentially weighted mean of |z|.

    The slow mean rests on `count` steps, and has this `half_life`.
    """

    fast: float
    slow: float
    count: float
    half_life: float = thresholds.SLOW_HALF_LIVES[0]

    @property
    def value(self) -> float:
        """Their geometric mean, which follows a burst of errors without taking all of its noise."""
        return math.sqrt(self.fast * self.slow)

    def capped(self, z: float) -> float:
        """|z|, up to the size at which an error is far out."""
        return min(max(abs(z), _LEAST_SIZE), thresholds.FAR_OUT * max(self.fast, self.slow))

    def after(self, size: float, is_new: bool = True) -> "RunningScale":
        """The scale after one more step, whose `capped` errors have this mean `size`."""
        count = self.count + is_new
        slow_weight = max(_weight(self.half_life), 1 / count)
        fast_weight = max(_weight(thresholds.FAST_HALF_LIFE), slow_weight)
        fast = self.fast + fast_weight * (size - self.fast)
        slow = self.slow + slow_weight * (size - self.slow)
        return RunningScale(fast, slow, count, self.half_life)


def _weight(half_life: float) -> float:
    return 1 - 0.5 ** (1 / half_life)


class ScaleHistory:
    """The running scale of each stratum after each time, with a slow mean of this `half_life`.

    The `rows` hold the one-step errors, and `ranks` (n,) are the places of their times among the distinct
    times. The `starts` are each stratum's mean size, and the greatest for one more, which stands for unseen
    strata. From there the scale first runs backwards, so that it begins at the size of the early errors.
    """

    def __init__(self, rows: CalibrationRows, ranks: Tensor, half_life: float) -> None:
        sizes = rows.sizes.clamp_min(_LEAST_SIZE).tolist()
        pairs = [*zip(sizes, rows.worth.tolist(), strict=True), (max(sizes), 1.0)]
        self.starts = [RunningScale(size, size, worth, half_life) for size, worth in pairs]

        # Keys sort by stratum and then by time, with each stratum's start ahead of its steps.
        self._span = len(ranks) + 1
        keys, order = (rows.strata * self._span + ranks + 1)[rows.is_kept].sort()
        keys, counts = keys.unique_consecutive(return_counts=True)
        errors = iter(rows.z[rows.is_kept][order].tolist())
        strata = (keys // self._span).tolist()
        steps = [
            (stratum, list(islice(errors, n))) for stratum, n in zip(strata, counts.tolist(), strict=True)
        ]
        latest = list(self.starts)
        for run in (reversed(steps), steps):
            self._scales = list(latest)
            for stratum, z in run:
                scale = latest[stratum]
                latest[stratum] = scale.after(sum(map(scale.capped, z)) / len(z), is_new=False)
                self._scales.append(latest[stratum])
        starts = torch.arange(len(pairs), device=keys.device) * self._span
        self._keys, self._places = torch.cat([starts, keys]).sort(stable=True)

    def values(self, strata: Tensor, ranks: Tensor) -> Tensor:
        """The scale of each of the `strata` after all rows up to the time of that rank. The two broadcast."""
        values = [scale.value for scale in self._scales]
        return torch.tensor(values, dtype=torch.float64, device=ranks.device)[self._latest(strata, ranks)]

    def at(self, rank: int) -> list[RunningScale]:
        """Every stratum's scale after all rows up to the time of that `rank`."""
        strata = torch.arange(len(self.starts), device=self._keys.device)
        return [self._scales[place] for place in self._latest(strata, rank).tolist()]

    def _latest(self, strata: Tensor, ranks: Tensor | int) -> Tensor:
        keys = (strata * self._span + ranks + 1).contiguous()
        return self._places[torch.searchsorted(self._keys, keys, right=True) - 1]


@dataclass(frozen=True)
class Origin(Record, kind="origin"):
    """What forecasts from one `time` used: the `scales` of S strata, and the tracked `offsets` (S, K, T)."""

    time: float
    scales: list[RunningScale]
    offsets: Tensor


@dataclass(frozen=True)
class Step(Record, kind="step"):
    """The new rows at the latest time, which move the state `before` them as one row would.

    Attributes:
        sizes: (S, 2). Each stratum's sum of capped one-step errors, and their number.
        misses: (S, 2, K, T). The sum of each bound's misses less their nominal share, and its forecasts.
    """

    before: Origin
    sizes: Tensor
    misses: Tensor


@dataclass(frozen=True)
class Tracker(Record, kind="tracker"):
    """At lead k and level a, the multiplier is scale · (m + θ₀ + (q − m) · exp θ).

    q and m are the quantile and the median of past errors over their scale. Each time adds η · (the share of
    its rows that missed − the share that should) to the θ of every tracked level, the median's θ₀ included.
    This is quantile tracking (Angelopoulos, Candès and Tibshirani, 2023), on a log scale so that bounds
    cannot cross.

    Attributes:
        leads: The K leads.
        scores: Increasing normal scores (G,).
        quantiles: q, (K, G).
        tracked: The places (T,) among the scores of the calibrated levels and of the median.
        origins: The latest times, as far back as the longest lead. The last is the present.
        follows_errors: Whether the scale is the running one, or stays as it started.
        starts: Each stratum's scale over the rows that were calibrated on.
        step: The rows at the present time that came through `update`.
    """

    leads: Leads
    scores: Tensor
    quantiles: Tensor
    tracked: Tensor
    origins: list[Origin]
    follows_errors: bool
    starts: list[float]
    step: Step | None = None

    @property
    def latest(self) -> float:
        """The time of the latest row."""
        return self.origins[-1].time

    def multipliers(self, leads: Tensor, strata: Tensor) -> Multipliers:
        """One row for each of m points at `leads` (m,). The past has the first lead's, at the slow scale."""
        now = self.origins[-1]
        scales = leads.new_tensor([self._scale(now, stratum) for stratum in range(len(self.starts))])
        table = self._shifted(now.offsets) * scales[:, None, None]
        below, above, share = self.leads.between(leads)
        ahead = table[strata, below].lerp(table[strata, above], share[:, None])
        slow = [scale.slow for scale in now.scales] if self.follows_errors else self.starts
        past = self.scores.new_tensor(slow)[strata, None] * self.quantiles[0]
        return Multipliers.smooth(self.scores, ahead.where(leads[:, None] >= 0, past))

    def as_calibrated(self, stratum: int) -> Tensor:
        """The multipliers (K, T) of the tracked levels, had nothing been learned since the calibration."""
        return self.starts[stratum] * self.quantiles[:, self.tracked]

    def issued(self, time: float, stratum: int) -> Tensor:
        """The multipliers (K, T) that each lead's forecast of `time` had; NaN where there was none."""
        times = self.scores.new_tensor([origin.time for origin in self.origins])
        places, exists = (part[0] for part in self.leads.origins(times.new_tensor([time]), times))
        origins = [self.origins[place] for place in places.tolist()]
        offsets = torch.stack([origin.offsets[stratum, lead] for lead, origin in enumerate(origins)])
        scales = times.new_tensor([self._scale(origin, stratum) for origin in origins])
        issued = scales[:, None] * self._shifted(offsets)[:, self.tracked]
        return issued.where(exists[:, None], torch.nan)

    def after(self, time: float, stratum: int, z: Tensor, issued: Tensor) -> "Tracker":
        """The tracker after a row whose errors (K,) at each lead were `z`, against the bounds `issued`."""
        now, scores, step = self.origins[-1], self.scores[self.tracked], self.step
        if step is None or time > now.time:
            step = Step(now, z.new_zeros(len(now.scales), 2), z.new_zeros(len(now.scales), 2, *issued.shape))
        before, sizes, misses = step.before, step.sizes.clone(), step.misses.clone()
        missed = (z[:, None] > issued).where(scores >= 0, z[:, None] < issued)
        excess, counts = missed.double() - torch.special.ndtr(-scores.abs()), ~(z[:, None] + issued).isnan()
        misses[stratum] += torch.stack([excess * counts, counts])
        excess, counts = misses[stratum]
        moved = before.offsets[stratum] + thresholds.TRACKING_STEP * excess / counts.clamp_min(1)
        offsets, scales, limit = now.offsets.clone(), list(now.scales), thresholds.TRACKING_LIMIT
        offsets[stratum] = moved.where(scores == 0, moved.clamp(-limit, limit))
        if z[0].isfinite():
            sizes[stratum] += z.new_tensor([before.scales[stratum].capped(z[0].item()), 1])
            scales[stratum] = before.scales[stratum].after((sizes[stratum, 0] / sizes[stratum, 1]).item())
        earlier = [origin for origin in self.origins if time - self.leads.edges[-1] <= origin.time < time]
        origins = [*earlier, Origin(time, scales, offsets)]
        return replace(self, origins=origins, step=Step(before, sizes, misses))

    def scale_before(self, time: float, stratum: int) -> float:
        """The running scale of a `stratum` before any new row at `time`."""
        origin = self.step.before if self.step and time <= self.latest else self.origins[-1]
        return origin.scales[stratum].value

    def _scale(self, origin: Origin, stratum: int) -> float:
        return origin.scales[stratum].value if self.follows_errors else self.starts[stratum]

    def _shifted(self, offsets: Tensor) -> Tensor:
        """The quantiles (..., K, G) under `offsets` (..., K, T). An inner level pushes the outer ones out."""
        middle = int((self.scores < 0).sum())
        median = self.quantiles[:, middle, None]
        distances = (self.quantiles - median).abs() * self._at_every_score(offsets).exp()
        below = distances[..., :middle].flip(-1).cummax(-1).values.flip(-1)
        above = distances[..., middle:].cummax(-1).values
        shift = offsets[..., self.tracked == middle]
        return median + shift + torch.cat([-below, above], -1)

    def _at_every_score(self, offsets: Tensor) -> Tensor:
        """The θ (..., G) of every score, interpolated among the tracked `offsets` (..., T) on its side.

        It is 0 at the median, and on a side where no level is tracked.
        """
        tracked, sides = self.scores[self.tracked], self.scores.sign()
        above = torch.searchsorted(tracked, self.scores)
        below, above = (above - 1).clamp_min(0), above.clamp_max(len(tracked) - 1)
        below = below.where(tracked[below].sign() == sides, above)
        above = above.where(tracked[above].sign() == sides, below)
        share = ((self.scores - tracked[below]) / (tracked[above] - tracked[below])).where(above > below, 0)
        return offsets[..., below].lerp(offsets[..., above], share) * (tracked[below] * sides > 0)


def tracked_scores(levels: list[float], rows: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The `scores` and the `tracked` places of a tracker, for errors on so many `rows`."""
    tracked, usual = like.new_tensor(sorted({0.0, *map(normal_quantile, levels)})), knots(rows, like)
    is_apart = (usual[:, None] - tracked).abs().amin(1) > _CLOSEST_KNOTS
    scores = torch.cat([tracked, usual[is_apart]]).sort().values
    return scores, torch.searchsorted(scores, tracked)
