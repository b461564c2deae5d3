"""What `calibrate` found and `update` has counted since, as a predictor holds it and a file stores it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .. import thresholds
from ..data.dates import DAY, TimeAxis
from ..data.tables import Columns
from ..errors import warn
from ..files.format import Record
from ..validation.levels import conformal_rank, too_few
from .band import Band
from .support import Limits

# Enough to know each lead's coverage to about a point.
_MOST_ROWS = 2000
# The units of a length of time, in seconds.
_UNITS = {"days": DAY, "hours": 3600, "minutes": 60, "seconds": 1}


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
        autocorrelation: The autocorrelation of the model's one-step errors at 1, 2, 3 and more steps, if the
            rows are evenly spaced.
        is_recentred: Whether the band's centre is moved by what repeats in those errors.
        period: The time after which those errors repeat, if they do.
        size_period: The time after which their size repeats, if it does.
    """

    coverage: float
    column: int | None
    leads: list[float]
    times: Tensor
    covered: Tensor
    updates: int = 0
    name: str | None = None
    axis: TimeAxis | None = None
    autocorrelation: Tensor | None = None
    is_recentred: bool = False
    period: float | None = None
    size_period: float | None = None

    def unit_of(self, length: float) -> tuple[str, float]:
        """The longest unit of dates within a `length` of time, and its days. Numbers have no unit: "", 1."""
        if self.axis is None:
            return "", 1.0
        unit = next((name for name, seconds in _UNITS.items() if seconds <= 1.001 * DAY * length), "seconds")
        return unit, _UNITS[unit] / DAY

    def notes(self) -> list[str]:
        """What repeats in the errors, in the units of the time column."""

        def every(length: float) -> str:
            unit, size = self.unit_of(length / 2)
            return f"every {length / size:.4g} {unit or 'in column ' + repr(self.name or self.column)}"

        notes = ["The bounds are centred on the model's forecast plus a forecast of its error."]
        notes *= self.is_recentred
        if self.period:
            notes.append(
                f"The errors repeat {every(self.period)}. A periodic kernel with that period would improve "
                "the model."
            )
        if self.size_period:
            notes.append(f"The size of the errors repeats {every(self.size_period)}, and the width follows.")
        return notes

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
    rows, and `misses` its misses. A model that `is_stale` stays so.

    Rows at one `time` are one step, which counts by the share of them that missed. The odds are convex in
    that share, so chance passes the limit no sooner, however the rows depend on each other. `judged` holds
    that step's misses and rows, and `before` the monitor as the step began.
    """

    rows: int = 0
    covered: int = 0
    evidence: float = 0.0
    stretch: int = 0
    misses: int = 0
    is_stale: bool = False
    time: float | None = None
    judged: Sequence[int] = (0, 0)
    before: "Monitor | None" = None

    @property
    def coverage(self) -> float:
        """The share of the rows that were covered, or NaN if there were none."""
        return self.covered / self.rows if self.rows else math.nan

    def after(self, covered: bool, missed: bool | None, share: float, time: float | None = None) -> "Monitor":
        """The counts after one more row, of which a `share` should be `missed` by the band as calibrated."""
        before, (misses, rows), odds = self.before, self.judged, thresholds.STALE_ODDS
        if before is None or time is None or time != self.time:
            before, misses, rows = replace(self, before=None), 0, 0
        judged = misses, rows = misses + bool(missed), rows + (missed is not None)
        evidence = before.evidence
        if rows:
            evidence += misses / rows * math.log(odds) - math.log1p((odds - 1) * share)
        run = (evidence, before.stretch + rows, before.misses + misses) if evidence > 0 else (0.0, 0, 0)
        is_stale = before.is_stale or evidence > thresholds.STALE_EVIDENCE
        return Monitor(self.rows + 1, self.covered + covered, *run, is_stale, time, judged, before)


def describe_updates(monitors: list[Monitor]) -> list[str]:
    """The report's notes on the rows that came through `update`, from each output's monitor."""
    if not monitors:
        return []
    shares = ", ".join(f"{monitor.coverage:.1%}" for monitor in monitors)
    notes = [f"Of {max(each.rows for each in monitors):,} rows added since, {shares} lay in their interval."]
    is_stale = any(monitor.is_stale for monitor in monitors)
    return notes + ["The model has gone stale. Train it again on recent rows."] * is_stale


@dataclass(frozen=True)
class Box(Record, kind="box"):
    """For each whole point, the least normal score whose box holds it, sorted.

    They are scores of the outputs' own bands, or of these `bands` if the former have been moved since. A
    point in a group is worth only the share `independence` of an independent one.
    """

    scores: Tensor
    bands: list[Band] | None
    independence: float = 1.0

    def score(self, coverage: float) -> float:
        """The common score of all outputs, at the conformal rank."""
        count = len(self.scores)
        complaint = too_few(coverage, count, coverage, "points with all their outputs")
        if complaint:
            warn(f"The box is too small. {complaint}")
        # The rank c(n + 1) allows for one new point, which weighs as much as 1 / independence of these.
        share = coverage * (count + 1 / self.independence) / (count + 1)
        return self.scores[min(conformal_rank(share, count), count) - 1].item()


@dataclass(frozen=True)
class Calibration(Record, kind="calibration"):
    """What was asked for, and a band and a summary for each output. `update` adds `monitors`.

    With groups, `group_correlations` holds each output's correlation of two errors in one group.
    """

    method: str
    levels: list[float]
    coverages: list[float]
    bands: list[Band]
    summaries: list[Summary]
    support: Limits = field(default_factory=lambda: [None, None])
    box: Box | None = None
    monitors: list[Monitor] | None = None
    group_correlations: list[float] | None = None
    largest_errors: list[float] | None = None

    def largest_error(self, index: int) -> float:
        """The size of an output's largest left-out error in the user's units; infinite if it is not known."""
        return self.largest_errors[index] if self.largest_errors else math.inf
