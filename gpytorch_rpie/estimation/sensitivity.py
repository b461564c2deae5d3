"""Left-out residuals under hyper-parameters that did not see the left-out points."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import FactorisationError
from ..kriging.factor import Factor
from ..kriging.groups import Residuals, invert, times
from ..runtime.workers import Workers
from .refits import RIDGE, Likelihood, Quadratic, refit
from .starts import data_starts

# A fresh fit that is worse than the other by more log-likelihood than this is no rival to it.
_RIVAL = 3.0


def average(estimates: list[Residuals], weights: list[float]) -> Residuals:
    """The weighted mean of the z, with the geometric mean of the standard deviations."""
    each = Residuals(*map(torch.stack, zip(*estimates, strict=True)))
    shares = each.sd.new_tensor(weights) / sum(weights)
    sd = (shares @ each.sd.log()).exp()
    return Residuals(shares @ each.z * sd, sd)


class Effort(NamedTuple):
    """The most `steps` of a refit, how many `folds` get one, and the weight of a start `afresh`."""

    steps: int
    folds: int
    afresh: float


def refit_folds(
    likelihood: Likelihood, rough: Residuals, information: Tensor, effort: Effort, seed: int
) -> Residuals:
    """Refit on each of ten folds, and take the closed-form residuals of the fold's points under that fit.

    A model may have stopped short of its optimum, and a plain refit would then improve it for the wrong
    reason. Subtracting the full-data gradient g from the fold's objective makes the fitted values the
    full-data optimum. A ridge of |g| keeps that tilted objective bounded below.

    With scarce data the likelihood has several optima. A refit from the fitted values stays in the one that
    the fold's points helped to choose, and is too kind. One from values that suit the data may end in a
    model unlike the user's, and is too harsh. The residuals of the second have the weight `afresh`.

    Rows whose fold is not refitted, or whose refit fails, keep their `rough` residuals.
    """
    problem, origin, prior = likelihood.problem, likelihood.origin, likelihood.prior()
    folds = torch.stack(problem.scheme.folds(seed)[: effort.folds])
    steps, afresh = effort.steps, effort.afresh
    starts = [origin]
    if afresh:
        fresh = data_starts(problem.frozen, likelihood.surface.coordinates)[1]
        starts.append(torch.cat([fresh, origin[likelihood.size :]]))
    kept = (~folds).double().repeat(len(starts), 1)
    tilt = (likelihood(origin[None]).gradient.nan_to_num(0, 0, 0) + prior.slope) * kept.mean(1, keepdim=True)
    penalty = Quadratic(origin, prior.slope - tilt, prior.curvature + tilt.abs())
    points, values = refit(
        likelihood, torch.stack(starts).repeat_interleave(len(folds), 0), kept, penalty, steps, information
    )
    error, sd = rough.error.clone(), rough.sd.clone()
    each_fold = zip(
        folds,
        points.view(len(starts), len(folds), -1).unbind(1),
        values.view(len(starts), -1).T.tolist(),
        strict=True,
    )
    for fold, own_points, own_values in each_fold:
        results, weights = [], []
        for point, value, weight in zip(own_points, own_values, (1 - afresh, afresh), strict=False):
            if value <= own_values[0] + _RIVAL:
                with suppress(FactorisationError):
                    results.append(_residuals_at(likelihood, point))
                    weights.append(weight)
        if results:
            mean = average(results, weights)
            error, sd = mean.error.where(fold, error), mean.sd.where(fold, sd)
    # Another warp has other units, so only its z carry over.
    return Residuals(error, sd) if likelihood.warps is None else Residuals(error / sd * rough.sd, rough.sd)


def _residuals_at(likelihood: Likelihood, u: Tensor) -> Residuals:
    problem, patch = likelihood.problem, likelihood.surface.at(u[None, : likelihood.size])
    y = problem.targets
    if likelihood.warps is not None:
        y = likelihood.warps.apply(u[likelihood.size :], problem.row_index)[0]
    return problem.scheme.residuals(Factor(patch.K[0], y - patch.mean[0], problem.F))


def newton_step(likelihood: Likelihood, factor: Factor, workers: Workers) -> tuple[Residuals, Tensor]:
    """Move each residual to first order, by θ₋G = θ − H⁻¹∇ log p(y_G | y₋G, θ). Also gives the information.

    H is the average information ½(∂K α)ᵀK̄(∂K α), plus the curvature of the priors and a ridge.
    The derivatives follow from dK̄ = −K̄ dK K̄, at one matrix product a parameter.
    """
    problem, alpha, P = likelihood.problem, factor.alpha, factor.precision()
    groups, blocks = problem.groups, problem.groups.blocks(P)
    error, sd = groups.residuals(blocks, alpha)
    tangent, rows_of_P = likelihood.surface.tangents(), [P[rows] for rows in groups.buckets]

    def moves(j: int) -> tuple[Tensor, Tensor, list[Tensor]]:
        d_mean, dK = tangent(j)
        return dK @ alpha, d_mean, [-(part @ dK) @ part.mT for part in rows_of_P]

    each = workers.map(moves, range(likelihood.size), problem.device)
    d_log_slope = P.new_zeros(len(likelihood.origin), problem.n)
    if likelihood.warps is not None:
        point = likelihood.origin[None, likelihood.size :]
        d_y, d_log_slope[likelihood.size :] = likelihood.warps.with_derivatives(point, problem.row_index)[1][
            :, 0
        ].mT
        each += [(torch.zeros_like(d), -d, [torch.zeros_like(block) for block in blocks]) for d in d_y]
    pull, d_mean = torch.stack([move[0] for move in each]), torch.stack([move[1] for move in each])
    d_alpha, d_errors, d_variances, scores = -(pull + d_mean) @ P, [], [], []
    for bucket, (rows, block) in enumerate(zip(groups.buckets, blocks, strict=True)):
        C, e, d_block = invert(block), error[rows], torch.stack([move[2][bucket] for move in each])
        d_errors.append(times(C, d_alpha[:, rows] - times(d_block, e)))
        d_variances.append(-(C @ d_block @ C).diagonal(dim1=-2, dim2=-1))
        # log p = ½ log|K̄_GG| − ½ α_Gᵀ(K̄_GG)⁻¹α_G + the log slopes of a warp
        by_row = e * (times(d_block, e) / 2 - d_alpha[:, rows]) + d_log_slope[:, rows]
        scores.append(((C * d_block).sum((-2, -1)) / 2 + by_row.sum(-1))[..., None].expand_as(by_row))
    d_error, d_variance, score = map(groups.join, (d_errors, d_variances, scores))
    information = pull @ P @ pull.T / 2 + d_mean @ P @ d_mean.T
    steps = -torch.linalg.solve(information + torch.diag(likelihood.prior().curvature + RIDGE), score)
    # The linear model of an outlier's effect is good for a step of about one, in log units.
    steps = steps / steps.abs().amax(0).clamp_min(1)
    growth = (d_variance * steps).sum(0) / (2 * sd**2)
    return Residuals(error + (d_error * steps).sum(0), sd * growth.exp()), information
