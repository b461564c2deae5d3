"""Minimising Vecchia's likelihood in a few passes over the rows, with most steps taken on a sample."""

import math
from collections.abc import Callable
from functools import partial

from torch import Tensor

from ..adapter.exact.blocks import BlockPrior
from ..errors import FactorisationError
from .minimise import Function, Minimum, evaluate, minimise
from .vecchia import Conditioning, Evaluation, Vecchia

# The sample has this many terms, or fewer if their blocks would hold more numbers than this (40 MB).
_TERMS, _NUMBERS = 4000, 5 * 10**6
# But it has this many at least, and for each parameter, so that it shows the curvature.
FEWEST_TERMS, _TERMS_A_PARAMETER = 500, 20
# The gain in log-likelihood at which a descent on all terms stops, as in dense algebra.
_TOLERANCE = 0.01
# The neighbours are chosen again until a descent under the new ones gains less than this for each row.
_SETTLED, _MOST_ROUNDS = 1e-3, 5
# A point that is within one half of the greatest log-likelihood is within a standard error of its optimum.
# With many rows, so small a gain for each as the second number changes no prediction.
_NEGLIGIBLE, _NEGLIGIBLE_A_ROW = 0.5, 1e-5
# The first step on all terms may change a positive parameter by a factor of e.
_FIRST_RADIUS = 1.0
_MOST_PASSES = 12
# The first descent has neighbours that suit only its start, so it is cut short, and takes fewer terms.
# It moves no logarithm further than this, or a noise could overshoot to where it has no gradient.
_FIRST_STEPS, _FIRST_SHARE, _FIRST_REACH = 20, 0.25, 5.0


