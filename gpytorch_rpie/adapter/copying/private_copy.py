"""A private float64 copy of a model, and the tensors that define it."""

import copy
import inspect
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.kernels import InducingPointKernel, Kernel
from gpytorch.models import ExactGP
from torch import Tensor

from ...errors import raise_if_out_of_memory
from ...runtime.tensors import to_double
from ..requirements import refuse
from .replicas import relink
from .wrappers import bare_modules, unwrap

_CACHES = (
    "prediction_strategy",
    "_memoize_cache",
    "_added_loss_terms",
    "_cached_kernel_mat",
    "_cached_kernel_inv_root",
)
_TRAINING_DATA = ("train_inputs", "_train_targets", "_original_train_inputs", "train_targets")
# The dimensions of each parameter of GPyTorch's kernels that are no batch.
_EVENT_DIMENSIONS = {
    "raw_lengthscale": 2,
    "raw_period_length": 2,
    "raw_variance": 2,
    "raw_alpha": 1,
    "raw_offset": 1,
    "raw_outputscale": 0,
    "raw_constant": 1,
}


def copy_model(model: Any, device: torch.device, data: bool = True) -> Any:
    """A deep copy in float64 on `device`, in training mode, that shares no tensor and no graph.

    Without `data`, it holds no training rows.
    """
    # Filling the memo converts what Module.double() misses, and copies what deepcopy refuses.
    memo: dict[int, Any] = {}
    for module in model.modules() if not data else ():
        memo |= {id(rows): None for name in _TRAINING_DATA if (rows := vars(module).get(name)) is not None}
    for tensor in _tensors(model, set(memo)):
        clone = to_double(tensor.detach(), device).clone()
        if isinstance(tensor, torch.nn.Parameter):
            clone = torch.nn.Parameter(clone, requires_grad=tensor.requires_grad)
        memo[id(tensor)] = clone
    modules = [module for _, module in bare_modules(model)]
    for module in modules:
        for name, cache in vars(module).items():
            if name in _CACHES and cache is not None:
                emptied = dict.fromkeys(cache if name == "_added_loss_terms" else ())
                memo[id(cache)] = type(cache)(emptied) if isinstance(cache, dict) else None
    try:
        duplicate = _copy_modules(model, modules, memo)
    except (TypeError, RuntimeError) as error:
        raise_if_out_of_memory(error)
        refuse(model, f"it cannot be copied ({error}). Keep files, locks and graphs outside the model.")
    for module in duplicate.modules() if not data else ():
        if hasattr(module, "_has_transformed_inputs"):
            # Without inputs to swap, BoTorch must not try to when the mode changes.
            vars(module).update(_has_transformed_inputs=False, _set_transformed_inputs=_nothing)
    declare_batches(duplicate)
    to_training(duplicate)  # BoTorch puts the untransformed training inputs back
    if data and getattr(model, "_has_transformed_inputs", False) and isinstance(model, ExactGP):
        # A fantasy model has gained batch dimensions that those inputs lack.
        batch = model.train_inputs[0].shape[:-2]
        duplicate.train_inputs = (duplicate.train_inputs[0].expand(*batch, -1, -1),)
    return duplicate


def _copy_modules(model: Any, modules: list[Any], memo: dict[int, Any]) -> Any:
    """A deep copy without torch's wrappers, in which no function still reads the original."""
    # An InducingPointKernel's own deep copy would share the user's likelihood.
    shells = {id(m): m for m in modules if isinstance(m, InducingPointKernel)}
    memo |= {key: object.__new__(type(module)) for key, module in shells.items()}
    for wrapper in reversed(list(model.modules())):
        if unwrap(wrapper) is not wrapper:
            memo[id(wrapper)] = copy.deepcopy(unwrap(wrapper), memo)
    duplicate = copy.deepcopy(model, memo)
    for key, module in shells.items():
        vars(memo[key]).update(copy.deepcopy(vars(module), memo))
    copies = {id(module): memo[id(module)] for module in modules if id(module) in memo}
    for module in (module for module in modules if id(module) in copies):
        attributes = vars(copies[id(module)])
        attributes.update(
            {name: relink(value, copies) for name, value in attributes.items() if name not in _TRAINING_DATA}
        )
        if "_jitter_val" in attributes:  # the default depends on the dtype, and is part of what was trained
            attributes["_jitter_val"] = module.jitter_val
        dtype = attributes.get("dtype")
        if isinstance(dtype, torch.dtype) and dtype.is_floating_point:
            attributes["dtype"] = torch.float64
    return duplicate


def _nothing() -> None:
    pass


def to_training(model: Any) -> None:
    """`model.train()`, but for a fully Bayesian model without throwing its draws away."""
    model.train(**({"reset": False} if "reset" in inspect.signature(model.train).parameters else {}))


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
                if isinstance(value, Tensor) and key not in (*_TRAINING_DATA, *_CACHES):
                    homes[f"{prefix}.{key}".lstrip(".")] = (store, key)
    return homes


def declare_batches(duplicate: Any) -> None:
    """Give each of GPyTorch's kernels in a private copy the batch shape that its parameters have.

    Loading a state changes the parameters alone. Loading draws declares a batch for every kernel, also for
    one that had no prior. Either way GPyTorch then works only on inputs that were expanded to that batch.
    """
    for kernel in duplicate.modules():
        if not (isinstance(kernel, Kernel) and type(kernel).__module__.startswith("gpytorch.")):
            continue
        parameters = {name: value for name, value in kernel._parameters.items() if value is not None}
        if parameters and parameters.keys() <= _EVENT_DIMENSIONS.keys():
            shapes = [
                value.shape[: value.ndim - _EVENT_DIMENSIONS[name]] for name, value in parameters.items()
            ]
            kernel._batch_shape = max(shapes, key=len)


def holds_draws_of(shape: list[int] | None, saved: list[int] | None) -> bool:
    """Whether a parameter of the `saved` shape can be draws of one of `shape`, or of one of its draws."""
    return shape is not None and saved is not None and saved[1:] in (shape, shape[1:])
