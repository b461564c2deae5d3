"""Correcting left-out residuals for hyper-parameters that were fitted on the same rows."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .. import thresholds
from ..adapter.exact.problem import Problem
from ..adapter.exact.trend import automatic_kind
from ..kriging.factor import Factor
from ..kriging.groups import Residuals
from ..kriging.warp import Warps
from ..runtime.chunks import MODEL_ROWS
from ..runtime.workers import Workers
from .coordinates import Coordinates
from .newton import newton_step


class Correction(NamedTuple):
    """The corrected residuals, a `note` for the report, and any `caution` that becomes a warning.

    `kind` is "newton", "leverage", "margin", or `None` if nothing was corrected. Unless it `holds_locally`,
    the residuals have the right size on average, but do not show where errors are large.
    """

    residuals: Residuals
    kind: str | None
    note: str
    caution: str | None
    holds_locally: bool = True


class FittedParameters:
    """The trained parameters of `problem`: those that can be refitted, and the number `left_alone`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, frozen = problem, problem.frozen
        # A model that was frozen as a whole has been trained all the same.
        params = [param for param in frozen.params.values() if param.trainable] or list(
            frozen.params.values()
        )
        if problem.trend.kind != "none" and problem.trend.kind == automatic_kind(frozen):
            params = [param for param in params if param.role != "mean"]  # each fold estimates the trend
        self._params, self.left_alone, room = [], 0, thresholds.MOST_PARAMETERS
        for param in sorted(params, key=lambda param: param.value.numel()):
            size = math.ceil(param.value.numel() / frozen.outputs)
            if param.role != "network" and size <= room:
                self._params.append(param)
                room -= size
            else:
                self.left_alone += size

    @cached_property
    def coordinates(self) -> Coordinates | None:
        """The coordinates of those that can be refitted and touch this output; `None` if there are none."""
        if not self._params:
            return None
        problem = self._problem
        coordinates = Coordinates(problem.frozen, self._params)
        if problem.frozen.outputs == 1:
            return coordinates
        with torch.enable_grad():
            u = coordinates.locate(problem.values).requires_grad_()
            prior = problem.frozen.train_prior(coordinates.values(u), problem.frozen.spread_rows(MODEL_ROWS))
            total = torch.stack([part[problem.output].sum() for part in prior]).sum() + 0 * u.sum()
            (slope,) = torch.autograd.grad(total, u)
        return coordinates.restricted(slope != 0) if slope.any() else None


def correct_by_newton(
    problem: Problem, factor: Factor, parameters: FittedParameters, workers: Workers
) -> Correction:
    """The residuals of `problem` after a Newton step, with their errors multiplied by the `margin`."""
    coordinates, left_alone = parameters.coordinates, parameters.left_alone
    n, all_rows = problem.n, problem.frozen.n
    too_many = all_rows < thresholds.ROWS_PER_WEIGHT * left_alone
    caution = None
    if too_many:
        caution = (
            f"{left_alone} trained parameters are too many to correct for, so the bounds may be too narrow "
            "on new data. Pass holdout=(x, y) with points that the model never saw."
        )
    if coordinates is None:
        note = "No correction: there is no hyper-parameter to refit."
        return Correction(problem.scheme.residuals(factor), None, note, caution)
    count = len(coordinates) + (0 if problem.warp is None else Warps.PARAMETERS)
    if caution is None and all_rows < thresholds.ROWS_PER_PARAMETER * count:
        caution = (
            f"{count} hyper-parameters were fitted to only {n} points, so the bounds may be too narrow on "
            "new data. Use a kernel with fewer parameters, add data, or pass holdout=(x, y)."
        )
    error, sd = newton_step(problem, coordinates, factor, workers)
    error = error * margin(count if too_many else count + left_alone, n)
    note = f"Residuals are corrected for {count} fitted hyper-parameters."
    return Correction(Residuals(error, sd), "newton", note, caution)


def margin(count: int, n: int) -> float:
    """The factor √(1 + 2p/n) on the errors, for a `count` of p parameters.

    The Newton step undoes each row's pull on the parameters near their optimum. It cannot see that the n rows
    also chose that optimum among others. The factor allows for that: its square is Akaike's (1970) final
    prediction error, to first order.
    """
    return math.sqrt(1 + 2 * count / n)


def inflated(whole: Residuals, part: Residuals, corrected_part: Residuals, share: float) -> Residuals:
    """Correct the residuals `whole` of all rows, from the correction of a `part` of them.

    The correction multiplied the part's mean |z| by some ratio. Its logarithm falls as 1/n, so all rows get
    the ratio to the power `share`, which is the part's share of the rows.
    """
    ratio: Tensor = corrected_part.z.abs().mean() / part.z.abs().mean()
    return Residuals(whole.error * ratio.clamp_min(1) ** share, whole.sd)
