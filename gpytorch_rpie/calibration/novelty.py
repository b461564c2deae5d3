"""Telling where a new point is unlike the left-out rows, so that their residuals say little about it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import thresholds
from ..families.base import Output, Prediction
from ..files.records import Record
from ..prediction.band import Evidence
from ..runtime.chunks import chunk_size
from .anchors import Anchors
from .calibrator import Goal
from .discrete_columns import DiscreteColumn, between_values, find_discrete_columns

# A squared distance below this is rounding: the two rows have the same input.
_SAME_INPUT = 1e-10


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
    anchors, noise = Anchors.of(output, seed), output.noise()
    typical_noise = noise.sort().values[output.n // 2]
    variance = (output.left_out().sd.square() - noise).clamp_min(0) + typical_noise
    measures = torch.stack([variance, _nearest_distances(output, anchors)])

    ordered = measures.sort(1).values
    ordered[1].clamp_min_(thresholds.NEAR**2)
    if output.local_sizes() is not None:  # it predicts from its nearest rows
        ordered[1].clamp_min_(ordered[1, int((1 - thresholds.FAR_SHARE) * output.n)].item())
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
    outside = (measures > ramps[:, 4:]).any(0) | (between == 1)
    return Novelty(unusual.maximum(between), beyond, between, outside)


def _nearest_distances(output: Output, anchors: Anchors) -> Tensor:
    """The squared distance (n,) from each row to the nearest anchor that may predict it, repeats aside."""
    nearest = torch.empty_like(output.targets)  # small pieces that outlive a chunk would fragment the heap
    for rows in torch.arange(output.n, device=output.device).split(chunk_size(len(anchors.rows))):
        distances = anchors.distances(output.features[rows])
        hidden = output.scheme.withheld(rows[:, None], anchors.rows) | (distances < _SAME_INPUT)
        nearest[rows] = distances.masked_fill_(hidden, torch.inf).amin(1)
    return nearest.nan_to_num(posinf=1)
