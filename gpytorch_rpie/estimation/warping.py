"""Fitting a warp of the targets together with the hyper-parameters."""

import torch
from torch import Tensor

from ..adapter.exact.problem import Problem
from ..kriging.factor import Factor
from ..kriging.variant import Variant
from ..kriging.warp import Warps
from .refits import Likelihood, refit
from .starts import data_starts
from .surface import Surface

_STEPS = 40


def screen_warps(problem: Problem, factor: Factor) -> tuple[float, Variant]:
    """The best warp of a grid at the fitted K, and its gain in log-likelihood. Each costs O(n²).

    The scale of K is profiled out, so that a model which is merely too wide favours no warp.
    """
    whole, rows = problem.frozen.targets[problem.output], problem.row_index
    mean = problem.frozen.train_mean()[problem.output, rows]

    def loss(y: Tensor) -> Tensor:
        return problem.n / 2 * factor.squared_norms((y - mean).T).log()

    families = [Warps(whole, side) for side in (1.0, -1.0)]
    grids = [warps.grid() for warps in families]
    y, log_slope = torch.cat(
        [warps.apply(grid, rows) for warps, grid in zip(families, grids, strict=True)], 1
    )
    gains = (loss(problem.targets[None]) - loss(y) + log_slope.sum(1)).nan_to_num(-torch.inf)
    side, index = divmod(int(gains.argmax()), len(grids[0]))
    return gains.max().item(), Variant(warp=families[side].warp(grids[side][index]))


def fit_warp(problem: Problem, surface: Surface, start: Variant) -> Variant:
    """The warp and the hyper-parameters of greatest posterior density, near the warp of `start`."""
    assert start.warp is not None
    warps = Warps(problem.frozen.targets[problem.output], start.warp.side)
    likelihood = Likelihood(surface.on(problem.under(start, problem.jitter)), warps)
    origin, prior = likelihood.origin, likelihood.prior()
    # A fit to skewed targets can be far from any good fit to the warped ones.
    fresh = torch.cat([data_starts(problem.frozen, surface.coordinates)[1], origin[likelihood.size :]])
    curvature = torch.diag(torch.full_like(origin, problem.n / 10))
    points, values = refit(likelihood, torch.stack([origin, fresh]), None, prior, 2, curvature)
    best = points[values.argmin()][None]
    return likelihood.variant(refit(likelihood, best, None, prior, _STEPS, curvature)[0][0])
