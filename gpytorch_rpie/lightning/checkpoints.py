"""The entry that the callback adds to a checkpoint, and getting a predictor from it."""

import dataclasses
import os
from datetime import timedelta
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from ..adapter.botorch.held_data import fix_outlier_noise
from ..adapter.copying.private_copy import copy_model, tensor_homes, to_training
from ..adapter.copying.wrappers import Members, attach, members_of, unwrap
from ..adapter.exact.freezing import freeze_copy
from ..adapter.exact.snapshot import restore, snapshot
from ..adapter.exact.trend import Basis
from ..adapter.layout import named_columns
from ..adapter.requirements import check_architecture, result_like
from ..calibration.api import METHODS, calibrate, read_method
from ..calibration.arguments import names_a_column
from ..calibration.calibrator import Calibrator
from ..calibration.forecasts.order import read_arrivals
from ..data.dates import in_days
from ..data.loaders import is_whole
from ..data.series import read_labels
from ..data.types import Observations
from ..errors import FileFormatError, UnsupportedModelError
from ..files.format import FORMAT, State, current, header, on_host, plain
from ..loading import architecture_of, from_contents
from ..prediction.calibrated import CalibratedGP
from ..runtime.arguments import as_tensor
from ..runtime.tensors import algebra_device, own_autograd
from ..validation.schemes import Scheme
from .finding import find_likelihood, find_model


def checkpoint_entry(model: Any, path: str, settings: State, calibrated: CalibratedGP | None) -> State:
    """All that is needed to calibrate the weights of `model`, and their calibration if there is one."""
    with own_autograd():
        if calibrated is not None:
            contents = calibrated._contents()
        else:
            members = members_of(model)
            held = {"members": [_snapshot(member) for member in members]} if members else _snapshot(model)
            contents = on_host(header("pending", result_like(model).dtype) | held)
        return {**contents, "settings": on_host(_plain_settings(model, settings)), "path": path}


def _snapshot(model: Any) -> State:
    """A dense exact GP with its data. Another model's rows are too many to keep."""
    try:
        check_architecture(model)
    except UnsupportedModelError:
        return {}
    module = copy_model(model, torch.device("cpu"))
    fix_outlier_noise(module)
    return {"model": snapshot(freeze_copy(module))}


def _plain_settings(model: Any, settings: State) -> State:
    method, groups, holdout = settings["method"], settings["groups"], settings["holdout"]
    kept = settings | {
        "method": _describe(method),
        "trend": None if callable(settings["trend"]) else settings["trend"],
        "groups": groups if groups is None or isinstance(groups, Tensor) else read_labels(groups, "groups"),
        "holdout": None,
        "scheme": settings.get("scheme") is not None,
    }
    order, horizon = settings["order"], settings["horizon"]
    if order is not None and not names_a_column(order):
        kept["order"] = read_arrivals(order)
    if isinstance(horizon, (timedelta, np.timedelta64)):
        kept |= {"horizon": None, "horizon_days": in_days(horizon)}
    holdout = holdout.tensors if isinstance(holdout, torch.utils.data.TensorDataset) else holdout
    if isinstance(holdout, (tuple, list)) and is_whole(holdout):
        x, columns = holdout[0], named_columns(model)
        x = columns.encode(x, "holdout") if columns else x
        several = len(getattr(model, "train_inputs", None) or ()) > 1
        inputs = [as_tensor(part, "holdout") for part in x] if several else as_tensor(x, "holdout")
        kept["holdout"] = [inputs, *(as_tensor(part, "holdout") for part in holdout[1:])]
    return kept


def is_built_in(method: Calibrator) -> bool:
    """Whether a checkpoint can rebuild `method`. It cannot for a subclass, which inherits the name."""
    return type(method) in METHODS.values()


def _describe(method: Calibrator) -> list[Any]:
    """The name and the options of a built-in method, or else only the name of its class."""
    if not is_built_in(method):
        return [type(method).__name__, {}]
    return [method.name, plain(dataclasses.asdict(method)) if dataclasses.is_dataclass(method) else {}]


def _method(saved: list[Any], given: str | Calibrator | None) -> Calibrator:
    """The callback's method, from its `saved` description, or as the user has `given` it again."""
    name, options = saved
    if given is None and name in METHODS:
        return METHODS[name](**options)
    if given is None:
        raise FileFormatError(
            f"These weights are still to be calibrated by your own Calibrator, {name!r}, whose code a "
            "checkpoint cannot store. Pass the same one as method=."
        )
    method = read_method(given)
    # Earlier releases saved a user's calibrator under its `name`.
    if _describe(method) != plain(saved) and (is_built_in(method) or method.name != name):
        raise ValueError(
            f"method must be the callback's, {name!r} with the options {options}, got {given!r}. For another "
            "method, load the weights into your module, and call calibrate on the model."
        )
    return method


def _saved_weights(checkpoint: State, path: str) -> dict[str, Tensor]:
    """The checkpoint's tensors of the module at `path`, by their names there without `torch.compile`."""
    weights = {name.replace("_orig_mod.", ""): value for name, value in checkpoint["state_dict"].items()}
    return _below(weights, path)


