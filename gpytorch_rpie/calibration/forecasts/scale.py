"""The running size of the one-step errors."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import thresholds
from ...files.records import Record
from ...validation.quantiles import stratum_sizes

# A size never falls below this, so that it can grow again after a stretch without errors.
_LEAST_SIZE = 1e-9


@dataclass(frozen=True)
class RunningScale(Record, kind="running scale"):
    """A `fast` and a `slow` exponentially weighted mean of |z|. The slow one rests on `count` rows."""

    fast: float
    slow: float
    count: float

    @property
    def value(self) -> float:
        """Their geometric mean, which follows a burst of errors without taking all of its noise."""
        return math.sqrt(self.fast * self.slow)

    def after(self, z: float, is_new: bool = True) -> "RunningScale":
        """The scale after one more error. A missing or a gross one, NaN or ±∞, leaves it as it is."""
        if not math.isfinite(z):
            return self
        size = min(max(abs(z), _LEAST_SIZE), thresholds.FAR_OUT * max(self.fast, self.slow))
        count = self.count + is_new
        slow_weight = max(_weight(thresholds.SLOW_HALF_LIFE), 1 / count)
        fast_weight = max(_weight(thresholds.FAST_HALF_LIFE), slow_weight)
        return RunningScale(
            self.fast + fast_weight * (size - self.fast), self.slow + slow_weight * (size - self.slow), count
        )


def _weight(half_life: float) -> float:
    return 1 - 0.5 ** (1 / half_life)


class ScaleHistory:
    """The running scale of each stratum after every one of n rows, which are in the order of time.

    `z` (n,) are their one-step errors, `strata` (n,) their strata out of `count`, and `ranks` (n,) the places
    of their times among the distinct ones. Each stratum starts at its own mean size. One more stratum stands
    for unseen ones, and starts at the greatest.
    """

    def __init__(self, z: Tensor, strata: Tensor, count: int, ranks: Tensor) -> None:
        real = z.isfinite()
        means, rows = stratum_sizes(z[real], strata[real], count)
        sizes = means.clamp_min(_LEAST_SIZE).tolist()
        self.starts = [
            RunningScale(size, size, worth) for size, worth in zip(sizes, rows.tolist(), strict=True)
        ]
        self.starts.append(RunningScale(max(sizes), max(sizes), 1.0))

        self._scales, latest = list(self.starts), list(self.starts)
        for error, stratum in zip(z.tolist(), strata.tolist(), strict=True):
            latest[stratum] = latest[stratum].after(error, is_new=False)
            self._scales.append(latest[stratum])
        # Sorted by stratum and then by time, with each stratum's start ahead of its rows.
        self._span = len(z) + 1
        starts = torch.arange(count + 1, device=z.device) * self._span
        self._keys, self._places = torch.cat([starts, strata * self._span + ranks + 1]).sort(stable=True)

    def values(self, strata: Tensor, ranks: Tensor) -> Tensor:
        """The scale of each of the `strata` after all rows up to the time of that rank. The two broadcast."""
        values = torch.tensor(
            [scale.value for scale in self._scales], dtype=torch.float64, device=ranks.device
        )
        return values[self._latest(strata, ranks)]

    def at(self, rank: int) -> list[RunningScale]:
        """Every stratum's scale after all rows up to the time of that `rank`."""
        strata = torch.arange(len(self.starts), device=self._keys.device)
        return [self._scales[place] for place in self._latest(strata, rank).tolist()]

    def _latest(self, strata: Tensor, ranks: Tensor | int) -> Tensor:
        keys = (strata * self._span + ranks + 1).contiguous()
        return self._places[torch.searchsorted(self._keys, keys, right=True) - 1]
