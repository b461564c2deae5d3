"""Data frames, read by column name and by category value. Neither pandas nor Polars is imported."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime.tensors import list_rows

# A number as a spreadsheet may write it: with a decimal comma, separators, a currency or a percent sign.
_NUMBER = re.compile(r"\s*[-+−]?[$€£]?\s*(\d[\d\s'.,]*|[.,]\d+)([eE][-+]?\d+)?\s*[%€]?\s*")
_TIMES = ("date", "time", "duration", "period")


class _Column(NamedTuple):
    """`values` are float64 or text. `declared` says that the column has a categorical type."""

    name: str
    values: np.ndarray
    declared: bool

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"


def is_frame(table: object) -> bool:
    """Whether `table` has named columns."""
    return hasattr(table, "columns") and not isinstance(table, Tensor)


@dataclass(frozen=True)
class Columns:
    """The `names` of a model's input columns. The code of a text value is its place in `categories[name]`."""

    names: list[str]
    categories: dict[str, list[str]]

    def position(self, name: str, argument: str) -> int:
        """The number of the column `name`."""
        if name not in self.names:
            raise ValueError(f"{argument} names the column {name!r}, but the columns are {self.names}.")
        return self.names.index(name)

    def encode(self, frame: Any, argument: str) -> Tensor:
        """(m, d) from a frame with these columns, in any order and among any others."""
        keys = _keys(frame, argument, self.names)
        for name in self.names:
            if name not in keys:
                alike = [key for key in keys if _folded(key) == _folded(name)] or difflib.get_close_matches(
                    name, keys, 1
                )
                hint = (
                    f" Rename {alike[0]!r} if that is it."
                    if alike and alike[0] not in self.names
                    else " Add it."
                )
                raise ValueError(f"{argument} lacks the column {name!r}; it has {list(keys)}.{hint}")
        columns = [self._encode(_read(frame[keys[name]], name, argument), argument) for name in self.names]
        return torch.from_numpy(np.column_stack(columns))

    def label(self, column: int, value: float) -> str:
        """A value of a column as the user wrote it."""
        known = self.categories.get(self.names[column], [])
        return known[int(value)] if 0 <= value < len(known) else f"{value:g}"

    def _encode(self, column: _Column, argument: str) -> np.ndarray:
        if column.name not in self.categories:
            if column.is_text:
                raise ValueError(
                    f"Column {column.name!r} held numbers in training, but in {argument} it holds text, "
                    "such as "
                    f"{_oddest(column.values)!r}. Convert it, or read the file with decimal= and na_values=."
                )
            return column.values
        known = self.categories[column.name]
        codes, spellings = (
            {text: code for code, text in enumerate(known)},
            {_folded(text): text for text in known},
        )
        distinct, places = np.unique(_as_text(column), return_inverse=True)
        for text in distinct.tolist():
            if text not in codes and _folded(text) in spellings:
                raise _spelling_error(column.name, text, spellings[_folded(text)])
        if len(distinct) and not column.is_text and not codes.keys() & set(distinct.tolist()):
            raise ValueError(
                f"Column {column.name!r} held text in training, such as {known[0]!r}, "
                f"but in {argument} it holds "
                "numbers. Pass the text itself."
            )
        # Every unseen category gets the next code, which no training row has.
        return np.array([codes.get(text, len(known)) for text in distinct.tolist()], dtype=float)[places]


def read_frame(frame: Any, declared: Sequence[object], argument: str) -> tuple[Tensor, Columns, list[int]]:
    """The (n, d) values of a training frame, its `Columns`, and the numbers of the categorical ones.

    Text and category columns are categorical, and so are those that `declared` names or numbers.
    """
    keys = _keys(frame, argument, None)
    columns, categories, categorical = Columns(list(keys), {}), {}, []
    named = [columns.position(item, "categorical") if isinstance(item, str) else item for item in declared]
    for j, (name, key) in enumerate(keys.items()):
        column = _read(frame[key], name, argument)
        is_named = j in named or j - len(keys) in named
        if column.is_text or (column.declared and (column.values % 1).any()):
            categories[name] = _categories(column, is_named or column.declared)
        categorical += [j] * (column.is_text or column.declared or is_named)
    columns = Columns(columns.names, categories)
    values = columns.encode(frame, argument)
    single = all(str(frame[key].dtype).lower() == "float32" for key in keys.values())
    return values.float() if single else values, columns, categorical


