"""The rows that calibrate a band: their residuals, their strata and their folds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from .. import thresholds
from ..data.gaps import is_gap
from ..families.base import Output
from ..files.format import Record
from ..prediction.result import LevelSummary, StratumSummary
from ..validation.levels import normal_quantile
from ..validation.quantiles import (
    Multipliers,
    quantile_function,
    ranked_scores,
    stratified_quantiles,
    stratum_sizes,
)

# A scheme is asked about at most so many pairs of rows, to see how much a hidden row shares with its own.
_MOST_PAIRS = 2**22


@dataclass(frozen=True)
class Strata(Record, kind="strata"):
    """The sorted `values` (K,) that the training rows have in one `column`, and any `labels` for them."""

    column: int
    values: Tensor
    labels: list[str] | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.values)

    def of(self, features: Tensor) -> Tensor:
        """The stratum (m,) of each point, or K for one that was never seen."""
        x = self.key(features).detach()
        nearest = torch.bucketize(x.contiguous(), self.values[:-1] + self.values.diff() / 2)
        gap = (x - self.values[nearest]).abs()
        return nearest.where(gap <= 1e-6 * x.abs(), len(self))  # a label may have gone through float32

    def key(self, features: Tensor) -> Tensor:
        """The number (m,) of each point that is looked up among the `values`."""
        return features[:, self.column]

    @property
    def columns(self) -> list[int]:
        """The columns that `strata=` would name to get these strata."""
        return [self.column]

    def label(self, stratum: int) -> str:
        """One stratum in the user's words."""
        return self.labels[stratum] if self.labels else f"{self.values[stratum].item():g}"


@dataclass(frozen=True)
class CrossedStrata(Strata, kind="crossed strata"):
    """The combinations of two kinds of strata that the training rows have. `column` is that of `first`."""

    first: Strata
    second: Strata

    @classmethod
    def among(cls, features: Tensor, first: Strata, second: Strata) -> "CrossedStrata":
        """The combinations among the rows `features` (n, d)."""
        keys = cls(first.column, first.values, first, second).key(features).unique()
        pairs = [divmod(int(key), len(second) + 1) for key in keys.tolist()]
        labels = [f"{first.label(a)} / {second.label(b)}" for a, b in pairs]
        return cls(first.column, keys, first, second, labels=labels)

    def key(self, features: Tensor) -> Tensor:
        return (self.first.of(features) * (len(self.second) + 1) + self.second.of(features)).double()

    @property
    def columns(self) -> list[int]:
        return self.first.columns + self.second.columns


@dataclass(frozen=True)
class GapStrata(Strata, kind="gap strata"):
    """Strata by missing inputs, which hold the `fills`. `column` is the first that has a gap, if any does.

    A point's key is the greatest of the `ranks` (d,) of the columns in which it has a gap, or 0.
    """

    fills: list[float]
    ranks: Tensor

    def key(self, features: Tensor) -> Tensor:
        return (is_gap(features, self.fills) * self.ranks).amax(1)

    @property
    def columns(self) -> list[int]:
        return []


def strata_of(strata: Strata | None, features: Tensor) -> Tensor:
    """The stratum (m,) of each point. Without strata all points are in stratum 0."""
    return torch.zeros_like(features[:, 0], dtype=torch.long) if strata is None else strata.of(features)


