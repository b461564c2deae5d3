"""The potential energy for NUTS, in coordinates where the posterior is nearly a standard normal."""

import math
from typing import Any

import torch
from torch import Tensor

from ..estimation.minimise import Function, evaluate
from .axes import Axes

_STEP = 1e-3
# No direction is taken to be wider than the widest weak prior.
_LEAST_CURVATURE = 0.1


class _Known(torch.autograd.Function):
    """A value whose gradient has been computed already."""

    @staticmethod
    def forward(context: Any, point: Tensor, value: float, gradient: Tensor) -> Tensor:
        context.gradient = gradient
        return point.new_tensor(value)

    @staticmethod
    def backward(context: Any, weight: Tensor) -> tuple[Tensor, None, None]:
        return weight * context.gradient, None, None


class Potential:
    """v ↦ `function`(mode + Aw) − Σ log w′, where w = w(v) stretches each axis to suit its tails.

    AAᵀ is the inverse Hessian at the `mode`, which acts as a dense mass matrix.
    The short vector v stays on the host, where NUTS takes its decisions; the algebra runs on the device.
    """

    def __init__(self, function: Function, mode: Tensor) -> None:
        self._function, self._device, self._mode = function, mode.device, mode.cpu()
        steps = _STEP * torch.eye(len(mode), dtype=mode.dtype, device="cpu")
        H = torch.stack([self._at(self._mode + h)[1] - self._at(self._mode - h)[1] for h in steps]) / (
            2 * _STEP
        )
        curvatures, directions = torch.linalg.eigh((H + H.T) / 2)
        # The symmetric root does not depend on the arbitrary signs of the eigenvectors.
        self._A = (directions * curvatures.clamp_min(_LEAST_CURVATURE).rsqrt()) @ directions.T
        self._axes = Axes(self._whitened, len(mode))

    def __call__(self, point: dict[str, Tensor]) -> Tensor:
        v = point["v"]
        with torch.no_grad():
            value, gradient = self._whitened(self._axes.stretch(v))
            slope, bend = self._axes.derivatives(v)
            value -= slope.log().sum().item()
        # Pyro counts NaN as a divergence.
        return _Known.apply(v, value if math.isfinite(value) else math.nan, gradient * slope - bend / slope)

    def unwhiten(self, v: Tensor) -> Tensor:
        """The coordinates u (..., P) of `v`."""
        return self._mode + self._axes.stretch(v) @ self._A

    def _whitened(self, w: Tensor) -> tuple[float, Tensor]:
        value, gradient = self._at(self._mode + w @ self._A)
        return value, gradient @ self._A

    def _at(self, u: Tensor) -> tuple[float, Tensor]:
        return evaluate(self._function, u.to(self._device))
