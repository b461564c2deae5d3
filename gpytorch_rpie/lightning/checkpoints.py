"""The entry that the callback adds to a checkpoint, and getting a predictor from it."""

import dataclasses
import os
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP

from ..adapter.copying import copy_model
from ..adapter.frozen import FrozenModel
from ..adapter.problem import read_groups
from ..adapter.snapshot import snapshot
from ..adapter.support import check_architecture, result_like
from ..calibration.api import METHODS, calibrate
from ..calibration.predictor import CalibratedGP
from ..errors import FileFormatError
from ..loading import from_contents, restore_model
from ..prediction.storage import FORMAT, VERSION, check_format, on_host
from ..runtime.tensors import as_tensor, map_tensors, own_autograd


def find_model(module: torch.nn.Module, attribute: str | None) -> ExactGP:
    """The `ExactGP` at the dotted `attribute` of `module`, or its only one."""
    found = {name: child for name, child in module.named_modules() if isinstance(child, ExactGP)}
    if attribute is not None and attribute in found:
        return attrgetter(attribute)(module)
    if attribute is None and len(found) == 1:
        return next(iter(found.values()))
    wanted = "one ExactGP" if attribute is None else f"an ExactGP at {attribute!r}"
    raise ValueError(
        f"Expected {wanted} in the {type(module).__name__}, found {list(found) or 'none'}. "
        "Make the model a submodule, and name it with attribute= where there are several."
    )


def checkpoint_entry(
    model: ExactGP, settings: dict[str, Any], calibrated: CalibratedGP | None
) -> dict[str, Any]:
    """The calibration of these very weights or, if there is none, all that is needed to make it."""
    if calibrated is not None:
        return calibrated._contents()
    check_architecture(model)
    with own_autograd():
        frozen = FrozenModel(copy_model(model, torch.device("cpu")))
        method, groups = settings["method"], settings["groups"]
        plain = {
            **settings,
            "method": [method.name, dataclasses.asdict(method)],
            "trend": None if callable(settings["trend"]) else settings["trend"],
            "groups": None if groups is None else read_groups(groups, frozen).labels,
            "holdout": map_tensors(lambda a: as_tensor(a, "holdout"), settings["holdout"], np.ndarray),
        }
        dtype = str(result_like(model).dtype).removeprefix("torch.")
        entry = {"format": FORMAT, "version": VERSION, "kind": "pending", "dtype": dtype}
        return on_host({**entry, "model": snapshot(frozen), "settings": plain})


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
    name = next(iter(entries)) if attribute is None and len(entries) == 1 else attribute or ""
    if name not in entries:
        raise FileFormatError(
            f"The checkpoint has calibrations for {list(entries) or 'no model'}, not for {attribute!r}. "
            "Train with an RPIECallback, and pass attribute= where there are several."
        )
    entry = entries[name]
    check_format(entry)
    if model is not None and not isinstance(model, ExactGP):
        model = find_model(model, name or None)
    if entry["kind"] != "pending":
        predictor: Any = from_contents(entry, model, trend)
        return predictor
    settings = dict(entry["settings"])
    if settings["trend"] is None and trend is None:
        raise FileFormatError("The callback had a trend function. Pass the same one as trend=.")
    with own_autograd():
        frozen, device = restore_model(entry["model"], model, trend)
    for parameter_name, parameter in frozen.module.named_parameters():
        parameter.requires_grad_(parameter_name in entry["model"]["trainable"])
    method, options = settings["method"]
    settings |= {"method": METHODS[method](**options), "trend": settings["trend"] or trend}
    return calibrate(frozen.module, **settings).to(device, getattr(torch, entry["dtype"]))
