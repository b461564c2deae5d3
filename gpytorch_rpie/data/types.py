"""Names for what users may pass, for the public signatures."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike as NumPyArrayLike
from torch import Tensor
from torch.utils.data import Dataset


class Table(Protocol):
    """A table with named columns: a pandas or Polars data frame, or a pyarrow table."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, name: Any, /) -> Any: ...


# Numbers: a tensor, an array, a series, a nested list or a single number.
ArrayLike: TypeAlias = Tensor | NumPyArrayLike
# Points (m, d). A model with several inputs takes a tuple of them.
InputsLike: TypeAlias = ArrayLike | Table | Mapping[str, Any] | tuple[ArrayLike, ...]
# One label a row: numbers, text or dates.
Labels: TypeAlias = ArrayLike | Sequence[Any]
# One or several numbers strictly between 0 and 1.
Probabilities: TypeAlias = float | Sequence[float] | np.ndarray | Tensor
# Anything that yields (x, y) batches and can be read more than once, such as a DataLoader.
Loader: TypeAlias = Iterable[Any]
# Observed rows: (x, y), a dataset of such pairs, or a loader. A holdout may also be (x, y, noise).
Observations: TypeAlias = (
    tuple[InputsLike, ArrayLike] | tuple[InputsLike, ArrayLike, ArrayLike] | Dataset[Any] | Loader
)
# The least and the greatest value of a target, with None for an open end; or whole numbers from 0.
Support: TypeAlias = tuple[float | None, float | None] | Literal["counts"]
# A length of time. A pandas Timedelta is a timedelta.
Duration: TypeAlias = timedelta | np.timedelta64
# An input column by its number or its name, or a list of such columns.
ColumnChoice: TypeAlias = int | str | list[int] | list[str] | list[int | str] | tuple[int | str, ...]
