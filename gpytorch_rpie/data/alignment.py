"""Rows are paired by position. pandas pairs them by index, so a user may expect that."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import warn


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
