"""Tables, read by column name and by category value. Neither pandas nor Polars is imported."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from ..runtime.arguments import IMPUTE_HINT, warn_if_reordered
from .categories import category_codes, folded, list_categories, oddest, were_numbers
from .dates import DAY, TimeAxis, in_days
from .series import Series, array_or_none, holds_times, read_series
from .types import Duration


def is_frame(table: object) -> bool:
    """Whether `table` has named columns."""
    return hasattr(table, "columns") and not isinstance(table, Tensor)


def has_names(table: Any) -> bool:
    """Whether `table` is a frame, a dictionary of columns, a list of dictionaries or a structured array."""
    if isinstance(table, list):
        return bool(table) and all(isinstance(row, Mapping) for row in table)
    is_structured = isinstance(table, np.ndarray) and table.dtype.names is not None
    is_dictionary = isinstance(table, Mapping) and not hasattr(table, "shape")  # as a sparse matrix has
    return is_frame(table) or is_dictionary or is_structured


def is_table(given: object) -> bool:
    """Whether `given` is more than bare numbers, and so is for `read_frame`: it has names, or holds times."""
    return has_names(given) or holds_times(given) or any(map(holds_times, _by_position(given)))


def column_names(frame: Any) -> list[Any]:
    """The names of the columns of a pandas, Polars or pyarrow table."""
    return list(frame.column_names if hasattr(type(frame), "column_names") else frame.columns)


@dataclass(frozen=True)
class Columns:
    """A model's input columns.

    Attributes:
        names: Their names, in the model's order.
        categories: For each text column, its values. The code of a value is its place there.
        times: For each column of dates or of lengths of time, the axis on which it counts days.
        allows_gaps: Whether a missing value is read as NaN, and is no error.
    """

    names: list[str]
    categories: dict[str, list[str]]
    times: dict[str, TimeAxis] = field(default_factory=dict)
    allows_gaps: bool = False

    def position(self, column: int | str, argument: str) -> int:
        """The position of the `column` that `argument` names or numbers."""
        if isinstance(column, str):
            if column not in self.names:
                raise ValueError(f"{argument} names the column {column!r}, but the columns are {self.names}.")
            return self.names.index(column)
        count, label = len(self.names), str(column)
        if not -count <= column < count:
            hint = f" For the column of that name, write {label!r}." if label in self.names else ""
            raise ValueError(
                f"{argument} must give a column number from 0 to {count - 1}, got {column}.{hint}"
            )
        if label in self.names and self.names[column] != label:
            warn(
                f"In {argument}, {column} is a position, so it means the column named {self.names[column]!r} "
                f"and not the one named {label!r}. Write the name that you mean as text."
            )
        return int(column) % count

    def is_time(self, column: int) -> bool:
        """Whether a column holds dates or lengths of time, and so counts days."""
        return self.names[column] in self.times

    def from_duration(self, column: int, duration: Duration) -> float:
        """A timedelta of Python, pandas or NumPy in the units of a column."""
        if not self.is_time(column):
            raise TypeError(f"Column {self.names[column]!r} holds no dates. Give a number in its own units.")
        return in_days(duration)

    def to_times(self, column: int, values: Any) -> np.ndarray:
        """Numbers of a time column as `datetime64` in UTC, or as `timedelta64`."""
        numbers = values.detach().cpu() if isinstance(values, Tensor) else values
        return self.times[self.names[column]].times(numbers)

    def label(self, column: int, value: float) -> str:
        """A value of a column as the user wrote it."""
        if self.is_time(column):
            time = self.to_times(column, value)
            is_duration = time.dtype.kind == "m"
            return f"{value * DAY:g} s" if is_duration else np.datetime_as_string(time, "auto").item()
        known = self.categories.get(self.names[column], [])
        return known[int(value)] if 0 <= value < len(known) else f"{value:g}"

    def encode(self, given: Any, argument: str) -> Any:
        """(m, d) from a frame with these columns, in any order and among any others.

        A row of a pandas frame, and any table that `has_names`, are matched by name too. The only input may
        come as a bare column, and an array holds the columns in their order. A tensor holds the model's own
        numbers, and is returned as it is.
        """
        columns = self._by_name(given, argument)
        if columns is None:
            return self._encode_array(given, argument)
        for name in self.names:
            if name not in columns:
                raise ValueError(
                    f"{argument} lacks the column {name!r}; it has {list(columns)}. "
                    f"{self._remedy_for_missing(name, list(columns))}"
                )
        each = {name: self._read(columns, name, argument) for name in self.names}
        encoded = [series.with_gaps(self._encode(name, series)) for name, series in each.items()]
        return _stack(self.names, encoded, argument)

    def _encode_array(self, given: Any, argument: str) -> Any:
        """Rows without names, as `to_numpy` gives them. Numbers may stand for days, and for codes of text."""
        ambiguous = [name for name, known in self.categories.items() if were_numbers(known)]
        if isinstance(given, Tensor):
            for name in ambiguous if given.shape[-1:] == (len(self.names),) else ():
                fractions = given.new_tensor([v for v in map(float, self.categories[name]) if v % 1])
                column = given[..., self.names.index(name), None]
                if given.is_floating_point() and (column == fractions).any():
                    warn(
                        f"Column {name!r} of {argument} holds categories, but a tensor is read as their "
                        f"codes: their places in {self.categories[name]}. Pass a frame or a NumPy array."
                    )
            return given
        array = array_or_none(given)
        if array is None or (array.dtype.kind in "fiub" and not ambiguous):
            return given
        is_column = array.ndim < 2 and len(self.names) == 1
        if not is_column and array.shape[-1:] != (len(self.names),):
            return given
        columns, encoded = dict(zip(self.names, array.reshape(-1, len(self.names)).T, strict=True)), []
        for name in self.names:
            series = self._read(columns, name, argument)
            codes = self._encode(name, series) if series.is_text or name in ambiguous else series.values
            if not series.is_text and name in ambiguous:
                self._warn_if_codes(name, series, codes)
            encoded.append(series.with_gaps(codes))
        return _stack(self.names, encoded, argument).reshape(array.shape)

    def _warn_if_codes(self, name: str, series: Series, codes: np.ndarray) -> None:
        known = self.categories[name]
        if np.isin(series.values, range(len(known))).all() and (codes != series.values).any():
            warn(
                f"{series.subject} could hold the categories {known} or their codes, and is read as the "
                "categories. Pass a frame to say so, or a tensor for codes."
            )

    def _by_name(self, given: Any, argument: str) -> dict[str, Any] | None:
        if has_names(given):
            return columns_by_name(given, argument, self.names)
        if self._is_row(given):
            return {str(label): [value] for label, value in given.items()}
        if len(self.names) == 1 and self.is_time(0) and not isinstance(given, Tensor):
            column = given if np.ndim(given) else [given]
            return {self.names[0]: column} if holds_times(column) else None
        return None

    def _is_row(self, given: Any) -> bool:
        """Whether `given` is a pandas Series whose labels are column names, and not row numbers."""
        if not hasattr(given, "iloc"):
            return False
        if len(self.names) == 1:
            return given.index.dtype.kind == "O" and self.names[0] in given.index
        labels = list(given.index)
        return set(self.names) <= set(map(str, labels)) or labels != list(range(len(labels)))

    def _remedy_for_missing(self, name: str, present: list[str]) -> str:
        spare = [other for other in present if other not in self.names]
        alike = [other for other in spare if folded(other) == folded(name)]
        alike = alike or difflib.get_close_matches(name, spare, 1)
        return f"Rename {alike[0]!r} if that is it." if alike else "Add it."

    def _read(self, columns: dict[str, Any], name: str, argument: str) -> Series:
        return read_series(columns[name], f"Column {name!r} of {argument}", self.allows_gaps, IMPUTE_HINT)

    def _encode(self, name: str, series: Series) -> np.ndarray:
        if name in self.categories:
            return category_codes(series, self.categories[name])
        if name in self.times and len(series.values):
            if series.times is None:
                odd = next(text for text in series.texts.tolist() if not holds_times([text]))
                raise ValueError(
                    f"{series.subject} holds {odd!r}, but it held dates or times in training. Pass those, "
                    "or ISO 8601 text such as 2024-03-04."
                )
            return self.times[name].days(series.times, series.subject)
        if series.is_text and len(series.values):
            held = "dates or times" if series.times else "text"
            raise ValueError(
                f"{series.subject} holds {held}, such as {oddest(series.values)!r}, but it held numbers in "
                "training. Convert it, or read the file with decimal= and na_values=."
            )
        return series.values.astype(float)


def read_frame(
    frame: Any, declared: Sequence[Any], argument: str, allows_gaps: bool = False
) -> tuple[Tensor, Columns, list[int]]:
    """The (n, d) values of a training frame, its `Columns`, and the positions of the categorical ones.

    Text and category columns are categorical, and so are those that `declared` names or numbers. In place of
    a frame there may be anything that `is_table`. The columns of an array are named by their numbers.
    """
    if has_names(frame):
        given = columns_by_name(frame, argument, None)
    else:
        given = {str(position): column for position, column in enumerate(_by_position(frame))}
        given = given or {str(getattr(frame, "name", None) or "time"): frame}
    if not given:
        raise ValueError(
            f"{argument} has no columns. If the whole file was read as one column, read it with sep=."
        )
    if any(isinstance(item, bool) or not isinstance(item, (str, Integral)) for item in declared):
        raise ValueError(f"categorical must list column names or numbers, got {list(declared)}.")
    columns, categorical, encoded = Columns(list(given), {}, {}, allows_gaps), [], []
    chosen = [columns.position(item, "categorical") for item in declared]
    for position, name in enumerate(given):
        series = columns._read(given, name, argument)
        is_declared = position in chosen or series.declared
        if series.times is not None and not is_declared:
            columns.times[name] = TimeAxis.of(series.times)
        elif series.is_text or is_declared:
            categorical.append(position)
            # Whole numbers are their own codes. Fractions chosen only by position are refused by the model.
            is_named = series.declared or name in declared
            if series.is_text or series.is_long or (is_named and (series.values % 1).any()):
                columns.categories[name] = list_categories(series, is_declared)
        encoded.append(series.with_gaps(columns._encode(name, series)))
    values = _stack(columns.names, encoded, argument)
    single = all(str(getattr(column, "dtype", "")).lower() == "float32" for column in given.values())
    return values.float() if single else values, columns, categorical


def _stack(names: list[str], encoded: list[np.ndarray], argument: str) -> Tensor:
    lengths = dict(zip(names, map(len, encoded), strict=True))
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The columns of {argument} must have one length, got {lengths}. Repeat a value that all "
            "rows share."
        )
    return torch.from_numpy(np.column_stack(encoded))


def _by_position(given: object) -> list[np.ndarray]:
    """The columns of an array (m, d); none for anything else."""
    array = array_or_none(given)
    return list(array.T) if array is not None and array.ndim == 2 else []


def columns_by_name(frame: Any, argument: str, wanted: list[str] | None) -> dict[str, Any]:
    """Each column under its name as text. Those that are not `wanted` are listed, but not fetched."""
    if isinstance(frame, list):
        frame = {key: [row.get(key) for row in frame] for key in {key: None for row in frame for key in row}}
    if isinstance(frame, Mapping):
        frame = {key: value if np.ndim(value) else [value] for key, value in frame.items()}
        used = (key for key in frame if wanted is None or str(key) in wanted)
        warn_if_reordered({f"column {key!r} of {argument}": frame[key] for key in used})
        keys = list(frame)
    else:
        keys = column_names(frame) if is_frame(frame) else list(frame.dtype.names)
    names = [str(key) for key in keys]
    repeated = sorted({name for name in wanted or names if names.count(name) > 1})
    if repeated:
        raise ValueError(f"{argument} has several columns named {repeated[0]!r}. Rename or drop all but one.")
    return {str(key): frame[key] if str(key) in (wanted or names) else None for key in keys}
