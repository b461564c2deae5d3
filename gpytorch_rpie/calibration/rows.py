"""The rows that calibrate a band, with their strata."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..files.format import Record
from ..kriging.left_out import Residuals
from ..prediction.result import LevelSummary, StratumSummary
from ..validation.levels import normal_quantile


@dataclass(frozen=True)
class Strata(Record, kind="strata"):
    """The sorted `values` (K,) that the training rows have in one `column`."""

    column: int
    values: Tensor

    def __len__(self) -> int:
        return len(self.values)

    def of(self, features: Tensor) -> Tensor:
        """The stratum (m,) of each point, or K for one that was never seen."""
        x = features[:, self.column].detach()
        nearest = torch.bucketize(x.contiguous(), self.values[:-1] + self.values.diff() / 2)
        gap = (x - self.values[nearest]).abs()
        return nearest.where(gap <= 1e-6 * x.abs(), len(self))  # a label may have gone through float32


def describe_strata(
    strata: Strata,
    rows: Tensor,
    before: Residuals,
    levels: list[float],
    bounds: list[LevelSummary],
    borrows: list[bool],
) -> list[StratumSummary]:
    """Each stratum's size and left-out coverage. `rows` (n,) gives the stratum of each row."""
    plain = torch.stack([before.z <= normal_quantile(level) for level in levels], 1)
    calibrated = torch.stack([bound.excess <= 0 for bound in bounds], 1)
    counts = rows.bincount(minlength=len(strata))
    shares = [
        torch.stack([below[rows == k].double().mean(0) for k in range(len(strata))]).tolist()
        for below in (plain, calibrated)
    ]
    columns = zip(strata.values.tolist(), counts.tolist(), borrows, *shares, strict=True)
    return [StratumSummary(strata.column, *row) for row in columns]
