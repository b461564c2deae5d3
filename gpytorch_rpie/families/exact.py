"""Exact GPs in dense algebra: one output, a batch of independent outputs, or several modelled jointly."""

import copy

import torch
from torch import Tensor
from torch.nn import Module

from ..adapter.exact.freezing import freeze, require_room
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.multitask import StackedModel
from ..adapter.exact.problem import Problem, Rows, read_problems
from ..adapter.exact.trend import TrendSpec
from ..adapter.layout import Inputs, take_rows
from ..estimation.correction import Correction
from ..estimation.dense import DenseLikelihood
from ..estimation.search import Options, refit_warped, refit_without
from ..files.format import State
from ..kriging.factor import Factor, posterior_covariance, within_sets
from ..kriging.forecasts import forecast_residuals
from ..kriging.left_out import (
    Residuals,
    deletion_residuals,
    invert,
    left_out_predictions,
    left_out_twice,
)
from ..kriging.spectrum import Spectrum
from ..kriging.variant import Cleaning, Variant
from ..runtime.memory import MODEL_ROWS
from ..runtime.workers import Workers
from ..validation.schemes import Future
from .base import (
    Cleanable,
    Correctable,
    Covariances,
    Family,
    Forecastable,
    Joint,
    Output,
    Points,
    Poolable,
    Prediction,
    Refittable,
    Request,
    Resampleable,
    Rescalable,
    Subset,
    Updatable,
    Validatable,
    Warpable,
    why_not_to_warp,
)
from .data_warnings import warn_about_repeats, warn_about_scales, warn_about_zero_noise
from .exact_state import restore_problems, state_of
from .system import System


class Exact(Family, kind="exact"):
    """A frozen model as dense problems: one for each output, or one for all outputs if they are related."""

    def __init__(self, problems: list[Problem], settled: bool) -> None:
        self.frozen: FrozenModel = problems[0].frozen
        self.systems = [System(problem, settled) for problem in problems]
        self.trend, self.point_count = problems[0].trend.spec, len(self.frozen.observed)
        super().__init__(self.frozen.module, self.frozen.layout, self._outputs())

    def _outputs(self) -> list[Output]:
        frozen = self.frozen
        if isinstance(frozen, StackedModel):
            return [ExactOutput(self.systems[0], frozen.row_outputs == j, j) for j in range(frozen.width)]
        outputs = [ExactOutput(system) for system in self.systems]
        if not hasattr(frozen.module, "rpie_outlier_noise"):
            return list(outputs)
        pairs = zip(outputs, frozen.flatten(frozen.module.rpie_outlier_noise), strict=True)
        return [
            RobustOutput(output, noise, bool(frozen.module.rpie_noise_was_known)) for output, noise in pairs
        ]

    @classmethod
    def read(cls, model: Module, request: Request) -> Family:
        return cls.of(cls.freeze(model, request), request)

    @staticmethod
    def freeze(model: Module, request: Request) -> FrozenModel:
        """The checked copy of a model that holds its own data."""
        if request.data is not None:
            raise ValueError("data= is for a variational GP. This model holds its own data, so leave it out.")
        return freeze(model, request.purpose, request.matrices_of, request.allow_missing)

    @classmethod
    def of(cls, frozen: FrozenModel, request: Request) -> "Exact":
        """The family of a model that is already frozen."""
        require_room(frozen, request.purpose, request.matrices_of)
        problems = read_problems(frozen, request.trend, request.groups, request.whole_points)
        for problem in problems:
            problem.scheme = problem.scheme.with_rule(request.scheme, frozen.points)
        return cls(problems, settled=False)

    def state(self) -> State:
        problem = self.systems[0].problem
        return state_of(
            self.frozen, problem.trend, problem.groups, [system.jitter for system in self.systems]
        )

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        return cls(restore_problems(state, model, trend, device), settled=True)

    def warn_about_data(self) -> None:
        warn_about_repeats(self.outputs[0], fills=self.layout.fills)
        self.warn_about_model()

    def warn_about_model(self) -> None:
        warn_about_scales(self.systems[0])
        # The known noise of relevance pursuit is its own estimate, and is zero in most rows by design.
        if not isinstance(self.frozen, StackedModel) and not self.outputs[0].is_robust:
            for system in self.systems:
                warn_about_zero_noise(system)