def _below(weights: dict[str, Tensor], path: str) -> dict[str, Tensor]:
    prefix = f"{path}."
    return {name.removeprefix(prefix): value for name, value in weights.items() if name.startswith(prefix)}


def _is_current(entry: State, weights: dict[str, Tensor]) -> bool:
    """Whether no other callback, such as one that averages weights, replaced the calibrated weights."""
    if "members" in entry:
        members = enumerate(entry["members"])
        return all(_is_current(member, _below(weights, f"models.{index}")) for index, member in members)
    saved = entry.get("model", {})
    # The families that pair a model with its likelihood put the model's names under "model".
    prefix = "" if "inputs" in saved else "model."
    pairs = (
        (saved["tensors"][prefix + name], new)
        for name, new in weights.items()
        if prefix + name in saved.get("parameters", ())
    )
    return all(old.shape != new.shape or new.cpu().to(old).equal(old) for old, new in pairs)


def _with_weights(entry: State, model: Any, weights: dict[str, Tensor], device: torch.device) -> Any:
    """A private copy of `model` with the entry's data, if it holds them, and with `weights`."""
    members = members_of(model)
    if members:
        return Members(
            [
                _with_weights(saved, member, _below(weights, f"models.{index}"), device)
                for index, (saved, member) in enumerate(zip(entry["members"], members, strict=True))
            ]
        )
    saved = entry.get("model", {})
    module = restore(saved, model, device).module if "inputs" in saved else copy_model(model, device)
    to_training(module)
    for name, (store, key) in tensor_homes(module).items():
        if name in weights and weights[name].shape == store[key].shape:
            store[key].copy_(weights[name])
    for name, parameter in module.named_parameters() if "trainable" in saved else ():
        parameter.requires_grad_(name in saved["trainable"])
    return module


def load_calibrated(
    checkpoint: str | os.PathLike[str] | State,
    model: Module | None = None,
    *,
    attribute: str | None = None,
    trend: Basis | None = None,
    likelihood: Module | None = None,
    data: Observations | None = None,
    holdout: Observations | None = None,
    method: str | Calibrator | None = None,
    scheme: Scheme | None = None,
) -> CalibratedGP:
    """The calibrated predictor for the weights in a checkpoint that was written with an `RPIECallback`.

    If those weights were not calibrated during the run, that is done now, with the callback's settings.

    Args:
        checkpoint: A path, which is opened with `weights_only=True`, or a checkpoint that is already loaded.
        model: The model or its LightningModule: any instance of the architecture, as for `load`.
        attribute: The callback's `attribute`, where the run had several callbacks.
        trend: The basis function, if one was used.
        likelihood: For a model that holds none, unless its LightningModule is given.
        data: A variational GP's training rows, which are needed only if its weights were not calibrated.
        holdout: The same for a holdout that came from a loader.
        method: The same for the callback's method, if that is a `Calibrator` of your own.
        scheme: The same for its `scheme`.

    Returns:
        The predictor, on the model's device.
    """
    if not isinstance(checkpoint, dict):
        checkpoint = dict(torch.load(checkpoint, map_location="cpu", weights_only=True))
    name, entry = _entry(checkpoint, attribute)
    if method is not None:
        method = _method(entry["settings"]["method"], method)
    if model is None:
        model = architecture_of(entry.get("model", {}), trend)
    elif hasattr(unwrap(model), "training_step"):
        owner = unwrap(model)
        if not list(owner.parameters()):
            owner.configure_model()
        model = find_model(owner, name or None)[1]
        likelihood = find_likelihood(owner, model, likelihood)
    model, weights = unwrap(model), _saved_weights(checkpoint, entry["path"])
    if entry["kind"] != "pending" and _is_current(entry, weights):
        predictor = from_contents(entry, attach(model, likelihood), trend)
        assert isinstance(predictor, CalibratedGP)
        return predictor
    settings, device = dict(entry["settings"]), result_like(model).device
    if settings["trend"] is None and trend is None:
        raise FileFormatError("The callback had a trend function. Pass the same one as trend=.")
    if settings.get("scheme") and scheme is None:
        raise FileFormatError(
            "The callback had a scheme, whose code is not stored. Pass it again as scheme=."
        )
    with own_autograd():
        module = _with_weights(entry, model, weights, algebra_device(device))
        if likelihood is not None and not hasattr(model, "likelihood"):
            if "likelihood_path" not in entry:
                raise FileFormatError(
                    "The likelihood was no part of the LightningModule, so its weights were not saved."
                )
            weights = _saved_weights(checkpoint, entry["likelihood_path"])
            settings["likelihood"] = _with_weights({}, likelihood, weights, algebra_device(device))
    if "horizon_days" in settings:
        settings["horizon"] = timedelta(days=settings.pop("horizon_days"))
    settings |= {
        "method": _method(settings["method"], method),
        "trend": settings["trend"] or trend,
        "data": data,
        "scheme": scheme,
    }
    settings["holdout"] = settings["holdout"] if holdout is None else holdout
    return calibrate(module, **settings).to(device, getattr(torch, entry["dtype"]))


def _entry(checkpoint: State, attribute: str | None) -> tuple[str, State]:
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
    return name, current(entries[name])
