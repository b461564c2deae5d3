"""A model's data and parameters as plain tensors, and putting them back into its architecture."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ...errors import FileFormatError, UnsupportedModelError, raise_if_out_of_memory
from ...files.format import State
from ...runtime.tensors import private_random_state
from ..botorch.held_data import fix_outlier_noise
from ..copying.private_copy import copy_model, declare_batches, holds_draws_of, tensor_homes
from ..copying.wrappers import paired
from ..layout import fills_of, take_rows
from ..requirements import check_architecture
from .freezing import freeze_copy
from .frozen import FrozenModel
from .grids import make_entrywise
from .multitask import StackedModel

Built = TypeVar("Built")


def _class_name(model: Any) -> str:
    return type(paired(model).model).__name__


def module_state(module: Any, fingerprint: list[Tensor]) -> State:
    """The tensors of a private copy without its training data, and the `fingerprint` that will check them."""
    return {
        "class": _class_name(module),
        "fingerprint": fingerprint,
        "parameters": {name: list(parameter.shape) for name, parameter in module.named_parameters()},
        "tensors": {name: store[key] for name, (store, key) in tensor_homes(module).items()},
        "jitters": {
            name: part._jitter_val for name, part in module.named_modules() if hasattr(part, "_jitter_val")
        },
    }


def snapshot(frozen: FrozenModel) -> State:
    """Everything that `restore` needs besides the code of the model."""
    module = frozen.module
    return module_state(module, fingerprint(frozen)) | {
        "recipe": getattr(module, "rpie_recipe", None),
        "columns": getattr(module, "rpie_columns", None),
        "categories": getattr(module, "rpie_categories", None),
        "times": getattr(module, "rpie_times", None),
        "fills": fills_of(module),
        "trainable": [param.raw_name for param in frozen.params.values() if param.trainable],
        "inputs": list(frozen.point_inputs if isinstance(frozen, StackedModel) else frozen.inputs),
        "targets": module.train_targets,
    }


def _restore_module(saved: State, model: Any, device: torch.device) -> Any:
    """A copy of `model` on `device` that holds the tensors of `module_state`. `model` is not changed."""
    module = copy_model(model, device)
    tensors = {name: tensor.to(device, copy=True) for name, tensor in saved["tensors"].items()}
    vars(module).pop("rpie_observed", None)
    fix_outlier_noise(module)
    if getattr(module, "_is_fully_bayesian", False) and "mean_module.raw_constant" in tensors:
        # Its modules exist only once it has draws, and have their shape.
        count = len(tensors["mean_module.raw_constant"])
        if module.mean_module is None or len(module.mean_module.raw_constant) != count:
            with private_random_state(device):
                module.load_state_dict(tensors, strict=False)
            module = copy_model(module, device)
    shapes = {name: list(parameter.shape) for name, parameter in module.named_parameters()}
    pairs = {name: (shapes.get(name), saved["parameters"].get(name)) for name in shapes | saved["parameters"]}
    odd = sorted(
        name
        for name, (ours, theirs) in pairs.items()
        if ours != theirs and not (saved.get("draws") and holds_draws_of(ours, theirs))
    )
    if odd:
        _mismatch(saved, model, f"these parameters are missing, extra or of another shape: {', '.join(odd)}")
    homes, owners = tensor_homes(module), dict(module.named_modules(remove_duplicate=False))
    for name, tensor in tensors.items():
        owner, _, key = name.rpartition(".")
        if name in homes and isinstance(old := homes[name][0][key], torch.nn.Parameter):
            old.data = tensor
        elif name in homes:
            homes[name][0][key] = tensor
        elif owner in owners and getattr(owners[owner], key, None) is None:
            setattr(owners[owner], key, tensor)  # it appears only in training
    for name, jitter in saved.get("jitters", {}).items():
        owners[name]._jitter_val = jitter
    declare_batches(module)
    return module


def restore_checked(
    saved: State,
    model: Any,
    device: torch.device,
    build: Callable[[Any], Built],
    fingerprint_of: Callable[[Built], list[Tensor]],
    tolerance: float = 1e-6,
) -> Built:
    """What `build` makes of a copy of `model` with the `saved` tensors, if that has the saved fingerprint."""
    module = _restore_module(saved, model, device)
    try:
        built = build(module)
        ours = fingerprint_of(built)
    except (RuntimeError, TypeError, IndexError, ValueError, UnsupportedModelError) as error:
        raise_if_out_of_memory(error)
        _mismatch(saved, model, f"it cannot take the saved data ({type(error).__name__}: {error})")
    for part, theirs in zip(ours, saved["fingerprint"], strict=True):
        theirs = theirs.to(part.device)
        if part.shape != theirs.shape or not ((part - theirs).abs() <= tolerance * theirs.abs().max()).all():
            _mismatch(saved, model, "with the saved parameters its mean, kernel, noise or transform differs")
    return built


def restore(saved: State, model: Any, device: torch.device) -> FrozenModel:
    """A copy of the exact GP `model` on `device`, with the saved data and parameters."""

    def build(module: Any) -> FrozenModel:
        make_entrywise(module)
        check_architecture(module)
        for name, parameter in module.named_parameters():
            parameter.requires_grad_(name in saved["trainable"])
        module.rpie_columns, module.rpie_categories = saved["columns"], saved.get("categories")
        module.rpie_times, module.rpie_fills = saved.get("times"), saved.get("fills")
        module.train_inputs = tuple(x.to(device, copy=True) for x in saved["inputs"])
        module.train_targets = saved["targets"].to(device, copy=True)
        return freeze_copy(module)

    if not isinstance(model, ExactGP):
        _mismatch(saved, model, "it is no ExactGP")
    return restore_checked(saved, model, device, build, fingerprint)


def fingerprint(frozen: FrozenModel) -> list[Tensor]:
    """The prior at a few points. It tells apart architectures whose parameters have the same names."""
    rows = torch.arange(0, frozen.n, max(1, frozen.n // 4), device=frozen.device)[:4]
    few = frozen.train_prior({}, rows)
    new = frozen.new_prior(take_rows(frozen.inputs, rows), frozen.rescaled(2.0))
    by_output = frozen.targets[:, rows].expand(len(frozen.units), -1)
    targets = [units.to_user(y) for units, y in zip(frozen.units, by_output, strict=True)]
    return [few.mean, few.noise, new.cross.sum(-1), torch.stack(targets)]


def _mismatch(saved: State, model: Any, reason: str) -> NoReturn:
    raise FileFormatError(
        f"The file holds a {saved['class']}, and the given {_class_name(model)} has another architecture: "
        f"{reason}. Build the model as it was built for training."
    )
