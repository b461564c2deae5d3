"""Choosing a candidate model and its multiplier by the left-out pinball loss."""

import math
from statistics import NormalDist

import scipy.stats
import torch
from torch import Tensor

from ...kriging.groups import Residuals
from ...metrics import pinball
from ...prediction.levels import normal_quantile, outer_share

# A rival must also gain this share of the loss, so that rounding never decides.
_LEAST_GAIN = 0.005


def multiplier(z: Tensor, level: float, finite_sample: bool) -> Tensor:
    """The `level` quantile (...,) of residuals (..., n): at rank a(n + 1), or else at the central an + ½.

    At rank a(n + 1), a tail with few residuals also borrows from the other one: it gives up a share of its
    difference d from the symmetric quantile. That share is s² / (d² + s²), with s the standard error of d,
    and fades once the tail holds more than four residuals.
    """
    side, share = 1 if level >= 0.5 else -1, outer_share(level)
    own = _quantile(side * z, share, finite_sample)
    if not finite_sample or level == 0.5:
        return side * own
    both, q = _quantile(z.abs(), 2 * share - 1, True), normal_quantile(share)
    # The standard error for Gaussian residuals whose symmetric quantile is the one observed.
    error = both / q * math.sqrt((1 - share) / (2 * z.shape[-1])) / NormalDist().pdf(q)
    gap = own - both
    fade = 1 + ((1 - share) * z.shape[-1] / 4) ** 2
    return side * (own - gap * error**2 / (gap**2 + error**2).clamp_min(1e-300) / fade)


def _quantile(values: Tensor, share: float, finite_sample: bool) -> Tensor:
    """Beyond the last rank, the greatest value or Student's quantile, whichever is larger."""
    n = values.shape[-1]
    rank = max(1, share * (n + 1) if finite_sample else share * n + 0.5)
    below = min(math.floor(rank), n)
    top = values.topk(n - below + 1).values
    if rank > n + 1e-9:
        return top[..., 0].maximum(scipy.stats.t.ppf(share, max(n - 1, 1)) * values.square().mean(-1).sqrt())
    return top[..., -1].lerp(top[..., max(-2, -top.shape[-1])], rank - below)


def scores(candidates: Residuals, level: float, finite_sample: bool) -> tuple[Tensor, Tensor]:
    """For residuals (C, n): each candidate's multiplier (C,) and a score (C,) whose minimum is the choice.

    The score is the mean gain in pinball loss over the first candidate, less two standard errors (more at
    small n). The best of many noisy candidates would otherwise look better than it is, and under-cover.
    """
    n = candidates.error.shape[-1]
    multipliers = multiplier(candidates.z, level, finite_sample)
    losses = pinball(candidates.error - multipliers[:, None] * candidates.sd, level)
    gaps = losses - losses[0]
    score = gaps.mean(1) + (2 + 60 / n) * gaps.std(1, correction=0) / math.sqrt(n)
    score[1:] += _LEAST_GAIN * losses[0].mean()
    return multipliers, score


def cross_fitted_coverage(
    candidates: Residuals, level: float, finite_sample: bool, folds: list[Tensor]
) -> float:
    """The share of residuals below a bound whose model and multiplier were chosen without their fold."""
    z, below = candidates.z, []
    for outside in folds:
        others = Residuals(*(part[:, ~outside] for part in candidates))
        multipliers, score = scores(others, level, finite_sample)
        below.append((z[:, outside] <= multipliers[:, None]).index_select(0, score.argmin()[None])[0])
    return torch.cat(below).double().mean().item()
