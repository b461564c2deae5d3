"""Quantile levels: reading them from the user, their normal scores, and the ranks that they need."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from ..runtime.arguments import as_tensor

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


def is_enough(n: int, levels: list[float]) -> bool:
    """Whether n scores have a conformal rank for every level."""
    return all(conformal_rank(outer_share(level), n) <= n for level in levels)


def read_probabilities(given: object, name: str) -> tuple[list[float], bool]:
    """The numbers in `given`, each strictly between 0 and 1, and whether it was a single number."""
    items: list[Any] = given if isinstance(given, list) else [given]
    if items and all(isinstance(item, float) and 0 < item < 1 for item in items):
        return list(map(float, items)), items is not given
    values = as_tensor(given, name)
    numbers = [float(value) for value in values.flatten().tolist()]
    if values.ndim > 1 or not numbers or not all(0 < value < 1 for value in numbers):
        raise ValueError(
            f"{name} must be a number strictly between 0 and 1, or a list of them, got {given!r}. "
            "Write 95% as 0.95."
        )
    return numbers, values.ndim == 0


def read_levels(coverage: object, quantiles: object) -> tuple[list[float], list[float]]:
    """The sorted, distinct levels that both arguments ask for, and the coverages."""
    if coverage is None and quantiles is None:
        coverage = 0.9
    coverages = [] if coverage is None else _distinct(read_probabilities(coverage, "coverage")[0])
    levels = [level for value in coverages for level in tails(value)]
    levels += [] if quantiles is None else read_probabilities(quantiles, "quantiles")[0]
    return _distinct(levels), coverages


def tails(coverage: float) -> tuple[float, float]:
    """The levels of the two ends of a central interval."""
    return round((1 - coverage) / 2, 12), round((1 + coverage) / 2, 12)


def watched_levels(levels: list[float], coverages: list[float]) -> tuple[float | None, float | None]:
    """The ends of the widest calibrated interval. Without a coverage they are the outermost levels."""
    if coverages:
        return tails(max(coverages))
    return (levels[0] if levels[0] < 0.5 else None), (levels[-1] if levels[-1] >= 0.5 else None)


def share_between(lower: float | None, upper: float | None) -> float:
    """The coverage of the interval between two levels. `None` is an open end."""
    return (upper or 1) - (lower or 0)


def position(value: float, among: Sequence[float]) -> int | None:
    """Where `value` stands in the sorted list `among`, within the tolerance."""
    index = bisect_left(among, value - LEVEL_TOLERANCE)
    return index if index < len(among) and among[index] <= value + LEVEL_TOLERANCE else None


def require_position(level: float, levels: Sequence[float]) -> int:
    """Where `level` stands among the calibrated `levels`."""
    index = position(level, levels)
    if index is None:
        raise ValueError(
            f"Level {level:g} was not calibrated; the levels are {', '.join(f'{a:g}' for a in levels)}. "
            "Ask for it in calibrate(), through coverage= or quantiles=."
        )
    return index


def _distinct(values: list[float]) -> list[float]:
    """The sorted `values`, without any that is within the tolerance of an earlier value."""
    kept: dict[int, float] = {}  # by cells as wide as the tolerance, so that many levels take linear time
    for value in values:
        cell = int(value / LEVEL_TOLERANCE)
        if position(value, [kept[near] for near in range(cell - 1, cell + 2) if near in kept]) is None:
            value = 0.5 if position(value, [0.5]) == 0 else value
            kept[int(value / LEVEL_TOLERANCE)] = value
    return sorted(kept.values())
