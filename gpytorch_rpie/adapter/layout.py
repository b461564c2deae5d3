"""The shapes and the tasks of a model: between what users give and get, and the flat (B, m) used inside."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from gpytorch import likelihoods
from gpytorch.kernels import IndexKernel
from torch import Tensor

from ..data.dates import TimeAxis
from ..data.gaps import filled
from ..data.tables import Columns
from ..runtime.arguments import IMPUTE_HINT, as_tensor, require_finite
from ..runtime.branches import may_branch

Inputs = tuple[Tensor, ...]


def take_rows(inputs: Inputs, rows: Tensor | slice) -> Inputs:
    """The same rows of each (..., n, d) input."""
    return tuple(x[..., rows, :] for x in inputs)


class Tasks(NamedTuple):
    """The `column` that names a row's task, the tasks `seen`, and the tasks `shown` if x lacks it."""

    column: int
    seen: list[float]
    shown: list[float] | None


def named_columns(model: Any) -> Columns | None:
    """The columns of the data frame that the model was built from, if any."""
    names = getattr(model, "rpie_columns", None)
    times = {name: TimeAxis(**axis) for name, axis in (getattr(model, "rpie_times", None) or {}).items()}
    categories = getattr(model, "rpie_categories", None) or {}
    return Columns(names, categories, times, fills_of(model) is not None) if names else None


def fills_of(model: Any) -> list[float] | None:
    """What stands for a missing value in each input column, if the model allows gaps."""
    return getattr(model, "rpie_fills", None)