def sample_size(count: int, parameters: int, share: float = 1.0) -> int:
    """The number of terms in a sample, or in a `share` of one, with `count` neighbours."""
    fewest = max(FEWEST_TERMS, min(_TERMS_A_PARAMETER * parameters, _TERMS))
    return max(int(share * min(_TERMS, _NUMBERS // (count + 1) ** 2)), fewest)


class Descent:
    """Minimises `likelihood` with `count` neighbours and the rows in `order` (n,). `tick` marks a step.

    Attributes:
        terms: The size of the sample.
        evaluations: How often the likelihood has been evaluated, on a sample or on all terms.
    """

    def __init__(
        self,
        likelihood: Vecchia,
        count: int,
        order: Tensor,
        iterations: int,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self.likelihood, self._count, self._order = likelihood, count, order
        self._iterations, self._tick, self._steps, self.evaluations = iterations, tick, 0, 0
        self.terms, self._few = (sample_size(count, likelihood.size, share) for share in (1, _FIRST_SHARE))
        self._is_sampled = len(order) - count - 1 > self.terms

    def sample(self, point: Tensor, most: float | None = None) -> Conditioning:
        """The sample of terms, or at `most` so many, with the neighbours that suit `point`."""
        values = self.likelihood.values(point)
        prior = BlockPrior(self.likelihood.model, values)
        return Conditioning.of(prior, self._count, self._order, most or self.terms)

    def best_start(self, starts: list[Tensor]) -> Tensor:
        """The likeliest of `starts`, each with its own neighbours."""
        values = [evaluate(self.on(self.sample(start, self._few)), start)[0] for start in starts]
        if math.isinf(min(values)):
            raise FactorisationError(
                "Vecchia's likelihood must be finite at some starting point, but every factorisation failed. "
                "Check that the kernel is positive definite, or give the model some noise."
            )
        return starts[values.index(min(values))]

    def on(self, conditioning: Conditioning) -> Function:
        """The value and its gradient, on some terms."""

        def function(point: Tensor) -> tuple[Tensor, Tensor]:
            self.evaluations += 1
            evaluation = self.likelihood.at(point, conditioning)
            return evaluation.value, evaluation.gradient

        return function

    def on_sample(self, start: Tensor) -> Minimum:
        """Descend on the sample. The neighbours depend on the lengthscales, so they are chosen in turn."""
        n, point, last_step = len(self._order), start, self._steps + self._iterations
        is_exact = self._count >= n - 1
        for index in range(1 if is_exact else _MOST_ROUNDS):
            is_rough = index == 0 and not is_exact
            sample = self.sample(point, self._few if is_rough else self.terms)
            # How many terms each one stands for. A sample cannot tell gains that are small beside that.
            weight = n / len(sample.terms()[0])
            tolerance = 5 * _TOLERANCE * weight if weight > 1 else _TOLERANCE
            function, left = self.on(sample), last_step - self._steps
            if is_rough:
                found = self._descend(
                    function, point, min(left, _FIRST_STEPS), tolerance, _FIRST_REACH
                )._replace(converged=False)
                gained = math.inf
            else:
                found = self._descend(function, point, left, tolerance)
                gained = 0 if is_exact else evaluate(function, point)[0] - found.value
            point = found.point
            if self._steps >= last_step or gained < _SETTLED * n:
                break
        return found

    def on_all(self, start: Minimum) -> tuple[Minimum, Evaluation]:
        """Go on from a minimum of the sample to that of all terms, and evaluate them there.

        Until the next pass over all terms, the sample's likelihood stands for theirs, tilted to have their
        gradient (Shamir, Srebro and Zhang, 2014). Steps stay within a trust region.
        """
        point, likelihood, n = start.point, self.likelihood, len(self._order)
        sample = self.sample(point)
        best = likelihood.at(point, sample)
        if not self._is_sampled:
            return start, best
        every, function, radius = self.sample(point, math.inf), self.on(sample), _FIRST_RADIUS
        on_sample, best = best, likelihood.at(point, every, near=best)
        if not len(point):
            return start, best
        damping = 0.0
        for _ in range(_MOST_PASSES):
            surrogate = partial(_tilted, function, point, best.gradient - on_sample.gradient, damping)
            step = self._descend(surrogate, point, self._iterations, _NEGLIGIBLE / 5, radius)
            promised, length = on_sample.value.item() - step.value, (step.point - point).abs().max().item()
            if promised < _NEGLIGIBLE + _NEGLIGIBLE_A_ROW * n:
                return Minimum(point, best.value.item(), step.converged, self.evaluations), best
            self.evaluations += 1
            try:
                trial = likelihood.at(step.point, every, near=best)
            except FactorisationError:
                trial = best
            gained = (best.value - trial.value).item()
            if not gained > 0:
                radius = length / 4
            elif gained < promised / 2:  # add the curvature that the sample lacked along this step
                damping += 2 * (promised - gained) / (step.point - point).square().sum().item()
            else:
                radius = max(radius, 2 * length)
            if gained > 0:
                point, best, on_sample = step.point, trial, likelihood.at(step.point, sample)
        return Minimum(point, best.value.item(), False, self.evaluations), best

    def _descend(
        self, function: Function, start: Tensor, steps: int, tolerance: float, reach: float = math.inf
    ) -> Minimum:
        """The minimum of `function` among the points whose coordinates are within `reach` of `start`."""

        def boxed(point: Tensor) -> tuple[Tensor, Tensor]:
            inside = point.clamp(start - reach, start + reach)
            value, gradient = function(inside)
            return value, gradient * (inside == point)

        def tick() -> None:
            self._steps += 1
            self._tick()

        found = minimise(boxed, start, iterations=steps, tolerance=tolerance, tick=tick)
        return found._replace(point=found.point.clamp(start - reach, start + reach))


def _tilted(
    function: Function, centre: Tensor, tilt: Tensor, damping: float, point: Tensor
) -> tuple[Tensor, Tensor]:
    (value, gradient), step = function(point), point - centre
    return value + step @ (tilt + damping / 2 * step), gradient + tilt + damping * step