def read_labels(labels: Any, argument: str) -> Tensor:
    """Numbers (n,) that are equal where the `labels` are, which may be text or dates."""
    if np.ndim(labels) != 1:
        raise ValueError(f"{argument} must have one label a row, got the shape {np.shape(labels)}.")
    column = _read(labels, argument, argument, times=True)
    if not column.is_text:
        exact = np.asarray(labels)  # large integers would collide as floats
        return torch.from_numpy(exact.astype(np.int64) if exact.dtype.kind in "iu" else column.values)
    return torch.from_numpy(np.unique(column.values, return_inverse=True)[1])


def _keys(frame: Any, argument: str, wanted: list[str] | None) -> dict[str, Any]:
    names = [str(key) for key in frame.columns]
    repeated = sorted({name for name in wanted or names if names.count(name) > 1})
    if repeated:
        raise ValueError(f"{argument} has several columns named {repeated[0]!r}. Rename or drop all but one.")
    return dict(zip(names, frame.columns, strict=True))


def _read(series: Any, name: str, argument: str, times: bool = False) -> _Column:
    kind = str(getattr(series, "dtype", "")).lower()
    declared, values = kind.startswith(("categor", "enum", "dictionary")), np.asarray(series)
    subject = argument if name == argument else f"Column {name!r} of {argument}"
    items = values.tolist() if values.dtype.kind not in "fiub" else []
    dated = values.dtype.kind in "mM" or any(hasattr(item, "isoformat") for item in items[:1])
    if not times and (dated or (not declared and kind.startswith(_TIMES))):
        raise ValueError(
            f"{subject} holds dates or times. Convert it to a number, such as days since a start."
        )
    missing = (
        np.array([_is_missing(item) for item in items], dtype=bool)
        if items
        else ~np.isfinite(values.astype(float))
    )
    if missing.any():
        raise ValueError(
            f"{subject} must be finite, but has missing or infinite values in "
            f"{list_rows(torch.from_numpy(missing))}, counted from 0. Drop or impute them."
        )
    if any(isinstance(item, (str, bytes)) or not hasattr(item, "__float__") for item in items):
        return _Column(name, np.array([str(item) for item in items]), declared)
    return _Column(name, np.array(items or values, dtype=float), declared)


def _is_missing(item: object) -> bool:
    if isinstance(item, str):
        return not item.strip()
    return item is None or type(item).__name__ in ("NAType", "NaTType") or item != item


def _as_text(column: _Column) -> np.ndarray:
    return (
        column.values if column.is_text else np.array([f"{value:.12g}" for value in column.values], dtype=str)
    )


def _categories(column: _Column, declared: bool) -> list[str]:
    values = _as_text(column)
    distinct: list[str] = np.unique(values).tolist()
    spellings: dict[str, str] = {}
    if not declared:
        if np.mean([bool(_NUMBER.fullmatch(text)) for text in values]) > 0.5:
            raise ValueError(
                f"Column {column.name!r} holds numbers that were read as text, such as {_oddest(values)!r}. "
                "Read "
                "the file with decimal=, thousands= or na_values=, or name the column in categorical=."
            )
        if np.mean([bool(re.match(r"\s*\d{1,4}([-/.])\d{1,2}\1\d{1,4}", text)) for text in values]) > 0.5:
            raise ValueError(
                f"Column {column.name!r} holds dates, such as {distinct[0]!r}. Convert it to a number, "
                "such as "
                "days since a start, or name it in categorical=."
            )
    for text in distinct:
        if spellings.setdefault(_folded(text), text) != text and not declared:
            raise _spelling_error(column.name, text, spellings[_folded(text)])
    return distinct


def _oddest(values: np.ndarray) -> str:
    """A value that shows why the column was not read as numbers."""
    return next((text for text in values.tolist() if not re.fullmatch(r"-?\d*\.?\d+", text)), str(values[0]))


def _folded(text: str) -> str:
    return "".join(text.split()).casefold()


def _spelling_error(name: str, text: str, known: str) -> ValueError:
    return ValueError(
        f"In column {name!r}, {text!r} differs from the category {known!r} only in case or spaces. "
        "Spell them "
        "alike, or give them distinct names."
    )
