"""Checks on plain arguments."""

from numbers import Integral
from typing import Any

import torch


def require_count(value: Any, name: str, least: int) -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")


def seeded(seed: int) -> torch.Generator:
    """A private generator on the CPU, so that a seed gives the same numbers for every device."""
    require_count(seed, "seed", 0)
    return torch.Generator().manual_seed(int(seed))
