"""What a band does when a new row arrives, and what a predictor keeps count of."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import thresholds
from ..families.base import Updatable
from ..files.records import Record
from .backtest import Backtest
from .band import Band


class Lesson(NamedTuple):
    """What came of one new row.

    Attributes:
        band: The band that has seen it.
        missed: Whether it lay outside the interval as that was first calibrated, if there was one.
        caution: What to warn of, if anything.
    """

    band: "LearningBand"
    missed: bool | None
    caution: str | None = None


class LearningBand(Band):
    """A band for ordered rows. It changes with each new one, where any other band stays as it is."""

    backtest: Backtest
    window: int | None
    holds_rows_back: bool

    @abstractmethod
    def sequence(self, features: Tensor) -> list[int]:
        """The order in which to take new rows with these `features` (m, d). Raises if one is too old."""

    @abstractmethod
    def after(self, before: Updatable, after: Updatable) -> Lesson:
        """Learn from the last row of `after`, which is the output `before` with one new row."""

    @abstractmethod
    def set_aside(self, output: Updatable) -> list[int]:
        """The positions of those rows of `output` that the bounds do not rest on."""


@dataclass(frozen=True)
class Monitor(Record, kind="monitor"):
    """Of the `rows` that came through `update`, the number `covered`, and the `evidence` of a stale model.

    The evidence is Page's (1954) cumulative sum: the greatest log-likelihood ratio, over all stretches that
    end now, for misses that have `STALE_ODDS` times the odds that they should. `stretch` is that one's
    length, and `misses` its misses. A model that `is_stale` stays so.
    """

    rows: int = 0
    covered: int = 0
    evidence: float = 0.0
    stretch: int = 0
    misses: int = 0
    is_stale: bool = False

    def after(self, covered: bool, missed: bool | None, share: float) -> "Monitor":
        """The counts after one more row, of which a `share` should be `missed` by the band as calibrated."""
        evidence, stretch, misses, odds = self.evidence, self.stretch, self.misses, thresholds.STALE_ODDS
        if missed is not None:
            evidence += missed * math.log(odds) - math.log1p((odds - 1) * share)
            stretch, misses = stretch + 1, misses + missed
        if evidence <= 0:
            evidence, stretch, misses = 0.0, 0, 0
        is_stale = self.is_stale or evidence > thresholds.STALE_EVIDENCE
        return Monitor(self.rows + 1, self.covered + covered, evidence, stretch, misses, is_stale)


def describe_updates(monitors: list[Monitor]) -> list[str]:
    """The report's notes on the rows that came through `update`, from each output's monitor."""
    if not monitors:
        return []
    shares = ", ".join(f"{monitor.covered / monitor.rows:.1%}" for monitor in monitors)
    notes = [f"Of {monitors[0].rows:,} rows added since, {shares} lay in their interval."]
    is_stale = any(monitor.is_stale for monitor in monitors)
    return notes + ["The model has gone stale. Train it again on recent rows."] * is_stale


def is_beyond_range(value: Tensor, targets: Tensor) -> bool:
    """Whether `value` is much further from the median of the `targets` (n,) than any of them is."""
    median = targets.sort().values[len(targets) // 2]
    return bool((value - median).abs() > thresholds.BEYOND_RANGE * (targets - median).abs().max())


def lies_within(values: Tensor, lower: Tensor | None, upper: Tensor | None) -> Tensor:
    """1 where `values` lie between the bounds, 0 where not, and NaN where either is. `None` is no bound."""
    inside = torch.ones_like(values)
    for margin in (None if lower is None else values - lower, None if upper is None else upper - values):
        if margin is not None:
            inside = inside * (margin >= 0).double().masked_fill(margin.isnan(), torch.nan)
    return inside
