"""How the forecasts of the latest rows fared."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..files.records import Record

# Enough to know each lead's coverage to about a point.
_MOST_ROWS = 2000


@dataclass(frozen=True)
class Backtest(Record, kind="backtest"):
    """The forecasts of up to 2,000 of the latest rows, at the widest calibrated coverage.

    Attributes:
        column: The input column of time, or `None` for rows in their order of arrival.
        leads: The K leads, in the units of that column. Dates count days.
        times: The rows' times (N,), or the ranks of their arrival.
        covered: (N, K): 1 where a row lay in that lead's interval, 0 where not, and NaN where it had none.
        updates: How many of the last rows came through `update`. The earlier ones set the band's quantiles.
    """

    column: int | None
    leads: list[float]
    times: Tensor
    covered: Tensor
    updates: int = 0

    def latest(self) -> "Backtest":
        """The record without rows that are too old to keep."""
        times, covered = self.times[-_MOST_ROWS:].clone(), self.covered[-_MOST_ROWS:].clone()
        return Backtest(self.column, self.leads, times, covered, min(self.updates, _MOST_ROWS))

    def after(self, time: float, covered: Tensor) -> "Backtest":
        """The record with one more row."""
        times = torch.cat([self.times, self.times.new_tensor([time])])
        return Backtest(
            self.column, self.leads, times, torch.cat([self.covered, covered[None]]), self.updates + 1
        ).latest()
