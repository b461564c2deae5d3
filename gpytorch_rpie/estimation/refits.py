"""Short refits of the hyper-parameters and of a warp, on several sets of rows at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..adapter.exact.priors import log_prior
from ..kriging.variant import Variant
from ..kriging.warp import Warps
from .surface import Surface

# The curvature of a weak prior on each coordinate, which holds those that the data say nothing about.
RIDGE = 0.1
# How far a coordinate may move in one step, and the promised gain in log-likelihood at which a refit ends.
_RADIUS, _TOLERANCE = 3.0, 0.05
_SMALLEST_PIVOT = 1e-11


class Quadratic(NamedTuple):
    """slope·(u − centre) + ½ Σ curvature·(u − centre)², each (P,) or (B, P)."""

    centre: Tensor
    slope: Tensor
    curvature: Tensor


class Score(NamedTuple):
    """The value (B,), the gradient (B, P) and, where it is cheap, the average information (B, P, P)."""

    value: Tensor
    gradient: Tensor
    information: Tensor | None


class Likelihood:
    """−log p(y) over the coordinates of `surface`, then the two of `warps` if given, with the Jacobian."""

    def __init__(self, surface: Surface, warps: Warps | None) -> None:
        self.surface, self.warps, self.problem = surface, warps, surface.problem
        self.size, warp = len(surface.origin), self.problem.warp
        self.origin = surface.origin
        if warps is not None and warp is not None:
            self.origin = torch.cat([surface.origin, warps.locate(warp)])

    def __call__(self, u: Tensor, kept: Tensor | None = None) -> Score:
        """At `u` (B, P), on the rows where `kept` (B, n) is 1. The value is infinite where K is singular."""
        problem, patch = self.problem, self.surface.at(u[:, : self.size])
        K, y, F = patch.K, problem.targets, problem.F.expand(len(u), -1, -1)
        weight = torch.ones_like(patch.mean) if kept is None else kept
        if self.warps is not None:
            (y, log_slope), (d_y, d_log_slope) = self.warps.with_derivatives(
                u[:, self.size :], problem.row_index
            )
        if kept is not None:  # a row that is left out becomes an independent zero
            K.mul_(kept[:, None]).mul_(kept[..., None]).diagonal(dim1=1, dim2=2).add_(1 - kept)
        columns = torch.cat([(y - patch.mean)[..., None], F], -1) * weight[..., None]
        L, info = torch.linalg.cholesky_ex(K)
        pivots = L.diagonal(dim1=1, dim2=2)
        good = (info == 0) & (pivots.square() > _SMALLEST_PIVOT * K.diagonal(dim1=1, dim2=2)).all(1)
        pivots.masked_fill_(~good[:, None], 1)
        solved, F = torch.cholesky_solve(columns, L), columns[..., 1:]
        beta = torch.linalg.solve_ex(F.mT @ solved[..., 1:], F.mT @ solved[..., :1]).result
        alpha = (solved[..., :1] - solved[..., 1:] @ beta)[..., 0]
        value = (alpha * columns[..., 0]).sum(1) / 2 + pivots.log().sum(1)
        inverse = torch.cholesky_inverse(L).mT
        inverse.diagonal(dim1=1, dim2=2).sub_(1 - weight)
        pulls, information = patch.pulls(alpha), None
        if pulls is not None:
            by_K, by_mean = pulls
            if self.warps is not None:
                by_K, by_mean = torch.cat([by_K, torch.zeros_like(d_y)], -1), torch.cat([by_mean, -d_y], -1)
            information = by_K.mT @ inverse @ by_K / 2 + by_mean.mT @ inverse @ by_mean
        gradient = patch.pull_back(
            inverse.baddbmm_(alpha[..., None], alpha[:, None], beta=0.5, alpha=-0.5), -alpha
        )
        if self.warps is not None:
            value = value - (weight * log_slope).sum(1)
            in_warp = (alpha[..., None] * d_y - weight[..., None] * d_log_slope).sum(1)
            gradient = torch.cat([gradient, in_warp], 1)
        good = good & (value + gradient.sum(1)).isfinite()
        return Score(value.where(good, torch.inf), gradient, information)

    def prior(self) -> Quadratic:
        """The negative log prior around the origin. That is exact for a log-normal prior."""
        slope, curvature = torch.zeros_like(self.origin), torch.zeros_like(self.origin)
        frozen, coordinates = self.problem.frozen, self.surface.coordinates
        if frozen.priors:
            with torch.enable_grad():
                u = self.surface.origin.clone().requires_grad_()
                # The last term keeps the graph whole where no prior touches a coordinate.
                energy = 0 * u.square().sum() - log_prior(frozen, coordinates.values(u))
                (first,) = torch.autograd.grad(energy, u, create_graph=True)
                (second,) = torch.autograd.grad(first.sum(), u)  # the diagonal, for independent priors
            slope[: self.size], curvature[: self.size] = first.detach(), second.clamp_min(0)
        return Quadratic(self.origin, slope.nan_to_num(0, 0, 0), curvature.nan_to_num(0, 0, 0))

    def variant(self, u: Tensor) -> Variant:
        """The model at `u` (P,)."""
        warp = None if self.warps is None else self.warps.warp(u[self.size :])
        return Variant(values=dict(self.surface.coordinates.values(u[: self.size])), warp=warp)


def refit(
    likelihood: Likelihood,
    starts: Tensor,
    kept: Tensor | None,
    penalty: Quadratic,
    steps: int,
    curvature: Tensor,
) -> tuple[Tensor, Tensor]:
    """The points (B, P) and values (B,) after up to `steps` damped Newton steps from each of `starts`.

    The curvature is the average information where that is cheap. Elsewhere it starts at `curvature` (P, P),
    and follows BFGS. Each step costs one batched evaluation, of the refits that have not ended.
    """
    centre, slope, stiffness = (part.expand_as(starts) for part in penalty)

    def score(u: Tensor, which: Tensor) -> Score:
        value, gradient, information = likelihood(u, None if kept is None else kept[which])
        away = u - centre[which]
        value = value + (away * (slope[which] + stiffness[which] * away / 2)).sum(1)
        if information is not None:
            information = (information + torch.diag_embed(stiffness[which])).nan_to_num(0, 0, 0)
        return Score(
            value, (gradient + slope[which] + stiffness[which] * away).nan_to_num(0, 0, 0), information
        )

    live, u = torch.arange(len(starts), device=starts.device), starts.clone()
    value, gradient, H = score(u, live)
    H = curvature + torch.diag_embed(stiffness) if H is None else H
    radius = torch.full_like(value, _RADIUS)
    for _ in range(steps):
        # Damping by the gradient keeps each coordinate's own step within the radius.
        damping = gradient.abs() / radius[:, None] + RIDGE / 10
        step = -torch.linalg.solve_ex(H + torch.diag_embed(damping), gradient).result
        step = step / (step.abs().amax(1) / radius).clamp_min(1)[:, None]
        live = ((-(gradient * step).sum(1) > _TOLERANCE) & value.isfinite()).nonzero()[:, 0]
        if not len(live):
            break
        step = step[live]
        trial = score(u[live] + step, live)
        better = trial.value < value[live]
        information = trial.information
        if information is None:
            information = _bfgs(H[live], step, trial.gradient - gradient[live])
        for whole, new in (
            (H, information),
            (u, u[live] + step),
            (gradient, trial.gradient),
            (value, trial.value),
        ):
            whole[live] = new.where(better.view(-1, *[1] * (new.ndim - 1)), whole[live])
        radius[live] = (2 * radius[live]).clamp_max(_RADIUS).where(better, step.abs().amax(1) / 4)
    return u, value


def _bfgs(H: Tensor, step: Tensor, change: Tensor) -> Tensor:
    pushed = (H @ step[..., None])[..., 0]
    along, before = ((step * part).sum(1)[:, None, None] for part in (change, pushed))
    updated = H + change[..., None] * change[:, None] / along - pushed[..., None] * pushed[:, None] / before
    return updated.where((along > 1e-8) & (before > 1e-12), H)
