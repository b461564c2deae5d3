"""Minimising Vecchia's likelihood in a few passes over the rows, with most steps taken on a sample."""

import math
from collections.abc import Callable
from functools import partial

import torch
from scipy.optimize import lsq_linear
from torch import Tensor

from ... import thresholds
from ...estimation.minimise import Function, Minimum, evaluate, minimise
from .blocks import BlockPrior
from .vecchia import Conditioning, Evaluation, Vecchia

# The sample has this many terms, or fewer if their blocks would hold more numbers than this (40 MB).
_TERMS, _NUMBERS = 4000, 5 * 10**6
# A rough sample, for the first steps and for the information, has this share of them.
_ROUGH = 0.125
# But any sample has this many at least, and for each parameter.
FEWEST_TERMS, _TERMS_A_PARAMETER = 500, 10
# Very many terms are reached by way of this share of them, which saves passes over them all.
_MIDDLE = 0.125
# A descent stops when it promises less log-likelihood than this for each row, which changes no prediction.
_TOLERANCE_A_ROW = 1e-5
# Nor can a sample tell a gain that is this small beside the number of terms that each of its own stands for.
_TOLERANCE_A_WEIGHT = 0.02
# The neighbours are chosen again until a descent under the new ones gains less than this for each row.
_SETTLED, _MOST_ROUNDS = 1e-3, 5
# The first descent has neighbours that suit only its start, so it is cut short.
_FIRST_STEPS = 8
# The longest step in a coordinate: a factor of e² for a positive parameter.
_LONGEST = 2.0
# The information is computed again after this many steps.
_STALE = 4


