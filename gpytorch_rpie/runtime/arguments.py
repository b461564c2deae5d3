"""Reading and checking the plain arguments that users give: counts, arrays, and rows that must pair up."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from .branches import may_branch

# The end of the message about a missing input.
IMPUTE_HINT = ' KrigingGP and RPIERegressor allow gaps in their inputs with missing="impute".'


def require_count(value: Any, name: str, least: int) -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")


def as_array(values: Any) -> np.ndarray:
    """`np.asarray`, but a missing value stays missing and a whole number keeps its digits."""
    if hasattr(type(values), "column_names"):  # a pyarrow table
        return np.column_stack([as_array(column) for column in values.columns])
    if hasattr(getattr(values, "type", None), "index_type"):
        # pyarrow would give the null of a dictionary column as its last category.
        values = values.cast(values.type.value_type)
    is_list = isinstance(values, (list, tuple))
    if is_list and any(isinstance(item, np.ma.MaskedArray) for item in values):
        values = [as_array(item)[()] for item in values]
    array = np.asarray(values)
    kind = array.dtype.kind
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        array = array.astype(array.dtype if kind in "fmM" else object)
        array[values.mask] = None
    # From a list, NumPy makes text of a NaN beside text, and floats of whole numbers beyond int64.
    elif is_list and (kind == "U" or (kind == "f" and all(isinstance(item, int) for item in values))):
        return np.array(values, dtype=object)
    return array.astype(object) if kind == "T" else array


def as_tensor(value: object, name: str) -> Tensor:
    """A tensor from a tensor, array, data frame, list or number. Python floats stay float64."""
    if isinstance(value, Tensor):
        return value
    try:
        # The copy accepts read-only arrays and negative strides.
        array = np.array(as_array(value), order="C")
        # Bool and nullable columns beside floats come as objects.
        if array.dtype.kind == "O" and not any(isinstance(item, str) for item in array.flat):
            missing = [item is None or type(item).__name__ == "NAType" for item in array.flat]
            array = np.where(np.reshape(missing, array.shape), np.nan, array).astype(float)
        return torch.from_numpy(array)
    except (TypeError, ValueError) as error:
        if complaint := _about_text(value):
            raise TypeError(f"{name} must be a tensor or an array of numbers, {complaint}") from None
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, got {type(value).__name__} ({error}). "
            "Convert text to numbers, or give a data frame to KrigingGP, and give every row the same length."
        ) from error


def _about_text(value: Any) -> str | None:
    """The end of a message, if `value` is a name, or one column with some text in it."""
    if isinstance(value, str):
        return f"got the text {value!r}. Pass the values themselves, such as table[{value!r}]."
    is_column = isinstance(value, (list, tuple)) or len(getattr(value, "shape", ())) == 1
    texts = [(row, item) for row, item in enumerate(value if is_column else ()) if isinstance(item, str)]
    if not texts:
        return None
    # One word in a column makes a reader keep all of its numbers as text, so show that word.
    row, text = min(texts, key=lambda pair: any(map(str.isdigit, pair[1])))
    return (
        f"but holds text, such as {str(text)!r} in row {row}, counted from 0. Convert it to numbers, or read "
        "the file with na_values= and decimal=."
    )


def list_rows(mask: Tensor) -> str:
    """The positions where the 1-D `mask` is set, for a message."""
    rows = mask.nonzero().flatten().tolist()
    more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
    return ("row " if len(rows) == 1 else "rows ") + ", ".join(map(str, rows[:10])) + more


def require_finite(tensor: Tensor, name: str, row_dim: int, hint: str = "") -> None:
    """Raise a `ValueError` that lists the rows with a NaN or an infinity. With a NaN it ends in `hint`."""
    if not may_branch() or math.isfinite(tensor.detach().sum().item()):  # a quick proof that all are finite
        return
    bad = ~torch.isfinite(tensor)
    if bad.any():
        rows = bad.movedim(row_dim, 0).reshape(tensor.shape[row_dim], -1).any(1)
        raise ValueError(
            f"{name} must be finite, got NaN or infinite values in {list_rows(rows)}. Drop or impute them."
            + (hint if tensor.isnan().any() else "")
        )


def index_labels(rows: Any) -> np.ndarray | None:
    """The index (n,) of a pandas frame, series or dictionary of series, as an array; else `None`."""
    if isinstance(rows, Mapping):
        rows = next((column for column in rows.values() if hasattr(column, "iloc")), None)
    if not hasattr(rows, "iloc"):
        return None
    labels = np.asarray(rows.index)
    return labels.copy() if labels.dtype.kind in "iufmM" else np.array([str(label) for label in labels])


def warn_if_reordered(rows: dict[str, Any], first: tuple[str, np.ndarray | None] | None = None) -> None:
    """Warn if two of the named `rows` have the same index in different orders.

    `first` is the name and the `index_labels` of earlier rows that they must match too.
    """
    indexes = [(name, index_labels(part)) for name, part in rows.items()]
    known = [(name, labels) for name, labels in [first or ("", None), *indexes] if labels is not None]
    for name, labels in known[1:]:
        if _is_reordering(known[0][1], labels):
            warn(
                f"{known[0][0]} and {name} have the same index in different orders, but rows are paired by "
                "position. Put them in one order, as with y.loc[x.index]. If they are paired as you meant, "
                "pass y.to_numpy()."
            )
            return


def _is_reordering(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or (first.dtype.kind in "iuf") != (second.dtype.kind in "iuf"):
        return False
    return not np.array_equal(first, second) and np.array_equal(np.sort(first), np.sort(second))
