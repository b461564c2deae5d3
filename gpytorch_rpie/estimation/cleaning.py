"""Fitting a private model without some rows."""

import math
from dataclasses import replace

from torch import Tensor

from .. import thresholds
from ..adapter.exact.other_data import Rows, on_data
from ..adapter.exact.problem import Problem
from ..kriging.variant import Cleaning, Variant
from .correction import FittedParameters
from .objective import FLOOR, Objective
from .starts import data_starts, refit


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
