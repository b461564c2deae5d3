"""The quantile function of residuals: how many standard deviations each level needs."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from .. import thresholds
from ..files.format import Record
from .levels import normal_quantile

# For normal residuals: the mean of |z|, and n times the variance of the logarithm of its estimate.
_MEAN_SIZE, _LOG_SIZE_VARIANCE = math.sqrt(2 / math.pi), math.pi / 2 - 1
# What stands in for a size of zero, so that a quantile function always rises.
_TINY = 1e-12
# The same for a slope, in any units. Its reciprocal can still be squared, as a gradient needs.
_NO_SLOPE = 1e-100
# A cubic is inverted as this many straight pieces, which is exact to about 0.001 in the normal score.
_PIECES = 32
# The upper ends of the usual intervals. Each is a knot, so smoothing never moves those bounds.
_USUAL_LEVELS = (0.5, 0.75, 0.9, 0.95, 0.975, 0.995, 0.9995, 0.99995)
# Further normal scores, up to one that a level passes only within 1e-15 of 0 or 1.
_FAR_SCORES = (5.0, 6.5, 8.0)
# Student's quantiles go on straight from this normal score, so that draws have every moment.
_STUDENT_SCORES = 3.0
# With fewer degrees of freedom, Student's quantiles are too wide to be of any use.
_FEWEST_DEGREES = 2
# A tail bends outwards only beyond a 99% interval, so that the usual bounds are those of the residuals alone.
_BEND_FROM = normal_quantile(0.995)


@dataclass(frozen=True)
class Multipliers(Record, kind="multipliers"):
    """Increasing `values` (K, G), one row a stratum, at increasing normal `scores` (G,).

    They are joined by lines, or by cubics with these `slopes` (K, G). Beyond both ends they go on straight.
    """

    scores: Tensor
    values: Tensor
    slopes: Tensor | None = None

    @classmethod
    def smooth(cls, scores: Tensor, values: Tensor) -> "Multipliers":
        """The increasing curve through `values` whose slope is continuous.

        The slope at a knot is the harmonic mean of the secants on both sides. It is less than twice either,
        so no cubic turns back (Fritsch and Butland, 1984).
        """
        secants = (values.diff() / scores.diff()).clamp_min(_NO_SLOPE)
        inner = 2 / (secants[:, :-1].reciprocal() + secants[:, 1:].reciprocal())
        return cls(scores, values, torch.cat([secants[:, :1], inner, secants[:, -1:]], 1))

    def at(self, scores: Tensor, strata: Tensor | None = None) -> Tensor:
        """The multipliers at `scores` (1, L) or (m, L), for points in the `strata` (m,)."""
        if strata is None or len(scores) != 1:
            return self._at(scores, strata)
        # Points that share their scores and their stratum share the work, and its temporary tensors.
        return self._at(scores, torch.arange(len(self.values), device=strata.device))[strata]

    def _at(self, scores: Tensor, strata: Tensor | None) -> Tensor:
        inner_knots, table = self._pieces
        pieces = torch.bucketize(scores.contiguous(), inner_knots)
        if strata is not None:
            pieces = pieces + (len(inner_knots) + 1) * strata[:, None]
        start, width, low, high, *bends = table[:, pieces]
        share = (scores - start) / width
        line = low.lerp(high, share)
        if not bends:
            return line
        share = share.clamp(0, 1)
        return line.addcmul(share - share.square(), bends[0].lerp(bends[1], share))

    @cached_property
    def _pieces(self) -> tuple[Tensor, Tensor]:
        """The inner knots, and a column for each piece of each stratum: its place, its ends and its bends."""
        with torch.inference_mode(False):
            start, width = self.scores[:-1], self.scores.diff()
            low, high = self.values[:, :-1], self.values[:, 1:]
            rows = [start.expand_as(low), width.expand_as(low), low, high]
            if self.slopes is not None:
                rows += [width * self.slopes[:, :-1] - (high - low), high - low - width * self.slopes[:, 1:]]
            return self.scores[1:-1].clone(), torch.stack(rows).flatten(1)

    def invert(self, z: Tensor) -> Tensor:
        """The scores at which the first row has the multipliers `z`."""
        scores = self.scores
        if self.slopes is not None:
            shares = torch.arange(_PIECES, dtype=z.dtype, device=z.device) / _PIECES
            scores = torch.cat([scores[:-1, None].lerp(scores[1:, None], shares).flatten(), scores[-1:]])
        values = self.at(scores[None])[0]
        tilt = 1e-9 * (values[-1] - values[0]) * scores  # ties would divide by zero
        return Multipliers(values + tilt, scores[None]).at(z)


def empirical_quantiles(z: Tensor, finite_sample: bool = True, worth: float | None = None) -> Multipliers:
    """The order statistics of residuals (n,). Level a is at rank a(n + 1), or else at the central an + ½.

    Dependent residuals that are `worth` only w independent ones get the same allowance as w would.
    Beyond the last rank the function goes on as a normal's would. Its slope is the root mean square of the
    residuals, or the last one over its normal score if that is steeper.
    """
    n, ordered = len(z), z.sort().values
    central = (torch.arange(n, dtype=z.dtype, device=z.device) + 0.5) / n
    allowance = 1 / ((worth or n) + 1) if finite_sample else 0
    scores = torch.special.ndtri(central + allowance * (0.5 - central))
    slopes = (ordered / scores).nan_to_num(0, 0, 0).maximum(z.square().mean().sqrt()).clamp_min(_TINY)
    values = torch.cat([ordered[:1] - slopes[0], ordered, ordered[-1:] + slopes[-1]])
    return Multipliers(torch.cat([scores[:1] - 1, scores, scores[-1:] + 1]), values[None])


def ranked_scores(z: Tensor) -> Tensor:
    """The normal scores (n,) of the central ranks of `z` (n,)."""
    return torch.special.ndtri((z.argsort().argsort().double() + 0.5) / len(z))


def quantile_function(z: Tensor, finite_sample: bool = True, independence: float = 1.0) -> Multipliers:
    """The quantiles for a new residual, from residuals `z` that are worth n = `independence` · len(z).

    A tail quantile of few residuals is mostly noise. So the order statistics get the weight n⁴/(n⁴ + n₀⁴),
    and the rest goes to Student's t with n degrees of freedom, scaled to the mean of |z|. Both have the right
    level on average for normal residuals. Without `finite_sample` these are the plain empirical quantiles.
    """
    if not finite_sample:
        return empirical_quantiles(z, finite_sample=False)
    scores, size = knots(len(z), z), _capped(z.abs()).mean()
    return Multipliers.smooth(
        scores, _shrunk(z, scores, size, _degrees(len(z), independence), True, independence)
    )


def stratified_quantiles(
    z: Tensor, strata: Tensor | None, count: int, finite_sample: bool, independence: float = 1.0
) -> Multipliers:
    """A quantile function for each of the `count` `strata` (n,), then the widest for a new stratum."""
    if strata is None:
        return quantile_function(z, finite_sample, independence)
    scores, (sizes, rows) = knots(len(z), z), stratum_sizes(z, strata, count)
    degrees = [_degrees(each, independence) for each in rows.tolist()]
    table = torch.cat(
        [
            _shrunk(z[strata == k], scores, sizes[k], degrees[k], finite_sample, independence)
            for k in range(count)
        ]
    )
    widest = table.amax(0).where(scores > 0, table.amin(0))
    return Multipliers.smooth(scores, torch.cat([table, widest[None]]))


def quantiles_by_lead(z: Tensor, scores: Tensor, finite_sample: bool) -> Tensor:
    """The multipliers (K, G) at `scores`, from forecast errors `z` (n, K) in the order of time.

    NaN is no error, and ±∞ a gross one, which counts as the largest on its side. Errors at a long lead
    overlap: with the autocorrelation r they are worth n(1 − r²)/(1 + r²) independent ones. Each lead also
    borrows a few rows' worth of its size from the lead before.
    """
    table, log_size, borrowed = [], z.new_zeros(()), 0.0
    for column in z.T:
        real, worth = column[column.isfinite()], 0.0
        if len(real):
            r = ((real[1:] @ real[:-1]) / (real @ real).clamp_min(_TINY)).item()
            worth = max(len(real) * (1 - r * r) / (1 + r * r), 1)
            log_size = log_size.lerp(
                _capped(real.abs()).mean().clamp_min(_TINY).log(), worth / (worth + borrowed)
            )
        errors = column[~column.isnan()].clamp(real.min(), real.max()) if len(real) else real
        degrees, independence = max(worth + borrowed, _FEWEST_DEGREES), worth / max(len(errors), 1)
        table.append(_shrunk(errors, scores, log_size.exp(), degrees, finite_sample, independence))
        borrowed = thresholds.MOST_BORROWED_ROWS
    return torch.cat(table)


def stratum_sizes(z: Tensor, strata: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The mean of |z| in each of `count` `strata`, (K,), and the number of rows that this estimate is worth.

    By empirical Bayes, each log size is drawn towards the mean of all, as if it had some more rows of that
    size. The more alike the strata are, the more rows each borrows.
    """
    rows = strata.bincount(minlength=count)[:count].double()
    totals = torch.stack([z[strata == k].abs().sum() for k in range(count)])
    logs = (totals / rows).clamp_min(_TINY).log().nan_to_num(math.nan)
    centre = logs.nanmean()
    chance = (_LOG_SIZE_VARIANCE / rows.where(rows > 0, math.nan)).nanmean()
    spread = ((logs - centre).square().nansum() / max(count - 1, 1) - chance).clamp_min(_TINY)
    borrowed = (_LOG_SIZE_VARIANCE / spread).clamp(1, thresholds.MOST_BORROWED_ROWS)
    return ((rows * logs.nan_to_num(0) + borrowed * centre) / (rows + borrowed)).exp(), rows + borrowed


