"""The result of `calibrate`."""

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.types import ArrayLike, InputsLike, Probabilities
from ..errors import UnsupportedModelError, warn
from ..families.base import Family, Points
from ..files.format import Record
from ..runtime.memory import column_chunks
from ..runtime.tensors import median, on_cpu, own_autograd
from ..runtime.workers import tracked
from ..validation.levels import (
    normal_scores,
    outer_share,
    position,
    read_levels,
    read_probabilities,
    require_position,
    too_few,
)
from .band import Band, Curve, score_of
from .base import Interval, Predictor
from .draws import draw_scores, share_within_groups, sources_of
from .mean_response import MeanResponse, as_drawn, moments
from .outside import Tally, advice_for_left_out
from .points import read_bare_points, read_points
from .report import Report
from .result import Calibration, describe_updates
from .support import (
    QuantileMargins,
    clamp,
    ends_of,
    in_support,
    is_at,
    log_probability,
    round_inwards,
    unrounded,
)
from .updating import LearningBand, take_in


class _Block(NamedTuple):
    """A small part of a result (B, m, width), which it also indexes."""

    output: int
    rows: slice
    columns: slice


class CalibratedGP(Predictor):
    """Calibrated bounds, at any level that the data support; for "rpie", at the calibrated levels.

    It holds its own copy of the model, so further training does not change it. `predict` is the fitted
    model's mean, with the trend estimated by generalised least squares.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> x, y = rpie.testfunctions.sample_wing_weight(60)
        >>> calibrated = rpie.calibrate(rpie.KrigingGP(x, y), 0.8, method="jackknife+")
        >>> lower, upper = calibrated.interval(x[:3])
        >>> quartiles = calibrated.quantile(x[:3], [0.25, 0.75])
        >>> bool((lower <= quartiles[:, 0]).all())
        True
        >>> calibrated.cdf(x[:3], y[:3]).shape
        torch.Size([3])
    """

    _kind = "calibrated"
    _result: Calibration

    def __init__(self, family: Family, result: Calibration, like: Tensor) -> None:
        super().__init__(family, result, like)
        self._tally = Tally()

    @property
    def levels(self) -> list[float]:
        """The calibrated quantile levels, in increasing order."""
        return list(self._result.levels)

    @property
    def coverages(self) -> list[float]:
        """The coverages that were asked for or, without any, all that the levels allow."""
        levels = self._result.levels
        paired = [a for a in levels if a > 0.5 and position(1 - a, levels) is not None]
        return list(self._result.coverages) or [round(2 * level - 1, 12) for level in paired]

    @property
    def report(self) -> Report:
        """What calibration did. Print it, or index it by level."""
        result, family = self._result, self._family.as_calibrated
        jitter, notes = max(output.jitter for output in self._family.outputs), list(family.notes)
        missing = sum(
            int(row.isnan().sum()) for row in family.by_point([output.targets for output in family.outputs])
        )
        if missing:
            notes.append(f"{missing:,} missing values were left out.")
        for coverage in result.coverages if result.box else ():
            assert result.box is not None
            each = 2 * NormalDist().cdf(result.box.score(coverage)) - 1
            notes.append(f"A joint box for {coverage:g} takes each output's interval for {each:.4g}.")
        shape = family.layout.batch_shape
        notes += describe_updates(result.monitors or [])
        report = Report(
            result.method, self.levels, result.summaries, shape, jitter, notes, family.layout.table
        )
        report.backtests = [
            band.findings().labelled(family.layout.table_of(index))
            for index, band in enumerate(result.bands)
            if isinstance(band, LearningBand)
        ]
        for index, backtest in enumerate(report.backtests):
            report.notes += [f"Output {index}: " * bool(shape) + note for note in backtest.notes()]
        if result.monitors:
            shares = [monitor.coverage for monitor in result.monitors]
            report.running_coverage = (
                torch.tensor(shares, dtype=torch.float64, device="cpu").view(shape) if shape else shares[0]
            )
        return report

    def update(self, x: InputsLike, y: ArrayLike, *, noise: ArrayLike | None = None) -> "CalibratedGP":
        """A new predictor that has seen these rows too, in O(n²) a row. This one does not change.

        The hyper-parameters are held. Each row is scored before it is learned from, so a block gives the same
        bounds as its rows one by one. Without `order` the multipliers stay as they were calibrated. With it,
        each bound tracks its own misses, and the rows at one time count as one step. A row far outside its
        band then draws a warning, and is set aside unless later rows confirm it, which costs O(n³) once.
        It warns once the misses show that the model is stale.

        Args:
            x: The new inputs. With a time column they may be unsorted, but not older than the latest row.
            y: Their observed values, in the shape of a prediction. With `order`, a NaN is skipped.
            noise: Their noise variance, for a model that was given per-point noise.

        Returns:
            The new predictor, whose `report.running_coverage` counts these rows.

        Raises:
            UnsupportedModelError: The model is no dense exact GP with one output, nor a list or a batch of
                them.

        Examples:
            >>> import gpytorch_rpie as rpie
            >>> t = torch.arange(70.0)
            >>> y = (t / 5).sin() + 0.1 * (7 * t).cos()
            >>> forecast = rpie.calibrate(rpie.KrigingGP(t[:60], y[:60]), 0.9, order=0, horizon=5)
            >>> forecast = forecast.update(t[60:65], y[60:65])
            >>> forecast.interval(t[65:]).lower.shape
            torch.Size([5])
        """
        with own_autograd():
            family, result, cautions = take_in(self._family, self._result, x, y, noise)
        updated = type(self)(family, result, self._like.clone())
        updated._tally = copy.deepcopy(self._tally)
        for caution in cautions:
            warn(caution)
        return updated

    def interval(
        self,
        x: InputsLike,
        coverage: float | None = None,
        *,
        noise: ArrayLike | None = None,
        latent: bool = False,
    ) -> Interval:
        box = self._result.box
        if box is None:
            return super().interval(x, coverage, noise=noise, latent=latent)
        if latent:
            raise ValueError(
                "A joint box holds observations, and not the mean response. For each output's own band, use "
                "quantile(x, [0.05, 0.95], latent=True)."
            )
        (points, shape), score = read_points(self._family, x, noise), box.score(self._coverage(coverage))
        scores = points[0].noise.new_tensor([[-score, score]])

        def corners(block: _Block, curve: Curve) -> Tensor:
            return self._in_support(block.output, curve.continuous)(scores)

        ends = self._over_curves(points, self._empty_result(points, 2), corners, bands=box.bands)
        return Interval(*(self._present(end, shape) for end in ends.unbind(-1)))

    def loo_interval(self, coverage: float | None = None) -> Interval:
        """Each training point's left-out interval, before any holdout step. Compare it with `train_y`.

        It is each output's own, also where `interval` is a joint box. With `order` it is the row's forecast
        from the earlier rows, or the range of the targets for a row that has none.

        Returns:
            The `lower` and the `upper` end, each in the shape of `train_y`.
        """
        pairs, ends = list(zip(self._family.as_calibrated.outputs, self._result.summaries, strict=True)), []
        for level in self._tails(coverage):
            index = require_position(level, self.levels)
            ends.append(self._present_rows(o.targets - summary.bounds[index].excess for o, summary in pairs))
        if isinstance(ends[0], list):  # the outputs have rows of their own
            each = [self._left_out_interval(*pair) for pair in zip(*ends, strict=True)]
            return Interval(*map(list, zip(*each, strict=True)))  # type: ignore[arg-type]
        return self._left_out_interval(*ends)  # type: ignore[arg-type]

    def outside(self, x: InputsLike) -> Tensor:
        """Whether each point (m,) is unlike the left-out rows, so that their residuals say little about it.

        That is so where the model is less sure than at 95% of them, far from every training input, between
        the levels of a grid, or in an unseen stratum. So a few ordinary points are flagged too.

        Returns:
            A boolean tensor in the shape of a prediction.
        """
        points, shape = read_bare_points(self._family, x)
        flags = self._empty_result(points, 1)
        with torch.no_grad():
            self._over_curves(points, flags, lambda _, curve: _outside_of(curve)[:, None], count=False)
            return self._present(flags[..., 0], shape) > 0

    def export(
        self,
        path: str | os.PathLike[str],
        coverage: Probabilities | None = None,
        *,
        quantiles: Probabilities | None = None,
    ) -> None:
        """Write a program for the CPU that gives the bounds without this package, GPyTorch or your classes.

        It takes `x` (m, d) in the model's dtype, and then `noise` only if `quantile` needs it. It gives
        `quantiles` and `outside`, shaped as those methods give them. A row that they would refuse gets NaN.
        The file holds the training inputs. It is checked against `quantile` first, and is written whole or
        not at all.

        Args:
            path: Ends in .pt2 for a `torch.export` program, or in .onnx, which needs the extra `onnx`.
            coverage: Export the ends of these central intervals, in place of the calibrated levels.
            quantiles: Export these levels, in this order. With `coverage` too, all levels are sorted.

        Raises:
            UnsupportedModelError: The prediction searches for neighbours or branches on values, or the file
                would give other bounds.
        """
        from .exporting import Exporter  # torch's exporters are slow to import

        levels, is_single = self.levels, False
        if coverage is not None:
            levels = read_levels(coverage, quantiles)[0]
        elif quantiles is not None:
            levels, is_single = read_probabilities(quantiles, "quantiles")
        if self._result.box is not None and (coverage is not None or quantiles is None):
            raise UnsupportedModelError(
                "export gives each output's own quantiles, and not the box of joint=True. Pass quantiles= "
                "alone, for the ends of the interval that the report names for each output."
            )
        with own_autograd(), on_cpu():
            private = copy.deepcopy(self).cpu()
            private._tally.has_warned = True  # the points that check the file are outside on purpose
            Exporter(private, levels, is_single).write(path)

    def extra_repr(self) -> str:
        return f"method={self._result.method!r}, levels={self.levels}"

    def _take(self, family: Family, result: Record) -> None:
        super()._take(family, result)
        self._tally = Tally()

    def _only_coverage(self) -> float:
        if len(self.coverages) != 1:
            raise ValueError(
                f"interval needs one coverage, but the calibrated ones are {self.coverages} (levels "
                f"{self.levels}). Pass one of them as coverage=, or use quantile()."
            )
        return self.coverages[0]

    def _typical_errors(self) -> list[Tensor]:
        sizes = [torch.cat([bound.excess for bound in each.bounds]).abs() for each in self._result.summaries]
        return list(map(median, sizes))

    def _centres(self, points: list[Points]) -> list[Tensor]:
        return [output.mean(new) for output, new in zip(self._family.outputs, points, strict=True)]

    def _bounds(self, points: list[Points], levels: list[float]) -> Tensor:
        self._check_levels(levels)
        scores = self._scores_of(levels, points[0].noise)

        def bounds(block: _Block, curve: Curve) -> Tensor:
            return self._in_support(block.output, curve.at)(scores[:, block.columns])

        return self._over_curves(points, self._empty_result(points, len(levels)), bounds)

    def _in_one_pass(self, x: InputsLike, noise: Tensor | None, levels: list[float]) -> tuple[Tensor, Tensor]:
        """`quantile` and `outside` together, with no chunks and no warning."""
        points, shape = read_points(self._family, x, noise)
        scores = self._scores_of(levels, points[0].noise)
        each = zip(self._result.bands, self._family.outputs, points, strict=True)
        curves = [band.curve(output, new) for band, output, new in each]
        bounds = torch.stack([self._in_support(i, curve.at)(scores) for i, curve in enumerate(curves)])
        outside = torch.stack(list(map(_outside_of, curves)))
        return self._present_each(bounds, shape, -1), self._family.layout.present(outside, shape)

    def _scores_of(self, levels: list[float], like: Tensor) -> Tensor:
        """The normal scores (1, L). A level that went through float32 is still the calibrated one."""
        calibrated = self._result.levels
        places = [position(level, calibrated) for level in levels]
        exact = [a if place is None else calibrated[place] for a, place in zip(levels, places, strict=True)]
        return normal_scores(exact, like)

    def _calibration_rows(self) -> list[int]:
        pairs = zip(self._family.outputs, self._result.bands, strict=True)
        return [band.evidence.rows if band.evidence else output.n for output, band in pairs]

    def _snapped(self, y: Tensor) -> Tensor:
        for end in ends_of(self._result.support):
            y = y.masked_fill(is_at(y, end), end)
        return y

    def _cdf(self, points: list[Points], y: Tensor) -> Tensor:
        self._require_every_level("p_value or cdf")

        def levels(block: _Block, curve: Curve) -> Tensor:
            quantiles = self._in_support(block.output, curve.at)
            return torch.special.ndtr(torch.stack([score_of(quantiles, each) for each in y[block].T], 1))

        return self._over_curves(points, torch.empty_like(y), levels)

    def _log_prob(self, points: list[Points], y: Tensor) -> list[Tensor]:
        self._require_every_level("log_prob")

        def density(block: _Block, curve: Curve) -> Tensor:
            values, units = y[block.output, block.rows], self._family.outputs[block.output].units
            margins = QuantileMargins(self._result.bands[block.output].smooth_quantiles(curve, values))
            return log_probability(margins, values, units, self._result.support)[:, None]

        return list(self._over_curves(points, self._empty_result(points, 1), density)[..., 0])

    def _moments(self, points: list[Points]) -> Tensor:
        self._require_every_level("mean or std")
        return self._over_curves(
            points,
            self._empty_result(points, 2),
            lambda block, curve: moments(self._as_drawn(block, curve), points[0].noise),
        )

    def _sample(
        self, points: list[Points], count: int, generator: torch.Generator, groups: Tensor | None
    ) -> Tensor:
        self._require_every_level("sample")
        sources = sources_of(self._family.outputs, self._result.bands, points)
        scores = self._empty_result(points, count, True)
        draw_scores(scores, sources, generator, self._is_latent)
        if groups is not None and self._result.group_correlations:
            share_within_groups(scores, sources, groups, self._result.group_correlations, generator)
        return self._over_curves(
            points, scores, lambda block, curve: self._as_drawn(block, curve)(scores[block].clone())
        )

    def _as_drawn(self, block: _Block, curve: Curve) -> Callable[[Tensor], Tensor]:
        output, result = self._family.outputs[block.output], self._result
        return as_drawn(curve.at, output, result.support, result.largest_error(block.output))

    def _group_correlations(self) -> list[float] | None:
        return self._result.group_correlations

    def _of_mean_response(self) -> "CalibratedGP":
        self._require_every_level("latent=True")
        support = self._result.support
        bands: list[Band] = [
            MeanResponse(band.without_errors(), support, self._result.largest_error(index))
            for index, band in enumerate(self._result.bands)
        ]
        result = replace(self._result, bands=bands, support=unrounded(support))
        source = CalibratedGP(self._family, result, self._like)
        source._tally = self._tally
        return source

    def _require_every_level(self, purpose: str) -> None:
        if any(band.only_levels is not None for band in self._result.bands):
            raise ValueError(
                f"{purpose} needs every level, but this predictor has only {self.levels}. Calibrate with "
                'method="rpie+", "scale" or "jackknife+".'
            )

    def _in_support(self, index: int, quantiles: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        return in_support(quantiles, self._family.outputs[index], self._result.support)

    def _left_out_interval(self, lower: Tensor, upper: Tensor) -> Interval:
        ends = clamp(torch.stack([lower, upper], -1).sort(-1).values, self._result.support)
        if self._result.support == "counts":
            ends = round_inwards(ends, ends.new_tensor([1, 0]).bool(), ends.mean(-1, keepdim=True))
        return Interval(*ends.unbind(-1))

    def _check_levels(self, levels: list[float]) -> None:
        new = [level for level in levels if position(level, self._result.levels) is None]
        for band in self._result.bands if new else ():
            for level in new if band.only_levels is not None else ():
                require_position(level, self.levels)
        sizes = [band.evidence.rows for band in self._result.bands if band.evidence] if new else []
        if sizes:
            outermost = max(new, key=outer_share)
            complaint = too_few(outer_share(outermost), min(sizes), outermost, "calibration points")
            if complaint:
                warn(f"The bound is an extrapolation. {complaint}")

    def _over_curves(
        self,
        points: list[Points],
        result: Tensor,
        function: Callable[[_Block, Curve], Tensor],
        count: bool = True,
        bands: list[Band] | None = None,
    ) -> Tensor:
        """Fill each block of `result` (B, m, width) with `function` of the block and its points' curve."""
        for index, (output, band, new) in enumerate(
            zip(self._family.outputs, self._result.bands, points, strict=True)
        ):
            # It is made beforehand, because small pieces that outlive a chunk would fragment the heap.
            outside, judged = torch.zeros_like(new.noise, dtype=torch.bool), False
            for rows in tracked(output.chunks(new), "Predicting"):
                curve = (bands[index] if bands else band).curve(output, new.take(rows))
                for columns in column_chunks(rows.stop - rows.start, result.shape[-1]):
                    result[index, rows, columns] = function(_Block(index, rows, columns), curve)
                if curve.outside is not None:
                    outside[rows], judged = curve.outside, True
            if count and judged and band.evidence:
                self._tally.add(index, outside, band.evidence, partial(self._advice, index, new, outside))
        return result

    def _advice(self, index: int, points: Points, outside: Tensor) -> str:
        rows, table = self._family.outputs[index].features, self._family.layout.table_of(index)
        advice = self._result.bands[index].outside_advice
        return advice or advice_for_left_out(rows, points.features[outside], table)


def _outside_of(curve: Curve) -> Tensor:
    if curve.outside is None:
        raise ValueError(
            "This predictor's method does not record which points are outside. Calibrate it again."
        )
    return curve.outside
