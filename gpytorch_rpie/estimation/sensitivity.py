"""Left-out residuals under hyper-parameters that did not see the left-out points."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..adapter.frozen import TrainPrior
from ..adapter.priors import log_prior
from ..adapter.problem import Problem
from ..errors import FactorisationError
from ..kriging.factor import Factor
from ..kriging.groups import Residuals, fold_masks, invert, times
from ..runtime.workers import Workers
from .coordinates import Coordinates
from .minimise import minimise
from .objective import Objective
from .starts import data_starts

# The curvature of a weak prior on each coordinate, which holds those that the data say nothing about.
_RIDGE = 0.1
_STEP = 1e-5
# A fresh fit that is worse than the other by more log-likelihood than this is no rival to it.
_RIVAL = 3.0


class Fitted(NamedTuple):
    """A problem with its factor and its residuals, and how to share out work on it."""

    problem: Problem
    factor: Factor
    residuals: Residuals
    seed: int
    workers: Workers


def average(estimates: list[Residuals]) -> Residuals:
    """The mean of the z, with the geometric mean of the standard deviations."""
    each = Residuals(*map(torch.stack, zip(*estimates, strict=True)))
    sd = each.sd.log().mean(0).exp()
    return Residuals(each.z.mean(0) * sd, sd)


def refit_folds(fitted: Fitted, coordinates: Coordinates, afresh: bool) -> Residuals:
    """Refit on each of ten folds, and take the closed-form residuals of the fold's points under that fit.

    A model may have stopped short of its optimum, and a plain refit would then improve it for the wrong
    reason. Subtracting the full-data gradient g from the fold's objective makes the fitted values the
    full-data optimum. A ridge of |g| keeps that tilted objective bounded below.

    With scarce data the likelihood has several optima. A refit from the fitted values stays in the one that
    the fold's points helped to choose, and is too kind. One from values that suit the data may end in a
    model unlike the user's, and is too harsh. With `afresh`, the residuals of both are averaged.
    """
    problem, origin, folds = (
        fitted.problem,
        coordinates.locate({}),
        fold_masks(fitted.problem.places(fitted.seed), fitted.problem.groups),
    )
    slope = Objective([problem], coordinates, "mle")(origin)[1]
    starts = [origin, *(data_starts(problem.frozen, coordinates)[1:2] if afresh else [])]

    def refit(fold: Tensor) -> Residuals:
        rows = (~fold).nonzero()[:, 0]
        tilt = slope * len(rows) / problem.n

        def penalty(u: Tensor) -> Tensor:
            return (tilt.abs() * (u - origin).square()).sum() / 2 - tilt @ (u - origin)

        objective = Objective([problem], coordinates, "mle", rows=rows, penalty=penalty)
        fits = [minimise(objective, start, iterations=40, tolerance=0.1) for start in starts]
        results = []
        for fit in fits:
            if fit.value <= fits[0].value + _RIVAL:
                with suppress(FactorisationError):
                    results.append(problem.residuals(problem.factor(values=coordinates.values(fit.point))))
        return average(results or [fitted.residuals])

    refits = fitted.workers.map(refit, folds, problem.device)
    return Residuals(
        *(torch.stack(part).where(torch.stack(folds), 0).sum(0) for part in zip(*refits, strict=True))
    )


def newton_step(fitted: Fitted, coordinates: Coordinates) -> Residuals:
    """Move each residual to first order, by θ₋G = θ − H⁻¹∇ log p(y_G | y₋G, θ).

    H is the average information ½(∂K α)ᵀK̄(∂K α), plus the curvature of the priors and a ridge.
    The derivatives follow from dK̄ = −K̄ dK K̄, at one matrix product a parameter.
    """
    problem, alpha, groups = fitted.problem, fitted.factor.alpha, fitted.problem.groups
    origin, P = coordinates.locate({}), fitted.factor.precision()
    covariances = [invert(block) for block in groups.blocks(P)]
    error, sd = fitted.residuals
    tangent = _Tangents(fitted, coordinates)

    def derivatives(j: int) -> Tensor:
        d_mean, dK, d_noise = tangent(j)
        dK.diagonal().add_(d_noise)
        pull, PdK = dK @ alpha, P @ dK
        d_alpha = -P @ (pull + d_mean)
        d_errors, d_variances, scores = [], [], []
        for rows, C in zip(groups.buckets, covariances, strict=True):
            d_block, e = -PdK[rows] @ P[rows].mT, error[rows]
            d_errors.append(times(C, d_alpha[rows] - times(d_block, e)))
            d_variances.append(-(C @ d_block @ C).diagonal(dim1=-2, dim2=-1))
            # log p = ½ log|K̄_GG| − ½ α_Gᵀ(K̄_GG)⁻¹α_G
            score = (C * d_block).sum((-2, -1)) / 2 + (e * (times(d_block, e) / 2 - d_alpha[rows])).sum(-1)
            scores.append(score[:, None].expand_as(rows))
        return torch.stack([*map(groups.join, (d_errors, d_variances, scores)), pull, d_mean])

    columns = fitted.workers.map(derivatives, range(len(origin)), problem.device)
    d_error, d_variance, score, pull, d_mean = torch.stack(columns, -1)
    H = (
        pull.T @ P @ pull / 2
        + d_mean.T @ P @ d_mean
        + torch.diag(_prior_curvature(fitted, coordinates) + _RIDGE)
    )
    steps = -torch.linalg.solve(H, score.T).T
    # The linear model of an outlier's effect is good for a step of about one, in log units.
    steps = steps / steps.abs().amax(1, keepdim=True).clamp_min(1)
    return Residuals(error + (d_error * steps).sum(1), sd * ((d_variance * steps).sum(1) / (2 * sd**2)).exp())


def _prior_curvature(fitted: Fitted, coordinates: Coordinates) -> Tensor:
    def energy(u: Tensor) -> Tensor:
        return -log_prior(fitted.problem.frozen, coordinates.values(u))

    return torch.autograd.functional.hessian(energy, coordinates.locate({})).diagonal().clamp_min(0)


class _Tangents:
    """The derivative of the training prior along each coordinate.

    A vector-Jacobian product is linear in its vector, so differentiating it again gives the columns of the
    Jacobian from one graph. A kernel without that second derivative gets central differences.
    """

    def __init__(self, fitted: Fitted, coordinates: Coordinates) -> None:
        self._problem, self._coordinates, self._origin = fitted.problem, coordinates, coordinates.locate({})
        with torch.enable_grad():
            u = self._origin.clone().requires_grad_()
            prior = self._prior(u)
            self._probes = [torch.zeros_like(part, requires_grad=True) for part in prior]
            total = torch.stack([(a * b).sum() for a, b in zip(prior, self._probes, strict=True)]).sum()
            (self._pulled,) = torch.autograd.grad(total, u, create_graph=True)

    def _prior(self, u: Tensor) -> TrainPrior:
        prior = self._problem.frozen.train_prior(self._coordinates.values(u))
        return TrainPrior(*(part[self._problem.output] for part in prior))

    def __call__(self, j: int) -> list[Tensor]:
        unit = (torch.arange(len(self._origin), device=self._origin.device) == j).double()
        try:
            parts = torch.autograd.grad(
                self._pulled, self._probes, unit, retain_graph=True, materialize_grads=True
            )
            if parts[1].isfinite().all():
                return [part.detach() for part in parts]
        except NotImplementedError:  # some operation has no second derivative
            pass
        ahead, behind = (self._prior(self._origin + side * _STEP * unit) for side in (1, -1))
        return [(a - b) / (2 * _STEP) for a, b in zip(ahead, behind, strict=True)]
