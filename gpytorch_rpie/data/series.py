"""One column of a table, as numbers, text or times. Neither pandas nor Polars is imported."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import raise_if_out_of_memory
from ..runtime.arguments import as_array, list_rows, require_finite
from .dates import Time, read_time, read_times

# From here on, float64 gives several whole numbers one value.
LONG = 2**53


class Series(NamedTuple):
    """A checked column.

    Attributes:
        subject: What messages call it.
        values: float64 or text, (m,). Whole numbers that float64 would round are Python integers.
        declared: Whether it has a categorical type.
        times: Its values as times, if all of them are.
        is_known: Whether each row of the column has a value. Only those rows are in `values` and `times`.
    """

    subject: str
    values: np.ndarray
    declared: bool
    times: Time | None
    is_known: np.ndarray

    def with_gaps(self, numbers: np.ndarray) -> np.ndarray:
        """The `numbers` of the values, in the rows of the column, with NaN in the other rows."""
        column = np.full(len(self.is_known), np.nan)
        column[self.is_known] = numbers
        return column

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"

    @property
    def is_long(self) -> bool:
        """Whether the values are whole numbers too long for float64."""
        return self.values.dtype.kind == "O"

    @property
    def texts(self) -> np.ndarray:
        """The values as text."""
        if self.is_text:
            return self.values
        return np.array([f"{v:.15g}" if v % 1 or abs(v) < 1e15 else str(int(v)) for v in self.values], str)


def array_or_none(given: object) -> np.ndarray | None:
    """`given` as an array; `None` for a tensor, and for rows that make no array."""
    try:
        return None if isinstance(given, Tensor) else as_array(given)
    except (ValueError, TypeError, RuntimeError) as error:  # ragged rows, or tensors that NumPy cannot read
        raise_if_out_of_memory(error)
        return None


def holds_times(column: object) -> bool:
    """Whether `column` is a series or an array of dates or of lengths of time."""
    values = None if hasattr(column, "columns") else array_or_none(column)
    if values is None:
        return False
    if values.ndim != 1 or values.dtype.kind not in "OU":
        return values.ndim == 1 and values.dtype.kind in "mM"
    return read_time(next((item for item in values if not is_missing(item)), None)) is not None


def read_series(column: Any, subject: str, allows_gaps: bool = False, hint: str = "") -> Series:
    """`column` from pandas, Polars, pyarrow, NumPy or a list.

    An infinite value is an error. Unless it `allows_gaps`, so is a missing one, with a `hint` in the message.
    """
    kind = str(getattr(column, "dtype", getattr(column, "type", ""))).lower()
    declared, values = kind.startswith(("categor", "enum", "dictionary")), as_array(column)
    if values.ndim != 1:
        raise ValueError(f"{subject} must have one value a row, got the shape {values.shape}.")
    is_typed = values.dtype.kind in "fiubmM"
    items = [] if is_typed else values.tolist()
    missing = np.isnan(values) if is_typed else np.array([is_missing(i) for i in items], dtype=bool)
    refused = (missing & (not allows_gaps)) | (np.isinf(values) if is_typed else False)
    if refused.any():
        raise ValueError(
            f"{subject} must be finite, but has missing or infinite values in "
            f"{list_rows(torch.from_numpy(refused))}, counted from 0. Drop or impute them."
            + (hint if (refused & missing).any() else "")
        )
    values, items = values[~missing], list(compress(items, ~missing))
    times = read_times(column, values, subject)
    if times or any(isinstance(item, (str, bytes)) or not hasattr(item, "__float__") for item in items):
        texts = values.astype(str) if is_typed else np.array([str(item) for item in items])
        return Series(subject, texts, declared, times, ~missing)
    numbers = values.astype(float)
    series = Series(subject, numbers, declared, None, ~missing)
    if not np.isfinite(numbers).all():  # an infinity among objects
        return read_series(series.with_gaps(numbers), subject, allows_gaps, hint)
    if values.dtype.kind != "f" and (abs(numbers) >= LONG).any() and all(int(v) == v for v in values):
        return series._replace(values=np.array([int(v) for v in values], dtype=object))
    return series


def read_labels(labels: Any, argument: str) -> Tensor:
    """Numbers (n,) that are equal where the `labels` are, which may be text or dates."""
    if isinstance(labels, str):
        raise ValueError(
            f"{argument} must have one label a row, got the name {labels!r}. Pass the labels themselves, "
            f"such as table[{labels!r}]."
        )
    if np.ndim(labels) != 1:
        raise ValueError(f"{argument} must have one label a row, got the shape {np.shape(labels)}.")
    series = read_series(labels, argument)
    if series.is_text or series.is_long:
        return torch.from_numpy(np.unique(series.values, return_inverse=True)[1])
    is_whole = as_array(labels).dtype.kind in "iu"
    return torch.from_numpy(series.values.astype(np.int64) if is_whole else series.values)


def number_groups(groups: Any) -> np.ndarray:
    """Numbers (m,) from 0 that are equal where the labels `groups` are."""
    labels = read_labels(groups.cpu() if isinstance(groups, Tensor) else groups, "groups")
    return np.unique(labels.numpy(), return_inverse=True)[1]


def read_training_groups(groups: object, count: int) -> Tensor:
    """Checked labels (count,) of the groups that are left out in turn, from labels of any type."""
    labels = groups if isinstance(groups, Tensor) else read_labels(groups, "groups")
    if labels.shape != (count,):
        raise ValueError(f"groups must have shape ({count},), one label a row, got {tuple(labels.shape)}.")
    require_finite(labels, "groups", 0)
    if (labels == labels[0]).all():
        raise ValueError("groups must hold at least two labels, got one: nothing would be left to train on.")
    return labels


def is_missing(item: object) -> bool:
    """Whether `item` is blank text, `None`, NaN, or a missing value of pandas."""
    if isinstance(item, str):
        return not item.strip()
    return item is None or type(item).__name__ in ("NAType", "NaTType") or item != item
