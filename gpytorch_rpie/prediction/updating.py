"""Taking new rows into a calibration: each is scored, and then learned from."""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .. import thresholds
from ..adapter.exact.problem import Rows
from ..errors import UnsupportedModelError
from ..families.base import Family, Need, Output, Points, Updatable
from ..families.updated import Updated
from ..runtime.arguments import require_finite, warn_if_reordered
from ..runtime.tensors import median
from ..runtime.workers import tracked
from ..validation.levels import normal_scores, share_between, watched_levels
from .band import Band
from .points import add_noise, read_bare_points
from .result import Backtest, Calibration, Monitor, Summary
from .support import in_support, require_inside


class Update(NamedTuple):
    """The new `family` and `result`, and what to warn of."""

    family: Family
    result: Calibration
    cautions: list[str]


class Lesson(NamedTuple):
    """What came of one new row.

    Attributes:
        band: The band that has seen it.
        missed: Whether it lay outside the interval as that was first calibrated, if there was one.
        caution: What to warn of, if anything.
        time: The row's time. Rows at one time are one step of the test for a stale model.
    """

    band: "LearningBand"
    missed: bool | None
    caution: str | None = None
    time: float | None = None


class LearningBand(Band):
    """A band for ordered rows. It changes with each new one, where any other band stays as it is."""

    window: int | None
    holds_rows_back: bool

    @abstractmethod
    def steps(self, features: Tensor) -> list[Tensor]:
        """The new rows with these `features` (m, d), time by time. Raises if one is too old."""

    @abstractmethod
    def findings(self) -> Backtest:
        """The backtest, with what repeats in the errors."""

    @abstractmethod
    def after(self, before: Updatable, after: Updatable) -> Lesson:
        """Learn from the last row of `after`, which is the output `before` with one new row."""

    @abstractmethod
    def set_aside(self, output: Updatable) -> list[int]:
        """The positions of those rows of `output` that the bounds do not rest on."""


def run_beyond_range(targets: Tensor, is_dropped: Tensor) -> int:
    """How many of the last `targets` (n,) lie on one side, far beyond the range of the sound rows before."""
    if len(targets) < 3:
        return 0
    deviations = targets - median(targets)
    most = max(int(thresholds.MOST_ERRORS * len(targets)), min(2, len(targets) - 2))
    nearest = (deviations * deviations[-1].sign()).flip(0)[:most].cummin(0).values
    range_before = deviations.abs().masked_fill(is_dropped, 0).cummax(0).values.flip(0)[1 : most + 1]
    lengths = (nearest > thresholds.BEYOND_RANGE * range_before).nonzero()[:, 0]
    return int(lengths[-1]) + 1 if len(lengths) else 0


def lies_within(values: Tensor, lower: Tensor | None, upper: Tensor | None) -> Tensor:
    """1 where `values` lie between the bounds, 0 where not, and NaN where either is. `None` is no bound."""
    inside = torch.ones_like(values)
    for margin in (None if lower is None else values - lower, None if upper is None else upper - values):
        if margin is not None:
            inside = inside * (margin >= 0).double().masked_fill(margin.isnan(), torch.nan)
    return inside


class _Stream(NamedTuple):
    """One output as it stands between two rows."""

    output: Updatable
    band: Band
    monitor: Monitor


def take_in(family: Family, result: Calibration, x: object, y: object, noise: object) -> Update:
    """`family` and `result` after the user's new rows. Neither is changed."""
    outputs = _require_updatable(family, result)
    warn_if_reordered({"x": x, "y": y, "noise": noise})
    points, shape = read_bare_points(family, x)
    is_ordered = isinstance(result.bands[0], LearningBand)
    observed = family.layout.read_values(y, shape, "y", scalar=shape.numel() == 1, missing=is_ordered)
    is_read = ~observed.isnan()
    if not is_read.any():
        return Update(family, result, [])
    require_inside(observed[is_read], result.support, "y")
    targets = torch.stack([output.units.to_model(row) for output, row in zip(outputs, observed, strict=True)])
    targets = targets.where(is_read, 0)
    require_finite(targets, "y, after the model's outcome transform,", -1)
    points = add_noise(family, points, shape, noise, "noise=", targets)

    monitors = result.monitors or [Monitor()] * len(outputs)
    streams, summaries, cautions = [], [], []
    for index, (output, band, given) in enumerate(zip(outputs, result.bands, points, strict=True)):
        stream, summary = _Stream(output, band, monitors[index]), result.summaries[index]
        calibrated, rows = family.as_calibrated.outputs[index], is_read[index].nonzero()[:, 0]
        training_rows = int(calibrated.positions.max()) + 1
        said = _caution_about_repeats(calibrated, output, given.features[rows], targets[index, rows])
        is_read_at = [step[is_read[index, step]] for step in _steps(band, given.features)]
        for step in tracked([step for step in is_read_at if len(step)], "Updating"):
            new = given.take(step), observed[index, step]
            stream, lines = _one_step(stream, *new, training_rows, result, summary)
            said += lines
        cautions += [f"Output {index}: {line}" if len(outputs) > 1 else line for line in said]
        streams.append(stream)
        summaries.append(_with_outliers(summary, stream, training_rows))
    outputs, bands, monitors = map(list, zip(*streams, strict=True))
    later = replace(result, bands=bands, summaries=summaries, monitors=monitors)
    return Update(Updated(family, outputs), later, cautions)


