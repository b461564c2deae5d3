"""Fully Bayesian and ensemble models: one output, as a mixture of a batch of exact GPs."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import Module

from ..adapter.copying.parameters import Values
from ..adapter.copying.replicas import Replica
from ..adapter.exact.freezing import require_draws
from ..adapter.exact.frozen import FrozenModel, NewPrior, TrainPrior
from ..adapter.exact.problem import Problem, read_problems
from ..adapter.exact.trend import Trend, TrendSpec
from ..adapter.layout import Inputs, Layout
from ..adapter.requirements import is_mixture, refuse
from ..estimation.correction import Correction
from ..files.format import State
from ..kriging.factor import posterior_covariance, products_within_sets, within_sets
from ..kriging.left_out import Groups, Residuals, times
from ..runtime.memory import chunk_size, require_matrices
from ..runtime.workers import Workers
from .base import Correctable, Covariances, Family, Joint, Points, Prediction, Request, Resampleable
from .data_warnings import warn_about_repeats
from .exact import Exact, ExactOutput
from .exact_state import restore_problems, state_of
from .system import System


class MixtureOutput(Correctable, Resampleable):
    """The mean and the variance of the mixture of `members`, which are equally weighted at a new point.

    Left out, a group has the weights 1 / p(y_G | y₋G, θ), which takes it out of the members' posterior too.
    """

    def __init__(self, members: list[ExactOutput], frozen: FrozenModel, trend: Trend) -> None:
        first = members[0]
        super().__init__(first.features, first.targets, first.groups, first.units)
        self._members, self._frozen, self._trend = members, frozen, trend
        self.known_noise = first.known_noise
        self.positions, self.task_column = first.positions, first.task_column
        self.chunk_size = chunk_size(self.n * len(members), least=32)

    @property
    def jitter(self) -> float:
        return max(member.jitter for member in self._members)

    @cached_property
    def _weights(self) -> Tensor:
        """(members, n)."""
        return torch.stack([_surprise(member.system, self.groups) for member in self._members]).softmax(0)

    def left_out(self) -> Residuals:
        return _mixed([member.left_out() for member in self._members], self._weights)

    def left_out_twice(self, anchors: Tensor) -> Residuals:
        mean, square = 0 * self.targets[anchors], 0 * self.targets[anchors]
        for member, weight in zip(self._members, self._weights[:, anchors], strict=True):
            error, sd = member.left_out_twice(anchors)
            mean, square = mean + weight * error, square + weight * (error.square() + sd.square())
        return Residuals(mean, (square - mean.square()).sqrt())

    def noise(self) -> Tensor:
        return (self._weights * self._frozen.train_noise({})).sum(0)

    def covariances(self, anchors: Tensor) -> Covariances:
        S = self._frozen.train_prior({}).signal.mean(0)
        return Covariances(S[:, anchors], S.diagonal())

    def predict(self, points: Points, anchors: Tensor | None = None) -> Prediction:
        prior, means, latent = self._each(points.inputs)
        covariances = (
            None if anchors is None else Covariances(prior.cross.mean(0)[:, anchors], prior.variance.mean(0))
        )
        latent = latent.mean(0) + means.var(0, correction=0)
        return Prediction(means.mean(0), latent, prior.noise.mean(0) + points.noise, covariances)

    def joint(self, points: Points, size: int) -> Joint:
        """The members' mean covariance, plus the covariance of their means."""
        cross, prior, noise = self._frozen.joint_prior(points.inputs, {})
        each = zip(self._members, cross, within_sets(prior, size), self._trend.at(points.inputs), strict=True)
        within = sum(posterior_covariance(member.factor(), *parts) for member, *parts in each)
        means = self._each(points.inputs)[1]
        between = products_within_sets((means - means.mean(0)).T, size)
        return Joint((within + between) / len(self._members), noise.mean(0))

    def _each(self, inputs: Inputs) -> tuple[NewPrior, Tensor, Tensor]:
        """The members' prior at new inputs, and their posterior means and latent variances (members, m)."""
        prior, bases = self._frozen.new_prior(inputs, {}), self._trend.at(inputs)
        each = zip(self._members, prior.cross, prior.variance, bases, strict=True)
        posteriors = [torch.stack(member.factor().predict(*parts)[:2]) for member, *parts in each]
        shift, latent = torch.stack(posteriors, 1)
        return prior, prior.mean + shift, latent

    def left_out_models(self, points: Points) -> tuple[Prediction, Tensor, Tensor]:
        each = [Residuals(*member.left_out_models(points)[1:]) for member in self._members]
        return self.predict(points), *_mixed(each, self._weights[:, None])

    def corrected(self, seed: int, workers: Workers, thorough: bool = True) -> Correction:
        """A few members cannot show all that a row did to them, so one member's own correction tops it up."""
        first = self._members[0]
        one, weighted = first.corrected(seed, workers), self.left_out()
        equal_weights = torch.full_like(self._weights, 1 / len(self._members))
        even = _mixed([member.left_out() for member in self._members], equal_weights)
        needed = one.residuals.z.abs().mean() / first.left_out().z.abs().mean()
        ratio = (needed * even.z.abs().mean() / weighted.z.abs().mean()).clamp_min(1)
        note = f"Each left-out point weights the {len(self._members)} members by the other points."
        return Correction(Residuals(weighted.error * ratio, weighted.sd), one.kind, note, one.caution)


