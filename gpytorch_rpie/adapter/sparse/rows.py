"""The training rows of sparse and holdout-only models: reading them, and copies with or without them."""

from typing import Any, NamedTuple

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ...runtime.tensors import algebra_device, to_double
from ..botorch.held_data import raw_train_inputs
from ..botorch.outcome import read_units
from ..copying.private_copy import copy_model
from ..copying.wrappers import WithLikelihood
from ..requirements import check_data, check_likelihood, known_noise, refuse
from ..tasks import is_hadamard


class StoredRows(NamedTuple):
    """Inputs (n, d) and targets (n,) in the user's units, and any known noise (n,) in the model's."""

    x: Tensor
    y: Tensor
    noise: Tensor | None


def stored_rows(model: Any, allow_missing: bool) -> StoredRows:
    """The checked rows that an SGPR or SKI model holds."""
    check_likelihood(model)
    check_data(model, allow_missing)
    x, y = raw_train_inputs(model)[0], model.train_targets
    if len(model.train_inputs) > 1 or x.ndim != 2 or y.ndim != 1 or is_hadamard(model.likelihood):
        refuse(model, "it is a sparse model with several inputs, outputs or tasks.")
    if y.isnan().any():
        refuse(model, "it is a sparse model with missing targets. Drop those rows.")
    (units,) = read_units(model, torch.Size(), 1)
    y = units.to_user(to_double(y.detach(), algebra_device(y.device)))
    return StoredRows(x.detach(), y, known_noise(model))


def copy_without_rows(pair: WithLikelihood, device: torch.device) -> WithLikelihood:
    """A private copy whose size does not grow with the number of rows."""
    duplicate: WithLikelihood = copy_model(pair, device, data=False)
    noise = known_noise(duplicate)
    if noise is not None:
        duplicate.likelihood.noise_covar.noise = noise[..., :1].clone()
    return duplicate


def rows_by_module(model: Any) -> dict[str, list[Any]]:
    """For the name of each exact GP inside `model`, its raw inputs and its targets."""
    return {
        name: [list(raw_train_inputs(part)), part.train_targets]
        for name, part in model.named_modules()
        if isinstance(part, ExactGP) and part.train_inputs is not None
    }


def put_rows(duplicate: Any, rows: dict[str, list[Any]]) -> None:
    """The inverse of `rows_by_module`, for a private copy."""
    for name, (inputs, targets) in rows.items():
        part = duplicate.get_submodule(name)
        part.train_inputs, part.train_targets = tuple(inputs), targets
