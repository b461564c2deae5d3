"""Finding the model, its likelihood, its data and the weights that count, in a Lightning run."""

from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP, ExactGP
from torch import Tensor
from torch.nn import Module

from ..adapter.botorch.held_data import raw_train_inputs
from ..adapter.copying.wrappers import bare_modules
from ..adapter.requirements import known_noise
from ..data.loaders import each_row_once, start_reading


def find_model(module: Module, attribute: str | None) -> tuple[str, Any]:
    """The name and the model at the dotted `attribute` of `module`, or its only GP."""
    holders = {
        name: m
        for name, m in bare_modules(module)
        if name and any(isinstance(part, GP) for part in m.modules())
    }
    if attribute in holders:
        return attribute, holders[attribute]
    found: dict[str, Any] = {}
    for name, child in holders.items():
        inside = any(part is child for outer in found.values() for part in outer.modules())
        if not inside and _is_model(child):
            found[name] = child
    if attribute is None and len(found) == 1:
        return next(iter(found.items()))
    wanted = "one GP model" if attribute is None else f"a GP model at {attribute!r}"
    raise ValueError(
        f"Expected {wanted} in the {type(module).__name__}, found {list(found) or 'none'}. "
        "Make the model a submodule, and name it with attribute= where there are several."
    )


def _is_model(module: Module) -> bool:
    """Whether a module that holds a GP is what the user predicts with, and not just a container."""
    if isinstance(module, GP) or hasattr(module, "posterior"):
        return True
    # A variational layer is often wrapped with its feature network. An exact GP holds its own inputs.
    wraps = type(module).forward not in (Module.forward, gpytorch.Module.forward)
    holds_exact = any(isinstance(part, ExactGP) for part in module.modules())
    return wraps and not isinstance(module, MarginalLogLikelihood) and not holds_exact


def find_likelihood(module: Module, model: Any, given: Module | None) -> Module | None:
    """The likelihood for a model that holds none: as `given`, or the only likelihood in `module`."""
    if hasattr(model, "likelihood"):
        return None
    found = [part for part in module.modules() if isinstance(part, Likelihood)]
    return given if given is not None or len(found) != 1 else found[0]


def weights_of(model: Module) -> list[Tensor]:
    """Every tensor whose change calls for a new calibration."""
    tensors: list[Tensor | None] = [*model.parameters(), *model.buffers()]
    for part in model.modules():
        if isinstance(part, ExactGP):
            tensors += [*raw_train_inputs(part), part.train_targets, known_noise(part)]
    return [tensor for tensor in tensors if tensor is not None]


def saved_module(trainer: Any, pl_module: Module, asking: object, validating: bool) -> Module:
    """The module whose weights a checkpoint would hold now: with Lightning's `WeightAveraging`, the average.

    That callback swaps the average in for validation, and back in its own hook at the end.
    """
    callbacks = trainer.callbacks if trainer.state.fn == "fit" else []
    for index, other in enumerate(callbacks):
        average = getattr(other, "_average_model", None) if hasattr(other, "_swap_models") else None
        if average is not None:
            still_swapped = validating and index > callbacks.index(asking)
            return pl_module if still_swapped else average.module
    return pl_module


class Batches:
    """The `(x, y)` batches of one of the trainer's loaders, read without disturbing it."""

    def __init__(self, loader: Any, read_batch: Callable[[Any], tuple[Any, ...]] | None) -> None:
        is_list = isinstance(loader, (list, tuple)) and isinstance(loader[0], torch.utils.data.DataLoader)
        self._loader, self._read_batch = loader[0] if is_list else loader, read_batch

    def __iter__(self) -> Iterator[object]:
        loader = start_reading(each_row_once(self._loader))
        yield from map(self._read_batch, loader) if self._read_batch else loader
