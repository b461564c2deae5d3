"""The entry that the callback adds to a checkpoint, and getting a predictor from it."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.models import ExactGP

from ..adapter.copying import copy_model, tensor_homes
from ..adapter.frozen import FrozenModel
from ..adapter.problem import read_groups
from ..adapter.requirements import check_architecture, result_like
from ..adapter.snapshot import restore, snapshot
from ..calibration.api import METHODS, calibrate
from ..errors import FileFormatError
from ..loading import architecture_of, from_contents
from ..prediction.calibrated import CalibratedGP
from ..prediction.storage import FORMAT, current, header, on_host
from ..runtime.tensors import algebra_device, as_tensor, own_autograd


def find_model(module: torch.nn.Module, attribute: str | None) -> ExactGP:
    """The `ExactGP` at the dotted `attribute` of `module`, or its only one."""
    found = {name: child for name, child in module.named_modules() if isinstance(child, ExactGP)}
    if attribute is not None and attribute in found:
        return found[attribute]
    if attribute is None and len(found) == 1:
        return next(iter(found.values()))
    wanted = "one ExactGP" if attribute is None else f"an ExactGP at {attribute!r}"
    raise ValueError(
        f"Expected {wanted} in the {type(module).__name__}, found {list(found) or 'none'}. "
        "Make the model a submodule, and name it with attribute= where there are several."
    )


def checkpoint_entry(
    module: torch.nn.Module, attribute: str | None, settings: dict[str, Any], calibrated: CalibratedGP | None
) -> dict[str, Any]:
    """All that is needed to calibrate the current weights, and their calibration if there is one."""
    model = find_model(module, attribute)
    check_architecture(model)
    with own_autograd():
        frozen = FrozenModel(copy_model(model, torch.device("cpu")))
        method, groups, holdout = settings["method"], settings["groups"], settings["holdout"]
        options = {name: as_tensor(value, name).item() for name, value in dataclasses.asdict(method).items()}
        plain = {
            **settings,
            "method": [method.name, options],
            "trend": None if callable(settings["trend"]) else settings["trend"],
            "groups": None if groups is None else read_groups(groups, frozen).labels,
            "holdout": holdout
            and [_tensors(part, len(frozen.inputs) if i == 0 else 1) for i, part in enumerate(holdout)],
        }
        if calibrated is None:
            contents = on_host({**header("pending", result_like(model).dtype), "model": snapshot(frozen)})
        else:
            contents = calibrated._contents()
        path = next(name for name, child in module.named_modules() if child is model)
        return {**contents, "settings": on_host(plain), "path": path}


def _tensors(given: Any, count: int) -> Any:
    return as_tensor(given, "holdout") if count == 1 else [as_tensor(part, "holdout") for part in given]


def _changed_weights(checkpoint: dict[str, Any], entry: dict[str, Any]) -> dict[str, torch.Tensor]:
    """The tensors that another callback, such as one that averages weights, replaced in the checkpoint."""
    saved = {
        name: checkpoint["state_dict"].get(f"{entry['path']}.{name}") for name in entry["model"]["tensors"]
    }
    pairs = ((name, new, entry["model"]["tensors"][name]) for name, new in saved.items() if new is not None)
    return {
        name: new for name, new, old in pairs if new.shape == old.shape and not new.cpu().to(old).equal(old)
    }


def load_calibrated(
    checkpoint: str | os.PathLike[str] | dict[str, Any],
    model: torch.nn.Module | None = None,
    *,
    attribute: str | None = None,
    trend: Callable[..., Any] | None = None,
) -> CalibratedGP:
    """The calibrated predictor for the weights in a checkpoint that was written with an `RPIECallback`.

    If those weights were not calibrated during the run, that is done now, with the callback's settings.

    Args:
        checkpoint: A path, which is opened with `weights_only=True`, or a checkpoint that is already loaded.
        model: The `ExactGP` or its LightningModule: any instance of the architecture, as for `load`.
        attribute: The callback's `attribute`, where the run had several callbacks.
        trend: The basis function, if one was used.
    """
    if not isinstance(checkpoint, dict):
        checkpoint = dict(torch.load(checkpoint, map_location="cpu", weights_only=True))
    entries = checkpoint.get(FORMAT, {})
    if not entries:
        raise FileFormatError(
            "The checkpoint was written without an RPIECallback, or with save_weights_only=True, which "
            "leaves callbacks out. Load its weights into your module, and call calibrate on the model."
        )
    name = next(iter(entries)) if attribute is None and len(entries) == 1 else attribute or ""
    if name not in entries:
        raise FileFormatError(
            f"attribute must be one of the checkpoint's {list(entries)}, got {attribute!r}."
        )
    entry = current(entries[name])
    if model is not None and not isinstance(model, ExactGP):
        model = find_model(model, name or None)
    changed = _changed_weights(checkpoint, entry)
    if entry["kind"] != "pending" and not changed:
        predictor: Any = from_contents(entry, model, trend)
        return predictor
    settings = dict(entry["settings"])
    if settings["trend"] is None and trend is None:
        raise FileFormatError("The callback had a trend function. Pass the same one as trend=.")
    with own_autograd():
        model = architecture_of(entry["model"], trend) if model is None else model
        device = result_like(model).device
        module = restore(entry["model"], model, algebra_device(device)).module.train()
        for tensor_name, (store, key) in tensor_homes(module).items():
            if tensor_name in changed:
                store[key].copy_(changed[tensor_name])
    for parameter_name, parameter in module.named_parameters():
        parameter.requires_grad_(parameter_name in entry["model"]["trainable"])
    method, options = settings["method"]
    settings |= {"method": METHODS[method](**options), "trend": settings["trend"] or trend}
    return calibrate(module, **settings).to(device, getattr(torch, entry["dtype"]))
