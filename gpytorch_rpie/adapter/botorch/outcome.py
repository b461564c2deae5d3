"""The increasing map from the targets that a model holds to the user's units."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...errors import UnsupportedModelError
from ...kriging.variant import Warp
from ...runtime.tensors import has_float64

_TRANSFORMS = ("Standardize", "StratifiedStandardize", "Log", "Bilog", "Power")


class Log(torch.nn.Module):
    """Marks a model whose targets are logarithms, as BoTorch's transform of the same name does."""

    _outputs = None


class FittedWarp(torch.nn.Module):
    """Marks a model whose targets are warped. `numbers` are the fields of the `Warp`, or zeros for none."""

    numbers: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("numbers", torch.zeros(len(fields(Warp)), dtype=torch.float64, device="cpu"))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "FittedWarp":
        """The numbers stay float64, so they follow the model only to a device that has it."""
        device = fn(self.numbers.float()).device
        self.numbers = self.numbers.to(device if has_float64(device) else "cpu")
        return self

    @property
    def warp(self) -> Warp | None:
        """The warp, once one has been fitted."""
        numbers = self.numbers.tolist()
        return Warp(*numbers) if numbers[0] else None


def transform_kind(transform: Any) -> str:
    """The name of the transform's class, or of the base class whose map it inherits unchanged."""
    for kind in type(transform).__mro__:
        defines_map = vars(kind).keys() & {"forward", "untransform", "_get_per_input_means_stdvs"}
        if kind.__name__ in (*_TRANSFORMS, "FittedWarp") or defines_map:
            return kind.__name__
    return type(transform).__name__


def transform_chain(model: Any) -> list[Any]:
    """The model's outcome transforms, in the order in which they were applied to the data."""

    def flatten(transform: Any) -> list[Any]:
        name = transform_kind(transform)
        if name == "ChainedOutcomeTransform":
            return [step for link in transform.values() for step in flatten(link)]
        if name not in (*_TRANSFORMS, "FittedWarp"):
            raise UnsupportedModelError(
                f"The outcome transform must be one of {', '.join(_TRANSFORMS)} or a chain of them, got "
                f"{name}. Transform the targets yourself, and map the bounds back."
            )
        if name == "Power" and transform.power <= 0:
            raise UnsupportedModelError(
                f"The outcome transform must be increasing, got a Power of {transform.power:g}. Use Log."
            )
        return [transform]

    transform = getattr(model, "outcome_transform", None)
    chain = [] if transform is None else flatten(transform)
    if "StratifiedStandardize" in map(transform_kind, chain[:-1]):
        raise UnsupportedModelError("StratifiedStandardize must be the last outcome transform. Put it there.")
    return chain


def stratified_transform(model: Any) -> Any:
    """The model's `StratifiedStandardize`, or `None`."""
    chain = transform_chain(model)
    return chain[-1] if chain and transform_kind(chain[-1]) == "StratifiedStandardize" else None


class Step(NamedTuple):
    """One transform of one output. "Standardize" uses `shift` and `scale`, and "Power" uses `power`."""

    kind: str
    shift: Tensor | float = 0.0
    scale: Tensor | float = 1.0
    warp: Warp | None = None
    power: float = 1.0


class Units:
    """The map between one output's units and the user's, from the `steps` that were applied to the data."""

    def __init__(self, steps: Sequence[Step] = ()) -> None:
        self._steps = list(steps)
        self.is_affine = all(step.kind == "Standardize" for step in steps)

    def then_affine(self, shift: float, scale: float) -> "Units":
        """The units of a private model whose targets are `shift` + `scale` times these."""
        return Units([*self._steps, Step("Standardize", -shift / scale, 1 / scale)])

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
            elif step.kind == "Power":
                slope = slope * values.abs() ** (1 / step.power - 1) / step.power
            elif step.warp is not None:
                slope = slope / step.warp.slope(step.warp.inverse(values))
            else:
                slope = slope * (values if step.kind == "Log" else values.abs()).exp()
            values = _undo(step, values)
        return slope

    def to_model(self, values: Tensor) -> Tensor:
        """The inverse of `to_user`."""
        for kind, shift, scale, warp, power in self._steps:
            if kind == "Standardize":
                values = (values - shift) / scale
            elif kind == "Power":
                values = values**power
            elif warp is not None:
                values = warp(values)
            else:
                values = values.log() if kind == "Log" else values.sign() * values.abs().log1p()
        return values


def _undo(step: Step, values: Tensor) -> Tensor:
    if step.kind == "Standardize":
        return step.shift + step.scale * values
    if step.kind == "Power":
        # Only an odd power has negative values. For the others a bound below zero is zero.
        values = values if step.power % 2 == 1 else values.clamp_min(0)
        return values.sign() * values.abs().clamp_min(1e-300) ** (1 / step.power)
    if step.warp is not None:
        return step.warp.inverse(values)
    return values.exp() if step.kind == "Log" else values.sign() * values.abs().expm1()


def read_units(
    model: Any, batch_shape: torch.Size, columns: int, strata_are_undone: bool = False
) -> list[Units]:
    """The units of each output of `batch_shape`, whose last dimension holds any several `columns`.

    Units do not depend on the point, so a caller must undo a `StratifiedStandardize` itself.
    """
    steps: list[list[Step]] = [[] for _ in range(batch_shape.numel())]
    for transform in transform_chain(model):
        kind = transform_kind(transform)
        if kind == "StratifiedStandardize":
            if not strata_are_undone:
                raise UnsupportedModelError("StratifiedStandardize needs a dense exact GP. Use Standardize.")
        elif kind == "Standardize":
            shifts, scales = (
                (part[..., 0, :] if columns > 1 else part[..., 0, 0]).expand(batch_shape).flatten()
                for part in (transform.means, transform.stdvs)
            )
            for chain, shift, scale in zip(steps, shifts, scales, strict=True):
                chain.append(Step(kind, shift, scale))
        elif kind == "FittedWarp":
            if transform.warp is not None:
                steps[0].append(Step(kind, warp=transform.warp))
        else:
            chosen = (
                range(columns) if transform._outputs is None else [i % columns for i in transform._outputs]
            )
            for output, chain in enumerate(steps):
                if output % columns in chosen:
                    chain.append(Step(kind, power=float(getattr(transform, "power", 1.0))))
    return [Units(chain) for chain in steps]
