"""Where the left-out residuals are evidence, and where new points are unlike every left-out one."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..families.base import Output, Prediction
from ..files.records import Record
from ..prediction.band import Evidence
from ..runtime.chunks import chunk_size
from .discrete_columns import DiscreteColumn, find_discrete_columns

ANCHORS = 1024
# A point within this many standard deviations of a training input is never far, however dense the data.
_NEAR = 0.1
# Points between the rows are this many times farther from a row than rows are, in a clustered design.
_CLUSTERED = 2.0


class Novelty(NamedTuple):
    """How unlike the left-out rows m points are, each (m,). The weights are continuous in the inputs.

    Attributes:
        doubt: Rises from 0 to 1 where few rows were like the point.
        foreign: Rises from 0 to 1 where none was so uncertain, or so far from the others.
        between: Rises from 0 to 1 off the levels of a column.
        outside: Whether the point counts towards the warning.
    """

    doubt: Tensor
    foreign: Tensor
    between: Tensor
    outside: Tensor


@dataclass(frozen=True)
class Anchors(Record, kind="anchors"):
    """Up to `ANCHORS` rows, in whole groups, and their `inputs` (A, d) as (x − centre) · scale."""

    rows: Tensor
    inputs: Tensor
    centre: Tensor
    scale: Tensor

    def standardise(self, features: Tensor) -> Tensor:
        """(m, d) features in standard deviations from the centre."""
        return (features - self.centre) * self.scale

    def distances(self, features: Tensor) -> Tensor:
        """The squared distances (m, A) from `features`."""
        a, b = self.standardise(features), self.inputs
        return torch.addmm(b.square().sum(1), a, b.T, alpha=-2).add_(a.square().sum(1, keepdim=True))


@dataclass(frozen=True)
class NoveltyCheck(Record, kind="reach"):
    """Three measures of a point, with the values between which each weight rises.

    `ramps` (2, 5) has a row for the model's variance, with the typical `noise`, and one for the squared
    distance to the nearest anchor. Its columns are the start and the end of doubt, the same for foreign,
    and the least value that is outside. `levels` are the columns in which a point can be between levels.
    """

    anchors: Anchors
    noise: float
    ramps: Tensor
    levels: list[DiscreteColumn]
    evidence: Evidence

    def novelty(self, features: Tensor, prediction: Prediction, distances: Tensor | None = None) -> Novelty:
        """At `features` (m, d), from the model's `prediction` there and any `distances` already known."""
        distances = self.anchors.distances(features) if distances is None else distances
        between = [levels.weight(features) for levels in self.levels]
        return _novelty(self.ramps, torch.stack([prediction.latent + self.noise, distances.amin(1)]), between)


def _novelty(ramps: Tensor, measures: Tensor, between: list[Tensor]) -> Novelty:
    starts, ends = ramps[:, 0:4:2, None], ramps[:, 1:4:2, None]
    weights = ((measures[:, None] - starts) / (ends - starts)).amax(0).clamp(0, 1)
    off = torch.stack([torch.zeros_like(weights[0]), *between]).amax(0)
    return Novelty(weights[0].maximum(off), weights[1], off, (measures > ramps[:, 4:]).any(0) | (off > 0.5))


def fit_novelty_check(output: Output, seed: int) -> tuple[NoveltyCheck, Novelty, list[str]]:
    """The reach of `output`'s rows, their own novelty when left out, and notes that name the design."""
    anchors, noise = _choose_anchors(output, seed), output.noise()
    typical = noise.sort().values[output.n // 2]
    variance = (output.left_out().sd.square() - noise).clamp_min(0) + typical
    gap = torch.cat(
        [
            _gaps(output, anchors, rows)
            for rows in torch.arange(output.n, device=output.device).split(chunk_size(ANCHORS))
        ]
    )
    v50, v90, v95, v98, v100 = _quantiles(variance, (0.5, 0.9, 0.95, 0.98, 1.0))
    g50, g95, g99 = _quantiles(gap, (0.5, 0.95, 0.99))
    near, far, certain = max(g95, _NEAR**2), max(g99, _NEAR**2), max(v98, 1.25 * v90)
    # The least widths keep a ramp idle where the noise dwarfs the model's uncertainty.
    by_variance = [v90, certain, max(v100, certain), 2.5 * max(v100, certain), max(v95, 1.1 * v50)]
    ramps = gap.new_tensor([by_variance, [near, 4 * near, 1.5 * far, 5 * far, 1.25 * near]])
    levels, between, gridded = find_discrete_columns(output, seed)
    own = _novelty(ramps, torch.stack([variance, gap]), between)
    notes, d = [], output.features.shape[1]
    if len(gridded) >= min(2, d) or (gridded and levels):
        extent, columns = "partly " * (len(gridded) < d), ", ".join(map(str, gridded))
        notes.append(f"The inputs lie {extent}on a grid. The columns with only a few values are: {columns}.")
    if len(gridded) < d and _midpoint_gap(output, anchors, gridded, seed) > _CLUSTERED**2 * g50:
        notes.append("The inputs are clustered, and left-out points say little about the space between.")
    return (
        NoveltyCheck(anchors, typical.item(), ramps, levels, Evidence(output.n, int(own.outside.sum()))),
        own,
        notes,
    )


def _choose_anchors(output: Output, seed: int) -> Anchors:
    x, rows = output.features, output.scheme.sample(ANCHORS, seed)
    centre, spread = x.mean(0), x.std(0)
    scale = spread.reciprocal().where(spread > 1e-12 * centre.abs(), 0)
    return Anchors(rows, (x[rows] - centre) * scale, centre, scale)


def _gaps(output: Output, anchors: Anchors, rows: Tensor) -> Tensor:
    """The squared distance from each of `rows` to the nearest anchor of another group, repeats aside."""
    distances = anchors.distances(output.features[rows])
    own = output.scheme.withheld(rows[:, None], anchors.rows) | (distances < 1e-10)
    return distances.masked_fill_(own, torch.inf).amin(1).nan_to_num(posinf=1)


def _midpoint_gap(output: Output, anchors: Anchors, gridded: list[int], seed: int) -> float:
    """The median squared distance to the nearest anchor, from points a third of the way between two."""
    x = output.features[anchors.rows[output.scheme.shuffle(seed)[anchors.rows].argsort(stable=True)]]
    share = x.new_tensor([(column not in gridded) / 3 for column in range(x.shape[1])])
    return _quantiles(anchors.distances(x.lerp(x.roll(len(x) // 2, 0), share)).amin(1), (0.5,))[0]


def _quantiles(values: Tensor, shares: tuple[float, ...]) -> list[float]:
    ranks = [min(int(share * len(values)), len(values) - 1) for share in shares]
    ordered = values.sort().values
    return torch.stack([ordered[rank] for rank in ranks]).tolist()
