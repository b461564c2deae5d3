"""Correcting left-out residuals for hyper-parameters that were fitted on the same rows."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import thresholds
from ..adapter.copying.parameters import trained_params
from ..adapter.exact.priors import log_prior
from ..adapter.exact.problem import Problem
from ..adapter.exact.trend import automatic_kind
from ..kriging.factor import Factor
from ..kriging.left_out import Residuals, invert, times
from ..kriging.variant import Warps
from ..runtime.memory import MODEL_ROWS
from ..runtime.workers import Workers
from .coordinates import Coordinates, PoolingPrior, lengthscale_pools
from .moments import moments_of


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
    """The trained parameters of `problem`: those that can be refitted, and the number `left_alone`.

    Attributes:
        poolable: How many lengthscales a refit could pool. Under pooling, all of those can be refitted.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, frozen = problem, problem.frozen
        params = trained_params(frozen.params.values())
        if problem.trend.kind != "none" and problem.trend.kind == automatic_kind(frozen):
            params = [param for param in params if param.role != "mean"]  # each fold estimates the trend
        self._params, self.left_alone, room = [], 0, thresholds.MOST_PARAMETERS
        pooled = {name for pool in lengthscale_pools(params) for name in pool}
        self.poolable = sum(param.value.shape[-1] for param in params if param.name in pooled)
        for param in sorted(params, key=lambda param: param.value.numel()):
            size = math.ceil(param.value.numel() / frozen.outputs)
            if problem.pooling and param.name in pooled:
                self._params.append(param)
            elif param.role != "network" and size <= room:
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
        return Correction(problem.groups.residuals_of(factor), None, note, caution)
    count = len(coordinates) + (0 if problem.warp is None else Warps.PARAMETERS)
    unpooled = count - parameters.poolable if problem.pooling else count
    if caution is None and all_rows < thresholds.ROWS_PER_PARAMETER * unpooled:
        caution = (
            f"{count} hyper-parameters were fitted to only {n} points, so the bounds may be too narrow on "
            "new data. Use a kernel with fewer parameters, add data, or pass holdout=(x, y)."
        )
    (error, sd), fitted = newton_step(problem, coordinates, factor, workers)
    error = error * margin(fitted if too_many else fitted + left_alone, n)
    note = f"Residuals are corrected for {count} fitted hyper-parameters."
    return Correction(Residuals(error, sd), "newton", note, caution)


def margin(count: float, n: int) -> float:
    """The factor √(1 + p/n) on the errors, for a `count` of p fitted parameters.

    The Newton step undoes each row's pull on the parameters near their optimum. It cannot see that the n rows
    also chose that optimum among others. The factor allows for that, with half of the 2p/n in Akaike's (1970)
    final prediction error. That share was set by trial.
    """
    return math.sqrt(1 + count / n)


def inflated(whole: Residuals, part: Residuals, corrected_part: Residuals, share: float) -> Residuals:
    """Correct the residuals `whole` of all rows, from the correction of a `part` of them."""
    return Residuals(whole.error * growth_of(part, corrected_part, share), whole.sd)


def growth_of(part: Residuals, corrected_part: Residuals, share: float) -> Tensor:
    """The factor, at least 1, by which the errors of all rows grow, from the correction of a `part` of them.

    The correction multiplied the part's mean |z| by some ratio. Its logarithm falls as 1/n, so all rows get
    the ratio to the power `share`, which is the part's share of the rows.
    """
    ratio: Tensor = corrected_part.z.abs().mean() / part.z.abs().mean()
    return ratio.clamp_min(1) ** share


class Step(NamedTuple):
    """The `residuals` after a Newton step, and the effective number of `fitted` parameters."""

    residuals: Residuals
    fitted: float


