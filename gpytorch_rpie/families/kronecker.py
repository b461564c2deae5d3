"""Several outputs with a Kronecker covariance, without ever forming the matrix of all their values."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn import Module

from .. import thresholds
from ..adapter.exact.multitask import StackedModel, task_noise
from ..adapter.exact.problem import Problem, read_problems
from ..adapter.exact.trend import TrendSpec
from ..errors import FactorisationError
from ..estimation.correction import Correction
from ..files.format import State
from ..kriging.factor import within_sets
from ..kriging.kronecker import KroneckerFactor
from ..kriging.left_out import Residuals
from ..runtime.workers import Workers
from .base import Correctable, Covariances, Family, Joint, Points, Prediction, Request
from .data_warnings import warn_about_repeats
from .exact import Exact
from .exact_state import restore_problems, state_of
from .system import System


class Kronecker(Family, kind="kronecker"):
    """It takes the place of `Exact` where a model is large, complete, and has no trend and no groups."""

    def __init__(self, problem: Problem, factors: tuple[Tensor, Tensor]) -> None:
        assert isinstance(problem.frozen, StackedModel)
        self.problem, self.frozen, self.trend = problem, problem.frozen, problem.trend.spec
        (self.Kx, self.B), self.noise = factors, task_noise(self.frozen.module.likelihood)
        self.Y = self.frozen.targets.view(-1, self.frozen.width)
        centred = self.Y - self.frozen.train_mean().view_as(self.Y)
        self.factor = KroneckerFactor(self.Kx, self.B, self.noise, centred)
        self.residuals = self.factor.left_out()
        outputs = [KroneckerOutput(self, column) for column in range(self.frozen.width)]
        super().__init__(self.frozen.module, self.frozen.layout, outputs)

    @cached_property
    def system(self) -> System:
        """The dense system, of which only samples are ever factorised."""
        return System(self.problem, settled=True)

    @classmethod
    def read(cls, model: Module, request: Request) -> Family:
        frozen = Exact.freeze(model, request)
        is_large = frozen.n > thresholds.SAMPLE_ROWS
        if is_large and isinstance(frozen, StackedModel) and (factors := frozen.kronecker_factors()):
            (problem,) = read_problems(frozen, request.trend, None)
            try:
                if not problem.F.shape[1]:
                    return cls(problem, factors)
            except FactorisationError:
                pass  # the noise alone is singular, which the dense algebra allows
        return Exact.of(frozen, request)

    def state(self) -> State:
        return state_of(self.frozen, self.problem.trend, self.problem.groups, [0.0])

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        (problem,) = restore_problems(state, model, trend, device)
        factors = problem.frozen.kronecker_factors() if isinstance(problem.frozen, StackedModel) else None
        return Exact([problem], settled=True) if factors is None else cls(problem, factors)

    def warn_about_data(self) -> None:
        warn_about_repeats(self.outputs[0])


class KroneckerOutput(Correctable):
    """Output number `column` of `family`."""

    def __init__(self, family: Kronecker, column: int) -> None:
        self._family, self._column, frozen = family, column, family.frozen
        features = self.features_of(frozen.point_inputs)
        super().__init__(features, family.Y[:, column], units=frozen.units[column])
        self.joint_outputs = frozen.width

    def left_out(self) -> Residuals:
        return Residuals(*(part[:, self._column] for part in self._family.residuals))

    def left_out_twice(self, anchors: Tensor) -> Residuals:
        return self._family.factor.left_out_twice(anchors, self._column)

    def noise(self) -> Tensor:
        return self._family.noise[self._column, self._column].expand(self.n)

    def covariances(self, anchors: Tensor) -> Covariances:
        return Covariances(self._family.Kx[:, anchors], self._family.Kx.diagonal())

    def predict(self, points: Points, anchors: Tensor | None = None) -> Prediction:
        family, column = self._family, self._column
        mean, cross, variances = family.frozen.kronecker_prior(points.inputs)
        shift, latent = family.factor.predict(cross, variances, column)
        covariances = None if anchors is None else Covariances(cross[:, anchors], variances)
        noise = family.noise[column, column].expand_as(latent)
        return Prediction(mean[:, column] + shift, latent, noise, covariances)

    def joint(self, points: Points, size: int) -> Joint:
        family = self._family
        rows = family.frozen.kronecker_rows(points.inputs)
        latent = family.factor.covariance(rows[:, : self.n], within_sets(rows[:, self.n :], size))
        return Joint(latent, family.noise.expand(len(rows), -1, -1))

    def corrected(self, seed: int, workers: Workers, thorough: bool = True) -> Correction:
        return self._family.system.corrected(seed, workers, self.left_out())
