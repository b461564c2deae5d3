"""How the forecasts of the latest rows fared."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data.dates import TimeAxis
from ..data.tables import Columns
from ..files.records import Record

# Enough to know each lead's coverage to about a point.
_MOST_ROWS = 2000


@dataclass(frozen=True)
class Backtest(Record, kind="backtest"):
    """The forecasts of up to 2,000 of the latest rows, at the widest calibrated `coverage`.

    Attributes:
        column: The input column of time, or `None` for rows in their order of arrival.
        leads: The K leads, in the units of that column. Dates count days.
        times: The rows' times (N,), or the ranks of their arrival.
        covered: (N, K): 1 where a row lay in that lead's interval, 0 where not, and NaN where it had none.
        updates: How many of the last rows came through `update`. The earlier ones set the band's quantiles.
        name: The column's name, if it has one.
        axis: For a column of dates, what `axis.times(times)` needs to give them back.
    """

    coverage: float
    column: int | None
    leads: list[float]
    times: Tensor
    covered: Tensor
    updates: int = 0
    name: str | None = None
    axis: TimeAxis | None = None

    def latest(self) -> "Backtest":
        """The record without rows that are too old to keep."""
        times, covered = self.times[-_MOST_ROWS:].clone(), self.covered[-_MOST_ROWS:].clone()
        return replace(self, times=times, covered=covered, updates=min(self.updates, _MOST_ROWS))

    def after(self, time: float, covered: Tensor) -> "Backtest":
        """The record with one more row."""
        times, covered = (
            torch.cat([self.times, self.times.new_tensor([time])]),
            torch.cat([self.covered, covered[None]]),
        )
        return replace(self, times=times, covered=covered, updates=self.updates + 1).latest()

    def labelled(self, table: Columns | None) -> "Backtest":
        """The record for the report, with what the model's `table` knows of the column."""
        if table is None or self.column is None:
            return self
        name = table.names[self.column]
        return replace(self, name=name, axis=table.times.get(name))