def newton_step(problem: Problem, coordinates: Coordinates, factor: Factor, workers: Workers) -> Step:
    """Move each group's residuals to first order, by θ₋G = θ − H⁻¹∇ log p(y_G | y₋G, θ).

    θ holds the `coordinates`, and the two numbers of the problem's warp if it has one. H is the average
    information I = ½(∂K α)ᵀK̄(∂K α) + ∂μᵀK̄∂μ (Gilmour, Thompson and Cullis, 1995), plus the curvature of the
    priors. The derivatives follow from dK̄ = −K̄ dK K̄, at one matrix product a parameter.

    A parameter on which the log posterior still has the slope g was stopped short, as if by a prior. One
    standard deviation from its mean, a normal prior with the precision g² pulls that hard, so H gains g².
    The effective number is tr(H⁻¹I). It leaves out what a prior or an early stop has decided.
    """
    groups, alpha, precision = problem.groups, factor.alpha, factor.precision()
    blocks, origin = groups.blocks(precision), coordinates.locate(problem.values)
    error, sd = groups.residuals(blocks, alpha)
    tangent = moments_of([problem], coordinates).tangents(origin)
    bucket_rows, flat = [precision[rows] for rows in groups.buckets], precision.flatten()

    def derivatives(j: int) -> tuple[Tensor, Tensor, list[Tensor], Tensor]:
        d_mean, dK = tangent(j)
        d_blocks = [-(part @ dK) @ part.mT for part in bucket_rows]
        return dK @ alpha, d_mean, d_blocks, flat @ dK.flatten()

    each = workers.map(derivatives, range(len(origin)), problem.device)
    slope, curvature = _prior_derivatives(problem, coordinates, origin)
    d_log_slope = alpha.new_zeros(len(origin), problem.n)
    if problem.warp is not None:  # raising the targets is the same as lowering the mean
        warps = Warps(problem.frozen.targets[problem.output], problem.warp.side)
        d_targets, in_warp = warps.derivatives(warps.locate(problem.warp), problem.row_index)
        unmoved = [torch.zeros_like(block) for block in blocks]
        each += [(torch.zeros_like(d), -d, unmoved, d.new_zeros(())) for d in d_targets]
        slope, curvature = pad(slope, (0, len(in_warp))), pad(curvature, (0, len(in_warp)) * 2)
        d_log_slope = torch.cat([d_log_slope, in_warp])
    dK_alpha, d_mean = torch.stack([part[0] for part in each]), torch.stack([part[1] for part in each])
    d_alpha = -(dK_alpha + d_mean) @ precision

    d_errors, d_variances, scores = [], [], []
    for bucket, (rows, block) in enumerate(zip(groups.buckets, blocks, strict=True)):
        C, e, d_block = invert(block), error[rows], torch.stack([part[2][bucket] for part in each])
        d_errors.append(times(C, d_alpha[:, rows] - times(d_block, e)))
        d_variances.append(-(C @ d_block @ C).diagonal(dim1=-2, dim2=-1))
        # log p = ½ log|K̄_GG| − ½ α_Gᵀ(K̄_GG)⁻¹α_G + the log slopes of a warp
        by_row = e * (times(d_block, e) / 2 - d_alpha[:, rows]) + d_log_slope[:, rows]
        scores.append(((C * d_block).sum((-2, -1)) / 2 + by_row.sum(-1))[..., None].expand_as(by_row))
    d_error, d_variance, score = map(groups.join, (d_errors, d_variances, scores))

    information = dK_alpha @ precision @ dK_alpha.T / 2 + d_mean @ precision @ d_mean.T
    traces = torch.stack([part[3] for part in each])
    gradient = (dK_alpha / 2 + d_mean) @ alpha - traces / 2 + d_log_slope.sum(1) - slope
    # On a sample of the rows the slope is mostly chance.
    hold = thresholds.NEWTON_RIDGE + gradient.square() * (problem.rows is None)
    inverse = torch.linalg.inv(information + curvature + hold.diag())
    steps = -inverse @ score
    steps = steps / (steps.abs().amax(0) / thresholds.NEWTON_RADIUS).clamp_min(1)
    log_growth = (d_variance * steps).sum(0) / (2 * sd**2)
    moved = Residuals(error + (d_error * steps).sum(0), sd * log_growth.exp())
    return Step(moved, (inverse * information).sum().item())


def _prior_derivatives(problem: Problem, coordinates: Coordinates, origin: Tensor) -> tuple[Tensor, Tensor]:
    """The slope (P,) and the curvature (P, P) of the negative log prior, with any pooling.

    The terms of the model's own priors are taken to be independent.
    """
    slope, curvature = torch.zeros_like(origin), origin.new_zeros(len(origin), len(origin))
    if problem.frozen.priors:
        with torch.enable_grad():
            u = origin.clone().requires_grad_()
            # The first term keeps the graph whole where no prior touches a coordinate.
            energy = 0 * u.square().sum() - log_prior(problem.frozen, coordinates.values(u))
            (first,) = torch.autograd.grad(energy, u, create_graph=True)
            (second,) = torch.autograd.grad(first.sum(), u)
        slope, curvature = first.detach().nan_to_num(0, 0, 0), second.clamp_min(0).nan_to_num(0, 0, 0).diag()
    if problem.pooling:
        pooling = PoolingPrior(problem.frozen, coordinates, problem.pooling)
        slope, curvature = slope + pooling.slope(origin), curvature + pooling.curvature
    return slope, curvature
