"""A private float64 copy of a model, and the tensors that define it."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..runtime.tensors import to_double
from .requirements import refuse

_CACHES = ("prediction_strategy", "_memoize_cache")
_TRAINING_DATA = ("train_inputs", "_train_targets", "_original_train_inputs")


def copy_model(model: Any, device: torch.device) -> Any:
    """A deep copy in float64 on `device`, in training mode, that shares no tensor and no graph."""
    # Filling the memo converts what Module.double() misses, and copies what deepcopy refuses.
    memo: dict[int, Any] = {}
    for tensor in _tensors(model, set()):
        clone = to_double(tensor.detach(), device).clone()
        if isinstance(tensor, torch.nn.Parameter):
            clone = torch.nn.Parameter(clone, requires_grad=tensor.requires_grad)
        memo[id(tensor)] = clone
    for module in model.modules():
        for name, cache in vars(module).items():
            if name in _CACHES and cache is not None:
                memo[id(cache)] = {} if isinstance(cache, dict) else None
    try:
        duplicate = copy.deepcopy(model, memo)
    except (TypeError, RuntimeError) as error:
        refuse(model, f"it cannot be copied ({error}). Keep files, locks and graphs outside the model.")
    duplicate.train()  # BoTorch puts the untransformed training inputs back
    if getattr(model, "_has_transformed_inputs", False):
        # A fantasy model has gained batch dimensions that those inputs lack.
        duplicate.train_inputs = (
            duplicate.train_inputs[0].expand(*model.train_inputs[0].shape[:-2], -1, -1),
        )
    return duplicate


def _tensors(thing: Any, seen: set[int]) -> Iterator[Tensor]:
    if id(thing) in seen:
        return
    seen.add(id(thing))
    children: Any = ()
    if isinstance(thing, Tensor):
        yield thing
    elif isinstance(thing, (torch.nn.Module, torch.distributions.Distribution)):
        children = [value for name, value in vars(thing).items() if name not in _CACHES]
    elif isinstance(thing, (dict, list, tuple)):
        children = thing.values() if isinstance(thing, dict) else thing
    for child in children:
        if child is not None and not isinstance(child, (bool, int, float, str)):
            yield from _tensors(child, seen)


def tensor_homes(model: Any) -> dict[str, tuple[dict[str, Any], str]]:
    """For each parameter, buffer and plain tensor attribute: its dotted name, its dict and its key there.

    Unlike `state_dict`, this includes fixed noise and unregistered constants. It leaves out training data.
    """
    homes = {}
    for prefix, module in model.named_modules(remove_duplicate=False):
        for store in (module._parameters, module._buffers, vars(module)):
            for key, value in store.items():
                if isinstance(value, Tensor) and key not in _TRAINING_DATA:
                    homes[f"{prefix}.{key}".lstrip(".")] = (store, key)
    return homes
