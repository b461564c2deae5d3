"""Choosing a candidate model and its multiplier by the left-out pinball loss."""

import math

import scipy.stats
import torch
from torch import Tensor

from ..kriging.groups import Residuals
from ..metrics import pinball
from ..prediction.levels import outer_share

# A rival must also gain this share of the loss, so that rounding never decides.
_LEAST_GAIN = 0.005


def multiplier(z: Tensor, level: float, finite_sample: bool) -> Tensor:
    """The `level` quantile (...,) of residuals (..., n): at rank a(n + 1), or else at the central an + ½.

    Beyond the last rank it is the most extreme residual or Student's quantile, whichever is wider.
    """
    n, side = z.shape[-1], 1 if level >= 0.5 else -1
    rank = outer_share(level) * (n + 1) if finite_sample else outer_share(level) * n + 0.5
    below = min(math.floor(rank), n)
    top = (side * z).topk(n - below + 1).values
    if rank > n + 1e-9:
        student = scipy.stats.t.ppf(outer_share(level), max(n - 1, 1))
        return side * top[..., 0].maximum(student * z.square().mean(-1).sqrt())
    return side * top[..., -1].lerp(top[..., max(-2, -top.shape[-1])], rank - below)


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
