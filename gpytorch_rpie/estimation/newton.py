"""Left-out residuals under hyper-parameters that did not see the left-out rows, by one Newton step."""

import torch
from torch import Tensor

from .. import thresholds
from ..adapter.exact.priors import log_prior
from ..adapter.exact.problem import Problem
from ..kriging.factor import Factor
from ..kriging.groups import Residuals, invert, times
from ..kriging.warp import Warps
from ..runtime.workers import Workers
from .coordinates import Coordinates
from .moments import moments_of


def newton_step(problem: Problem, coordinates: Coordinates, factor: Factor, workers: Workers) -> Residuals:
    """Move each group's residuals to first order, by θ₋G = θ − H⁻¹∇ log p(y_G | y₋G, θ).

    θ holds the `coordinates`, and the two numbers of the problem's warp if it has one. H is the average
    information ½(∂K α)ᵀK̄(∂K α) + ∂μᵀK̄∂μ (Gilmour, Thompson and Cullis, 1995), plus the curvature of the
    priors. The derivatives follow from dK̄ = −K̄ dK K̄, at one matrix product a parameter.
    """
    groups, alpha, precision = problem.groups, factor.alpha, factor.precision()
    blocks, origin = groups.blocks(precision), coordinates.locate(problem.values)
    error, sd = groups.residuals(blocks, alpha)
    tangent = moments_of([problem], coordinates).tangents(origin)
    bucket_rows = [precision[rows] for rows in groups.buckets]

    def derivatives(j: int) -> tuple[Tensor, Tensor, list[Tensor]]:
        d_mean, dK = tangent(j)
        return dK @ alpha, d_mean, [-(part @ dK) @ part.mT for part in bucket_rows]

    each = workers.map(derivatives, range(len(origin)), problem.device)
    curvature = _prior_curvature(problem, coordinates, origin)
    d_log_slope = alpha.new_zeros(len(origin), problem.n)
    if problem.warp is not None:  # raising the targets is the same as lowering the mean
        warps = Warps(problem.frozen.targets[problem.output], problem.warp.side)
        d_targets, in_warp = warps.derivatives(warps.locate(problem.warp), problem.row_index)
        each += [(torch.zeros_like(d), -d, [torch.zeros_like(block) for block in blocks]) for d in d_targets]
        curvature = torch.cat([curvature, curvature.new_zeros(len(in_warp))])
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
    steps = -torch.linalg.solve(information + torch.diag(curvature + thresholds.NEWTON_RIDGE), score)
    steps = steps / (steps.abs().amax(0) / thresholds.NEWTON_RADIUS).clamp_min(1)
    log_growth = (d_variance * steps).sum(0) / (2 * sd**2)
    return Residuals(error + (d_error * steps).sum(0), sd * log_growth.exp())


def _prior_curvature(problem: Problem, coordinates: Coordinates, origin: Tensor) -> Tensor:
    """The second derivatives (P,) of the negative log prior, whose terms are taken to be independent."""
    if not problem.frozen.priors:
        return torch.zeros_like(origin)
    with torch.enable_grad():
        u = origin.clone().requires_grad_()
        # The first term keeps the graph whole where no prior touches a coordinate.
        energy = 0 * u.square().sum() - log_prior(problem.frozen, coordinates.values(u))
        (first,) = torch.autograd.grad(energy, u, create_graph=True)
        (second,) = torch.autograd.grad(first.sum(), u)
    return second.clamp_min(0).nan_to_num(0, 0, 0)
