"""What `mixture=True` asks of a model: an exact GP whose batch holds draws that saw the same rows."""

from typing import Any, NoReturn

import torch
from gpytorch.models import ExactGP

from ..runtime.tensors import algebra_device, to_double
from .botorch.held_data import raw_train_inputs
from .copying.private_copy import copy_model
from .copying.wrappers import paired
from .exact.freezing import trying
from .exact.frozen import call_prior, encode
from .requirements import check_data, check_likelihood, known_noise, refuse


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
    """Raise the error for a model that has no batch."""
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
