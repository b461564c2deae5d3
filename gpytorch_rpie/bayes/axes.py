"""Stretching each axis of a whitened posterior, so that a skewed or heavy tail becomes a normal one."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

# The distances from the mode at which an axis is probed, and the normal scores between which it is straight.
_PROBES = (1.0, 2.0, 3.5, 6.0, 10.0)
_SCORES = (0.0, 1.0, 2.0, 3.0)
_LEAST_SLOPE, _MOST_SLOPE = 0.3, 4.0
_SHARPNESS = 3.0

Energy = Callable[[Tensor], tuple[float, Tensor]]


class Axes:
    """v ↦ w, elementwise, smooth and increasing, such that `energy`(w) rises by about v²/2 along each axis.

    The slope of axis j is s_j0 + Σ_k (s_jk − s_j,k−1) · sigmoid(β(v − knot_k)). The map only speeds up the
    mixing: with its Jacobian, any choice of slopes leaves the posterior exact.
    """

    def __init__(self, energy: Energy, size: int) -> None:
        directions = torch.eye(size, dtype=torch.float64, device="cpu")
        lowest = energy(0 * directions[0])[0]
        slopes = directions.new_tensor(
            [_slopes(energy, lowest, -axis)[::-1] + _slopes(energy, lowest, axis) for axis in directions]
        )
        self._first, self._changes = slopes[:, 0], slopes.diff()
        self._knots = directions.new_tensor(sorted({side * v for v in _SCORES[:-1] for side in (-1, 1)}))
        self._at_zero = torch.nn.functional.softplus(-self._knots, _SHARPNESS)

    def stretch(self, v: Tensor) -> Tensor:
        """w (..., P)."""
        bends = torch.nn.functional.softplus(v[..., None] - self._knots, _SHARPNESS) - self._at_zero
        return self._first * v + (self._changes * bends).sum(-1)

    def derivatives(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the second derivative of `stretch`, each (P,)."""
        passed = (_SHARPNESS * (v[:, None] - self._knots)).sigmoid()
        slope = self._first + (self._changes * passed).sum(1)
        return slope, _SHARPNESS * (self._changes * passed * (1 - passed)).sum(1)


def _slopes(energy: Energy, lowest: float, direction: Tensor) -> list[float]:
    """The distance along `direction` from each of `_SCORES` to the next."""
    distances, scores = [0.0], [0.0]
    for distance in _PROBES:
        value, gradient = energy(distance * direction)
        if not math.isfinite(value):
            break
        # A Newton step in the other coordinates follows a ridge that bends away from the axis.
        rise, across = max(value - lowest, 0), gradient - (gradient @ direction) * direction
        rise -= min(across.square().sum().item() / 2, rise / 2)
        scores.append(max(math.sqrt(2 * rise), scores[-1] + (distance - distances[-1]) / _MOST_SLOPE))
        distances.append(distance)
        if scores[-1] >= _SCORES[-1]:
            break
    return np.diff(np.interp(_SCORES, scores, distances)).clip(_LEAST_SLOPE, _MOST_SLOPE).tolist()
