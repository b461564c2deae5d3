"""The priors that a model has registered."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .frozen import FrozenModel
from .parameters import Slot, Values


def registered_priors(frozen: FrozenModel) -> Iterator[tuple[Any, Any, Any]]:
    """Each (module, prior, closure). Unlike `named_priors`, a prior object counts wherever it is used."""
    for module in frozen.module.modules():
        for prior, closure, _ in getattr(module, "_priors", {}).values():
            yield module, prior, closure


def log_prior(frozen: FrozenModel, values: Values) -> Tensor:
    """The sum of the model's log prior densities; differentiable in `values`."""
    total = frozen.targets.new_zeros(())
    with frozen.evaluating(values):
        for module, prior, closure in registered_priors(frozen):
            total = total + prior.log_prob(closure(module)).sum()
    return total


def priors_on(frozen: FrozenModel, slot: Slot) -> list[tuple[Any, bool]]:
    """The priors that depend on `slot`, each with whether it is a density of the value itself."""
    found = []
    with torch.enable_grad():
        value = slot.value.clone().requires_grad_()
        with frozen.evaluating({slot.name: value}):
            for module, prior, closure in registered_priors(frozen):
                argument = closure(module)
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
