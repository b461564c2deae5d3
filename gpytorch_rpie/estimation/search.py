"""The one driver of every fit and refit: to the targets as they are, to warped targets, and without some rows."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .. import thresholds
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.priors import typical_values
from ..adapter.exact.problem import Problem, Rows, on_data
from ..errors import FactorisationError
from ..kriging.factor import Factor
from ..kriging.variant import Cleaning, Variant, Warps
from .coordinates import Coordinates
from .correction import FittedParameters
from .minimise import Minimum, evaluate, minimise
from .objective import FLOOR, Objective

# Multiples of the typical lengthscale and of the targets' variance, from rough and noisy to smooth.
_GUESSES = ((0.3, 0.1), (1.0, 0.1), (2.0, 0.01))
# A guard against a search that never settles. Refits take some twenty steps.
_MOST_STEPS = 100


def data_starts(frozen: FrozenModel, coordinates: Coordinates) -> list[Tensor]:
    """A few points, in the units of the data, that differ in smoothness and noise."""
    typical = typical_values(frozen)
    starts = []
    for smoothness, noise in _GUESSES:
        factors = {"lengthscale": smoothness, "noise": noise, "outputscale": 1.0}
        values = {name: value * factors[frozen.params[name].role] for name, value in typical.items()}
        starts.append(coordinates.locate(values))
    return starts


def best_start(function: Objective, starts: list[Tensor]) -> Tensor:
    """The one of `starts` where `function` is least."""
    values = [evaluate(partial(function, with_gradient=False), start)[0] for start in starts]
    if math.isinf(min(values)):
        raise FactorisationError(
            "The objective must be finite at some starting point, but every factorisation failed. "
            "Check that the kernel is positive definite, or give the model some noise."
        )
    return starts[values.index(min(values))]


def refit(function: Objective, starts: list[Tensor]) -> Minimum:
    """The minimum of `function` near the best of `starts`, as precisely as a private model needs it."""
    start = best_start(function, starts)
    return minimise(function, start, iterations=_MOST_STEPS, tolerance=thresholds.REFIT_TOLERANCE)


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


def cleaned_problem(problem: Problem, cleaning: Cleaning) -> Problem:
    """`problem` without the dropped rows, in the private model's units and at its hyper-parameters."""
    kept = cleaning.kept(problem.n)
    rows = Rows.of(problem).take(kept)
    rows = replace(
        rows, targets=cleaning.shift + cleaning.scale * rows.targets, noise=cleaning.scale**2 * rows.noise
    )
    cleaned = on_data(problem, rows, problem.F[kept], problem.groups.labels[kept])
    return cleaned.under(cleaning.model, problem.jitter)


def refit_without(problem: Problem, dropped: Tensor, seed: int) -> Cleaning:
    """The most probable private model of the other rows, fitted on a sample of them.

    A model's priors and constraints suit targets of some size. If it standardised its targets, the errors
    set that size, and the other rows are now far too small for it. So these are fitted twice: as they are,
    and rescaled to the mean and the standard deviation of all the targets.
    """
    everything = problem.targets
    rest = everything[Cleaning(dropped).kept(problem.n)]
    scale = (everything.std() / rest.std()).item()
    shift = (everything.mean() - scale * rest.mean()).item()
    fits = []
    for units in ((shift, scale), (0.0, 1.0)):
        whole = cleaned_problem(problem, Cleaning(dropped, *units, Variant(jitter=FLOOR)))
        sample = whole.on(whole.scheme.sample(thresholds.SAMPLE_ROWS, seed))
        coordinates = FittedParameters(whole).coordinates
        if coordinates is None:
            return Cleaning(dropped)
        starts = [coordinates.locate({}), *data_starts(whole.frozen, coordinates)]
        best = refit(Objective([sample], coordinates, "mle"), starts)
        model = Variant(values=dict(coordinates.values(best.point)), jitter=FLOOR)
        fits.append((best.value - sample.n * math.log(units[1]), Cleaning(dropped, *units, model)))
    return min(fits, key=lambda fit: fit[0])[1]
