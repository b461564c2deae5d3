"""Choosing how to correct residuals for hyper-parameters that were fitted on the same points."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..adapter.copying.parameters import Param
from ..adapter.exact.problem import Problem
from ..adapter.exact.trend import automatic_kind
from ..kriging.factor import Factor
from ..kriging.groups import Residuals
from ..kriging.warp import Warps
from ..runtime.workers import Workers
from .coordinates import Coordinates
from .refits import Likelihood
from .sensitivity import Effort, average, newton_step, refit_folds
from .surface import Surface

# Between so many points a parameter, fresh refits take over from the Newton step.
_ENOUGH, _TOO_FEW = 20, 10
# Between so many parameters a point, the errors get a margin that grows to this share.
_CROWDED, _SATURATED, _MARGIN = 0.1, 0.9, 0.2
# With fewer points a parameter than this, the fit chose among too many optima for refits to show it.
_HOPELESS = 1.5
# A network is corrected for only if it has this many points a weight.
_SCARCE = 10
_MOST_PARAMETERS, _USUAL_PARAMETERS = 150, 12
# Up to so many points the refits get the most steps, and all ten folds are refitted.
_MOST_STEPS, _ALL_STEPS, _ALL_FOLDS = 25, 60, 140


class Correction(NamedTuple):
    """The corrected residuals; `kind` is "refits", "newton", "leverage" or `None`."""

    residuals: Residuals
    kind: str | None
    note: str
    caution: str | None


class FittedParameters:
    """The parameters of `problem` that can be refitted, and the number of others that were `left_alone`."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._params, self.left_alone = _fitted_params(problem)

    @cached_property
    def surface(self) -> Surface | None:
        """The prior over those that touch this output; `None` if there are none."""
        if not self._params:
            return None
        surface = Surface.of(self._problem, Coordinates(self._problem.frozen, self._params))
        if surface.is_closed_form and self._problem.frozen.outputs == 1:
            return surface
        coordinates = _acting(self._problem, surface.coordinates)
        return surface.over(coordinates) if len(coordinates) else None

    @property
    def caution(self) -> str | None:
        """The warning, if the correction misses parameters."""
        if not self.left_alone:
            return None
        return (
            f"{self.left_alone} trained parameters are too many to correct for, so the bounds may be too "
            "narrow on new data. Pass holdout=(x, y) with points that the model never saw."
        )


class Corrector:
    """Corrects the residuals of `problem`, whose `factor` is given, for the parameters of `surface`."""

    def __init__(self, problem: Problem, factor: Factor, surface: Surface, workers: Workers) -> None:
        warps = (
            None if problem.warp is None else Warps(problem.frozen.targets[problem.output], problem.warp.side)
        )
        self._likelihood = Likelihood(surface.on(problem), warps)
        self.count = len(self._likelihood.origin)
        self.by_newton_step, self.information = newton_step(self._likelihood, factor, workers)

    @property
    def caution(self) -> str | None:
        """The warning, if there are too few points for the correction to hold."""
        n = self._likelihood.problem.n
        if n >= _HOPELESS * self.count:
            return None
        return (
            f"{self.count} hyper-parameters were fitted to only {n} points, so the bounds may be too narrow "
            "on new data. Use a kernel with fewer parameters, add data, or pass holdout=(x, y)."
        )

    def by_refits(self, seed: int) -> Residuals | None:
        """The same with refits on folds too; `None` where there are enough points to do without."""
        problem = self._likelihood.problem
        size = problem.n / max(1, self.count / _USUAL_PARAMETERS) ** 0.5
        # First the steps and then the folds get fewer, so that the cost fades and never drops off a cliff.
        steps = min(max(math.floor(_MOST_STEPS * (_ALL_STEPS / size) ** 2), 2), _MOST_STEPS)
        folds = math.floor(10 * (_ALL_FOLDS / size) ** 3)
        if not folds:
            return None
        rows_each = problem.groups.count / self.count
        scarcity = min(max((_ENOUGH - rows_each) / (_ENOUGH - _TOO_FEW), 0), 1)
        effort = Effort(steps, folds, afresh=scarcity / 2)
        refitted = refit_folds(self._likelihood, self.by_newton_step, self.information, effort, seed)
        # A fold moves the parameters further than one point would, and a Newton step less far.
        error, sd = average([refitted, self.by_newton_step], [1 + scarcity, 1 - scarcity])
        # Short refits cannot undo all that so many parameters took from the points.
        crowding = min(max((self.count / problem.n - _CROWDED) / (_SATURATED - _CROWDED), 0), 1)
        return Residuals(error * (1 + _MARGIN * crowding), sd)


def inflated(whole: Residuals, part: Residuals, corrected_part: Residuals, share: float) -> Residuals:
    """`whole`, by the correction of a `share` of its rows. The effect falls as 1/n."""
    ratio: Tensor = corrected_part.z.abs().mean() / part.z.abs().mean()
    return Residuals(whole.error * ratio.clamp_min(1) ** share, whole.sd)


def _fitted_params(problem: Problem) -> tuple[list[Param], int]:
    """The parameters to correct for, and how many fitted ones are left over."""
    frozen = problem.frozen
    # A model that was frozen as a whole has been trained all the same.
    params = [s for s in frozen.params.values() if s.trainable] or list(frozen.params.values())
    if problem.trend.kind != "none" and problem.trend.kind == automatic_kind(frozen):
        params = [param for param in params if param.role != "mean"]  # each fold estimates the trend anyway
    kept, room, left_alone = [], _MOST_PARAMETERS, 0
    for param in sorted(params, key=lambda param: param.value.numel()):
        size = math.ceil(param.value.numel() / frozen.outputs)
        if param.role != "network" and size <= room:
            kept.append(param)
            room -= size
        else:
            left_alone += size
    few = [param for param in params if param.role == "network"]
    if left_alone and left_alone <= min(room, problem.n // _SCARCE):
        return kept + few, 0
    return kept, left_alone


def _acting(problem: Problem, coordinates: Coordinates) -> Coordinates:
    """Without the coordinates that do not touch this output."""
    rows = torch.arange(0, problem.n, math.ceil(problem.n / 256), device=problem.device)
    with torch.enable_grad():
        u = coordinates.locate({}).requires_grad_()
        prior = problem.frozen.train_prior(coordinates.values(u), rows)
        total = torch.stack([part[problem.output].sum() for part in prior]).sum() + 0 * u.sum()
        (slope,) = torch.autograd.grad(total, u)
    return coordinates.restricted(slope != 0)
