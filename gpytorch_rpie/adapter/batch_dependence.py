"""Finding a model in which a point's prediction depends on the other rows of its batch."""

from contextlib import suppress
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from gpytorch.models.deep_gps import DeepGPLayer
from torch import Tensor

from ..errors import UnsupportedModelError, raise_if_out_of_memory
from ..runtime.tensors import algebra_device, private_random_state, to_double
from .botorch.held_data import raw_train_inputs
from .copying.private_copy import copy_model
from .copying.replicas import Mixin, Replicas, mix_in
from .exact.checks import NOT_POINTWISE, differ
from .exact.frozen import call_prior, encode
from .layout import Inputs, take_rows
from .requirements import is_botorch

# Companions this many times as large as a row lie beyond the training rows and any inducing points.
_FAR = 100.0
# A probe is one row after so many companions.
_COMPANIONS = 3


class BatchDependenceError(UnsupportedModelError):
    """A refusal that no holdout can lift."""


class _Seen(BaseException):
    """Ends a call at the first kernel that would do real work. No `except Exception` of a model stops it."""


class _Listening(Mixin):
    """A kernel or a mean that records its inputs."""

    rpie_seen: list[Tensor]
    rpie_stops: bool

    def __call__(self, x: Tensor, *arguments: object, **options: object) -> Any:
        self.rpie_seen.append(x if x.ndim > 1 else x[:, None])
        if self.rpie_stops:
            raise _Seen
        return super().__call__(x, *arguments, **options)  # type: ignore[misc]


def require_pointwise(duplicate: Any, inputs: Inputs) -> None:
    """Refuse a private copy in eval mode if its kernels or means see a row differently in other company.

    That tells the cause even where the model then fails, as when a single row is scaled by its own range.
    """
    inputs = tuple(x[:, None] if x.ndim == 1 else x for x in inputs)
    if any(x.ndim > 2 for x in inputs):
        return
    usual, *others = (
        _seen(duplicate, tuple(_among_companions(x, factor) for x in inputs)) for factor in (1.0, _FAR, -_FAR)
    )
    if any(_has_moved(*pair) for other in others for pair in zip(usual, other, strict=False)):
        name = type(duplicate).__name__
        raise BatchDependenceError(f"{name} cannot be calibrated: {NOT_POINTWISE}") from None


def blame_batch_dependence(model: Any) -> None:
    """Raise if that is why the user's exact GP was refused, whatever error it led to."""
    if not isinstance(model, ExactGP) or not model.train_inputs:
        return
    device = algebra_device(model.train_inputs[0].device)
    try:
        duplicate = copy_model(model, device).eval()
    except UnsupportedModelError:
        return
    few = take_rows(raw_train_inputs(model), slice(1 + _COMPANIONS))
    require_pointwise(duplicate, tuple(to_double(x.detach(), device) for x in few))


def _has_moved(usual: Tensor, other: Tensor) -> bool:
    """Whether the last row differs in every member of a batch, whose others may hold the companions.

    A part that is given only some of the rows may not have seen that row at all.
    """
    if usual.shape != other.shape or usual.shape[-2] <= _COMPANIONS:
        return False
    before, after = (x[..., -1, :].reshape(-1, x.shape[-1]).double() for x in (usual, other))
    moved = (differ(b, a, 1 + a.abs()) for a, b in zip(before, after, strict=True))
    return bool(before.isfinite().all()) and all(moved)


def _among_companions(x: Tensor, factor: float) -> Tensor:
    """Companions that are moved by `factor`, and then the first row of `x`. Labels stay as they are."""
    companions = x[torch.arange(1, 1 + _COMPANIONS, device=x.device) % len(x)]
    if x.is_floating_point() and factor != 1:
        companions = companions + factor * (1 + companions.abs())
    return torch.cat([companions, x[:1]])


def _seen(duplicate: Any, inputs: Inputs) -> list[Tensor]:
    model, seen = Replicas(duplicate).make().root, []  # type: ignore[var-annotated]
    # An exact GP's prior is lazy. Any other call goes on to algebra, and in a deep GP to random draws.
    is_exact = isinstance(model, ExactGP) and not any(isinstance(m, DeepGPLayer) for m in model.modules())
    parts = [part for part in model.modules() if isinstance(part, (Kernel, Mean))]
    inner = {id(below) for part in parts for child in part.children() for below in child.modules()}
    for part in (part for part in parts if id(part) not in inner):
        mix_in(part, _Listening)
        vars(part).update(rpie_seen=seen, rpie_stops=not is_exact and isinstance(part, Kernel))
    try:
        with suppress(_Seen), torch.no_grad(), private_random_state(inputs[0].device):
            inputs = encode(model, inputs)
            if is_exact:
                call_prior(model, inputs)
            else:
                (model.model if is_botorch(model) else model)(*inputs)
    except Exception as error:  # what was seen still counts, and other checks report the failure
        raise_if_out_of_memory(error)
    return seen
