"""The potential energy for NUTS: weak priors, and coordinates in which the posterior is nearly normal."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..adapter.copying.parameters import Param
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.priors import priors_on, typical_values
from ..errors import warn
from ..estimation.coordinates import Coordinates
from ..estimation.minimise import Function, evaluate

# For each role: the median as a multiple of the typical value, and the standard deviation in log units.
_WEAK = {"lengthscale": (1.0, 1.5), "outputscale": (1.0, 2.0), "noise": (0.01, 3.0)}
_OTHER_SD = 2.0
# The distances from the mode at which an axis is probed, and the normal scores between which it is straight.
_PROBES = (1.0, 2.0, 3.5, 6.0, 10.0)
_SCORES = (0.0, 1.0, 2.0, 3.0)
_LEAST_SLOPE, _MOST_SLOPE = 0.3, 4.0
_SHARPNESS = 3.0
_STEP = 1e-3
# No direction is taken to be wider than the widest weak prior.
_LEAST_CURVATURE = 0.1


def negative_log_prior(frozen: FrozenModel, coordinates: Coordinates) -> Callable[[Tensor], Tensor]:
    """The part of the potential that the model's own priors leave out.

    That is −log |Jacobian| from the coordinate to whatever a prior is a density of, and a normal prior on
    the coordinate itself for a parameter without one. A parameter whose size the data do not suggest is
    centred on its current value.
    """
    params, typical = coordinates.params, typical_values(frozen)
    # The median lies that far above the constraint's floor, so that it is always feasible.
    medians = {
        s.name: s.bounds()[0].clamp_min(0) + typical[s.name] * _WEAK[s.role][0]
        for s in params
        if s.name in typical
    }
    boxed = torch.cat([s.bounds()[1].isfinite().flatten() for s in params])
    centre = coordinates.locate(medians)
    centre = centre.clamp(max=0).where(boxed, centre)
    sd = _each(params, [_WEAK[s.role][1] if s.name in typical else _OTHER_SD for s in params])
    attached = {param.name: priors_on(frozen, param) for param in params}
    densities = {
        name: min((a for a in each if a.elementwise), key=lambda a: not a.direct, default=None)
        for name, each in attached.items()
    }
    loose = [name for name, each in attached.items() if each and densities[name] is None]
    if loose:
        warn(
            f"A prior is on a function of {', '.join(loose)} that is not elementwise, "
            "so it is no density of them. "
            "It is used as a factor on the default weak prior. To avoid that, put a prior on each parameter."
        )
    has_prior = _each(params, [float(densities[param.name] is not None) for param in params]) > 0
    indirect = {
        name: density.argument for name, density in densities.items() if density and not density.direct
    }

    def penalty(u: Tensor) -> Tensor:
        total = (-coordinates.log_jacobian(u)).where(has_prior, ((u - centre) / sd).square() / 2).sum()
        values = coordinates.values(u) if indirect else {}
        for name, argument in indirect.items():
            with torch.enable_grad():
                value = values[name] if values[name].requires_grad else values[name].detach().requires_grad_()
                (slope,) = torch.autograd.grad(argument(value).sum(), value, create_graph=True)
            total = total - slope.abs().log().sum()
        return total

    return penalty


def _each(params: Sequence[Param], numbers: list[float]) -> Tensor:
    return torch.cat([torch.full_like(s.value, x).flatten() for s, x in zip(params, numbers, strict=True)])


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
        differences = [self._at(self._mode + h)[1] - self._at(self._mode - h)[1] for h in steps]
        H = torch.stack(differences) / (2 * _STEP)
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
