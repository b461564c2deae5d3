"""The quantile function of residuals: how many standard deviations each level needs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import thresholds
from ..files.records import Record

# For normal residuals: the mean of |z|, and n times the variance of the logarithm of its estimate.
_MEAN_SIZE, _LOG_SIZE_VARIANCE = math.sqrt(2 / math.pi), math.pi / 2 - 1
# What stands in for a size of zero, so that a quantile function always rises.
_TINY = 1e-12


@dataclass(frozen=True)
class Multipliers(Record, kind="multipliers"):
    """Increasing `values` (K, G), one row a stratum, at increasing normal `scores` (G,), joined by lines."""

    scores: Tensor
    values: Tensor

    def at(self, scores: Tensor, strata: Tensor | None = None) -> Tensor:
        """The multipliers at `scores` (1, L) or (m, L), for points in the `strata` (m,)."""
        above = torch.searchsorted(self.scores, scores.contiguous()).clamp(1, len(self.scores) - 1)
        share = (scores - self.scores[above - 1]) / (self.scores[above] - self.scores[above - 1])
        row = 0 if strata is None else strata[:, None]
        return self.values[row, above - 1].lerp(self.values[row, above], share)

    def invert(self, z: Tensor) -> Tensor:
        """The scores at which the first row has the multipliers `z`."""
        tilt = 1e-9 * (self.values[0, -1] - self.values[0, 0]) * self.scores  # ties would divide by zero
        return Multipliers(self.values[0] + tilt, self.scores[None]).at(z)


def empirical_quantiles(z: Tensor, finite_sample: bool = True) -> Multipliers:
    """The order statistics of residuals (n,). Level a is at rank a(n + 1), or else at the central an + ½.

    Beyond the last rank the function goes on as a normal's would. Its slope is the root mean square of the
    residuals, or the last one over its normal score if that is steeper.
    """
    n, ordered = len(z), z.sort().values
    ranks = torch.arange(1, n + 1, dtype=z.dtype, device=z.device)
    scores = torch.special.ndtri(ranks / (n + 1) if finite_sample else (ranks - 0.5) / n)
    slopes = (ordered / scores).nan_to_num(0, 0, 0).maximum(z.square().mean().sqrt()).clamp_min(_TINY)
    values = torch.cat([ordered[:1] - slopes[0], ordered, ordered[-1:] + slopes[-1]])
    return Multipliers(torch.cat([scores[:1] - 1, scores, scores[-1:] + 1]), values[None])


def quantile_function(z: Tensor, finite_sample: bool = True) -> Multipliers:
    """The quantiles that a new residual should get, from n exchangeable ones.

    A tail quantile of few residuals is mostly noise. So the order statistics get the weight n⁴/(n⁴ + n₀⁴),
    and the rest goes to Student's t with n degrees of freedom, scaled to the mean of |z|. Both have the right
    level on average for normal residuals. Without `finite_sample` these are the plain empirical quantiles.
    """
    if not finite_sample:
        return empirical_quantiles(z, finite_sample=False)
    scores = _knots(z)
    return Multipliers(scores, _shrunk(z, scores, _capped(z.abs()).mean(), len(z), finite_sample=True))


def stratified_quantiles(z: Tensor, strata: Tensor | None, count: int, finite_sample: bool) -> Multipliers:
    """A quantile function for each of the `count` `strata` (n,), then their widest for an unseen one."""
    if strata is None:
        return quantile_function(z, finite_sample)
    scores, (sizes, rows) = _knots(z), stratum_sizes(z, strata, count)
    table = torch.cat(
        [_shrunk(z[strata == k], scores, sizes[k], rows[k], finite_sample) for k in range(count)]
    )
    widest = table.amax(0).where(scores > 0, table.amin(0))
    return Multipliers(scores, torch.cat([table, widest[None]]))


def stratum_sizes(z: Tensor, strata: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The mean of |z| in each of `count` `strata`, (K,), and the number of rows that this estimate is worth.

    By empirical Bayes, each log size is drawn towards the mean of all, as if it had some more rows of that
    size. The more alike the strata are, the more rows each borrows.
    """
    members = (strata == torch.arange(count, device=z.device)[:, None]).double()
    rows = members.sum(1)
    logs = (members @ z.abs() / rows).clamp_min(_TINY).log().nan_to_num(math.nan)
    centre = logs.nanmean()
    chance = (_LOG_SIZE_VARIANCE / rows.where(rows > 0, math.nan)).nanmean()
    spread = ((logs - centre).square().nansum() / max(count - 1, 1) - chance).clamp_min(_TINY)
    borrowed = (_LOG_SIZE_VARIANCE / spread).clamp(1, thresholds.MOST_BORROWED_ROWS)
    return ((rows * logs.nan_to_num(0) + borrowed * centre) / (rows + borrowed)).exp(), rows + borrowed


def _capped(sizes: Tensor) -> Tensor:
    """`sizes`, of which none is far above the ninth decile, so that a gross error cannot set a scale."""
    return sizes.minimum(
        thresholds.FAR_OUT * sizes.sort().values[int((1 - thresholds.MOST_ERRORS) * len(sizes))]
    )


def _knots(z: Tensor) -> Tensor:
    """The normal scores of the ranks of `z`, and enough further ones to follow Student's tails."""
    further = torch.linspace(-3, 3, 25, dtype=z.dtype, device=z.device)
    return torch.cat([empirical_quantiles(z).scores, further]).round(decimals=12).unique()


def _shrunk(z: Tensor, scores: Tensor, size: Tensor, degrees: Tensor | int, finite_sample: bool) -> Tensor:
    """(1, G) at `scores`: the order statistics of `z`, drawn towards Student's t for a mean |z| of `size`."""
    # Wallace's (1959) formula for Student's quantile is within 1% from five degrees of freedom on.
    student = scores.sign() * (degrees * torch.expm1(scores.square() / (degrees - 0.5))).sqrt()
    parametric = (size / _MEAN_SIZE).clamp_min(_TINY) * student[None]
    if not len(z):
        return parametric
    weight = 1 / (1 + (thresholds.FEW_ROWS / len(z)) ** 4)
    return parametric.lerp(empirical_quantiles(z, finite_sample).at(scores[None]), weight)
