"""The stage that sets gross errors aside, and counts them as misses."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ... import thresholds
from ...errors import FactorisationError
from ...families.base import Cleanable, Output, Points, offers
from ...files.format import Record
from ...kriging.stationary import squared_distances
from ...kriging.variant import Cleaning
from ...prediction.band import Band, Curve, Evidence
from ...runtime.memory import chunk_size
from ...validation.quantiles import Multipliers
from ..anchors import Anchors
from ..calibrator import Goal
from ..gross_errors import Finding, find_gross_errors, screened_residuals
from .band import floored

# Each round refits once. The second confirms the first, and a third is needed only for errors of very
# different sizes, so this is a guard against a cycle.
_MOST_ROUNDS = 4


@dataclass(frozen=True)
class SetAside(Record, kind="set aside"):
    """The `cleaning` of an output, and the shares of its rows that are errors `below` and `above`.

    They `may_be_real` if they lie somewhat closer together, or further to one side, than is usual by chance.
    """

    cleaning: Cleaning
    below: float
    above: float
    may_be_real: bool

    def clean_scores(self, like: Tensor) -> Multipliers:
        """From the normal score of a level to the one that gives it once the errors count as misses.

        A tail of share a needs (a − b)/(1 − b̄) of the clean rows, for a share b of errors on its side and b̄
        in all. It never gets less than `LEAST_TAIL`·a. What it then lacks is taken from the other tail.
        """
        scores = torch.linspace(0, 4, 81, dtype=like.dtype, device=like.device)
        tail, total = torch.special.ndtr(-scores), self.below + self.above
        least = thresholds.LEAST_TAIL * tail
        lower, upper = (
            torch.special.ndtri((tail - side).minimum(2 * tail - total - least).maximum(least) / (1 - total))
            for side in (self.below, self.above)
        )
        return Multipliers(
            torch.cat([-scores[1:].flip(0), scores]), torch.cat([lower[1:].flip(0), -upper])[None]
        )


class Screening(NamedTuple):
    """What was `found`, and what was `set_aside` for it, if anything."""

    found: Finding
    set_aside: SetAside | None = None


def set_errors_aside(output: Output, goal: Goal, clusters_are_real: bool = True) -> Screening:
    """Find the gross errors, refit without them, and judge every row again, until the set is stable."""
    z = screened_residuals(output)
    if not offers(output, Cleanable):
        return Screening(find_gross_errors(output, z, goal.strata))
    found = find_gross_errors(output, z, goal.strata, True, clusters_are_real)
    for round_number in range(1, _MOST_ROUNDS + 1):
        if not len(found.rows):
            break
        try:
            cleaning = output.refit_without(found.rows, goal.seed)
            z = _residuals_after(output, cleaning)
        except FactorisationError:
            break
        again = find_gross_errors(output, z, goal.strata, False, clusters_are_real)
        if again.rows.equal(found.rows) or round_number == _MOST_ROUNDS:
            below, above = ((side * z[found.rows] > 0).sum().item() / output.n for side in (-1, 1))
            in_doubt = found.may_be_real or again.may_be_real
            return Screening(found._replace(kept=again.kept), SetAside(cleaning, below, above, in_doubt))
        found = again
    return Screening(found)


def _residuals_after(output: Cleanable, cleaning: Cleaning) -> Tensor:
    """Each row's z (n,) under the private model: left out if it was kept, and else as a new point."""
    cleaned, rows = output.cleaned(cleaning), cleaning.dropped
    prediction = cleaned.predict(_in_private_units(output.points_at(rows), cleaning))
    z = torch.empty_like(output.targets)
    z[cleaning.kept(output.n)] = screened_residuals(cleaned)
    z[rows] = (cleaning.shift + cleaning.scale * output.targets[rows] - prediction.mean) / prediction.sd
    return z


def _in_private_units(points: Points, cleaning: Cleaning) -> Points:
    return points._replace(noise=points.noise * cleaning.scale**2)


@dataclass(frozen=True)
class CleanedBand(Band, kind="cleaned"):
    """The `inner` band of the private model without the errors, at levels that count them as misses.

    If the errors may be real, then near them it also holds the band that was calibrated on `all_rows`.
    """

    inner: Band
    set_aside: SetAside
    all_rows: Band | None = None

    @property
    def evidence(self) -> Evidence | None:
        return self.inner.evidence

    @property
    def is_rough(self) -> bool:
        return self.inner.is_rough

    def dependence(self, output: Output, points: Points) -> tuple[Output, Points]:
        assert isinstance(output, Cleanable)
        cleaning = self.set_aside.cleaning
        return self.inner.dependence(output.cleaned(cleaning), _in_private_units(points, cleaning))

    def curve(self, output: Output, points: Points) -> Curve:
        assert isinstance(output, Cleanable)
        cleaning, clean_scores = self.set_aside.cleaning, self.set_aside.clean_scores(points.noise)
        inner = self.inner.curve(output.cleaned(cleaning), _in_private_units(points, cleaning))
        near = self._nearness(output, points) if self.all_rows else torch.zeros_like(points.noise)
        floor = self.all_rows.curve(output, points) if self.all_rows and near.any() else None

        def at(scores: Tensor) -> Tensor:
            bounds = (inner.at(clean_scores.at(scores)) - cleaning.shift) / cleaning.scale
            return bounds if floor is None else floored(bounds, floor.at(scores), near, scores)

        return Curve(at, inner.outside)

    def _nearness(self, output: Output, points: Points) -> Tensor:
        """A weight (m,) that is 1 where an error is the nearest row, and fades as more rows come between."""
        cleaning, standardise = self.set_aside.cleaning, Anchors.of(output, 0).standardise
        errors = standardise(output.features[cleaning.dropped])
        others = standardise(output.features[cleaning.kept(output.n)])
        weights = []
        for x in standardise(points.features).split(chunk_size(output.n)):
            nearest = squared_distances(x, others).topk(thresholds.DOUBT_NEIGHBOURS, largest=False).values
            first, last = nearest[:, 0], nearest[:, -1]
            weights.append((last - squared_distances(x, errors).amin(1)) / (last - first).clamp_min(1e-12))
        return torch.cat(weights).clamp(0, 1)
