"""Fisher scoring with BFGS updates, for a likelihood that is too costly to evaluate often."""

import math
from collections.abc import Callable

import torch
from scipy.optimize import lsq_linear
from torch import Tensor

from .minimise import Function, Minimum, evaluate

# The longest step in a coordinate: a factor of e² for a positive parameter.
_LONGEST = 2.0
# The information is computed again after this many steps.
_STALE = 4


def minimise_by_scoring(
    function: Function,
    information: Callable[[Tensor], Tensor],
    start: Tensor,
    *,
    iterations: int,
    tolerance: float,
    tick: Callable[[], object] = lambda: None,
) -> Minimum:
    """Minimise from `start` until a step under the Fisher `information` promises less than `tolerance`.

    Unlike a gradient, such a step follows the narrow ridge between a variance and its lengthscales. It
    stays within a trust region, because a parameter on its way to zero has next to no information.
    """
    point, evaluations, steps, age, radius = start, 1, 0, 0, _LONGEST
    value, gradient = evaluate(function, point)
    if math.isinf(value):
        return Minimum(point, value, False, evaluations)
    at_wall = False
    while steps < iterations:
        if age == 0:  # the tolerance keeps a parameter that has no effect where it is
            curvature = information(point).cpu() + torch.diag(torch.full_like(gradient, tolerance))
        step = _best_step(curvature, gradient, radius)
        promised = -(step @ (gradient + curvature @ step / 2)).item()
        if promised < tolerance:
            if age == 0:
                return Minimum(point, value, not at_wall, evaluations)
            age = 0
            continue
        trial, new_gradient = evaluate(function, point + step.to(point.device))
        evaluations, at_wall, length = evaluations + 1, math.isinf(trial), step.abs().max().item()
        age = age % _STALE + 1
        if not at_wall:
            curvature = _updated(curvature, step, new_gradient - gradient)
        kept_promise = value - trial > promised / 4
        radius = min(max(radius, 2 * length), _LONGEST) if kept_promise else length / 3
        if trial < value:
            point, value, gradient, steps = point + step.to(point.device), trial, new_gradient, steps + 1
            age %= _STALE
            tick()
    return Minimum(point, value, False, evaluations)


def _best_step(curvature: Tensor, gradient: Tensor, radius: float) -> Tensor:
    """The s that minimises gᵀs + sᵀHs/2 with no coordinate beyond `radius`, as bounded least squares."""
    values, vectors = torch.linalg.eigh(curvature)
    roots = values.clamp_min(1e-14 * values[-1]).sqrt()
    A, b = roots[:, None] * vectors.T, -(gradient @ vectors) / roots
    return torch.from_numpy(lsq_linear(A.numpy(), b.numpy(), (-radius, radius), method="bvls").x)


def _updated(curvature: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The BFGS update for the `change` of the gradient, damped to stay positive definite (Powell, 1978)."""
    expected = curvature @ step
    ratio = (change @ step) / (expected @ step)
    if ratio < 0.2:
        change = expected.lerp(change, 0.8 / (1 - ratio))
    return curvature + change.outer(change) / (change @ step) - expected.outer(expected) / (expected @ step)
