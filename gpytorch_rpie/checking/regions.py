"""The inputs in the user's words, and the search among them for a region that is covered too rarely."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, rel_entr
from torch import Tensor

from ..data.dates import TimeAxis
from ..data.series import is_missing, read_series
from ..data.tables import Columns, columns_by_name, has_names
from ..metrics import Coverage
from ..runtime.arguments import as_array

# How often a region may be named where none is weak.
_CHANCE = 0.05
# A smaller region could hardly be beyond chance, and would only raise the bar for the others.
_FEWEST_ROWS = 5


class Column(NamedTuple):
    """One input, whose `values` (n,) are numbers, days on an `axis`, places among `categories`, or NaN."""

    name: str
    values: np.ndarray
    categories: list[str]
    axis: TimeAxis | None

    def regions(self, parts: int = 10, overlap: bool = True) -> Iterator[tuple[str, np.ndarray]]:
        """Words and a mask (n,) for each category, or each of `parts` ranges or with `overlap` their runs."""
        yield from ((text, self.values == code) for code, text in enumerate(self.categories))
        cuts = [] if self.categories else [-np.inf, *self._cuts(parts), np.inf]
        for low, high in combinations(cuts, 2) if overlap else pairwise(cuts):
            inside = (low < self.values) & (self.values <= high)
            values = self.values[inside]
            ends = [("after" if self.axis else "above", low), ("up to", high)]
            words = " and ".join(f"{word} {self._label(end)}" for word, end in ends if np.isfinite(end))
            if len(values):
                yield self._label(values[0]) if values.min() == values.max() else words or "known", inside
        if np.isnan(self.values).any():
            yield "missing", np.isnan(self.values)

    def _cuts(self, parts: int) -> list[float]:
        """Round numbers that cut the values into about equal `parts`."""
        ordered, cuts = np.sort(self.values[~np.isnan(self.values)]), set()
        for share in np.arange(1, parts) / parts if len(ordered) else ():
            low, high = (float(ordered[int((share + slack) * len(ordered))]) for slack in (-0.01, 0.01))
            rounded = (round((low + high) / 2, digits) for digits in range(-15, 16))
            cuts.add(low if self.axis or low == high else next((c for c in rounded if low <= c <= high), low))
        return sorted(cuts)

    def _label(self, value: float) -> str:
        return Columns([""], {}, {"": self.axis}).label(0, value) if self.axis else f"{value:,.12g}"


def has_several_inputs(x: Any) -> bool:
    """Whether `x` is a tuple of arrays, as a model with several inputs takes."""
    return isinstance(x, tuple) and all(getattr(part, "ndim", 0) for part in x)


def split_columns(x: Any) -> dict[str, Any]:
    """Each column of any kind of inputs, under its name or as "column j"."""
    if has_names(x):
        return columns_by_name(x, "x", None)
    parts = x if has_several_inputs(x) else [x]
    arrays = [as_array(part.detach().cpu() if isinstance(part, Tensor) else part) for part in parts]
    columns = [column for array in arrays for column in array.reshape(len(array), -1).T]
    return {str(getattr(x, "name", None) or f"column {j}"): column for j, column in enumerate(columns)}


def as_column(name: str, given: Any) -> Column:
    """A column of numbers, text or times, which may have missing values."""
    raw = as_array(given.detach().cpu() if isinstance(given, Tensor) else given)
    is_known = np.isfinite(raw) if raw.dtype.kind in "fiubmM" else ~np.array([is_missing(v) for v in raw])
    series, values = read_series(raw[is_known], f"Column {name!r} of x"), np.full(len(raw), np.nan)
    if series.times is not None:
        axis = TimeAxis.of(series.times)
        values[is_known] = axis.days(series.times, series.subject)
        return Column(name, values, [], axis)
    if series.is_text or series.is_long:
        categories, values[is_known] = np.unique(series.texts, return_inverse=True)
        return Column(name, values, categories.tolist(), None)
    # Through text, float32's 0.1 stays 0.1.
    values[is_known] = raw[is_known].astype(str) if raw.dtype == np.float32 else series.values
    return Column(name, values, [], None)


def read_inputs(x: Any, table: Columns | None) -> list[Column]:
    """The columns of `x` that a model with this `table` uses. Any other might be the target."""
    given, columns = split_columns(x), []
    for name in table.names if table and has_names(x) else given:
        with suppress(KeyError, ValueError, TypeError):  # a column that only the user's own model can read
            columns.append(as_column(name, given[name]))
    return columns


class WeakRegion(NamedTuple):
    """The `rows` (n,), a mask, at which the input `column` has the values that `words` describe.

    Their `coverage` is that of one `output`. It was picked for being low, so it understates the truth.
    """

    column: str
    words: str
    rows: np.ndarray
    coverage: Coverage
    output: int


def find_weak_region(
    columns: list[Column], hits: np.ndarray, groups: np.ndarray, nominal: float
) -> WeakRegion | None:
    """The weakest region, if it covers less than both `nominal` and the other rows, beyond chance.

    `hits` (n, t) is 1, 0, or NaN where untested. Both tests allow for the `groups` (n,), and by Bonferroni's
    rule for every region that was tried.
    """
    weakest, most, tried = None, 0.0, 0
    for output, each in enumerate(hits.T):
        is_tested, expected = ~np.isnan(each), min(nominal, np.nanmean(each))
        for name, words, inside in ((c.name, *region) for c in columns for region in c.regions()):
            rows = inside & is_tested
            if _FEWEST_ROWS <= rows.sum() <= is_tested.sum() - _FEWEST_ROWS:
                share, tried = each[rows].mean(), tried + 1
                evidence = rows.sum() * (rel_entr(share, expected) + rel_entr(1 - share, 1 - expected))
                if share < expected and evidence > most:
                    most, coverage = evidence, Coverage.of(each[rows], groups[rows])
                    weakest = WeakRegion(name, words, rows, coverage, output)
    if weakest is None:
        return None
    each, coverage, chance = hits[:, weakest.output], weakest.coverage, _CHANCE / tried
    # The variance of the mean of so many rows, drawn from all the tested rows without replacement.
    left = 1 - coverage.count / np.isfinite(each).sum()
    variance = np.nanvar(each) * left / (coverage.effective_count or coverage.count)
    is_below_others = coverage < np.nanmean(each) + ndtri(chance) * np.sqrt(variance)
    return weakest if is_below_others and coverage.confidence_interval(1 - 2 * chance)[1] < nominal else None
