"""One column of a table, as numbers, text or times. Neither pandas nor Polars is imported."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime.tensors import list_rows
from .dates import Time, read_times


class Series(NamedTuple):
    """A checked column.

    Attributes:
        subject: What messages call it.
        values: float64 or text, (m,).
        declared: Whether it has a categorical type.
        times: Its values as times, if all of them are.
    """

    subject: str
    values: np.ndarray
    declared: bool
    times: Time | None

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"

    @property
    def texts(self) -> np.ndarray:
        """The values as text."""
        return self.values if self.is_text else np.array([f"{v:.15g}" for v in self.values], dtype=str)


def read_series(column: Any, subject: str) -> Series:
    """`column` from pandas, Polars, pyarrow, NumPy or a list. A missing value is an error."""
    kind = str(getattr(column, "dtype", getattr(column, "type", ""))).lower()
    declared, values = kind.startswith(("categor", "enum", "dictionary")), np.asarray(column)
    if values.ndim != 1:
        raise ValueError(f"{subject} must have one value a row, got the shape {values.shape}.")
    is_typed = values.dtype.kind in "fiubmM"
    items = [] if is_typed else values.tolist()
    missing = ~np.isfinite(values) if is_typed else np.array([_is_missing(i) for i in items], dtype=bool)
    if missing.any():
        raise ValueError(
            f"{subject} must be finite, but has missing or infinite values in "
            f"{list_rows(torch.from_numpy(missing))}, counted from 0. Drop or impute them."
        )
    times = read_times(column, subject)
    if times or any(isinstance(item, (str, bytes)) or not hasattr(item, "__float__") for item in items):
        texts = values.astype(str) if is_typed else np.array([str(item) for item in items])
        return Series(subject, texts, declared, times)
    return Series(subject, values.astype(float), declared, None)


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
    if series.is_text:
        return torch.from_numpy(np.unique(series.values, return_inverse=True)[1])
    exact = np.asarray(labels)  # large integers would collide as floats
    return torch.from_numpy(exact.astype(np.int64) if exact.dtype.kind in "iu" else series.values)


def _is_missing(item: object) -> bool:
    if isinstance(item, str):
        return not item.strip()
    return item is None or type(item).__name__ in ("NAType", "NaTType") or item != item
