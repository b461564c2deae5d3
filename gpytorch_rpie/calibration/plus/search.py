"""The stage that repairs λ and the ratio of signal to noise, for a model that is not at its optimum."""

import math
from functools import cache

from ... import thresholds
from ...errors import FactorisationError
from ...families.base import Output, Rescalable
from ...kriging.variant import Variant
from ..calibrator import Goal
from .choice import Choice, least_gain, winning_ratio

# Doubling λ, or quadrupling v, or both: a longer lengthscale and a larger variance go together.
_MOVES = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1))


def choose_rescaling(output: Output, goal: Goal) -> Choice:
    """Climb the likelihood over λ = 2ⁱ and v = 4ʲ, with the overall scale profiled out, on a sample.

    A trained model is at the top already, which seven factorisations show.
    """
    if not isinstance(output, Rescalable):
        return Choice()
    sample = output.sample(goal.seed)
    note = None if output.has_lengthscale else "The kernel has no lengthscale, so λ = 1."

    @cache
    def loss(point: tuple[int, int]) -> float:
        if max(map(abs, point)) > thresholds.SEARCH_STEPS or (point[0] and not output.has_lengthscale):
            return math.inf
        try:
            return sample.variant(_model(*point)).factor().profile_loss().item()
        except FactorisationError:
            return math.inf

    here = start = (0, 0)
    while True:
        best = min(((here[0] + i, here[1] + j) for i, j in _MOVES), key=loss)
        if not loss(best) < loss(here) - thresholds.REFIT_TOLERANCE:
            break
        here = best
    rival = _model(*here)
    if loss(start) - loss(here) > least_gain(sample.n) and winning_ratio(output, rival, goal, False):
        return Choice(rival, note)
    return Choice(note=note)


def _model(i: int, j: int) -> Variant:
    return Variant(2.0**i, 4.0**j)
