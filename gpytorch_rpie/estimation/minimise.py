"""L-BFGS that survives points where the objective does not exist."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import FactorisationError

Function = Callable[[Tensor], tuple[Tensor, Tensor]]

# How far a coordinate may move: a factor of e²⁵ for a positive parameter.
_LONGEST_MOVE = 25.0


class Minimum(NamedTuple):
    """The best point that was seen."""

    point: Tensor
    value: float
    converged: bool
    evaluations: int


def evaluate(function: Function, point: Tensor) -> tuple[float, Tensor]:
    """The value and the gradient on the host, in one transfer. The value is infinite where it fails."""
    try:
        value, gradient = function(point)
        both = torch.cat([value[None], gradient]).cpu()
        if both.isfinite().all():
            return both[0].item(), both[1:]
    except FactorisationError:
        pass
    return math.inf, torch.zeros_like(point, device="cpu")


def minimise(
    function: Function,
    start: Tensor,
    *,
    iterations: int,
    tolerance: float,
    tick: Callable[[], object] = lambda: None,
    least: Tensor | None = None,
) -> Minimum:
    """Minimise from `start` until five steps together gain less than `tolerance`; `tick` marks a step.

    The tolerance is absolute, because a change of units only adds a constant to a log-likelihood.
    No coordinate goes below `least` (P,).
    """
    start = start if least is None else start.maximum(least)
    origin = start.cpu()
    lower = origin - _LONGEST_MOVE if least is None else least.cpu().maximum(origin - _LONGEST_MOVE)
    point, best = origin.clone(), origin
    best_value, best_gradient = evaluate(function, start)
    evaluations, failures, history = 1, [0], [best_value]

    def closure() -> float:
        nonlocal best, best_value, best_gradient, evaluations
        inside = point.clamp(lower, origin + _LONGEST_MOVE)
        value, gradient = best_value, best_gradient
        if not inside.equal(best):
            evaluations += 1
            value, gradient = evaluate(function, inside.to(start.device))
            if value < best_value:
                best, best_value, best_gradient = inside, value, gradient
            elif math.isinf(value):
                # A steep bowl around the best point sends the line search back; infinity would end it.
                failures[-1] += 1
                step = inside - best
                rise = 1 + abs(float(best_gradient @ step))
                value, gradient = best_value + rise, 3 * rise * step / (step @ step)
        point.grad = gradient * (inside == point)
        return value

    # SciPy's L-BFGS-B wakes a second pool of BLAS threads, which halves the speed of torch's.
    optimiser = torch.optim.LBFGS(
        [point], max_iter=1, max_eval=15, history_size=30, line_search_fn="strong_wolfe"
    )
    converged = False
    while math.isfinite(best_value) and len(history) <= iterations:
        optimiser.step(closure)
        tick()
        history.append(best_value)
        flat = best_gradient.abs().max() < tolerance / 10
        # Three steps that each gain a little, but together next to nothing, have not stalled: they are there.
        settled = len(history) > 3 and history[-2] > best_value and history[-4] - best_value < tolerance / 3
        if flat or settled or (len(history) > 5 and history[-6] - best_value < tolerance):
            converged = bool(flat) or not any(failures[-2:])  # stopping at a wall is no minimum
            break
        if history[-2] == best_value:
            optimiser.state.clear()  # the curvature that it learned has misled it
        failures.append(0)
    return Minimum(best.to(start.device), best_value, converged, evaluations)
