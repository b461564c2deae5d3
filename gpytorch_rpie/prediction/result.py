"""What `calibrate` found and `update` has counted since, as a predictor holds it and a file stores it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .. import thresholds
from ..data.dates import TimeAxis
from ..data.tables import Columns
from ..errors import warn
from ..files.format import Record
from ..validation.levels import conformal_rank, too_few
from .band import Band
from .support import Limits

# Enough to know each lead's coverage to about a point.
_MOST_ROWS = 2000


@dataclass(frozen=True)
class LevelSummary(Record, kind="level"):
    """One level, whose bound lies `multiplier` sds above the mean of K = `scale` · (`variance` · S(λ) + N).

    λ is `stretch`. `z` (n,) holds the calibrated left-out residuals, `excess` (n,) each target less its
    left-out bound, `shift` what a holdout added, and `curve` (2, k) the search's λ and W₂².
    """

    z: Tensor
    excess: Tensor
    multiplier: float
    loo_coverage: float
    stretch: float = 1.0
    variance: float = 1.0
    scale: float = 1.0
    shift: float = 0.0
    wasserstein: float | None = None
    curve: Tensor | None = None


@dataclass(frozen=True)
class StratumSummary(Record, kind="stratum"):
    """The `count` rows with one `value` in a `column`, and their left-out shares below each level's bound."""

    column: int
    value: float
    count: int
    borrows: bool
    before: list[float]
    after: list[float]
    label: str | None = None


@dataclass(frozen=True)
class Summary(Record, kind="summary"):
    """One output. `parts` says what was used, `notes` explain, and `cautions` become warnings.

    `outliers` are the training points that were set aside as gross errors.
    """

    bounds: list[LevelSummary]
    z_before: Tensor
    parts: dict[str, str | bool | None] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    strata: list[StratumSummary] = field(default_factory=list)
    outliers: Sequence[int] = ()

    def saying(self, notes: Sequence[str | None], cautions: Sequence[str | None]) -> "Summary":
        """The summary with more notes and cautions after its own. Each `None` is dropped."""
        return replace(
            self,
            notes=[*self.notes, *filter(None, notes)],
            cautions=[*self.cautions, *filter(None, cautions)],
        )


@dataclass(frozen=True)
class Backtest(Record, kind="backtest"):
    """The forecasts of up to 2,000 of the latest rows, at the widest calibrated `coverage`.

    Attributes:
        column: The input column of time, or `None` for rows in their order of arrival.
        leads: The K leads, in the units of that column. Dates count days.
        times: The rows' times (N,), or the ranks of their arrival.
        covered: (N, K): 1 where a row lay in that lead's interval, 0 where not, and NaN where it had none.
        updates: How many of the last rows came through `update`. The earlier ones set the band's quantiles.
        name: The column's name, if it has one.
        axis: For a column of dates, what `axis.times(times)` needs to give them back.
    """

    coverage: float
    column: int | None
    leads: list[float]
    times: Tensor
    covered: Tensor
    updates: int = 0
    name: str | None = None
    axis: TimeAxis | None = None

    def latest(self) -> "Backtest":
        """The record without rows that are too old to keep."""
        times, covered = self.times[-_MOST_ROWS:].clone(), self.covered[-_MOST_ROWS:].clone()
        return replace(self, times=times, covered=covered, updates=min(self.updates, _MOST_ROWS))

    def after(self, time: float, covered: Tensor) -> "Backtest":
        """The record with one more row."""
        times, covered = (
            torch.cat([self.times, self.times.new_tensor([time])]),
            torch.cat([self.covered, covered[None]]),
        )
        return replace(self, times=times, covered=covered, updates=self.updates + 1).latest()

    def labelled(self, table: Columns | None) -> "Backtest":
        """The record for the report, with what the model's `table` knows of the column."""
        if table is None or self.column is None:
            return self
        name = table.names[self.column]
        return replace(self, name=name, axis=table.times.get(name))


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


@dataclass(frozen=True)
class Box(Record, kind="box"):
    """For each whole point, the least normal score whose box holds it, sorted.

    They are scores of the outputs' own bands, or of these `bands` if the former have had a holdout step.
    """

    scores: Tensor
    bands: list[Band] | None

    def score(self, coverage: float) -> float:
        """The common score of all outputs, at the conformal rank."""
        count = len(self.scores)
        complaint = too_few(coverage, count, coverage, "points with all their outputs")
        if complaint:
            warn(f"The box is too small. {complaint}")
        return self.scores[min(conformal_rank(coverage, count), count) - 1].item()


@dataclass(frozen=True)
class Calibration(Record, kind="calibration"):
    """What was asked for, and a band and a summary for each output. `update` adds `monitors`."""

    method: str
    levels: list[float]
    coverages: list[float]
    bands: list[Band]
    summaries: list[Summary]
    support: Limits = field(default_factory=lambda: [None, None])
    box: Box | None = None
    monitors: list[Monitor] | None = None