class Layout:
    """Shapes of a model with `inputs` (..., n, d) and B = `batch_shape.numel()` outputs.

    With `columns` > 1, or `last`, the last batch dimension holds outputs that are shown last. `table` names
    the input columns, if they came from a data frame. `fidelities` are the columns that say how
    faithful a run is. With `fills`, one for each column, an input may be missing.
    """

    fidelities: Sequence[int] = ()

    def __init__(
        self,
        inputs: Inputs,
        batch_shape: torch.Size,
        columns: int = 1,
        table: Columns | None = None,
        tasks: Tasks | None = None,
        last: bool = False,
        fills: list[float] | None = None,
    ) -> None:
        self._inputs, self.batch_shape, self.table, self.tasks = inputs, batch_shape, table, tasks
        self.columns, self._last, self.fills = columns, last or columns > 1, fills
        self.leading = batch_shape[:-1] if self._last else batch_shape
        self.width = sum(x.shape[-1] for x in inputs)

    def table_of(self, output: int) -> Columns | None:
        """The named columns of one output."""
        return self.of_output(output).table

    def label(self, column: int, value: float) -> str:
        """A value of an input column as the user wrote it."""
        if self.fills is not None and value == self.fills[column]:
            return "missing"
        return f"{value:g}" if self.table is None else self.table.label(column, value)

    def of_output(self, output: int) -> "Layout":
        """The layout that reads the inputs of one output."""
        return self

    def require_common_inputs(self) -> None:
        """Raise unless there are points that every output can read."""

    def split(self, x: Tensor) -> Inputs:
        """The model's inputs, from all their columns side by side (m, d)."""
        return x.split([like.shape[-1] for like in self._inputs], 1)

    def is_readable(self, x: Tensor) -> Tensor:
        """Whether each row (m,) of all the columns `x` (m, d) would pass the checks of `read_inputs`."""
        x = filled(x.double(), self.fills)
        is_valid = x.isfinite().all(1)
        for part, like in zip(self.split(x), self._inputs, strict=True):
            if not like.is_floating_point():
                is_valid = is_valid & (part == part.round()).all(1)
        if self.tasks is not None:
            is_valid = is_valid & (x[:, self.tasks.column, None] == x.new_tensor(self.tasks.seen)).any(1)
        return is_valid

    def read_each(self, x: object, name: str = "x") -> tuple[list[Inputs], torch.Size]:
        """The inputs for each output, and the shape of their points."""
        inputs, points = self.read_inputs(x, name)
        return [inputs] * self.batch_shape.numel(), points

    def read_inputs(self, x: object, name: str = "x") -> tuple[Inputs, torch.Size]:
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
        inputs = tuple(part for part, _ in read)
        if self.tasks is not None and may_branch():
            _check_tasks(inputs, self.tasks, name)
        return inputs, read[0][1]

    def _read_input(self, given: object, like: Tensor, name: str) -> tuple[Tensor, torch.Size]:
        if self.table is not None:
            given = self.table.encode(given, name)
        x, d = as_tensor(given, name).to(like.device), like.shape[-1]
        if self.tasks and self.tasks.shown and x.ndim > 1 and x.shape[-1] == d - 1:
            x = _for_each_task(x, self.tasks.column, self.tasks.shown)
        shape = tuple(x.shape)
        if x.ndim < 2 and (d == 1 or x.numel() in (0, d)):
            x = x.reshape(x.numel() // d, d)
        if x.ndim < 2 or x.shape[-1] != d:
            raise ValueError(f"{name} must have shape (m, {d}), with the training columns, got {shape}.")
        points = x.shape[-2:-1] if self.leading else x.shape[:-1]
        if not self.leading:
            x = x.reshape(points.numel(), d)
        elif x.ndim > 2 and x.shape[:-2] != self.leading:
            batch = ", ".join(map(str, self.leading))
            raise ValueError(f"{name} must have shape (m, {d}) or ({batch}, m, {d}), got {shape}.")
        x = x if self.fills is None else filled(x.to(like.dtype), self.fills)
        require_finite(x, name, -2, IMPUTE_HINT)
        if not like.is_floating_point() and may_branch() and (x != x.to(like.dtype)).any():
            raise ValueError(f"{name} must hold whole numbers where the training input does.")
        if self.columns > 1 and x.ndim > 2:
            x = x.unsqueeze(-3)
        return x.to(like.dtype), points

    def read_values(
        self, given: object, points: torch.Size, name: str, *, scalar: bool = False, missing: bool = False
    ) -> Tensor:
        """(B, m) from values in the shape that `present` gives, or shared by the outputs if `scalar`.

        They must be finite, or NaN if they may be `missing`.
        """
        values = as_tensor(given, name).to(self._inputs[0].device).double()
        trailing = (self.columns,) if self._last else ()
        expected = (*self.leading, *points, *trailing)
        if not trailing and values.shape == (*expected, 1):
            values = values[..., 0]
        elif scalar and values.shape in ((), points) and not (trailing and values.shape == trailing):
            values = (values[..., None] if trailing else values).expand(expected)
        if values.shape != expected:
            raise ValueError(
                f"{name} must have shape {expected}, one value a point, got {tuple(values.shape)}."
            )
        if trailing:
            values = values.movedim(-1, len(self.leading))
        values = values.reshape(self.batch_shape.numel(), points.numel())
        require_finite(values.masked_fill(values.isnan(), 0) if missing else values, name, -1)
        return values

    def present(self, values: Tensor, points: torch.Size) -> Tensor:
        """From (B, m) to the user's shape."""
        values = values.reshape((*self.batch_shape, *points))
        return values.movedim(len(self.leading), -1) if self._last else values


class JoinedLayout(Layout):
    """The outputs of several unbatched `layouts` side by side. Each reads the inputs in its own way."""

    def __init__(self, layouts: list[Layout]) -> None:
        first, count = layouts[0], sum(layout.batch_shape.numel() for layout in layouts)
        super().__init__(first._inputs, torch.Size([count] if count > 1 else []), count, first.table)
        self._layouts = layouts

    def of_output(self, output: int) -> Layout:
        return [layout for layout in self._layouts for _ in range(layout.batch_shape.numel())][output]

    def require_common_inputs(self) -> None:
        if all(layout.table for layout in self._layouts):
            return  # each finds its columns in a frame
        widths = [
            {layout.width, layout.width - bool(layout.tasks and layout.tasks.shown)}
            for layout in self._layouts
        ]
        if not set.intersection(*widths):
            raise ValueError(
                "The members of a list must take the same columns, but they take "
                f"{[layout.width for layout in self._layouts]}. Calibrate each member by itself."
            )

    def read_each(self, x: object, name: str = "x") -> tuple[list[Inputs], torch.Size]:
        each = [layout.read_each(x, name) for layout in self._layouts]
        if len({points for _, points in each}) > 1:
            raise ValueError(
                f"The members of the list read {name} as different points. Give it the task column."
            )
        return [inputs for per_output, _ in each for inputs in per_output], each[0][1]


def _for_each_task(x: Tensor, column: int, tasks: list[float]) -> Tensor:
    """From (..., d − 1) to (..., t, d), or to (..., d) for a single task."""
    rows = x.double()[..., None, :].expand(*x.shape[:-1], len(tasks), -1)
    labels = rows.new_tensor(tasks)[:, None].expand(*rows.shape[:-1], 1)
    return torch.cat([rows[..., :column], labels, rows[..., column:]], -1).squeeze(-2)


def _check_tasks(inputs: Inputs, tasks: Tasks, name: str) -> None:
    column = tasks.column
    for x in inputs:
        if 0 <= column < x.shape[-1]:
            given = x[..., column].detach().double()
            unseen = (given[..., None] != given.new_tensor(tasks.seen)).all(-1)
            if unseen.any():
                raise ValueError(
                    f"{name} holds the task {given[unseen][0].item():g}, which was never seen in training; "
                    f"the tasks are {', '.join(f'{task:g}' for task in tasks.seen)}. Leave it out, or train "
                    "on it."
                )
        column -= x.shape[-1]


def is_hadamard(likelihood: Any) -> bool:
    """Whether the likelihood has one noise a task."""
    return isinstance(likelihood, getattr(likelihoods, "HadamardGaussianLikelihood", ()))


def declared_task_column(model: Any, width: int) -> int | None:
    """The column that a BoTorch model, or else its `StratifiedStandardize`, takes for the task."""
    for attribute in ("_task_feature", "_stratification_idx"):
        for module in model.modules():
            if getattr(module, attribute, None) is not None:
                return int(getattr(module, attribute)) % width
    return None


def fidelity_columns(model: Any, width: int) -> list[int]:
    """The columns that a multi-fidelity model of BoTorch was told are its fidelities."""
    given = getattr(model, "_init_args", {})
    columns = [given.get("iteration_fidelity"), *(given.get("data_fidelities") or ())]
    return sorted({int(column) % width for column in columns if column is not None})


def find_tasks(model: Any, inputs: Inputs, indexed: list[Tensor]) -> Tasks | None:
    """The column of all `inputs` side by side that names the task. `indexed` is what index kernels saw."""
    x = torch.cat([part.reshape(-1, *part.shape[-2:])[0].double() for part in inputs], -1)
    column = declared_task_column(model, x.shape[1])
    if column is None and is_hadamard(model.likelihood):
        column = (getattr(model.likelihood, "task_feature_index", None) or 0) % inputs[0].shape[-1]
    for seen in indexed if column is None else ():
        if seen.shape[-2:] == (len(x), 1):
            equal = (x == seen.reshape(-1, len(x), 1)[0]).all(0).nonzero()
            column = int(equal[-1]) if len(equal) else column
    if column is None:
        return None
    tasks, shown = torch.unique(x[:, column]).tolist(), getattr(model, "_output_tasks", None)
    return Tasks(column, tasks, None if shown is None else list(map(float, shown)))


def index_kernels(model: Any) -> list[Any]:
    """The kernels that look a task up."""
    return [module for module in model.modules() if isinstance(module, IndexKernel)]
