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
    observed = family.layout.read_values(y, shape, "y", scalar=shape.numel() == 1)
    if not shape.numel():
        return Update(family, result, [])
    require_inside(observed, result.support, "y")
    targets = torch.stack([output.units.to_model(row) for output, row in zip(outputs, observed, strict=True)])
    require_finite(targets, "y, after the model's outcome transform,", -1)
    points = add_noise(family, points, shape, noise, "noise=", targets)

    monitors = result.monitors or [Monitor()] * len(outputs)
    streams, summaries, cautions = [], [], []
    for index, (output, band, new) in enumerate(zip(outputs, result.bands, points, strict=True)):
        stream, summary = _Stream(output, band, monitors[index]), result.summaries[index]
        calibrated = family.as_calibrated.outputs[index]
        training_rows = int(calibrated.positions.max()) + 1
        said = _caution_about_repeats(calibrated, output, new.features, targets[index])
        sequence = band.sequence(new.features) if isinstance(band, LearningBand) else range(len(new.noise))
        for place in tracked(sequence, "Updating"):
            row = slice(place, place + 1)
            position = output.positions.new_tensor([training_rows + stream.monitor.rows])
            stream, lines = _one_row(stream, new.take(row), observed[index, row], position, result, summary)
            said += lines
        cautions += [f"Output {index}: {line}" if len(outputs) > 1 else line for line in said]
        streams.append(stream)
        summaries.append(_with_outliers(summary, stream, training_rows))
    outputs, bands, monitors = map(list, zip(*streams, strict=True))
    later = replace(result, bands=bands, summaries=summaries, monitors=monitors)
    return Update(Updated(family, outputs), later, cautions)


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


def _one_row(
    stream: _Stream, point: Points, y: Tensor, position: Tensor, result: Calibration, summary: Summary
) -> tuple[_Stream, list[str]]:
    """Score the observation `y` (1,) at `point`, in the user's units, and then learn from it."""
    before, band, monitor = stream
    ends = watched_levels(result.levels, result.coverages)
    quantiles = in_support(band.curve(before, point).at, before, result.support)
    bounds = [None if level is None else quantiles(normal_scores([level], y))[0] for level in ends]
    covered = bool(lies_within(y, *bounds))

    target, window = before.units.to_model(y), band.window if isinstance(band, LearningBand) else None
    rows = before.rows().followed_by(Rows(list(point.inputs), target, point.noise, position))
    after = before.on_rows(rows if window is None else rows.take(slice(-window, None)))
    missed, caution = not covered, None
    if isinstance(band, LearningBand):
        band, missed, caution = band.after(before, after)  # type: ignore[assignment]
    if not covered and not (isinstance(band, LearningBand) and band.holds_rows_back):
        caution = _caution_about_gross_row(before, summary, target, y)

    share = 1 - share_between(*ends)
    later = monitor.after(covered, missed, share)
    staleness = _caution_about_staleness(later, share) if later.is_stale and not monitor.is_stale else None
    return _Stream(after, band, later), list(filter(None, [caution, staleness]))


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


def _caution_about_gross_row(output: Updatable, summary: Summary, target: Tensor, y: Tensor) -> str | None:
    is_outlier = (output.positions[:, None] == output.positions.new_tensor(list(summary.outliers))).any(1)
    if not is_beyond_range(target[0], output.targets[~is_outlier]):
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
