"""The result of `calibrate`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..families.base import Output, Points
from ..runtime.progress import tracked
from ..runtime.records import Record
from .band import Band, normal_scores
from .base import Interval, Predictor
from .levels import position, require_position
from .report import Report
from .summary import Summary


@dataclass(frozen=True)
class Calibration(Record, kind="calibration"):
    """What was asked for, and a band and a summary for each output."""

    method: str
    levels: list[float]
    coverages: list[float]
    bands: list[Band]
    summaries: list[Summary]


class CalibratedGP(Predictor):
    """Calibrated bounds at the levels that `calibrate` was asked for.

    It holds its own copy of the model, so further training does not change it. `predict` is the fitted
    model's mean, with the trend estimated by generalised least squares.
    """

    _kind = "calibrated"
    _result: Calibration

    @property
    def levels(self) -> list[float]:
        """The calibrated quantile levels, in increasing order."""
        return list(self._result.levels)

    @property
    def coverages(self) -> list[float]:
        """The coverages that were asked for or, without any, those that the levels allow."""
        paired = [a for a in self.levels if a > 0.5 and position(1 - a, self.levels) is not None]
        return list(self._result.coverages) or [round(2 * level - 1, 12) for level in paired]

    @property
    def report(self) -> Report:
        """What calibration did. Print it, or index it by level."""
        result, family = self._result, self._family
        jitter = max(output.jitter for output in family.outputs)
        return Report(result.method, self.levels, result.summaries, family.layout.batch_shape, jitter)

    def loo_interval(self, coverage: float | None = None) -> Interval:
        """Each training point's left-out interval, before any holdout step. Compare it with `train_y`."""
        pairs, ends = list(zip(self._family.outputs, self._result.summaries, strict=True)), []
        for level in self._tails(coverage):
            index = require_position(level, self.levels)
            ends.append(self._present_rows(o.targets - summary.bounds[index].excess for o, summary in pairs))
        return Interval(torch.minimum(*ends), torch.maximum(*ends))

    def extra_repr(self) -> str:
        return f"method={self._result.method!r}, levels={self.levels}"

    def _only_coverage(self) -> float:
        if len(self.coverages) != 1:
            raise ValueError(
                f"interval needs one coverage, but the calibrated ones are {self.coverages} (levels "
                f"{self.levels}). Pass one of them as coverage=, or use quantile()."
            )
        return self.coverages[0]

    def _centres(self, points: list[Points]) -> list[Tensor]:
        return [output.mean(own) for output, own in zip(self._family.outputs, points, strict=True)]

    def _quantiles(self, points: list[Points], levels: list[float]) -> list[Tensor]:
        for level in levels:
            require_position(level, self.levels)
        scores = normal_scores(levels, points[0].noise)
        triples = zip(self._family.outputs, self._result.bands, points, strict=True)
        return [_in_chunks(output, band, own, scores) for output, band, own in triples]


def _in_chunks(output: Output, band: Band, points: Points, scores: Tensor) -> Tensor:
    result = scores.new_empty(len(points.noise), scores.shape[1])
    for rows in tracked(output.chunks(points), "Predicting"):
        result[rows] = band.curve(output, points.take(rows)).at(scores)
    return result
