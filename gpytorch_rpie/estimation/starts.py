"""Starting points for the optimiser, and a short fit from the best of them."""

import math
from functools import partial

from torch import Tensor

from .. import thresholds
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.scales import typical_values
from ..errors import FactorisationError
from .coordinates import Coordinates
from .minimise import Minimum, evaluate, minimise
from .objective import Objective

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
