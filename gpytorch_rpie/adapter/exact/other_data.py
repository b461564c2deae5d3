"""The same frozen model and trend, on other rows."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from ...files.records import Record
from ...kriging.groups import Groups
from ...validation.schemes import LeaveOut
from ..layout import take_rows
from .frozen import stack_rows
from .problem import Problem


@dataclass(frozen=True)
class Rows(Record, kind="rows"):
    """n observed rows of one output, in the model's units.

    Attributes:
        inputs: The model's inputs, each (..., n, d).
        targets: (n,), before any warp.
        noise: The known noise variances (n,), or zeros.
        positions: The number (n,) of each row. Training rows come first, then new ones as they arrived.
    """

    inputs: list[Tensor]
    targets: Tensor
    noise: Tensor
    positions: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "Rows":
        """The rows of a `problem` that has all of its model's."""
        frozen, targets = problem.frozen, problem.frozen.targets[problem.output]
        noise = (
            torch.zeros_like(targets) if frozen.known_noise is None else frozen.known_noise[problem.output]
        )
        return cls(list(frozen.inputs), targets, noise, frozen.points)

    def __len__(self) -> int:
        return len(self.targets)

    def take(self, rows: Tensor | slice) -> "Rows":
        """Some of the rows."""
        inputs = list(take_rows(tuple(self.inputs), rows))
        return Rows(inputs, self.targets[rows], self.noise[rows], self.positions[rows])

    def followed_by(self, later: "Rows") -> "Rows":
        """These rows, then the `later` ones."""
        return Rows(
            list(map(stack_rows, self.inputs, later.inputs)),
            torch.cat([self.targets, later.targets]),
            torch.cat([self.noise, later.noise]),
            torch.cat([self.positions, later.positions]),
        )


def on_data(problem: Problem, rows: Rows, F: Tensor, labels: Tensor) -> Problem:
    """`problem` with its hyper-parameters, on n other `rows`. Unlike `Problem.on`, it can predict.

    `F` (n, p) is the trend's basis at the rows, and `labels` (n,) name their groups.
    """
    other, targets = copy.copy(problem), rows.targets
    other.frozen = problem.frozen.on_rows(tuple(rows.inputs), targets, rows.noise, rows.positions)
    other.n, other.F, other.groups = len(rows), F, Groups(labels)
    other.targets = targets if problem.warp is None else problem.warp(targets)
    other.features = other.frozen.train_features(problem.output)
    other.scheme = LeaveOut(other.groups, other.features, other.targets)
    return other
