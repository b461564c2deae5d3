"""The increasing map from the targets that a model holds to the user's units."""

from typing import Any

import torch
from torch import Tensor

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


class Outcome:
    """Converts (B, m) values of a model with B independent outputs, flattened from `batch_shape`."""

    def __init__(self, model: Any, batch_shape: torch.Size, columns: int) -> None:
        self._steps: list[list[tuple[str, Any, Any]]] = [[] for _ in range(batch_shape.numel())]
        for transform in transform_chain(model):
            kind = type(transform).__name__
            for output, steps in enumerate(self._steps):
                if kind == "Standardize":
                    shift, scale = (
                        (t[..., 0, :] if columns > 1 else t[..., 0, 0]).expand(batch_shape).flatten()[output]
                        for t in (transform.means, transform.stdvs)
                    )
                    steps.append((kind, shift, scale))
                elif transform._outputs is None or output % columns in [
                    i % columns for i in transform._outputs
                ]:
                    steps.append((kind, None, None))
        self.is_affine = all(step[0] == "Standardize" for steps in self._steps for step in steps)

    def to_user(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The values in the user's units, and the slope of the map at them."""
        results, slopes = [], []
        for row, steps in zip(values, self._steps, strict=True):
            slope = torch.ones_like(row)
            for kind, shift, scale in reversed(steps):
                if kind == "Standardize":
                    row, slope = shift + scale * row, slope * scale
                elif kind == "Log":
                    row, slope = row.exp(), slope * row.exp()
                else:
                    row, slope = row.sign() * row.abs().expm1(), slope * row.abs().exp()
            results.append(row)
            slopes.append(slope)
        return torch.stack(results), torch.stack(slopes)

    def to_model(self, values: Tensor) -> Tensor:
        """The inverse of `to_user`."""
        results = []
        for row, steps in zip(values, self._steps, strict=True):
            for kind, shift, scale in steps:
                if kind == "Standardize":
                    row = (row - shift) / scale
                else:
                    row = row.log() if kind == "Log" else row.sign() * row.abs().log1p()
            results.append(row)
        return torch.stack(results)
