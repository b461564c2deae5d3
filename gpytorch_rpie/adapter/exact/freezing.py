"""Freezing a user's model, with proof that our algebra reproduces its own posterior."""

import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import torch
from gpytorch.models import ExactGP

from ...errors import raise_if_out_of_memory
from ...runtime.memory import require_matrices
from ...runtime.tensors import algebra_device, private_random_state, to_double
from ..botorch.held_data import fix_outlier_noise, raw_train_inputs
from ..botorch.outcome import stratified_transform
from ..copying.private_copy import copy_model, to_training
from ..copying.wrappers import paired
from ..requirements import check_architecture, check_data, check_likelihood, is_multitask, known_noise, refuse
from .checks import check_multitask, check_pointwise, check_posterior, check_restored_inputs
from .frozen import FrozenModel, call_prior, encode
from .multitask import IndependentModel, StackedModel, StratifiedModel


def freeze(
    model: Any, purpose: str, matrices: Callable[[int, int], float], allow_missing: bool = False
) -> FrozenModel:
    """Check `model`, refuse `purpose` if `matrices(n, outputs)` n×n matrices do not fit, and copy it.

    For a model with a multitask likelihood that is the least it may need, with n counting its points.
    """
    check_architecture(model)
    check_data(model, allow_missing)
    device, n = algebra_device(model.train_targets.device), model.train_inputs[0].shape[-2]
    outputs = 1 if is_multitask(model) else model.train_targets.numel() // n
    require_matrices(matrices(n, outputs), n, device, purpose)
    with trying(model, device):
        duplicate = copy_model(model, device)
        check_restored_inputs(model, duplicate)
        if hasattr(model, "input_transform") and not getattr(model, "_has_transformed_inputs", True):
            to_training(duplicate.eval())  # the transform learns its bounds, as at a first prediction
        fix_outlier_noise(duplicate)
        if not is_multitask(model):
            _drop_missing_rows(duplicate)
        frozen = freeze_copy(duplicate)
        if not isinstance(frozen, StackedModel):
            check_pointwise(frozen)
        (check_multitask if is_multitask(model) else check_posterior)(frozen)
    return frozen


def freeze_copy(module: Any) -> FrozenModel:
    """The frozen view that suits `module`, a result of `copy_model`."""
    if not is_multitask(module):
        return FrozenModel(module) if stratified_transform(module) is None else StratifiedModel(module)
    trainable = [(parameter, parameter.requires_grad) for parameter in module.parameters()]
    stacked = StackedModel(module)
    if not stacked.is_independent:
        return stacked
    for parameter, flag in trainable:
        parameter.requires_grad_(flag)
    return IndependentModel(module.train())


def require_room(frozen: FrozenModel, purpose: str, matrices: Callable[[int, int], float]) -> FrozenModel:
    """`frozen`, if its dense algebra fits. That of a multitask model is known only once it is frozen."""
    require_matrices(matrices(frozen.n, frozen.outputs), frozen.n, frozen.device, purpose)
    return frozen


@contextmanager
def trying(model: Any, device: torch.device) -> Iterator[None]:
    """A block for the first calls to a copy of `model`, whose errors become an `UnsupportedModelError`."""
    # A forward pass that draws random numbers must not advance the user's stream.
    with private_random_state(device):
        try:
            yield
        except (RuntimeError, TypeError, IndexError, AttributeError) as error:
            raise_if_out_of_memory(error)
            if not _comes_from_the_model(error):
                raise
            refuse(
                model,
                f"calling a float64 copy on some of its inputs failed with {type(error).__name__}: {error}. "
                "Check that its forward takes any number of rows, needs no other argument, and casts to no "
                "fixed dtype.",
            )


def _comes_from_the_model(error: Exception) -> bool:
    """Whether `error` arose in a call to a model, and is no fault of this package's own code."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    homes = [frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames]
    if homes[-1] == "gpytorch_rpie" and not isinstance(error, RuntimeError):
        return False
    # A cast in the user's forward fails only later, where its result meets float64.
    return bool(re.search(r"(?=.*float)(?=.*double)", str(error), re.IGNORECASE)) or any(
        home in ("gpytorch", "botorch")
        or (home != "gpytorch_rpie" and isinstance(frame.f_locals.get("self"), torch.nn.Module))
        for frame, home in zip(frames, homes, strict=True)
    )


def _drop_missing_rows(module: Any) -> None:
    """As under GPyTorch's "mask" policy, a row that any of a batch lacks is left out of all."""
    targets = module.train_targets
    observed = ~targets.isnan().reshape(-1, targets.shape[-1]).any(0)
    if observed.all():
        return
    noise = known_noise(module)
    if noise is not None:
        module.likelihood.noise_covar.noise = noise[..., observed]
    module.train_inputs = tuple(x[..., observed, :] for x in module.train_inputs)
    module.train_targets, module.rpie_observed = targets[..., observed], observed


def require_draws(model: Any, allow_missing: bool) -> None:
    """Raise unless the batch of the user's `model` can be draws of one model with one output."""
    if not isinstance(model, ExactGP):
        name = type(paired(model).model).__name__
        raise ValueError(f"mixture=True needs an ExactGP that holds draws, got a {name}. Leave mixture out.")
    check_data(model, allow_missing)
    device = algebra_device(model.train_targets.device)
    with trying(model, device):
        duplicate = copy_model(model, device).eval()
        few = tuple(to_double(x.reshape(-1, x.shape[-1])[:3], device) for x in raw_train_inputs(model))
        prior = call_prior(duplicate, encode(duplicate, few))
    if not prior.batch_shape:
        raise_without_draws(model)
    _require_shared_data(model, len(prior.event_shape))
    check_likelihood(model)
    if len(prior.event_shape) > 1:
        refuse(model, "it is a mixture with several outputs.")


def raise_without_draws(model: Any) -> NoReturn:
    raise ValueError(
        "mixture=True needs a mean or a kernel that holds a batch of draws, as after pyro_load_from_samples, "
        f"but this {type(model).__name__} has no batch. Leave mixture out."
    )


def _require_shared_data(model: Any, target_dimensions: int) -> None:
    inputs = [(x, 2) for x in model.train_inputs]
    for tensor, dimensions in (*inputs, (model.train_targets, target_dimensions), (known_noise(model), 1)):
        if tensor is not None and tensor.ndim > dimensions:
            members = tensor.flatten(0, -1 - dimensions).nan_to_num()
            if not torch.all(members == members[0]):
                raise ValueError(
                    "mixture=True needs draws of one model, but the members of this batch have different "
                    "training data. Leave mixture out, and each gets bounds of its own."
                )
