"""The anchors: a sample of the rows, against which a new point is measured."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import thresholds
from ..families.base import Output
from ..files.format import Record
from ..kriging.left_out import Groups
from ..kriging.stationary import squared_distances
from ..validation.schemes import LeaveOut


@dataclass(frozen=True)
class Anchors(Record, kind="anchors"):
    """Some `rows` (A,), as a rule in whole groups, and their `inputs` (A, d) as (x − centre) · scale."""

    rows: Tensor
    inputs: Tensor
    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, output: Output, seed: int) -> "Anchors":
        """Up to `SAMPLE_ROWS` random rows of `output`."""
        x, scheme = output.features, output.scheme
        if output.groups.count < output.n and output.local_sizes() is not None:
            # Its width needs no whole groups, and three of them could hold most of a million rows.
            scheme = LeaveOut(Groups(torch.arange(output.n, device=output.device)), x, output.targets)
        rows = scheme.sample(thresholds.SAMPLE_ROWS, seed)
        centre, spread = x.mean(0), x.std(0)
        scale = spread.reciprocal().where(spread > 1e-12 * centre.abs(), 0)  # a constant column counts for 0
        return cls(rows, (x[rows] - centre) * scale, centre, scale)

    def standardise(self, features: Tensor) -> Tensor:
        """(m, d) features in standard deviations from the centre."""
        return (features - self.centre) * self.scale

    def distances(self, features: Tensor) -> Tensor:
        """The squared distances (m, A) from `features`."""
        return squared_distances(self.standardise(features), self.inputs)