class CalibrationRows:
    """The residuals `z` (n,) of the rows of `output`, with their strata. A row that is set aside has NaN.

    Attributes:
        is_kept: Whether each row (n,) has a residual.
        strata: The stratum (n,) of each row, out of `count`.
        sizes: The mean |z| of each stratum, (K,).
        worth: How many rows each of those sizes rests on, with the rows that it borrows.
    """

    def __init__(self, output: Output, z: Tensor, strata: Strata | None) -> None:
        self._output, self.z, self.is_kept = output, z, z.isfinite()
        self.strata, self.count = strata_of(strata, output.features), len(strata or ()) or 1
        self._is_stratified = strata is not None
        self.sizes, self.worth = stratum_sizes(z[self.is_kept], self.strata[self.is_kept], self.count)

    @property
    def scales(self) -> Tensor:
        """The size (n,) of each row's stratum, by which strata become alike; 1 without strata."""
        return self.sizes[self.strata] if self._is_stratified else torch.ones_like(self.z)

    @cached_property
    def independence(self) -> float:
        """What a row is worth beside an independent one: 1 / (1 + (m − 1)ρ), after Kish (1965).

        m is the size of a random row's group, and ρ the `group_correlation`. Under a user's scheme, the rows
        that are hidden from a row take the place of its group.
        """
        if self._output.scheme.rule is not None:
            rows, scores = self.is_kept.nonzero()[:, 0], ranked_scores((self.z / self.scales)[self.is_kept])
            some = slice(None, None, math.ceil(len(rows) ** 2 / _MOST_PAIRS))
            hidden = self._output.scheme.withheld(rows[some, None], rows).double()
            effect = scores[some] @ hidden @ scores / scores[some].square().sum()
            return 1 / effect.nan_to_num(1).clamp(1, hidden.sum(1).mean().item()).item()
        sizes = self._output.groups.labels[self.is_kept].bincount().double()
        others = (sizes.square().sum() / sizes.sum()).item() - 1
        return 1 / (1 + others * (self.group_correlation() or 0)) if others else 1.0

    def quantiles(self, finite_sample: bool) -> Multipliers:
        """The quantile function of a new residual, for each stratum if there are strata."""
        strata = self.strata[self.is_kept] if self._is_stratified else None
        return stratified_quantiles(
            self.z[self.is_kept], strata, self.count, finite_sample, self.independence
        )

    def folds(self, seed: int, finite_sample: bool = True) -> Iterator[tuple[Tensor, Tensor, Multipliers]]:
        """Each fold's kept rows as a mask, their z over their `scales`, and the other folds' quantiles."""
        z = self.z / self.scales
        for fold in self._output.folds(seed):
            inside, outside = fold & self.is_kept, ~fold & self.is_kept
            yield inside, z[inside], quantile_function(z[outside], finite_sample, self.independence)

    def group_correlation(self) -> float | None:
        """The correlation of two rows' normal scores in a new group, or `None` if no group has two rows.

        It is their mean product in the G groups, times (G + 1)/(G − 3). That is the variance of Student's
        prediction of a new group's effect, over the mean square of G centred effects.
        """
        z, labels = (self.z / self.scales)[self.is_kept], self._output.groups.labels[self.is_kept]
        scores = ranked_scores(z)
        sums, sizes = (
            scores.new_zeros(self._output.groups.count).index_add(0, labels, scores),
            labels.bincount(),
        )
        pairs = int((sizes * (sizes - 1)).sum())
        if not pairs:
            return None
        count, product = len(labels.unique()), (sums.square().sum() / scores.square().mean() - len(z)) / pairs
        return min(max(product.item(), 0) * (count + 1) / max(count - 3, 1), 1)


def describe_strata(
    strata: Strata | None,
    features: Tensor,
    z_before: Tensor,
    levels: list[float],
    bounds: list[LevelSummary],
    borrows: list[bool] | None = None,
) -> list[StratumSummary]:
    """Each stratum's size and left-out coverage. By default a stratum `borrows` if it has few rows."""
    if strata is None:
        return []
    rows = strata.of(features)
    plain = torch.stack([z_before <= normal_quantile(level) for level in levels], 1)
    calibrated = torch.stack([bound.excess <= 0 for bound in bounds], 1)
    counts = rows.bincount(minlength=len(strata)).tolist()
    shares = [
        torch.stack([below[rows == k].double().mean(0) for k in range(len(strata))]).tolist()
        for below in (plain, calibrated)
    ]
    borrows = borrows or [count < thresholds.FEW_ROWS for count in counts]
    labels = map(strata.label, range(len(strata)))
    columns = zip(strata.values.tolist(), counts, borrows, *shares, labels, strict=True)
    return [StratumSummary(strata.column, *row) for row in columns]
