"""Input columns that take only some values, as on a grid.

A left-out row shares such a value with other rows. A new point may lie between two values, and then the
left-out errors say nothing about it, however near it is to a row.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .. import thresholds
from ..families.base import Output
from ..files.records import Record


@dataclass(frozen=True)
class DiscreteColumn(Record, kind="levels"):
    """The sorted `values` of one column, and the `tolerance` within which a new value is one of them."""

    column: int
    values: Tensor
    tolerance: float

    def offset(self, features: Tensor) -> Tensor:
        """Each point's value less the nearest of the `values`, (m,)."""
        x = features[:, self.column].contiguous()
        return x - self.values[torch.bucketize(x, self._midpoints)]

    @cached_property
    def _midpoints(self) -> Tensor:
        return (self.values[1:] + self.values[:-1]) / 2


def between_values(columns: list[DiscreteColumn], features: Tensor) -> Tensor:
    """A weight (m,) that is 0 on a value of every column, and 1 from twice a column's tolerance on."""
    if not columns:
        return features.new_zeros(len(features))
    distances = torch.stack([column.offset(features) for column in columns], 1).abs()
    return _ramp(distances, features.new_tensor([column.tolerance for column in columns])).amax(1)


def find_discrete_columns(output: Output) -> tuple[list[DiscreteColumn], Tensor]:
    """The columns of few values with space between, and how far each left-out row is `between` in them, (n,).

    A column is passed over if it would make too many of the rows themselves unusual.
    """
    x, order = output.features.sort(dim=0, stable=True)
    gaps = _gaps_to_other_groups(x, output.groups.labels[order])
    usual_gap = gaps.sort(0).values[int((1 - thresholds.UNUSUAL_SHARE) * output.n)]
    steps = x.diff(dim=0)
    # Float32 and a few printed digits must stay on their value.
    rounding = (1e-6 * x.abs().amax(0)).maximum(thresholds.ROUNDING * steps.amax(0).minimum(x.std(0)))
    tolerance = (thresholds.DISCRETE_GAPS * usual_gap).maximum(rounding)
    # The tails of any column are sparse, so only its centre is judged.
    tail = int(thresholds.UNUSUAL_SHARE / 2 * output.n)
    central = steps[tail : len(steps) - tail]
    empty = (central - 2 * tolerance).clamp_min(0).sum(0) / central.sum(0)
    empty = empty.where(central.sum(0) > 0, (x[-1] > x[0]).double())  # one value with rare others
    weights = torch.empty_like(gaps).scatter(0, order, _ramp(gaps, tolerance))
    empty = empty.where((steps > 2 * tolerance).sum(0) < thresholds.DISCRETE_VALUES, 0)
    emptiness, unusual, tolerances = torch.stack([empty, weights.mean(0), tolerance]).tolist()

    columns, between = [], torch.zeros_like(output.targets)
    candidates = [j for j, share in enumerate(emptiness) if share > thresholds.EMPTY_SHARE]
    for j in sorted(candidates, key=unusual.__getitem__):
        together = between.maximum(weights[:, j])
        if together.mean() <= thresholds.UNUSUAL_SHARE:
            columns.append(DiscreteColumn(j, torch.unique(x[:, j]), tolerances[j]))
            between = together
    return columns, between


def _ramp(distance: Tensor, tolerance: Tensor | float) -> Tensor:
    return (distance / tolerance - 1).nan_to_num(0).clamp(0, 1)


def _gaps_to_other_groups(x: Tensor, labels: Tensor) -> Tensor:
    """For sorted columns `x` (n, d): the distance from each value to the nearest one with another label."""
    n, changes = len(x), labels[1:] != labels[:-1]
    runs = torch.cat([changes[:1] & False, changes]).long().cumsum(0).T.contiguous()
    before, after = torch.searchsorted(runs, runs).T - 1, torch.searchsorted(runs, runs, right=True).T
    below = (x - x.gather(0, before.clamp_min(0))).where(before >= 0, torch.inf)
    return below.minimum((x.gather(0, after.clamp_max(n - 1)) - x).where(after < n, torch.inf))
