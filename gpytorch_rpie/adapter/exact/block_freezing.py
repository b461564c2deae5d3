"""Freezing a model that is to be evaluated on blocks of neighbours, or saying why it cannot be."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.models import ApproximateGP, ExactGP

from ...runtime.memory import require_bytes
from ...runtime.tensors import algebra_device
from ..botorch.relevance_pursuit import has_outlier_noise
from ..copying.private_copy import copy_model
from ..layout import take_rows
from ..requirements import check_architecture, check_data, is_mixture, refuse
from ..tasks import is_hadamard
from .freezing import freeze, trying
from .frozen import FrozenModel, call_prior, encode
from .metric import outermost_kernels
from .multitask import is_multitask

_ONE_OUTPUT = (
    "num_neighbors is for a model with one output and one noise. Give each output a model of its own, or "
    "leave num_neighbors out."
)
# The most matrices of a block's size that are held at once, with their gradients (measured: 9).
_BLOCK_MATRICES = 12


def freeze_for_blocks(model: Any, purpose: str, allow_missing: bool) -> FrozenModel:
    """The checked copy of `model`. No step evaluates the kernel on all pairs of rows."""
    if isinstance(model, torch.nn.Module):
        if not isinstance(model, ExactGP) and any(
            isinstance(part, ApproximateGP) for part in model.modules()
        ):
            refuse(
                model, "num_neighbors is for an exact GP. Leave it out, and calibrate this one with data=."
            )
        outermost_kernels(model)  # refuses approximate ones, with a remedy that suits num_neighbors
    check_architecture(model)
    check_data(model, allow_missing)
    if is_mixture(model) or has_outlier_noise(model):
        refuse(model, "BoTorch trains it on all pairs of rows. For num_neighbors, use a SingleTaskGP.")
    if is_multitask(model) or is_hadamard(model.likelihood) or model.train_targets.shape[:-1].numel() > 1:
        refuse(model, _ONE_OUTPUT)
    device = algebra_device(model.train_targets.device)
    with trying(model, device):
        _require_lazy(copy_model(model, device))
    frozen = freeze(model, purpose, lambda n, outputs: 0.0, allow_missing)
    if frozen.outputs > 1 or type(frozen) is not FrozenModel:
        refuse(model, _ONE_OUTPUT)
    return frozen


def require_block_room(frozen: FrozenModel, count: int, blocks: int, purpose: str) -> None:
    """Refuse `purpose` unless so many `blocks` of `count` neighbours fit at once, beside every row's list."""
    size = min(count + 1, frozen.n)
    needed = 8 * (_BLOCK_MATRICES * blocks * size**2 + 3 * frozen.n * size)
    subject = f"{purpose} with {count:,} neighbours"
    require_bytes(needed, frozen.device, subject, "Use fewer, such as num_neighbors=32.")


def _require_lazy(duplicate: Any) -> None:
    """A `forward` that evaluates its kernel at once would do so on all pairs when it is given all rows."""

    def evaluated(name: str, forward: Callable[..., object], *arguments: object, **options: object) -> object:
        names.append(name)
        return forward(*arguments, **options)

    names: list[str] = []
    for kernel in (part for part in duplicate.modules() if isinstance(part, Kernel)):
        vars(kernel)["forward"] = partial(evaluated, type(kernel).__name__, kernel.forward)
    inputs = tuple(x[:, None] if x.ndim == 1 else x for x in duplicate.train_inputs)
    with torch.no_grad():
        call_prior(duplicate.eval(), encode(duplicate, take_rows(inputs, slice(3)), training=True))
    if names:
        refuse(
            duplicate,
            f"its forward evaluates its {names[0]} on all pairs of rows, which num_neighbors is meant to "
            "avoid. Combine the kernels themselves, as in k1 * k2 with active_dims, and return the result "
            "of one call as it is.",
        )
