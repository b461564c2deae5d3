"""The private model behind the bounds: choosing it, correcting its residuals, and describing it."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .. import thresholds
from ..errors import FactorisationError
from ..families.base import (
    Adjustable,
    Cleanable,
    Correctable,
    Correction,
    Output,
    Points,
    Rescalable,
    Updatable,
    Warpable,
    inflated,
    offers,
    under,
)
from ..files.format import Record
from ..kriging.variant import Cleaning, Variant
from ..metrics import pinball
from ..validation.levels import normal_scores
from ..validation.quantiles import empirical_quantiles
from .calibrator import Goal
from .gross_errors import Finding, find_gross_errors, screened_residuals
from .plus.band import SetAside

# The ends of the 50%, 80% and 90% intervals. The choice serves every level, so that a bound does not depend
# on which others were asked for.
_LEVELS = [0.05, 0.1, 0.25, 0.75, 0.9, 0.95]
# Doubling λ, or quadrupling v, or both: a longer lengthscale and a larger variance go together.
_MOVES = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1))
# Each round refits once. The second confirms the first, and a third is needed only for errors of very
# different sizes, so this is a guard against a cycle.
_MOST_ROUNDS = 4

AnyOutput = TypeVar("AnyOutput", bound=Output)


@dataclass(frozen=True)
class PrivateModel(Record, kind="private model"):
    """The user's model after any `cleaning`, and then under a `variant`."""

    cleaning: Cleaning | None
    variant: Variant

    def of(self, output: AnyOutput) -> AnyOutput:
        """Its output, on those rows of the user's `output` that it keeps."""
        return under(self._cleaned(output), self.variant)  # type: ignore[return-value]

    def is_dropped(self, output: Output) -> Tensor:
        """Whether each row (n,) of `output` is set aside."""
        mask = torch.zeros_like(output.positions, dtype=torch.bool)
        return mask if self.cleaning is None else mask.index_fill(0, self.cleaning.dropped, True)

    def points(self, points: Points) -> Points:
        """`points` with their known noise in its units."""
        return (
            points if self.cleaning is None else points._replace(noise=points.noise * self.cleaning.scale**2)
        )

    def from_model(self, values: Tensor) -> Tensor:
        """From the units of the user's model to its own."""
        values = values if self.cleaning is None else self.cleaning.shift + self.cleaning.scale * values
        return values if self.variant.warp is None else self.variant.warp(values)

    def to_model(self, values: Tensor) -> Tensor:
        """The inverse of `from_model`."""
        values = self.variant.unwarp(values)
        return values if self.cleaning is None else (values - self.cleaning.shift) / self.cleaning.scale

    def moved(self, before: Updatable, after: Updatable, dropped: Tensor | None = None) -> "PrivateModel":
        """This model of the output `before` as one of `after`, which has other rows.

        It sets aside the same rows as far as they are still there, or those at the positions `dropped`.
        """
        dropped = before.positions[self.is_dropped(before)] if dropped is None else dropped
        places = (after.positions[:, None] == dropped).any(1).nonzero()[:, 0]
        if places.equal(self.cleaning.dropped) if self.cleaning else not len(places):
            return self
        moved = replace(self, cleaning=replace(self.cleaning or Cleaning(places), dropped=places))
        moved._cleaned(after).inherit(self._cleaned(before))
        return moved

    def _cleaned(self, output: AnyOutput) -> AnyOutput:
        if self.cleaning is None:
            return output
        assert isinstance(output, Cleanable)
        return output.cleaned(self.cleaning)  # type: ignore[return-value]


def corrected_residuals(output: Output, model: Variant, goal: Goal) -> Correction:
    """The residuals of `output` under `model`, corrected as far as its family can."""
    chosen = under(output, model)
    if not (isinstance(output, Correctable) and isinstance(chosen, Correctable)):
        return uncorrected(chosen)
    if model.is_fitted or model.values:
        return chosen.corrected(goal.seed, goal.workers)
    # A rescaled model keeps the fitted one's parameters, and it is those that saw the rows.
    fitted = output.corrected(goal.seed, goal.workers)
    return fitted._replace(residuals=inflated(chosen.left_out(), output.left_out(), fitted.residuals, 1.0))


def uncorrected(output: Output) -> Correction:
    """The plain left-out residuals, with nothing to report."""
    return Correction(output.left_out(), None, "", None)


class Choice(NamedTuple):
    """The private `model` if one should be used, a `note`, and its left-out loss over the fitted one's."""

    model: Variant | None = None
    note: str | None = None
    loss_ratio: float = 1.0


