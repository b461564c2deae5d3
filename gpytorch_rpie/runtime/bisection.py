"""Bisection for many brackets at once."""

from collections.abc import Callable

import torch
from torch import Tensor

# Enough to exhaust the 53 bits of a float64.
_HALVINGS = 56


@torch.no_grad()
def bisect(is_before: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Narrow each bracket [low, high] around the point at which `is_before` turns from true to false."""
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        before = is_before(middle)
        low, high = middle.where(before, low), high.where(before, middle)
    return low, high
