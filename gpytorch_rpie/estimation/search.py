"""The one driver of every fit: training, a refit to warped targets, and a refit without some rows.

It works on a `Likelihood`, which is either dense or Vecchia's.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..adapter.copying.parameters import Values
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.priors import alike_tasks, per_output, typical_values
from ..adapter.exact.trend import Trend, free_trend, shifted_mean
from ..errors import FactorisationError
from ..kriging.variant import Cleaning, Variant, Warps
from .coordinates import Coordinates
from .minimise import Minimum
from .objective import FLOOR

# Multiples of the typical lengthscale and of the targets' variance, from rough and noisy to smooth.
_GUESSES = ((0.3, 0.1), (1.0, 0.1), (2.0, 0.01))


class Options(NamedTuple):
    """How to search: the checked arguments of `fit`, or by default as a private refit does.

    Attributes:
        iterations: For a refit, a guard against a search that never settles. Refits take some thirty steps.
        generator: Draws the restarts. Only training has a generator.
        tick: Marks a step.
    """

    seed: int
    num_neighbors: int | None = None
    objective: str = "mle"
    iterations: int = 100
    restarts: int = 0
    generator: torch.Generator | None = None
    tick: Callable[[], object] = lambda: None


class Trained(NamedTuple):
    """The best `values`, the trend's coefficients `beta` (B, p) there, and what `FitResult` reports."""

    values: Values
    beta: Tensor
    loss: float
    converged: bool
    sound: bool
    evaluations: int


class Refit(NamedTuple):
    """A private `model`, and its negative log posterior `value` on so many `rows`."""

    model: Variant
    value: float
    rows: int


class WarpScreen(NamedTuple):
    """The best warp of a grid: its `gain` in log-likelihood, its family `warps`, and its `point` (2,)."""

    gain: float
    warps: Warps
    point: Tensor


class Likelihood(ABC):
    """The likelihood of a model over its `coordinates`, followed by the two numbers of any `warps`.

    Attributes:
        values: The model's present hyper-parameters, where they differ from those of the frozen model.
        targets: (n,), before any warp.
        other_units: A refit tries rescaled targets too where the scale exceeds this factor.
    """

    other_units: ClassVar[float] = 0.0
    coordinates: Coordinates | None
    warps: Warps | None
    options: Options
    values: Values
    targets: Tensor

    @abstractmethod
    def guesses(self) -> list[Tensor]:
        """The `data_starts`."""

    @abstractmethod
    def rough_value(self, point: Tensor) -> float:
        """A cheap value of the objective, to compare starting points. It is infinite where it fails."""

    @abstractmethod
    def descend(self, start: Tensor) -> Minimum:
        """The minimum near `start`."""

    @abstractmethod
    def trained(self, runs: list[Minimum]) -> Trained:
        """The end of training, from its `runs`. There is no run if there are no coordinates."""

    @abstractmethod
    def refitted(self, best: Minimum) -> Refit:
        """The private model at the minimum `best`."""

    @abstractmethod
    def screen_warps(self) -> WarpScreen:
        """The best warp at the present values. The scale is profiled out, so a wide model favours none."""

    @abstractmethod
    def warped(self, warps: Warps) -> "Likelihood":
        """The likelihood of the targets under a warp of that family, Jacobian included."""

    @abstractmethod
    def cleaned(self, cleaning: Cleaning) -> "Likelihood":
        """The likelihood of the rows that `cleaning` keeps, in its units."""


def data_starts(frozen: FrozenModel, coordinates: Coordinates) -> list[Tensor]:
    """A few points, in the units of the data, that differ in smoothness and noise."""
    tasks = alike_tasks(frozen)
    typical, starts = typical_values(frozen, tasks), []
    for smoothness, noise in _GUESSES:
        factors = {"lengthscale": smoothness, "noise": noise, "outputscale": 1.0}
        values = {name: value * factors[frozen.params[name].role] for name, value in typical.items()}
        starts.append(coordinates.locate(values | tasks))
    return starts


