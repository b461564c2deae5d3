"""The same frozen model and trend, on other rows."""

import copy

import torch
from torch import Tensor

from ...kriging.groups import Groups
from ...validation.schemes import LeaveOut
from ..layout import Inputs
from .problem import Problem


def on_data(
    problem: Problem, inputs: Inputs, targets: Tensor, known_noise: Tensor | None, F: Tensor, labels: Tensor
) -> Problem:
    """`problem` with its hyper-parameters, on n other rows. Unlike `Problem.on`, it can predict.

    `targets` and `known_noise` are (n,), in the model's units. `F` (n, p) is the trend's basis at the
    `inputs`, and `labels` (n,) name the groups. The other outputs of a batch get the same values, unused.
    """
    frozen, other = copy.copy(problem.frozen), copy.copy(problem)
    frozen.inputs, frozen.n, frozen.targets = inputs, len(targets), targets.expand(frozen.outputs, -1)
    frozen.known_noise = None if known_noise is None else known_noise.expand(frozen.outputs, -1)
    frozen.observed = torch.ones_like(targets, dtype=torch.bool)
    frozen.points = torch.arange(len(targets), device=targets.device)
    other.frozen, other.n, other.F, other.groups = frozen, len(targets), F, Groups(labels)
    other.targets = targets if problem.warp is None else problem.warp(targets)
    other.features = frozen.train_features(problem.output)
    other.scheme = LeaveOut(other.groups, other.features, other.targets)
    return other
