"""Input columns that take only some values, so that a new point can lie between them and a row cannot."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..families.base import Output
from ..files.records import Record

# A value is new from this many usual gaps between rows on, and wholly so from twice as many.
_GAPS = 4.0
# The least share of a column's central range that must be empty for it to have levels.
_EMPTY = 0.3
# The greatest share of rows that may themselves be between levels when left out.
_NEW_ROWS = 0.12
# Errors that grow by less than this when a whole level is left out show that a new level is harmless.
_HARMLESS = 1.15
_FEW_LEVELS = 25


@dataclass(frozen=True)
class DiscreteColumn(Record, kind="levels"):
    """The sorted `values` of one column, and the `tolerance` within which a new value is one of them."""

    column: int
    values: Tensor
    tolerance: float

    def weight(self, features: Tensor) -> Tensor:
        """0 on a level, and 1 from twice the tolerance on, (m,)."""
        x = features[:, self.column].contiguous()
        above = torch.searchsorted(self.values, x.detach()).clamp(1, len(self.values) - 1)
        return _ramp(
            (x - self.values[above]).abs().minimum((x - self.values[above - 1]).abs()), self.tolerance
        )


def find_discrete_columns(output: Output, seed: int) -> tuple[list[DiscreteColumn], list[Tensor], list[int]]:
    """The columns in which a new level matters, each row's weight in them, and the columns of a grid."""
    x, order = output.features.sort(dim=0, stable=True)
    n, steps = output.n, x.diff(dim=0)
    gaps = _gaps_to_other_groups(x, output.groups.labels[order])
    # The floor lets float32 and a few printed digits stay on their level.
    floor = (1e-6 * x.abs().amax(0)).maximum(2e-3 * steps.amax(0).minimum(x.std(0)))
    tolerance = (_GAPS * gaps.sort(0).values[int(0.9 * n)]).maximum(floor)
    central = steps[n // 20 : n - 1 - n // 20]
    empty = (central - 2 * tolerance).clamp_min(0).sum(0) / central.sum(0)
    empty = empty.where(central.sum(0) > 0, (x[-1] > x[0]).double())  # one value with rare others
    breaks = steps > 2 * tolerance
    labels = torch.cat([breaks[:1] & False, breaks]).long().cumsum(0)
    labels, weights = (
        torch.empty_like(part).scatter(0, order, part) for part in (labels, _ramp(gaps, tolerance))
    )
    figures = torch.stack([empty, breaks.sum(0) + 1.0, weights.mean(0), tolerance]).T.tolist()
    columns = sorted((j for j, row in enumerate(figures) if row[0] > _EMPTY), key=lambda j: figures[j][2])
    few = {j for j in columns if figures[j][1] <= min(_FEW_LEVELS, n / 2)}
    growth = output.left_out_by([labels[:, j] for j in columns], seed) if columns else []
    matter = [j for i, j in enumerate(columns) if (j in few if growth is None else growth[i] > _HARMLESS)]
    found, kept, total = [], [], torch.zeros_like(x[:, 0])
    for j in matter:
        if total.maximum(weights[:, j]).mean() <= _NEW_ROWS:
            total = total.maximum(weights[:, j])
            found.append(DiscreteColumn(j, torch.unique(x[:, j]), figures[j][3]))
            kept.append(weights[:, j])
    return found, kept, sorted(few - {output.task_column})


def _ramp(distance: Tensor, tolerance: Tensor | float) -> Tensor:
    return (distance / tolerance - 1).nan_to_num(0).clamp(0, 1)


def _gaps_to_other_groups(x: Tensor, labels: Tensor) -> Tensor:
    """For sorted columns `x` (n, d): the distance from each value to the nearest one with another label."""
    n, changes = len(x), labels[1:] != labels[:-1]
    runs = torch.cat([changes[:1] & False, changes]).long().cumsum(0).T.contiguous()
    before, after = torch.searchsorted(runs, runs).T - 1, torch.searchsorted(runs, runs, right=True).T
    below = (x - x.gather(0, before.clamp_min(0))).where(before >= 0, torch.inf)
    return below.minimum((x.gather(0, after.clamp_max(n - 1)) - x).where(after < n, torch.inf))
