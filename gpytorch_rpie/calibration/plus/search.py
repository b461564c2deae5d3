"""The search for a better λ and ratio of signal to noise, for a model that was not trained to its optimum."""

import math
from functools import cache

from ...errors import FactorisationError
from ...families.base import Rescalable
from ...kriging.variant import Variant
from ..calibrator import Goal
from .choice import loss_ratio

# The steps in λ and in v, and how many of each may be taken.
_STRETCH, _VARIANCE, _REACH = 1.5, 3.0, 7
# The search must gain this much log-likelihood, and this much more for each row.
_LEAST_GAIN, _GAIN_A_ROW = 2.0, 0.02


def choose_rescaling(output: Rescalable, goal: Goal) -> Variant | None:
    """A model (λ, v) that predicts clearly better than the fitted one, if there is one.

    It climbs the likelihood, with the overall scale profiled out, on a lattice and on a sample of the rows.
    A trained model is at the top, which a few factorisations show.
    """
    sample = output.sample(goal.seed)

    def model(i: int, j: int) -> Variant:
        return Variant(_STRETCH**i, _VARIANCE**j)

    @cache
    def loss(i: int, j: int) -> float:
        try:
            within = max(abs(i), abs(j)) <= _REACH and (output.has_lengthscale or not i)
            return sample.variant(model(i, j)).factor().profile_loss().item() if within else math.inf
        except FactorisationError:
            return math.inf

    here = (0, 0)
    while True:
        # A longer lengthscale and a larger variance go together, along a ridge.
        around = [(here[0] + i, here[1] + j) for i, j in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1))]
        best = min(around, key=lambda point: loss(*point))
        if not loss(*best) < loss(*here) - _GAIN_A_ROW * sample.n / 8:
            break
        here = best
    if loss(0, 0) - loss(*here) < _LEAST_GAIN + _GAIN_A_ROW * sample.n:
        return None
    rival = model(*here)
    return None if loss_ratio(output, rival, goal, 1 + 60 / output.n, corrected=False) is None else rival
