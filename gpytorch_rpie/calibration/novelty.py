"""Telling where a new point is unlike the left-out rows, so that their residuals say little about it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .. import thresholds
from ..families.base import Output, Prediction
from ..files.format import Record
from ..prediction.band import Evidence
from ..runtime.memory import chunk_size
from ..runtime.tensors import median
from ..validation.widths import Anchors
from .calibrator import Goal

# A squared distance below this is rounding: the two rows have the same input.
_SAME_INPUT = 1e-10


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
    gaps = _gaps_to_visible_rows(x, ~output.scheme.withheld(order[1:], order[:-1]))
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


def _gaps_to_visible_rows(x: Tensor, changes: Tensor) -> Tensor:
    """For sorted columns `x` (n, d): the distance from each value to the nearest value in another run.

    A run ends where `changes` (n − 1, d) says that a row is not hidden from the next.
    """
    n = len(x)
    runs = torch.cat([changes[:1] & False, changes]).long().cumsum(0).T.contiguous()
    before, after = torch.searchsorted(runs, runs).T - 1, torch.searchsorted(runs, runs, right=True).T
    below = (x - x.gather(0, before.clamp_min(0))).where(before >= 0, torch.inf)
    return below.minimum((x.gather(0, after.clamp_max(n - 1)) - x).where(after < n, torch.inf))


class Novelty(NamedTuple):
    """How unlike the left-out rows m points are, each (m,). The weights are continuous in the inputs.

    Attributes:
        unusual: Rises from 0 to 1 where few rows were like the point.
        beyond: Rises from 0 to 1 where no row was so uncertain, or so far from the others.
        between: Rises from 0 to 1 between the values of a discrete column.
        outside: Whether the point counts towards the warning. There `unusual` is 1.
    """

    unusual: Tensor
    beyond: Tensor
    between: Tensor
    outside: Tensor


@dataclass(frozen=True)
class NoveltyCheck(Record, kind="reach"):
    """Compares a point with the left-out rows by its variance, its distance, and its `discrete` columns.

    `ramps` (2, 5) has a row for the model's variance, with the typical `noise`, and one for the squared
    distance to the nearest anchor. Its columns are the start and the end of `unusual`, the same for
    `beyond`, and the value above which a point is outside.
    """

    anchors: Anchors
    noise: float
    ramps: Tensor
    discrete: list[DiscreteColumn]
    evidence: Evidence

    def at(self, features: Tensor, prediction: Prediction, distances: Tensor | None = None) -> Novelty:
        """At `features` (m, d), from the model's `prediction` there and any `distances` already known."""
        distances = self.anchors.distances(features) if distances is None else distances
        between = between_values(self.discrete, features)
        return _novelty(self.ramps, torch.stack([prediction.latent + self.noise, distances.amin(1)]), between)


def fit_novelty_check(output: Output, seed: int) -> NoveltyCheck:
    """The check for `output`. It uses no target."""
    width_model = output.width_model()
    anchors, noise = width_model.anchors(seed), output.noise()
    typical_noise = median(noise)
    variance = (output.left_out().sd.square() - noise).clamp_min(0) + typical_noise
    measures = torch.stack([variance, _nearest_distances(output, anchors)])

    ordered = measures.sort(1).values
    ordered[1].clamp_min_(thresholds.NEAR**2)
    ordered[1].clamp_min_(ordered[1, int((1 - width_model.far_share) * output.n)].item())
    usual, rare, rarest = (
        ordered[:, int((1 - share) * output.n)]
        for share in (thresholds.UNUSUAL_SHARE, thresholds.UNUSUAL_SHARE / 2, thresholds.BEYOND_SHARE)
    )
    outside, beyond = thresholds.OUTSIDE_FACTOR * rare, thresholds.OUTSIDE_FACTOR * rarest
    ramps = torch.stack([usual, outside, beyond, thresholds.BEYOND_FACTOR * beyond, outside], 1)

    discrete, between = find_discrete_columns(output)
    evidence = Evidence(output.n, int(_novelty(ramps, measures, between).outside.sum()))
    return NoveltyCheck(anchors, typical_noise.item(), ramps, discrete, evidence)


def describe_design(output: Output, check: NoveltyCheck, goal: Goal) -> list[str]:
    """Notes for the report, if the inputs lie on a grid or in clusters."""
    notes, d = [], output.features.shape[1]
    gridded = sorted({column.column for column in check.discrete} - {output.task_column})
    names = goal.columns.names if goal.columns else [str(column) for column in range(d)]
    # No point can lie between two categories, so they make no grid.
    numeric = [names[j] for j in gridded if not (goal.columns and names[j] in goal.columns.categories)]
    if numeric:
        extent = "on" if len(gridded) == d else "partly on"
        columns = ", ".join(numeric)
        notes.append(f"The inputs lie {extent} a grid. The columns with only some values are: {columns}.")
    # Points a third of the way between two random rows stand for the space between clusters.
    rows = check.anchors.rows
    x = output.features[rows[output.scheme.shuffle(goal.seed)[rows].argsort(stable=True)]]
    share = x.new_tensor([0 if column in gridded else 1 / 3 for column in range(d)])
    distances = check.anchors.distances(x.lerp(x.roll(len(x) // 2, 0), share)).amin(1)
    if (distances > check.ramps[1, -1]).double().mean() > thresholds.MANY_OUTSIDE:
        notes.append("The inputs are clustered, and left-out points say little about the space between.")
    return notes


def _novelty(ramps: Tensor, measures: Tensor, between: Tensor) -> Novelty:
    starts, ends = ramps[:, 0:4:2, None], ramps[:, 1:4:2, None]
    unusual, beyond = ((measures[:, None] - starts) / (ends - starts)).amax(0).clamp(0, 1)
    outside = ~(measures <= ramps[:, 4:]).all(0) | (between == 1)  # also where the model gives NaN
    return Novelty(unusual.maximum(between), beyond, between, outside)


def _nearest_distances(output: Output, anchors: Anchors) -> Tensor:
    """The squared distance (n,) from each row to the nearest anchor that may predict it, repeats aside."""
    nearest = torch.empty_like(output.targets)  # small pieces that outlive a chunk would fragment the heap
    for rows in torch.arange(output.n, device=output.device).split(chunk_size(len(anchors.rows))):
        distances = anchors.distances(output.features[rows])
        hidden = output.scheme.withheld(rows[:, None], anchors.rows) | (distances < _SAME_INPUT)
        nearest[rows] = distances.masked_fill_(hidden, torch.inf).amin(1)
    return nearest.nan_to_num(posinf=1)
