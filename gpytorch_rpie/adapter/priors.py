"""The priors that a model has registered."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .frozen import FrozenModel
from .parameters import Slot, Values


def prior_arguments(frozen: FrozenModel, values: Values) -> Iterator[tuple[Any, Tensor]]:
    """Each prior, with what it is a density of. Unlike in `named_priors`, one counts wherever it is used."""
    if not frozen.priors:
        return
    twin = frozen.twin(values)
    for module, prior, closure in frozen.priors:
        yield prior, twin.relinked(closure)(twin[module])


def log_prior(frozen: FrozenModel, values: Values) -> Tensor:
    """The sum of the model's log prior densities; differentiable in `values`."""
    total = frozen.targets.new_zeros(())
    for prior, argument in prior_arguments(frozen, values):
        total = total + prior.log_prob(argument).sum()
    return total


def priors_on(frozen: FrozenModel, slot: Slot) -> list[tuple[Any, bool]]:
    """The priors that depend on `slot`, each with whether it is a density of the value itself."""
    found = []
    with torch.enable_grad():
        value = slot.value.clone().requires_grad_()
        for prior, argument in prior_arguments(frozen, {slot.name: value}):
            if argument.requires_grad:
                same = argument.numel() == value.numel() and argument.flatten().equal(value.flatten())
                found.append((prior, same))
    return found


def feasible_range(frozen: FrozenModel, slot: Slot) -> tuple[Tensor, Tensor]:
    """The bounds that both the constraint and the supports of the priors allow."""
    lower, upper = slot.bounds()
    for prior, direct in priors_on(frozen, slot):
        if direct:
            try:
                support = prior.support
            except NotImplementedError:
                continue
            lower = lower.clamp_min(getattr(support, "lower_bound", lower))
            upper = upper.clamp_max(getattr(support, "upper_bound", upper))
    return lower, upper