def _surprise(member: System, groups: Groups) -> Tensor:
    """−log p(y_G | y₋G) at each row (n,), up to a constant."""
    errors, parts = member.residuals.error, []
    for rows, C in zip(groups.buckets, member.left_out_covariances, strict=True):
        distance = (errors[rows] * times(torch.linalg.inv(C), errors[rows])).sum(1)
        parts.append((distance + torch.linalg.slogdet(C)[1])[:, None].expand_as(rows) / 2)
    return groups.join(parts)


def _mixed(members: list[Residuals], weights: Tensor) -> Residuals:
    """The mean and the sd of a mixture, from its members' moments and their `weights`, which sum to 1."""
    means, sds = map(torch.stack, zip(*members, strict=True))
    mean = (weights * means).sum(0)
    return Residuals(mean, (weights * (sds.square() + (means - mean).square())).sum(0).sqrt())


class _Member(Problem):
    """While it has the `shared` prior of all members, it does not evaluate them all again for its own."""

    shared: TrainPrior | None = None

    def prior(self, values: Values, prepare: Callable[[Replica], None] | None = None) -> TrainPrior:
        return super().prior(values, prepare) if self.shared is None else self.shared.of(self.output)


def _factorised(problems: list[Problem], settled: bool) -> list[System]:
    """The members' systems, from one evaluation of the model."""
    shared, systems = problems[0].frozen.train_prior({}) if len(problems) > 1 else None, []
    for problem in problems:
        member = _Member(problem.frozen, problem.trend, problem.groups, problem.output, problem.jitter)
        systems.append(System(member, settled))
        member.shared = shared
        systems[-1].factor()
        member.shared = None
    return systems


class Mixture(Family, kind="mixture"):
    """Each member keeps its own mean, so "auto" stands for no trend."""

    def __init__(self, problems: list[Problem], settled: bool) -> None:
        frozen = problems[0].frozen
        if len(frozen.batch_shape) != 1:
            refuse(frozen.module, "it is a batch of mixtures. Calibrate each by itself.")
        self._problem, self._systems = problems[0], _factorised(problems, settled)
        self.trend, self.point_count = problems[0].trend.spec, len(frozen.observed)
        inputs = tuple(frozen.flatten(x, 2)[0] for x in frozen.inputs)
        layout = Layout(inputs, torch.Size(), 1, tasks=frozen.layout.tasks)
        members = [ExactOutput(system) for system in self._systems]
        super().__init__(frozen.module, layout, [MixtureOutput(members, frozen, problems[0].trend)])

    @classmethod
    def read(cls, model: Module, request: Request) -> Family:
        if not is_mixture(model):
            require_draws(model, request.allow_missing)
        frozen = Exact.freeze(model, request)
        matrices = 3 * frozen.outputs + request.matrices(frozen.n)
        require_matrices(matrices, frozen.n, frozen.device, request.purpose)
        trend = "none" if request.trend == "auto" else request.trend
        return cls(read_problems(frozen, trend, request.groups, request.whole_points), settled=False)

    def state(self) -> State:
        problem, jitters = self._problem, [system.jitter for system in self._systems]
        state = state_of(problem.frozen, problem.trend, problem.groups, jitters)
        return state | {"model": state["model"] | {"draws": True}}

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        return cls(restore_problems(state, model, trend, device), settled=True)

    def warn_about_data(self) -> None:
        warn_about_repeats(self.outputs[0])