def _steps(band: Band, features: Tensor) -> list[Tensor]:
    if isinstance(band, LearningBand):
        return band.steps(features)
    return list(torch.arange(len(features), device=features.device).split(1))


def _require_updatable(family: Family, result: Calibration) -> list[Updatable]:
    Need(Updatable, "update()", "Give the model the new rows, and call calibrate again.").require(
        family.outputs
    )
    if result.method == "jackknife+":
        raise UnsupportedModelError(
            'update() cannot bring the n left-out models of "jackknife+" up to date. Calibrate with '
            'method="rpie+", or give the model the new rows and call calibrate again.'
        )
    return cast(list[Updatable], family.outputs)


def _one_step(
    stream: _Stream, points: Points, y: Tensor, training_rows: int, result: Calibration, summary: Summary
) -> tuple[_Stream, list[str]]:
    """Score the observations `y` (m,) of one time, in the user's units, and then learn from each."""
    output, band, monitor = stream
    ends, cautions = watched_levels(result.levels, result.coverages), []
    quantiles = in_support(band.curve(output, points).at, output, result.support)
    bounds = [None if level is None else quantiles(normal_scores([level], y))[:, 0] for level in ends]
    share, window = 1 - share_between(*ends), band.window if isinstance(band, LearningBand) else None
    for place, covered in enumerate(lies_within(y, *bounds).bool().tolist()):
        before, point, value = output, points.take(slice(place, place + 1)), y[place : place + 1]
        position = before.positions.new_tensor([training_rows + monitor.rows])
        new = Rows(list(point.inputs), before.units.to_model(value), point.noise, position)
        rows = before.rows().followed_by(new)
        output = before.on_rows(rows if window is None else rows.take(slice(-window, None)))
        missed, caution, time = not covered, None, None
        if isinstance(band, LearningBand):
            band, missed, caution, time = band.after(before, output)  # type: ignore[assignment]
        if not covered and not (isinstance(band, LearningBand) and band.holds_rows_back):
            caution = _caution_about_gross_row(rows, summary, value)
        monitor = monitor.after(covered, missed, share, time)
        cautions.append(caution)
    if monitor.is_stale and not stream.monitor.is_stale:
        cautions.append(_caution_about_staleness(monitor, share))
    return _Stream(output, band, monitor), list(filter(None, cautions))


def _caution_about_repeats(calibrated: Output, held: Output, features: Tensor, targets: Tensor) -> list[str]:
    """A warning if new rows equal some that are `held`, unless the `calibrated` rows had such twins too."""
    new, old = torch.nonzero(targets[:, None] == held.targets, as_tuple=True)
    count = len(new[(features[new] == held.features[old]).all(1)].unique())
    if not count:
        return []
    if len(torch.column_stack([calibrated.features, calibrated.targets]).unique(dim=0)) < calibrated.n:
        return []
    return [
        f"{count} of the {len(targets)} new rows equal an earlier row in every input and in the target. A "
        "row that is given twice counts twice, which makes the bounds too narrow. If so, keep the predictor "
        "from before this update, and give it only the rows that it has not seen."
    ]


def _caution_about_gross_row(rows: Rows, summary: Summary, y: Tensor) -> str | None:
    is_outlier = torch.isin(rows.positions, rows.positions.new_tensor(list(summary.outliers)))
    if run_beyond_range(rows.targets, is_outlier) != 1:
        return None
    return (
        f"The new target {y.item():g} is far beyond all earlier ones, and the bounds near it now follow it. "
        "If it is wrong, keep the predictor from before this update. If it is real, train and calibrate "
        "again."
    )


def _caution_about_staleness(monitor: Monitor, share: float) -> str:
    return (
        f"The model has gone stale: its bounds as first calibrated missed {monitor.misses} of the last "
        f"{monitor.stretch} new rows, where {100 * share:.3g}% should miss. Train it again on recent rows, "
        "and call calibrate again."
    )


def _with_outliers(summary: Summary, stream: _Stream, training_rows: int) -> Summary:
    if not isinstance(stream.band, LearningBand):
        return summary
    in_training = {position for position in summary.outliers if position < training_rows}
    return replace(summary, outliers=sorted(in_training.union(stream.band.set_aside(stream.output))))
