"""Between the shapes that users give and get, and the flat (B, m) used inside."""

from typing import Any

import torch
from torch import Tensor

from ..runtime.tensors import as_tensor, require_finite

Inputs = tuple[Tensor, ...]


def take_rows(inputs: Inputs, rows: Tensor | slice) -> Inputs:
    """The same rows of each (..., n, d) input."""
    return tuple(x[..., rows, :] for x in inputs)


def column_names(table: Any) -> list[str] | None:
    """The names of a data frame's columns."""
    return [str(name) for name in table.columns] if hasattr(table, "columns") else None


class Layout:
    """Shapes of a model with `inputs` (..., n, d) and B = `batch_shape.numel()` independent outputs.

    A BoTorch model with `columns` > 1 holds its outputs in the last batch dimension, and shows them last.
    `names` are those of the input columns, if they came from a data frame.
    """

    def __init__(
        self, inputs: Inputs, batch_shape: torch.Size, columns: int, names: list[str] | None = None
    ) -> None:
        self._names = names
        self._inputs, self.batch_shape, self.columns = inputs, batch_shape, columns
        self._leading = batch_shape[:-1] if columns > 1 else batch_shape

    def read_inputs(self, x: Any, name: str = "x") -> tuple[Inputs, torch.Size]:
        """Checked float64 inputs that broadcast with the training inputs, and the shape of their points."""
        count = len(self._inputs)
        wrapped = isinstance(x, tuple) and len(x) == 1 and isinstance(x[0], Tensor)
        given = x if count > 1 or wrapped else (x,)
        if not isinstance(given, (tuple, list)) or len(given) != count:
            raise ValueError(f"The model takes {count} input tensors, so {name} must be a tuple of {count}.")
        read = [self._read_input(part, like, name) for part, like in zip(given, self._inputs, strict=True)]
        shapes = [tuple(shape) for _, shape in read]
        if len(set(shapes)) > 1:
            raise ValueError(f"The tensors of {name} must hold the same number of points, got {shapes}.")
        return tuple(part for part, _ in read), read[0][1]

    def _read_input(self, given: Any, like: Tensor, name: str) -> tuple[Tensor, torch.Size]:
        if self._names and column_names(given) not in (None, self._names):
            raise ValueError(
                f"{name} must have the columns {self._names}, in that order, got {column_names(given)}."
            )
        x, d = as_tensor(given, name).to(like.device), like.shape[-1]
        shape = tuple(x.shape)
        if x.ndim < 2 and (d == 1 or x.numel() in (0, d)):
            x = x.reshape(x.numel() // d, d)
        if x.ndim < 2 or x.shape[-1] != d:
            raise ValueError(f"{name} must have shape (m, {d}), with the training columns, got {shape}.")
        points = x.shape[-2:-1] if self._leading else x.shape[:-1]
        if not self._leading:
            x = x.reshape(points.numel(), d)
        elif x.ndim > 2 and x.shape[:-2] != self._leading:
            batch = ", ".join(map(str, self._leading))
            raise ValueError(f"{name} must have shape (m, {d}) or ({batch}, m, {d}), got {shape}.")
        require_finite(x, name, -2)
        if not like.is_floating_point() and (x != x.to(like.dtype)).any():
            raise ValueError(f"{name} must hold whole numbers where the training input does.")
        if self.columns > 1 and x.ndim > 2:
            x = x.unsqueeze(-3)
        return x.to(like.dtype), points

    def read_values(self, given: Any, points: torch.Size, name: str, *, scalar: bool = False) -> Tensor:
        """(B, m) from values in the shape that `present` gives, or shared by the outputs if `scalar`."""
        values = as_tensor(given, name).to(self._inputs[0].device).double()
        trailing = (self.columns,) if self.columns > 1 else ()
        expected = (*self._leading, *points, *trailing)
        if not trailing and values.shape == (*expected, 1):
            values = values[..., 0]
        elif scalar and values.shape in ((), points) and not (trailing and values.shape == trailing):
            values = (values[..., None] if trailing else values).expand(expected)
        if values.shape != expected:
            raise ValueError(
                f"{name} must have shape {expected}, one value a point, got {tuple(values.shape)}."
            )
        if trailing:
            values = values.movedim(-1, len(self._leading))
        values = values.reshape(self.batch_shape.numel(), points.numel())
        require_finite(values, name, -1)
        return values

    def present(self, values: Tensor, points: torch.Size) -> Tensor:
        """From (B, m) to the user's shape."""
        values = values.reshape((*self.batch_shape, *points))
        return values.movedim(len(self._leading), -1) if self.columns > 1 else values
