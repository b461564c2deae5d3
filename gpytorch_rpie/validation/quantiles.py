"""How many standard deviations each level needs: the quantile function of the residuals."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..files.records import Record

# Beyond this many ranks a tail, only some are knots.
_DENSE_RANKS = 200
# The largest residual counts as at most this many times the next.
_LONE = 1.4
# A stratum starts to use its own quantiles at the first size, and uses nothing else from the second.
_OWN_FROM, OWN_ONLY = 8, 30


@dataclass(frozen=True)
class Multipliers(Record, kind="multipliers"):
    """Increasing `values` (K, G), one row a stratum, at increasing normal `scores` (G,), joined by lines."""

    scores: Tensor
    values: Tensor

    def at(self, scores: Tensor, rows: Tensor | None = None) -> Tensor:
        """The multipliers at `scores` (1, L) or (m, L), for points in the strata `rows` (m,)."""
        above = torch.searchsorted(self.scores, scores.contiguous()).clamp(1, len(self.scores) - 1)
        share = (scores - self.scores[above - 1]) / (self.scores[above] - self.scores[above - 1])
        row = 0 if rows is None else rows[:, None]
        return self.values[row, above - 1].lerp(self.values[row, above], share)

    def invert(self, z: Tensor) -> Tensor:
        """The scores at which the first row has the multipliers `z`."""
        tilt = 1e-9 * (self.values[0, -1] - self.values[0, 0]) * self.scores  # ties would divide by zero
        return Multipliers(self.values[0] + tilt, self.scores[None]).at(z)


def quantile_function(z: Tensor, finite_sample: bool = True) -> Multipliers:
    """The quantiles of residuals (n,): level a is at rank a(n + 1), or else at the central an + ½.

    At rank a(n + 1), a tail with few residuals also borrows from the other one: it gives up a share of its
    difference d from the symmetric quantile. That share is s² / (d² + s²), with s the standard error of d,
    and fades once the tail holds more than four residuals. Beyond the last rank the function goes on as
    steeply as a normal's with the residuals' own size, or with that of the last one if that is larger.
    """
    n = len(z)
    if n > 2:  # a lone outlier adds much to the width, and next to nothing to the coverage
        cap = _LONE * z.abs().topk(2).values[1]
        z = z.clamp(-cap, cap)
    ordered = z.sort().values
    ranks = torch.arange(1, n + 1, dtype=z.dtype, device=z.device)
    levels = ranks / (n + 1) if finite_sample else (ranks - 0.5) / n
    scores = torch.special.ndtri(levels)
    if finite_sample:
        tail, q = levels.minimum(1 - levels), scores.abs()
        # The symmetric quantile has rank (1 − 2·tail)(n + 1), which is whole.
        both = z.abs().sort().values[((n - 2 * ranks.minimum(n + 1 - ranks)).long()).clamp_min(0)]
        # The standard error for Gaussian residuals whose symmetric quantile is the one observed.
        error = both / q.clamp_min(0.5) * (tail / (2 * n)).sqrt() * math.sqrt(2 * math.pi) * (q**2 / 2).exp()
        gap = ordered - scores.sign() * both
        given_up = error**2 / (gap**2 + error**2).clamp_min(1e-300) / (1 + (tail * n / 4) ** 2)
        ordered = (ordered - gap * given_up).sort().values
    if n > 3 * _DENSE_RANKS:
        outer = ranks.minimum(n + 1 - ranks)
        knots = (outer <= _DENSE_RANKS) | (outer % (n // (2 * _DENSE_RANKS)) == 0)
        scores, ordered = scores[knots], ordered[knots]
    slopes = (ordered / scores)[:: len(scores) - 1].maximum(z.square().mean().sqrt()).clamp_min(1e-12)
    values = torch.cat([ordered[:1] - slopes[0], ordered, ordered[-1:] + slopes[1]])
    return Multipliers(torch.cat([scores[:1] - 1, scores, scores[-1:] + 1]), values[None])


def stratum_scales(z: Tensor, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The size of the residuals in each of `count` strata (K,), and for each row (n,) without itself.

    Each log size is drawn towards the mean of all, as far as its error is large beside their spread. It is
    then raised by a multiple of its variance, as Student's quantile is above the normal's.
    """
    members = (rows == torch.arange(count, device=z.device)[:, None]).double()
    size, overall = z.abs(), z.abs().mean()
    totals, counts = members @ size, members.sum(1)
    logs = (totals / counts / overall).clamp_min(1e-3).log()
    centre = logs.mean()
    spread = ((logs - centre).square().sum() / max(count - 1, 1) - (0.6 / counts).mean()).clamp_min(0.1)

    def scale(total: Tensor, rows_in: Tensor) -> Tensor:
        own = (total / rows_in.clamp_min(1) / overall).clamp_min(1e-3).log()
        trust = spread * rows_in / (spread * rows_in + 0.6)
        return (centre + trust * (own - centre) + 1.5 * (1 - trust) * spread.clamp_max(0.5)).exp()

    return scale(totals, counts), scale(totals[rows] - size, counts[rows] - 1)


def stratified(z: Tensor, rows: Tensor | None, count: int, finite_sample: bool) -> Multipliers:
    """A quantile function for each stratum of the `rows` (n,), then the widest of them for an unseen one."""
    if rows is None:
        return quantile_function(z, finite_sample)
    scales, without = stratum_scales(z, rows, count)
    pooled, tables = quantile_function(z / without, finite_sample), []
    for stratum, size in enumerate(torch.bincount(rows, minlength=count).tolist()):
        values, trust = (
            scales[stratum] * pooled.values[0],
            min((size - _OWN_FROM) / (OWN_ONLY - _OWN_FROM), 1),
        )
        if trust > 0:
            values = values.lerp(
                quantile_function(z[rows == stratum], finite_sample).at(pooled.scores[None])[0], trust
            )
        tables.append(values)
    table = torch.stack(tables)
    return Multipliers(
        pooled.scores, torch.cat([table, table.amax(0).where(pooled.scores > 0, table.amin(0))[None]])
    )