class ExactOutput(Refittable, Poolable, Correctable, Resampleable, Cleanable, Updatable, Validatable):
    """The rows of `system`, or only its `members`, which is a mask over the model's rows.

    For a model that stacks several outputs, `column` says which one this is.
    """

    def __init__(self, system: System, members: Tensor | None = None, column: int | None = None) -> None:
        self.system, self._members, self._column = system, members, column
        problem, frozen = system.problem, system.problem.frozen
        self._rows = rows = slice(None) if members is None else members[problem.row_index].nonzero()[:, 0]
        scheme = problem.scheme if isinstance(rows, slice) else problem.scheme.on(rows)
        features = problem.features[rows] if column is None else problem.features[rows, :-1]
        super().__init__(
            features, problem.targets[rows], scheme.groups, frozen.units[column or problem.output]
        )
        self.scheme = scheme
        self.has_lengthscale, self.positions = problem.has_lengthscale, frozen.points[problem.row_index][rows]
        if frozen.known_noise is not None:
            self.known_noise = frozen.known_noise[problem.output]
        if frozen.layout.tasks is not None:
            self.task_column = frozen.layout.tasks.column
        if column is not None:
            self.chunk_size = MODEL_ROWS  # every output is evaluated at each point
            self.joint_outputs = frozen.layout.columns

    @property
    def jitter(self) -> float:
        return self.system.jitter

    def obstacle(self, ability: type[Output]) -> str | None:
        frozen = self.system.problem.frozen
        if (
            issubclass(ability, Rescalable)
            and isinstance(frozen, StackedModel)
            and frozen.has_correlated_noise
        ):
            return "the outputs' noise is correlated, and it needs a diagonal noise"
        if issubclass(ability, (Rescalable, Resampleable)) and self.scheme.rule is not None:
            return "it has a closed form only for single rows and for groups, and not for a scheme"
        if self._members is not None and issubclass(ability, (Warpable, Cleanable, Updatable)):
            return "the outputs or tasks are modelled jointly"
        if self._members is not None and issubclass(ability, Forecastable) and not frozen.observed.all():
            return "some of its outputs lack values at some points"
        if issubclass(ability, Warpable):
            return why_not_to_warp(self, self.system.parameters.coordinates is not None)
        return super().obstacle(ability)

    def features_of(self, inputs: Inputs) -> Tensor:
        problem = self.system.problem
        return problem.frozen.features(inputs, problem.output)

    def left_out(self) -> Residuals:
        return self._own(self.system.residuals_by_scheme)

    def predict(self, points: Points, anchors: Tensor | None = None) -> Prediction:
        return self._predict(points, anchors, weights=False)[0]

    def joint(self, points: Points, size: int) -> Joint:
        problem, inputs, t = self.system.problem, points.inputs, self.joint_outputs
        cross, prior, noise = (
            part[problem.output] for part in problem.frozen.joint_prior(inputs, problem.values)
        )
        prior = problem.variance * within_sets(prior, size * t)
        prior = prior + torch.diag_embed(problem.jitter * prior.diagonal(dim1=1, dim2=2))
        if self._column is not None:  # the trend takes a row for each output at each point
            values = torch.arange(len(cross), device=self.device)
            inputs = (*take_rows(inputs, values // t), (values % t)[:, None])
        basis = problem.trend.at(inputs)[problem.output]
        return Joint(posterior_covariance(self.factor(), problem.variance * cross, prior, basis), noise)

    def covariances(self, anchors: Tensor) -> Covariances:
        S = self.covariance()[0]
        return Covariances(S[:, self._in_system(anchors)][self._rows], S.diagonal()[self._rows].clone())

    def left_out_twice(self, anchors: Tensor) -> Residuals:
        factor, groups, anchors = self.factor(), self.system.problem.groups, self._in_system(anchors)
        blocks = [invert(covariance) for covariance in self.system.left_out_covariances]
        if self._members is None:
            return left_out_twice(factor.precision_columns(anchors), blocks, factor.alpha, groups, anchors)
        # An anchor goes out with the other outputs of its group.
        chosen = torch.zeros_like(groups.labels, dtype=torch.bool).index_fill(0, groups.labels[anchors], True)
        whole = chosen[groups.labels].nonzero()[:, 0]
        twice = left_out_twice(factor.precision_columns(whole), blocks, factor.alpha, groups, whole)
        return Residuals(*(part[self._rows][:, torch.searchsorted(whole, anchors)] for part in twice))

    def noise(self) -> Tensor:
        problem = self.system.problem
        return problem.frozen.train_noise(problem.values)[problem.output, self._rows]

    def only(self, members: Tensor) -> "ExactOutput":
        everyone = torch.zeros_like(self.system.problem.targets, dtype=torch.bool)
        return ExactOutput(
            self.system, everyone.index_fill(0, self._in_system(members.nonzero()[:, 0]), True), self._column
        )

    def corrected(self, seed: int, workers: Workers, thorough: bool = True) -> Correction:
        residuals = None if self.scheme.rule is None else self.system.residuals_by_scheme
        correction = self.system.corrected(seed, workers, residuals)
        return correction._replace(residuals=self._own(correction.residuals))

    def left_out_models(self, points: Points) -> tuple[Prediction, Tensor, Tensor]:
        system = self.system
        whole, weights = self._predict(points, None, weights=True)
        assert weights is not None
        left_out = (system.problem.groups, system.left_out_covariances, system.residuals.error)
        mean, sd = left_out_predictions(whole.mean, whole.latent + whole.noise, weights, *left_out)
        return whole, mean[:, self._rows], sd[:, self._rows]

    def variant(self, variant: Variant) -> "ExactOutput":
        other = copy.copy(self)
        other.system = self.system.variant(variant)
        other.targets = other.system.problem.targets[self._rows]
        return other

    def sample(self, seed: int) -> "ExactOutput":
        sample = self.system.sample(seed)
        if sample is self.system or (
            self._members is not None and self._members[sample.problem.row_index].sum() < 3
        ):
            return self
        return ExactOutput(sample, self._members, self._column)

    def factor(self) -> Factor:
        return self.system.factor()

    def covariance(self, lengthscale_factor: float = 1.0) -> tuple[Tensor, Tensor]:
        return self.system.problem.system(lengthscale_factor)[:2]

    def spectrum(self, lengthscale_factor: float) -> tuple[Spectrum, Tensor]:
        problem = self.system.problem
        S, noise, y = problem.system(lengthscale_factor)
        return Spectrum(S, noise, y, problem.F, problem.groups, self._rows), S

    @property
    def is_wholly_refittable(self) -> bool:
        return not self.system.parameters.left_alone

    def fit_pooled(self) -> Variant | None:
        return self.system.pooled

    def unseen_residuals(self, pooling: float, seed: int) -> Residuals:
        return self._own(self.system.unseen_residuals(pooling, seed))

    def fit_warp(self, least_gain: float) -> Variant | None:
        return refit_warped(self._likelihood(0), least_gain)

    def deletion_residuals(self, candidates: Tensor) -> Tensor:
        factor, groups, rows = self.factor(), self.system.problem.groups, self._in_system(candidates)
        blocks = [invert(covariance) for covariance in self.system.left_out_covariances]
        diagonal = groups.join([block.diagonal(dim1=-2, dim2=-1) for block in blocks])
        return deletion_residuals(factor.precision_columns(rows), diagonal, factor.alpha, rows)[self._rows]

    def refit_without(self, rows: Tensor, seed: int) -> Cleaning:
        return refit_without(self._likelihood(seed), rows)

    def cleaned(self, cleaning: Cleaning) -> "ExactOutput":
        output = ExactOutput(self.system.cleaned(cleaning))
        output.units = self.units.then_affine(cleaning.shift, cleaning.scale)
        return output

    def points_at(self, rows: Tensor) -> Points:
        noise = torch.zeros_like(self.targets) if self.known_noise is None else self.known_noise
        return Points(take_rows(self.system.problem.frozen.inputs, rows), self.features[rows], noise[rows])

    def validate(self, scheme: Future) -> Residuals:
        # Outputs that are modelled jointly share their points, and each is forecast from the past of all.
        times = scheme.times if self._members is None else scheme.times[self.system.problem.frozen.points]
        order = times.argsort(stable=True)
        residuals = Future(times[order], scheme.lead).residuals(self.system.factor_in(order))
        return self._own(Residuals(*(part[order.argsort()] for part in residuals)))

    def rows(self) -> Rows:
        return self.system.problem.observed()

    def on_rows(self, rows: Rows) -> "ExactOutput":
        output = ExactOutput(self.system.on_rows(rows))
        output.units = self.units
        return output

    def inherit(self, earlier: "ExactOutput") -> None:
        self.system.inherit(earlier.system)

    def forecasts_of_last_row(self, origins: Tensor) -> Residuals:
        return forecast_residuals(self.factor(), torch.full_like(origins, self.n - 1), origins)

    def _likelihood(self, seed: int) -> DenseLikelihood:
        coordinates = self.system.parameters.coordinates
        return DenseLikelihood([self.system.problem], coordinates, Options(seed), factor=self.factor)

    def _own(self, residuals: Residuals) -> Residuals:
        return Residuals(residuals.error[self._rows], residuals.sd[self._rows])

    def _in_system(self, rows: Tensor) -> Tensor:
        return rows if isinstance(self._rows, slice) else self._rows[rows]

    def _predict(
        self, points: Points, anchors: Tensor | None, weights: bool
    ) -> tuple[Prediction, Tensor | None]:
        factor, problem, inputs = self.factor(), self.system.problem, points.inputs
        if self._column is not None:
            inputs = (*inputs, torch.full_like(points.noise[:, None], self._column, dtype=torch.long))
        prior, basis = problem.new_prior(inputs), problem.trend.at(inputs)[problem.output]
        mean, latent, w = factor.predict(prior.cross, prior.variance, basis, weights=weights)
        covariances = None
        if anchors is not None:
            every_row = len(anchors) == problem.n
            covariances = Covariances(
                prior.cross if every_row else prior.cross[:, self._in_system(anchors)], prior.variance
            )
        return Prediction(prior.mean + mean, latent, prior.noise + points.noise, covariances), w


class RobustOutput(Subset, Correctable):
    """An output of relevance pursuit, which fitted an `outlier_noise` (n,) to each row alone.

    A new point has no such noise, so it is no part of a left-out variance, and K is not vS + N.
    """

    whole: ExactOutput

    def __init__(self, whole: ExactOutput, outlier_noise: Tensor, noise_was_known: bool) -> None:
        super().__init__(whole, torch.arange(whole.n, device=whole.device))
        self._outlier_noise, self.is_robust = outlier_noise, True
        has_noise = noise_was_known and whole.known_noise is not None
        self.known_noise = whole.known_noise - outlier_noise if has_noise else None  # type: ignore[operator]

    def left_out(self) -> Residuals:
        return _less(self.whole.left_out(), self._outlier_noise)

    def left_out_twice(self, anchors: Tensor) -> Residuals:
        return _less(self.whole.left_out_twice(anchors), self._outlier_noise[anchors])

    def noise(self) -> Tensor:
        return self.whole.noise() - self._outlier_noise

    def corrected(self, seed: int, workers: Workers, thorough: bool = True) -> Correction:
        correction = self.whole.corrected(seed, workers)
        error, sd = correction.residuals
        return correction._replace(
            residuals=Residuals(error, sd * self.left_out().sd / self.whole.left_out().sd)
        )


def _less(residuals: Residuals, variance: Tensor) -> Residuals:
    whole = residuals.sd.square()
    return Residuals(residuals.error, (whole - variance).maximum(1e-12 * whole).sqrt())
