"""One output of a frozen model as a kriging problem, on its own rows or on others."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.series import read_training_groups
from ...errors import FactorisationError
from ...files.format import Record
from ...kriging.factor import JITTERS, Factor
from ...kriging.left_out import Groups
from ...kriging.variant import Cleaning, Variant, Warp
from ...validation.schemes import LeaveOut
from ..copying.parameters import Values
from ..copying.replicas import Replica
from ..layout import Inputs, take_rows
from .frozen import FrozenModel, NewPrior, TrainPrior, stack_rows
from .trend import Trend, TrendSpec

_FEWEST_POINTS = 10


def read_groups(groups: object, frozen: FrozenModel, whole_points: bool = False) -> Groups:
    """The groups of the rows: by the user's labels, else by point.

    With `whole_points`, the rows that different tasks have at one input are one point.
    """
    if groups is not None:
        return Groups(read_training_groups(groups, len(frozen.observed)).to(frozen.device)[frozen.points])
    tasks, x = frozen.layout.tasks, frozen.train_features(0)
    if whole_points and tasks is not None and x.shape[1] > 1:
        others = torch.cat([x[:, : tasks.column], x[:, tasks.column + 1 :]], 1)
        distinct, place = torch.unique(others, dim=0, return_inverse=True)
        if len(distinct) >= _FEWEST_POINTS and len(torch.unique(x, dim=0)) > len(distinct):
            return Groups(place)
    return Groups(frozen.points)


class Problem:
    """Output number `output` of `frozen`, at K = v·S(λ) + N. Nothing of size n×n is kept.

    `jitter` is the share of its diagonal that is added to S. `fitted` raises it if K₀ is singular. `pooling`
    is that of the problem's `Variant`.
    """

    pooling = 0.0

    def __init__(
        self, frozen: FrozenModel, trend: Trend, groups: Groups, output: int, jitter: float = 0.0
    ) -> None:
        self.frozen, self.trend, self.groups, self.output, self.jitter = frozen, trend, groups, output, jitter
        self.F, self.targets = trend.F[output], frozen.targets[output]
        self.features = frozen.train_features(output)
        self.n, self.device, self.variance = frozen.n, frozen.device, 1.0
        self.has_lengthscale = any(param.role == "lengthscale" for param in frozen.params.values())
        self.scheme = LeaveOut(groups, self.features, self.targets)
        self.values: Values = {}
        self.warp: Warp | None = None
        self.rows: Tensor | None = None

    @property
    def row_index(self) -> Tensor | slice:
        """Which of the model's rows the problem has."""
        return slice(None) if self.rows is None else self.rows

    def under(self, variant: Variant, jitter: float) -> "Problem":
        """The problem that takes its hyper-parameters and its warp from `variant`."""
        other = copy.copy(self)
        other.jitter, other.variance, other.warp = max(jitter, variant.jitter), variant.variance, variant.warp
        other.values = self.frozen.rescaled(variant.stretch, {**self.values, **variant.values})
        other.pooling = variant.pooling
        targets = self.frozen.targets[self.output, self.row_index]
        other.targets = targets if variant.warp is None else variant.warp(targets)
        return other

    def on(self, rows: Tensor) -> "Problem":
        """The problem on some of its `rows`, which are whole groups. It is not for prediction."""
        other = copy.copy(self)
        other.rows = rows if self.rows is None else self.rows[rows]
        other.n, other.scheme = len(rows), self.scheme.on(rows)
        other.groups = other.scheme.groups
        other.F, other.targets, other.features = self.F[rows], self.targets[rows], self.features[rows]
        return other

    def observed(self) -> "Rows":
        """The rows of a problem that has all the rows of its model."""
        frozen, targets = self.frozen, self.frozen.targets[self.output]
        noise = torch.zeros_like(targets) if frozen.known_noise is None else frozen.known_noise[self.output]
        return Rows(list(frozen.inputs), targets, noise, frozen.points)

    def cleaned(self, cleaning: Cleaning) -> "Problem":
        """The problem without the dropped rows, in the private model's units and at its hyper-parameters."""
        kept = cleaning.kept(self.n)
        rows, (shift, scale) = self.observed().take(kept), cleaning.affine(self.features[kept])
        rows = replace(rows, targets=shift + scale * rows.targets, noise=scale**2 * rows.noise)
        return on_data(self, rows, self.F[kept], self.scheme.on(kept)).under(cleaning.model, self.jitter)

    def prior(self, values: Values, prepare: Callable[[Replica], None] | None = None) -> TrainPrior:
        """This output's prior at `values`, with no batch dimension, jitter or v; differentiable."""
        return self.frozen.train_prior(values, self.rows, prepare).of(self.output)

    def system(
        self, lengthscale_factor: float = 1.0, values: Values | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A fresh vS (n, n), the noise (n,), and the targets less the prior mean (n,)."""
        values = self.frozen.rescaled(lengthscale_factor, {**self.values, **(values or {})})
        mean, S, noise = self.prior(values)
        if self.frozen.outputs > 1:
            S = S.clone()  # outputs that share a kernel share this memory
        S.diagonal().mul_(1 + self.jitter)
        return (S if self.variance == 1 else S.mul_(self.variance)), noise, self.targets - mean

    def new_prior(self, inputs: Inputs) -> NewPrior:
        """This output's prior at new inputs. Jitter counts as variance there too."""
        mean, cross, own, noise = (part[self.output] for part in self.frozen.new_prior(inputs, self.values))
        cross = cross if self.variance == 1 else self.variance * cross
        return NewPrior(mean, cross, self.variance * (1 + self.jitter) * own, noise)

    def factor(self, values: Values | None = None) -> Factor:
        """The factorised system, or that at other `values`."""
        K, noise, y = self.system(values=values)
        K.diagonal().add_(noise)
        return Factor(K, y, self.F)

    def fitted(self, values: Values | None = None, least_jitter: float = 0.0) -> Factor:
        """The model as it was trained, or at `values`, with the least jitter that makes it reliable."""
        for jitter in (least_jitter, *(each for each in JITTERS[:-1] if each > least_jitter)):
            self.jitter = jitter
            try:
                return self.factor(values=values)
            except FactorisationError:
                continue
        self.jitter = JITTERS[-1]
        return self.factor(values=values)


def read_problems(
    frozen: FrozenModel, trend: TrendSpec, groups: object, whole_points: bool = False
) -> list[Problem]:
    """A problem for each output, from the user's `trend` and `groups` arguments."""
    basis, partition = Trend(frozen, trend), read_groups(groups, frozen, whole_points)
    basis.check_identified_without(partition)
    return [Problem(frozen, basis, partition, output) for output in range(frozen.outputs)]


def rebuild_problems(
    frozen: FrozenModel, trend: TrendSpec, labels: Tensor | None, jitters: list[float]
) -> list[Problem]:
    """A problem for each output, from arguments that are known to be good."""
    basis, partition = Trend(frozen, trend), Groups(frozen.points if labels is None else labels)
    return [Problem(frozen, basis, partition, output, jitter) for output, jitter in enumerate(jitters)]


@dataclass(frozen=True)
class Rows(Record, kind="rows"):
    """n observed rows of one output, in the model's units.

    Attributes:
        inputs: The model's inputs, each (..., n, d).
        targets: (n,), before any warp.
        noise: The known noise variances (n,), or zeros.
        positions: The number (n,) of each row. Training rows come first, then new rows as they arrived.
    """

    inputs: list[Tensor]
    targets: Tensor
    noise: Tensor
    positions: Tensor

    def __len__(self) -> int:
        return len(self.targets)

    def take(self, rows: Tensor | slice) -> "Rows":
        """Some of the rows."""
        inputs = list(take_rows(tuple(self.inputs), rows))
        return Rows(inputs, self.targets[rows], self.noise[rows], self.positions[rows])

    def followed_by(self, later: "Rows") -> "Rows":
        """These rows, then the `later` rows."""
        return Rows(
            list(map(stack_rows, self.inputs, later.inputs)),
            torch.cat([self.targets, later.targets]),
            torch.cat([self.noise, later.noise]),
            torch.cat([self.positions, later.positions]),
        )


def on_data(problem: Problem, rows: Rows, F: Tensor, scheme: LeaveOut | None = None) -> Problem:
    """`problem` with its hyper-parameters, on n other `rows`. Unlike `Problem.on`, it can predict.

    `F` (n, p) is the trend's basis at the rows. Without a `scheme`, each row is left out by itself.
    """
    other, targets = copy.copy(problem), rows.targets
    other.frozen = problem.frozen.on_rows(tuple(rows.inputs), targets, rows.noise, rows.positions)
    other.n, other.F = len(rows), F
    other.targets = targets if problem.warp is None else problem.warp(targets)
    other.features = other.frozen.train_features(problem.output)
    other.scheme = scheme or LeaveOut(Groups(rows.positions), other.features, other.targets)
    other.groups = other.scheme.groups
    return other
