"""Levels, their normal scores, and the ranks among residuals that they need."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

# Wide enough for a level that went through float32.
LEVEL_TOLERANCE = 1e-7


def normal_scores(levels: list[float], like: Tensor) -> Tensor:
    """Φ⁻¹ of the levels, (1, L), on the device of `like`."""
    return torch.special.ndtri(like.new_tensor([levels]))


def normal_quantile(level: float) -> float:
    """Φ⁻¹(level)."""
    return NormalDist().inv_cdf(level)


def outer_share(level: float) -> float:
    """The share of observations that lies on the inner side of the bound at `level`."""
    return max(level, 1 - level)


def conformal_rank(share: float, n: int) -> int:
    """⌈share · (n + 1)⌉: a new score is at most the one of this rank with probability `share` or more."""
    return math.ceil((share - LEVEL_TOLERANCE) * (n + 1))


def conformal_ranks(shares: Tensor, n: int) -> Tensor:
    """`conformal_rank` for a tensor of shares."""
    return ((shares - LEVEL_TOLERANCE) * (n + 1)).ceil()


def too_few(share: float, n: int, level: float, what: str) -> str | None:
    """The complaint, if n scores hold none of the rank that `share` needs."""
    if conformal_rank(share, n) <= n:
        return None
    needed = math.ceil((share - LEVEL_TOLERANCE) / (1 - share + LEVEL_TOLERANCE))
    return f"Level {level:g} needs at least {needed} {what}, got {n}. Ask for less coverage, or add data."