def least_gain(n: int) -> float:
    """The log-likelihood that two more parameters must gain on n rows, by Schwarz's (1978) criterion."""
    return math.log(n)


def winning_ratio(output: Adjustable, rival: Variant, goal: Goal, corrected: bool) -> float | None:
    """The left-out loss of `rival` over the fitted model's, in the user's units, if it is lower.

    A large output tries the rival on its sample first, which is cheaper and may settle the matter.
    """

    def losses(rows: Adjustable) -> tuple[Tensor, Tensor]:
        return _loss(rows, Variant(), goal, corrected), _loss(rows, rival, goal, corrected)

    sample = output.sample(goal.seed)
    try:
        fitted, other = losses(sample)
        if sample is not output and other < fitted:
            fitted, other = losses(output)
    except FactorisationError:
        return None
    return (other / fitted).item() if other < fitted else None


def _loss(output: Adjustable, model: Variant, goal: Goal, corrected: bool) -> Tensor:
    """The mean interval score, with the quantiles of the model's own residuals as multipliers."""
    chosen = output.variant(model)
    residuals = corrected_residuals(output, model, goal).residuals if corrected else chosen.left_out()
    quantiles = empirical_quantiles(residuals.z, finite_sample=False)
    multipliers = quantiles.at(normal_scores(_LEVELS, chosen.targets))
    bounds = model.unwarp((chosen.targets - residuals.error)[:, None] + multipliers * residuals.sd[:, None])
    excess = output.units.to_user(output.targets)[:, None] - output.units.to_user(bounds)
    levels = excess.new_tensor(_LEVELS)
    return (pinball(excess, levels) / torch.minimum(levels, 1 - levels)).mean()


def choose_warp(output: Output, goal: Goal, corrected: bool) -> Choice:
    """Screen the warps by their likelihood, refit with the best, and compare its left-out loss."""
    if not offers(output, Warpable):
        return Choice(note=f"No warp: {output.obstacle(Warpable)}.")
    if min(output.groups.count, len(output.targets.unique())) < thresholds.WARP_VALUES:
        return Choice(
            note=f"No warp: it needs {thresholds.WARP_VALUES} groups, and as many different targets."
        )
    sample = output.sample(goal.seed)
    warped = sample.fit_warp(least_gain(sample.n))
    ratio = None if warped is None else winning_ratio(output, warped, goal, corrected)
    if warped is None or ratio is None:
        return Choice(note="A warp of the targets did not help.")
    note = f"The bounds come from a refit to warped targets: {warped.warp}, in the model's units."
    return Choice(warped, note, ratio)


def choose_rescaling(output: Output, goal: Goal) -> Choice:
    """Climb the likelihood over λ = 2ⁱ and v = 4ʲ, with the overall scale profiled out, on a sample.

    A trained model is at the top already, which seven factorisations show.
    """
    if not offers(output, Rescalable):
        return Choice()
    sample = output.sample(goal.seed)
    note = None if output.has_lengthscale else "The kernel has no lengthscale, so λ = 1."

    @cache
    def loss(point: tuple[int, int]) -> float:
        if max(map(abs, point)) > thresholds.SEARCH_STEPS or (point[0] and not output.has_lengthscale):
            return math.inf
        try:
            return sample.variant(_model(*point)).factor().profile_loss().item()
        except FactorisationError:
            return math.inf

    here = start = (0, 0)
    while True:
        best = min(((here[0] + i, here[1] + j) for i, j in _MOVES), key=loss)
        if not loss(best) < loss(here) - thresholds.REFIT_TOLERANCE:
            break
        here = best
    rival = _model(*here)
    if loss(start) - loss(here) > least_gain(sample.n) and winning_ratio(output, rival, goal, False):
        return Choice(rival, note)
    return Choice(note=note)


def _model(i: int, j: int) -> Variant:
    return Variant(2.0**i, 4.0**j)


class Selection(NamedTuple):
    """The `model` for the bounds, a warped one's left-out loss over the user's or else 1, and `notes`."""

    model: Variant
    loss_ratio: float
    notes: list[str | None]


def select_model(output: Output, goal: Goal, *, warp: bool, search: bool, corrected: bool) -> Selection:
    """A warped model has been refitted as a whole, so only without one is there a search."""
    warped = choose_warp(output, goal, corrected) if warp else Choice()
    rescaled = choose_rescaling(output, goal) if search and not warped.model else Choice()
    model = warped.model or rescaled.model or Variant()
    return Selection(model, warped.loss_ratio, [warped.note, rescaled.note])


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