def best_start(value_at: Callable[[Tensor], float], starts: list[Tensor]) -> Tensor:
    """The start with the least value."""
    values = list(map(value_at, starts))
    if math.isinf(min(values)):
        raise FactorisationError(
            "The objective must be finite at some starting point, but every factorisation failed. "
            "Check that the kernel is positive definite, or give the model some noise."
        )
    return starts[values.index(min(values))]


def search(likelihood: Likelihood, warp_start: Tensor | None = None) -> list[Minimum]:
    """Descend from the best of the present values and the guesses, and then from any random restarts.

    The guesses matter for a refit too: a fit to skewed or dirty targets can be far from any good fit.
    """
    if likelihood.coordinates is None:
        return []
    guesses, options = likelihood.guesses(), likelihood.options
    starts = [likelihood.coordinates.locate(likelihood.values), *guesses]
    if warp_start is not None:
        starts = [torch.cat([start, warp_start]) for start in starts]
    runs = [likelihood.descend(best_start(likelihood.rough_value, starts))]
    for run in range(options.restarts):
        guess = guesses[run % len(guesses)]
        jolt = torch.randn(len(guess), generator=options.generator, dtype=torch.float64, device="cpu")
        runs.append(likelihood.descend(guess + jolt.to(guess.device)))
    return runs


def train(frozen: FrozenModel, likelihood_of: Callable[[Trend, Coordinates | None], Likelihood]) -> Trained:
    """The best values of all trainable parameters. A free trend is estimated in closed form."""
    trend, in_trend = free_trend(frozen)
    closed_form = {param.name for param in in_trend}
    params = [param for param in frozen.params.values() if param.trainable and param.name not in closed_form]
    likelihood = likelihood_of(trend, Coordinates(frozen, params) if params else None)
    found = likelihood.trained(search(likelihood))
    return found._replace(values={**found.values, **shifted_mean(trend, in_trend, found.beta)})


def refit_warped(likelihood: Likelihood, least_gain: float) -> Variant | None:
    """The likeliest warp with its refit, unless the screen promises less log-likelihood than `least_gain`."""
    gain, warps, point = likelihood.screen_warps()
    if likelihood.coordinates is None or gain < least_gain:
        return None
    warped = likelihood.warped(warps)
    return warped.refitted(search(warped, point)[0]).model


def refit_without(likelihood: Likelihood, dropped: Tensor) -> Cleaning:
    """The most probable private model of the rows that are not `dropped`.

    A model's priors and constraints suit targets of some size. If it standardised its targets, the errors
    set that size, and the other rows are now far too small for it. So those rows are fitted twice: as they
    are, and rescaled to the mean and the standard deviation of all the targets.
    """
    if likelihood.coordinates is None:
        return Cleaning(dropped)
    everything = likelihood.targets
    rest = everything[Cleaning(dropped).kept(len(everything))]
    scale = (everything.std() / rest.std()).item()
    rescaled = [((everything.mean() - scale * rest.mean()).item(), scale)] * (scale > likelihood.other_units)
    fits = []
    for shift, factor in (*rescaled, (0.0, 1.0)):
        cleaned = likelihood.cleaned(Cleaning(dropped, shift, factor))
        model, value, rows = cleaned.refitted(search(cleaned)[0])
        fits.append((value - rows * math.log(factor), Cleaning(dropped, shift, factor, model)))
    return min(fits, key=lambda fit: fit[0])[1]


def with_floor_as_noise(frozen: FrozenModel, values: Values) -> Values:
    """The jitter acted as noise during the search, so a learned noise takes it over."""
    floor, result = FLOOR * variances(frozen, values)[..., 0].mean(-1), dict(values)
    for name, value in values.items():
        if (param := frozen.params[name]).role == "noise":
            result[name] = (value + per_output(floor, param)).minimum(param.bounds()[1])
    return result


def variances(frozen: FrozenModel, values: Values) -> Tensor:
    """The signal and the noise variance (B, 3, 2) at the first three rows."""
    prior = frozen.train_prior(values, torch.arange(3, device=frozen.device))
    return torch.stack([prior.signal.diagonal(dim1=-2, dim2=-1), prior.noise], -1)