def sample_size(count: int, parameters: int, share: float = 1.0) -> int:
    """The number of terms in a sample, or in a `share` of a sample, with `count` neighbours."""
    fewest = max(FEWEST_TERMS, min(_TERMS_A_PARAMETER * parameters, _TERMS))
    return max(int(share * min(_TERMS, _NUMBERS // (count + 1) ** 2)), fewest)


class Descent:
    """Minimises `likelihood` with `count` neighbours and the rows in `order` (n,). `tick` marks a step.

    Attributes:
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
        self._terms, self._few = (sample_size(count, likelihood.size, share) for share in (1, _ROUGH))

    def sample(self, point: Tensor, most: float | None = None) -> Conditioning:
        """The sample of terms, or at `most` so many, with the neighbours that suit `point`."""
        prior = BlockPrior(self.likelihood.model, self.likelihood.values(point))
        return Conditioning.of(prior, self._count, self._order, most or self._terms)

    def rough_value(self, point: Tensor) -> float:
        """The value on a rough sample of the terms, with the neighbours that suit `point`."""
        return evaluate(self._on(self.sample(point, self._few)), point)[0]

    def on_sample(self, start: Tensor) -> Minimum:
        """Descend on the sample. The neighbours depend on the lengthscales, so they are chosen in turn."""
        self._steps, rough = 0, self.sample(start, self._few)
        found = self._descend(self._on(rough), rough, start, _FIRST_STEPS)
        for _ in range(_MOST_ROUNDS):
            sample = self.sample(found.point)
            before = evaluate(self._on(sample), found.point)[0]
            found = self._descend(self._on(sample), sample, found.point)
            if before - found.value < _SETTLED * len(self._order):
                break
        return found

    def on_all(self, start: Minimum) -> tuple[Minimum, Evaluation]:
        """Go on from a minimum of the sample to the minimum of all terms, and evaluate them there."""
        every = self.sample(start.point, math.inf)
        near = self.likelihood.at(start.point, every.thinned(self._terms))
        if len(every.blocks) <= self._terms:
            return start, near
        if not len(start.point):
            return start, self.likelihood.at(start.point, every, near)
        if (middle := int(_MIDDLE * len(every.blocks))) > self._terms / _MIDDLE:
            start, near = self._on_many(every.thinned(middle), start.point, near)
        return self._on_many(every, start.point, near)

    def _on_many(self, terms: Conditioning, start: Tensor, near: Evaluation) -> tuple[Minimum, Evaluation]:
        """Descend on too many `terms` to hold at once. Each pass takes the trend of the best before it."""

        def function(point: Tensor) -> tuple[Tensor, Tensor]:
            self.evaluations += 1
            passes.append(self.likelihood.at(point, terms, near=min(passes, key=_value, default=near)))
            return passes[-1].value, passes[-1].gradient

        passes: list[Evaluation] = []
        found = self._descend(function, terms, start)
        return found, min(passes, key=_value, default=None) or self.likelihood.at(found.point, terms, near)

    def _on(self, terms: Conditioning) -> Function:
        def function(point: Tensor) -> tuple[Tensor, Tensor]:
            self.evaluations += 1
            evaluation = self.likelihood.at(point, terms)
            return evaluation.value, evaluation.gradient

        return function

    def _descend(
        self, function: Function, terms: Conditioning, start: Tensor, steps: float = math.inf
    ) -> Minimum:
        """The minimum of `function`, which sums the `terms`, in at most `steps` of the steps left."""

        def tick() -> None:
            self._steps += 1
            self._tick()

        n, left = len(self._order), int(min(steps, self._iterations - self._steps))
        weight = n / len(terms.terms()[0])
        tolerance = _TOLERANCE_A_ROW * n + _TOLERANCE_A_WEIGHT * (weight - 1)
        if len(start) > thresholds.MOST_PARAMETERS:  # the information takes an evaluation for each
            return minimise(function, start, iterations=left, tolerance=5 * tolerance, tick=tick)
        information = partial(self.likelihood.information, conditioning=terms.thinned(self._few))
        return minimise_by_scoring(
            function, information, start, iterations=left, tolerance=tolerance, tick=tick
        )


def _value(evaluation: Evaluation) -> float:
    return evaluation.value.nan_to_num(math.inf).item()


def minimise_by_scoring(
    function: Function,
    information: Callable[[Tensor], Tensor],
    start: Tensor,
    *,
    iterations: int,
    tolerance: float,
    tick: Callable[[], object] = lambda: None,
) -> Minimum:
    """Minimise from `start` until a step under the Fisher `information` promises less than `tolerance`.

    Unlike a gradient, such a step follows the narrow ridge between a variance and its lengthscales. It
    stays within a trust region, because a parameter on its way to zero has next to no information.
    """
    point, evaluations, steps, age, radius = start, 1, 0, 0, _LONGEST
    value, gradient = evaluate(function, point)
    if math.isinf(value):
        return Minimum(point, value, False, evaluations)
    at_wall = False
    while steps < iterations:
        if age == 0:  # the tolerance keeps a parameter that has no effect where it is
            curvature = information(point).cpu() + torch.diag(torch.full_like(gradient, tolerance))
        step = _best_step(curvature, gradient, radius)
        promised = -(step @ (gradient + curvature @ step / 2)).item()
        if promised < tolerance:
            if age == 0:
                return Minimum(point, value, not at_wall, evaluations)
            age = 0
            continue
        trial, new_gradient = evaluate(function, point + step.to(point.device))
        evaluations, at_wall, length = evaluations + 1, math.isinf(trial), step.abs().max().item()
        age = age % _STALE + 1
        if not at_wall:
            curvature = _updated(curvature, step, new_gradient - gradient)
        kept_promise = value - trial > promised / 4
        radius = min(max(radius, 2 * length), _LONGEST) if kept_promise else length / 3
        if trial < value:
            point, value, gradient, steps = point + step.to(point.device), trial, new_gradient, steps + 1
            age %= _STALE
            tick()
    return Minimum(point, value, False, evaluations)


def _best_step(curvature: Tensor, gradient: Tensor, radius: float) -> Tensor:
    """The s that minimises gᵀs + sᵀHs/2 with no coordinate beyond `radius`, as bounded least squares."""
    values, vectors = torch.linalg.eigh(curvature)
    roots = values.clamp_min(1e-14 * values[-1]).sqrt()
    A, b = roots[:, None] * vectors.T, -(gradient @ vectors) / roots
    return torch.from_numpy(lsq_linear(A.numpy(), b.numpy(), (-radius, radius), method="bvls").x)


def _updated(curvature: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The BFGS update for the `change` of the gradient, damped to stay positive definite (Powell, 1978)."""
    expected = curvature @ step
    ratio = (change @ step) / (expected @ step)
    if ratio < 0.2:
        change = expected.lerp(change, 0.8 / (1 - ratio))
    return curvature + change.outer(change) / (change @ step) - expected.outer(expected) / (expected @ step)
