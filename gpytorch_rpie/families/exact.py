"""Exact GPs with one output, or a batch of independent ones."""

import copy
import math

import torch
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from ..adapter.freezing import freeze
from ..adapter.frozen import FrozenModel
from ..adapter.layout import Inputs
from ..adapter.problem import Problem, read_problems, rebuild_problems
from ..adapter.snapshot import restore, snapshot
from ..adapter.trend import TrendSpec
from ..errors import FileFormatError
from ..estimation.correction import Correction
from ..estimation.warping import fit_warp, screen_warps
from ..kriging.factor import Factor
from ..kriging.groups import Groups, Residuals, invert
from ..kriging.left_out import left_out_predictions, left_out_twice
from ..kriging.spectrum import Spectrum
from ..kriging.variant import Variant
from ..runtime.records import State
from ..runtime.workers import Workers
from .base import Correctable, Covariances, Family, Points, Prediction, Refittable, Request, Resampleable
from .data_warnings import warn_about_scales, warn_about_twins
from .system import System

# A known noise below this share of the variance of the targets is only there for the algebra.
_NO_NOISE = 1e-5


class ExactOutput(Refittable, Correctable, Resampleable):
    """The output of a dense `system`."""

    def __init__(self, system: System) -> None:
        self.system, problem = system, system.problem
        frozen = problem.frozen
        super().__init__(problem.features, problem.targets, problem.groups, frozen.units[problem.output])
        self.has_lengthscale = problem.has_lengthscale
        self.known_noise = None if frozen.known_noise is None else frozen.known_noise[problem.output]

    @property
    def jitter(self) -> float:
        return self.system.jitter

    def features_of(self, inputs: Inputs) -> Tensor:
        problem = self.system.problem
        return problem.frozen.features(inputs, problem.output)

    def left_out(self) -> Residuals:
        return self.system.residuals

    def predict(self, points: Points, anchors: Tensor | None = None) -> Prediction:
        return self._predict(points, anchors, weights=False)[0]

    def covariances(self, anchors: Tensor) -> Covariances:
        S = self.covariance()[0]
        return Covariances(S[:, anchors], S.diagonal().clone())

    def left_out_twice(self, anchors: Tensor) -> Residuals:
        factor, groups = self.factor(), self.system.problem.groups
        blocks = [invert(covariance) for covariance in self.system.left_out_covariances]
        return left_out_twice(factor.precision_columns(anchors), blocks, factor.alpha, groups, anchors)

    def left_out_by(self, labels: list[Tensor], seed: int) -> list[float]:
        sample = self.system.sample(seed)
        factor, sizes = sample.factor(), []
        P = factor.precision()
        for own in labels:
            groups = Groups(own[sample.problem.row_index])
            sizes.append(groups.residuals(groups.blocks(P), factor.alpha).error.abs().mean())
        return (torch.stack(sizes) / sample.residuals.error.abs().mean()).nan_to_num(math.inf).tolist()

    def noise(self) -> Tensor:
        problem = self.system.problem
        return problem.frozen.train_noise(problem.values)[problem.output]

    def obstacle_to_warp(self) -> str | None:
        if self.known_noise is not None and self.known_noise.max() > _NO_NOISE * self.targets.var():
            return "the noise is given in the targets' own units"
        return "there is no hyper-parameter to refit" if self.system.parameters.surface is None else None

    def fit_warp(self, least_gain: float) -> Variant | None:
        problem, surface = self.system.problem, self.system.parameters.surface
        gain, start = screen_warps(problem, self.factor())
        return None if surface is None or gain < least_gain else fit_warp(problem, surface, start)

    def sample(self, seed: int) -> "ExactOutput":
        sample = self.system.sample(seed)
        return self if sample is self.system else ExactOutput(sample)

    def corrected(self, seed: int, workers: Workers, thorough: bool = True) -> Correction:
        return self.system.corrected(seed, workers, thorough)

    def left_out_models(self, points: Points) -> tuple[Prediction, Tensor, Tensor]:
        system = self.system
        whole, weights = self._predict(points, None, weights=True)
        assert weights is not None
        left_out = (system.problem.groups, system.left_out_covariances, system.residuals.error)
        return whole, *left_out_predictions(whole.mean, whole.latent + whole.noise, weights, *left_out)

    def variant(self, variant: Variant) -> "ExactOutput":
        other = copy.copy(self)
        other.system = self.system.variant(variant)
        other.targets = other.system.problem.targets
        return other

    def factor(self) -> Factor:
        return self.system.factor()

    def covariance(self, stretch: float = 1.0) -> tuple[Tensor, Tensor]:
        return self.system.problem.system(stretch)[:2]

    def spectrum(self, stretch: float) -> tuple[Spectrum, Tensor]:
        problem = self.system.problem
        S, noise, y = problem.system(stretch)
        return Spectrum(S, noise, y, problem.F, problem.groups), S

    def _predict(
        self, points: Points, anchors: Tensor | None, weights: bool
    ) -> tuple[Prediction, Tensor | None]:
        factor, problem = self.factor(), self.system.problem
        prior, basis = problem.new_prior(points.inputs), problem.trend.at(points.inputs)[problem.output]
        mean, latent, w = factor.predict(prior.cross, prior.variance, basis, weights=weights)
        covariances = None if anchors is None else Covariances(prior.cross[:, anchors], prior.variance)
        return Prediction(prior.mean + mean, latent, prior.noise + points.noise, covariances), w


class Exact(Family, kind="exact"):
    """One dense problem for each output of a frozen model."""

    def __init__(self, problems: list[Problem], settled: bool) -> None:
        self.frozen: FrozenModel = problems[0].frozen
        self.systems = [System(problem, settled) for problem in problems]
        self.trend = problems[0].trend.spec
        super().__init__(self.frozen.module, self.frozen.layout, [ExactOutput(s) for s in self.systems])

    @classmethod
    def accepts(cls, model: Module, request: Request) -> bool:
        return isinstance(model, ExactGP)

    @classmethod
    def read(cls, model: Module, request: Request) -> "Exact":
        frozen = freeze(model, request.purpose, lambda n, outputs: request.matrices(n) * outputs)
        return cls(read_problems(frozen, request.trend, request.groups), settled=False)

    def state(self) -> State:
        first = self.systems[0].problem
        return {
            "model": snapshot(self.frozen),
            "trend": None if callable(self.trend) else self.trend,
            "trend_rows": first.trend.F[:, :8],
            "groups": first.groups.labels,
            "jitter": [system.jitter for system in self.systems],
        }

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> "Exact":
        frozen = restore(state["model"], model, device)
        spec = state["trend"] or trend
        if spec is None:
            raise FileFormatError("This calibration used a trend function. Pass the same one as trend=.")
        problems = rebuild_problems(frozen, spec, state["groups"], state["jitter"])
        rows, saved = problems[0].trend.F[:, :8], state["trend_rows"]
        if rows.shape != saved.shape or not torch.allclose(rows @ rows.mT, saved @ saved.mT, atol=1e-6):
            raise FileFormatError("The trend differs from the saved one. Pass the same function as trend=.")
        return cls(problems, settled=True)

    def warn_about_data(self) -> None:
        warn_about_twins(self.outputs[0])
        warn_about_scales(self.systems[0].problem)
