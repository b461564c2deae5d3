"""Fitting a warp of the targets together with the hyper-parameters."""

import torch
from torch import Tensor

from ..adapter.exact.problem import Problem
from ..kriging.factor import Factor
from ..kriging.variant import Variant
from ..kriging.warp import Warps
from .coordinates import Coordinates
from .objective import FLOOR, Objective
from .starts import data_starts, refit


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


def fit_warp(problem: Problem, coordinates: Coordinates, start: Variant) -> Variant:
    """The warp and the hyper-parameters of greatest posterior density, near the warp of `start`."""
    assert start.warp is not None
    warps = Warps(problem.frozen.targets[problem.output], start.warp.side)
    problem = problem.under(start, max(problem.jitter, FLOOR))
    objective = Objective([problem], coordinates, "mle", warps=warps)
    # A fit to skewed targets can be far from any good fit to the warped ones.
    guesses = [coordinates.locate(problem.values), *data_starts(problem.frozen, coordinates)]
    best = refit(objective, [torch.cat([guess, warps.locate(start.warp)]) for guess in guesses])
    u, warp_point = best.point.tensor_split([len(coordinates)])
    return Variant(values=dict(coordinates.values(u)), warp=warps.warp(warp_point), jitter=FLOOR)
