"""A model's data and parameters as plain tensors, and putting them back into its architecture."""

from typing import Any, NoReturn

import torch
from torch import Tensor

from ..errors import FileFormatError
from ..runtime.records import State
from .copying import copy_model, tensor_homes
from .frozen import FrozenModel
from .layout import take_rows
from .requirements import check_architecture


def snapshot(frozen: FrozenModel) -> State:
    """Everything that `restore` needs besides the code of the model."""
    module = frozen.module
    return {
        "class": type(module).__name__,
        "recipe": getattr(module, "rpie_recipe", None),
        "columns": getattr(module, "rpie_columns", None),
        "parameters": {name: list(parameter.shape) for name, parameter in module.named_parameters()},
        "trainable": [slot.raw_name for slot in frozen.slots.values() if slot.trainable],
        "tensors": {name: store[key] for name, (store, key) in tensor_homes(module).items()},
        "inputs": list(frozen.inputs),
        "targets": module.train_targets,
        "fingerprint": fingerprint(frozen),
    }


def restore(saved: State, model: Any, device: torch.device) -> FrozenModel:
    """A copy of `model` on `device` that holds the saved data and parameters. `model` is not changed."""
    check_architecture(model)
    shapes = {name: list(parameter.shape) for name, parameter in model.named_parameters()}
    if shapes != saved["parameters"]:
        odd = sorted(
            name
            for name in {*shapes, *saved["parameters"]}
            if shapes.get(name) != saved["parameters"].get(name)
        )
        _mismatch(saved, model, f"these parameters are missing, extra or of another shape: {', '.join(odd)}")
    module = copy_model(model, device)
    homes, owners = tensor_homes(module), dict(module.named_modules(remove_duplicate=False))
    for name, tensor in saved["tensors"].items():
        owner, _, key = name.rpartition(".")
        tensor = tensor.to(device, copy=True)
        if name in homes and isinstance(old := homes[name][0][key], torch.nn.Parameter):
            old.data = tensor
        elif name in homes:
            homes[name][0][key] = tensor
        elif owner in owners and getattr(owners[owner], key, None) is None:
            setattr(owners[owner], key, tensor)  # it appears only in training
    for name, parameter in module.named_parameters():
        parameter.requires_grad_(name in saved["trainable"])
    module.rpie_columns = saved["columns"]
    module.train_inputs = tuple(x.to(device, copy=True) for x in saved["inputs"])
    module.train_targets = saved["targets"].to(device, copy=True)
    try:
        frozen = FrozenModel(module)
        ours = fingerprint(frozen)
    except (RuntimeError, TypeError, IndexError, ValueError) as error:
        _mismatch(saved, model, f"it cannot take the saved data ({error})")
    if not all(_same(a, b.to(device)) for a, b in zip(ours, saved["fingerprint"], strict=True)):
        _mismatch(saved, model, "with the saved parameters its mean, kernel, noise or transform differs")
    return frozen


def fingerprint(frozen: FrozenModel) -> list[Tensor]:
    """The prior at a few points. It tells apart architectures whose parameters have the same names."""
    rows = torch.arange(0, frozen.n, max(1, frozen.n // 4), device=frozen.device)[:4]
    few = frozen.train_prior({}, rows)
    new = frozen.new_prior(take_rows(frozen.inputs, rows), frozen.stretch(2.0))
    targets = [units.to_user(y) for units, y in zip(frozen.units, frozen.targets[:, rows], strict=True)]
    return [few.mean, few.noise, new.cross.sum(-1), torch.stack(targets)]


def _same(ours: Tensor, theirs: Tensor) -> bool:
    return ours.shape == theirs.shape and bool(((ours - theirs).abs() <= 1e-6 * theirs.abs().max()).all())


def _mismatch(saved: State, model: Any, reason: str) -> NoReturn:
    raise FileFormatError(
        f"The file holds a {saved['class']}, and the given {type(model).__name__} has another architecture: "
        f"{reason}. Build the model as it was built for training."
    )