def _degrees(rows: float, independence: float) -> float:
    """The degrees of freedom of so many `rows`. Dependence does not take them below `_FEWEST_DEGREES`."""
    return max(independence * rows, min(rows, _FEWEST_DEGREES))


def _capped(sizes: Tensor) -> Tensor:
    """`sizes`, of which none is far above the ninth decile, so that a gross error cannot set a scale."""
    return sizes.minimum(
        thresholds.FAR_OUT * sizes.sort().values[int((1 - thresholds.MOST_ERRORS) * len(sizes))]
    )


def knots(n: int, like: Tensor) -> Tensor:
    """The normal scores (G,) at which n residuals decide a smooth quantile function.

    Between the usual levels there is one for every few √n residuals. So what smoothing moves a level by falls
    as 1/√n, as its sampling error does.
    """
    levels = []
    for low, high in pairwise(_USUAL_LEVELS):
        parts = max(round((high - low) * math.sqrt(n) / thresholds.ROWS_PER_KNOT), 1)
        levels += [low + (high - low) * (part + 1) / parts for part in range(parts)]
    upper = [*map(normal_quantile, levels), *_FAR_SCORES]
    return like.new_tensor([*(-score for score in reversed(upper)), 0.0, *upper])


def _student(scores: Tensor, degrees: float) -> Tensor:
    """Student's quantiles, by Wallace's (1959) formula. It is within 1% from five degrees of freedom on."""

    def formula(sizes: Tensor) -> Tensor:
        return (degrees * torch.expm1(sizes.square() / (degrees - 0.5))).sqrt()

    inner, outer = formula(scores.new_tensor([_STUDENT_SCORES - 0.25, _STUDENT_SCORES]))
    beyond = (scores.abs() - _STUDENT_SCORES).clamp_min(0)
    return scores.sign() * (formula(scores.abs() - beyond) + beyond * (outer - inner) / 0.25)


def _shrunk(
    z: Tensor,
    scores: Tensor,
    size: Tensor,
    degrees: float,
    finite_sample: bool,
    independence: float,
) -> Tensor:
    """(1, G) at `scores`: the order statistics of `z`, drawn towards Student's t for a mean |z| of `size`.

    Each residual is worth the share `independence` of an independent one.
    Beyond the last residual the slope grows with the score, so the density falls exponentially, and not as a
    normal's does. Nothing is known there, and one surprise should not outweigh all other points.
    """
    spread = (size / _MEAN_SIZE).clamp_min(_TINY)
    values = spread * _student(scores, degrees)[None]
    if len(z):
        worth = independence * len(z)
        weight = 1 / (1 + (thresholds.FEW_ROWS / worth) ** thresholds.FEW_ROWS_POWER)
        values = values.lerp(empirical_quantiles(z, finite_sample, worth).at(scores[None]), weight)
    last = max(normal_quantile(1 - 1 / (len(z) + 2)), _BEND_FROM)
    return (
        values + thresholds.TAIL_BEND * spread * scores.sign() * (scores.abs() - last).clamp_min(0).square()
    )
