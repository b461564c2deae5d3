"""The increasing map from the targets that a model holds to the user's units."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _compat
from ..errors import UnsupportedModelError

_TRANSFORMS = ("Standardize", "Log", "Bilog")


class Log(torch.nn.Module):
    """Marks a model whose targets are logarithms, as BoTorch's transform of the same name does."""

    _outputs = None


def transform_chain(model: Any) -> list[Any]:
    """The model's outcome transforms, in the order in which they were applied to the data."""

    def flatten(transform: Any) -> list[Any]:
        name = type(transform).__name__
        if name == "ChainedOutcomeTransform":
            return [step for link in transform.values() for step in flatten(link)]
        if name not in _TRANSFORMS:
            raise UnsupportedModelError(
                f"The outcome transform must be one of {', '.join(_TRANSFORMS)} or a chain of them, got "
                f"{name}. Transform the targets yourself, and map the bounds back."
            )
        return [transform]

    transform = getattr(model, "outcome_transform", None)
    return [] if transform is None else flatten(transform)


class Step(NamedTuple):
    """One transform of one output. `shift` and `scale` are those of a "Standardize"."""

    kind: str
    shift: Tensor | float = 0.0
    scale: Tensor | float = 1.0


class Units:
    """The map between one output's units and the user's, from the `steps` that were applied to the data."""

    def __init__(self, steps: Sequence[Step] = ()) -> None:
        self._steps = list(steps)
        self.is_affine = all(step.kind == "Standardize" for step in steps)

    def to_user(self, values: Tensor) -> Tensor:
        """The values in the user's units."""
        for step in reversed(self._steps):
            values = _undo(step, values)
        return values

    def slope(self, values: Tensor) -> Tensor:
        """The derivative of `to_user`."""
        slope = torch.ones_like(values)
        for step in reversed(self._steps):
            if step.kind == "Standardize":
                slope = slope * step.scale
            else:
                slope = slope * (values if step.kind == "Log" else values.abs()).exp()
            values = _undo(step, values)
        return slope

    def to_model(self, values: Tensor) -> Tensor:
        """The inverse of `to_user`."""
        for kind, shift, scale in self._steps:
            if kind == "Standardize":
                values = (values - shift) / scale
            else:
                values = values.log() if kind == "Log" else values.sign() * values.abs().log1p()
        return values


def _undo(step: Step, values: Tensor) -> Tensor:
    if step.kind == "Standardize":
        return step.shift + step.scale * values
    return values.exp() if step.kind == "Log" else values.sign() * values.abs().expm1()


def read_units(model: Any, batch_shape: torch.Size, columns: int) -> list[Units]:
    """The units of each output of `batch_shape`, whose last dimension holds any several `columns`."""
    steps: list[list[Step]] = [[] for _ in range(batch_shape.numel())]
    for transform in transform_chain(model):
        kind = type(transform).__name__
        if kind == "Standardize":
            shifts, scales = (
                (part[..., 0, :] if columns > 1 else part[..., 0, 0]).expand(batch_shape).flatten()
                for part in (transform.means, transform.stdvs)
            )
            for own, shift, scale in zip(steps, shifts, scales, strict=True):
                own.append(Step(kind, shift, scale))
        else:
            chosen = (
                range(columns) if transform._outputs is None else [i % columns for i in transform._outputs]
            )
            for output, own in enumerate(steps):
                own += [Step(kind)] * (output % columns in chosen)
    return [Units(own) for own in steps]


def __getattr__(name: str) -> type:
    return _compat.removed_class(__name__, name)
