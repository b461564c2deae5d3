"""The private model behind the bounds: choosing it, correcting its residuals, and describing it."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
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
    Poolable,
    Prediction,
    Rescalable,
    Updatable,
    Warpable,
    growth_of,
    inflated,
    offers,
    under,
)
from ..files.format import Record
from ..kriging.left_out import Residuals
from ..kriging.variant import Cleaning, Variant
from ..metrics import pinball
from ..prediction.result import Summary
from ..validation.levels import normal_scores, outer_share
from ..validation.quantiles import empirical_quantiles
from .calibrator import Goal
from .gross_errors import (
    Finding,
    caution_about,
    caution_about_kept,
    find_gross_errors,
    name_rows,
    screened_residuals,
)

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

    cleaning: Cleaning | None = None
    variant: Variant = field(default_factory=Variant)

    def of(self, output: AnyOutput) -> AnyOutput:
        """Its output, on those rows of the user's `output` that it keeps."""
        return under(self.cleaned(output), self.variant)  # type: ignore[return-value]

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
        return self.uncleaned(self.variant.unwarp(values))

    def uncleaned(self, values: Tensor) -> Tensor:
        """From the units of the `cleaned` output to the units of the user's model."""
        return values if self.cleaning is None else (values - self.cleaning.shift) / self.cleaning.scale

    def unwarped_prediction(self, output: Output, points: Points) -> Prediction:
        """The prediction of the `cleaned` output, in the units of the user's model."""
        mean, latent, noise = self.cleaned(output).predict(self.points(points))[:3]
        square = 1.0 if self.cleaning is None else self.cleaning.scale**2
        return Prediction(self.uncleaned(mean), latent / square, noise / square)

    def moved(self, before: Updatable, after: Updatable, dropped: Tensor | None = None) -> "PrivateModel":
        """This model of the output `before` as one of `after`, which has other rows.

        It sets aside the same rows as far as they are still there, or those at the positions `dropped`.
        """
        dropped = before.positions[self.is_dropped(before)] if dropped is None else dropped
        places = (after.positions[:, None] == dropped).any(1).nonzero()[:, 0]
        if places.equal(self.cleaning.dropped) if self.cleaning else not len(places):
            return self
        moved = replace(self, cleaning=replace(self.cleaning or Cleaning(places), dropped=places))
        moved.cleaned(after).inherit(self.cleaned(before))
        return moved

    def cleaned(self, output: AnyOutput) -> AnyOutput:
        """The user's `output` after the cleaning alone."""
        if self.cleaning is None:
            return output
        assert isinstance(output, Cleanable)
        return output.cleaned(self.cleaning)  # type: ignore[return-value]


class Stages(NamedTuple):
    """Which of the stages that choose the private model are to run. `RPIEPlus` describes each."""

    outliers: bool
    warp: bool
    search: bool
    correction: bool
    pooling: bool = False


class Screening(NamedTuple):
    """What was `found`, the `cleaning` if its errors are set aside, and how many of those lie `below`."""

    found: Finding
    cleaning: Cleaning | None = None
    below: int = 0


class ModelChoice(NamedTuple):
    """The private `model` behind the bounds, with its corrected residuals and its part of the report.

    Attributes:
        screening: What the search for gross errors found, if it ran.
        loss_ratio: The left-out loss of a refitted model over the loss of the user's model, or else 1.
        summary: The parts, notes, cautions and outliers. It has no bounds, and no caution of the correction.
    """

    model: PrivateModel
    screening: Screening | None
    correction: Correction
    loss_ratio: float
    summary: Summary


def choose_private_model(
    output: Output,
    goal: Goal,
    stages: Stages,
    screen: Callable[[Output, Goal], Screening],
    named: Output | None = None,
) -> ModelChoice:
    """Set aside the errors that `screen` finds, try refits or else a search, and correct the residuals.

    Warnings quote the targets of `named`, if `output` holds those in other units.
    """
    screening = screen(output, goal) if stages.outliers else None
    cleaning = None if screening is None else screening.cleaning
    cleaned = PrivateModel(cleaning).cleaned(output)
    pooled = _pooled(cleaned, goal) if stages.pooling else Rival()
    warped = _warped(cleaned, pooled.model or Variant(), goal, stages.correction) if stages.warp else Rival()
    refitted = warped.model or pooled.model
    # A model that has been refitted as a whole needs no search.
    rescaled = _rescaled(cleaned, goal) if stages.search and not refitted else Rival()
    model = PrivateModel(cleaning, refitted or rescaled.model or Variant())
    correction = uncorrected(model.of(output))
    if stages.correction:
        correction = corrected_residuals(cleaned, model.variant, goal)
        error, sd = correction.residuals
        correction = correction._replace(residuals=Residuals(error * pooled.growth, sd))
    parts: dict[str, str | bool | None] = {
        "correction": correction.kind,
        "free_nugget": True,
        "search": stages.search and offers(cleaned, Rescalable),
        "local_width": False,
        "warp": model.variant.warp is not None,
        "pooling": model.variant.pooling > 0,
    }
    notes = list(filter(None, [pooled.note, warped.note, rescaled.note, correction.note]))
    cautions = (
        [] if screening is None else list(filter(None, _cautions_about(named or output, screening, goal)))
    )
    outliers = sorted(output.positions[model.is_dropped(output)].tolist())
    summary = Summary([], output.left_out().z, parts, notes, cautions, outliers=outliers)
    return ModelChoice(model, screening, correction, pooled.loss_ratio * warped.loss_ratio, summary)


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
            z = _residuals_after(output, PrivateModel(cleaning))
        except FactorisationError:
            break
        again = find_gross_errors(output, z, goal.strata, False, clusters_are_real)
        if again.rows.equal(found.rows) or round_number == _MOST_ROUNDS:
            confirmed = Finding(found.rows, found.may_be_real or again.may_be_real, again.kept)
            return Screening(confirmed, cleaning, int((z[found.rows] < 0).sum()))
        found = again
    return Screening(found)


def _residuals_after(output: Cleanable, model: PrivateModel) -> Tensor:
    """Each row's z (n,) under a cleaned `model`: left out if it was kept, and else as a new point."""
    private, is_dropped = model.of(output), model.is_dropped(output)
    prediction = private.predict(model.points(output.points_at(is_dropped.nonzero()[:, 0])))
    z = torch.empty_like(output.targets)
    z[~is_dropped] = screened_residuals(private)
    z[is_dropped] = (model.from_model(output.targets[is_dropped]) - prediction.mean) / prediction.sd
    return z


def _cautions_about(output: Output, screening: Screening, goal: Goal) -> list[str | None]:
    found = screening.found
    if screening.cleaning is None:
        return [caution_about(output, found)]
    share, least_tail = len(found.rows) / output.n, min(1 - outer_share(level) for level in goal.levels)
    caution = (
        f"{name_rows(output, found.rows)} The bounds come from a private model that was fitted without them. "
        f"They count as misses, so no interval covers more than {1 - share:.0%} of such data. .predict is "
        "still your own model's, which they spoil: use .quantile(x, 0.5) in its place, or repair the rows in "
        "report.outliers and train again. If the values are real, pass method=RPIEPlus(outliers=False)."
    )
    if found.may_be_real:
        caution += " Where they lie suggests that they are, so near them the bounds allow for both."
    if share > 2 * (1 - thresholds.LEAST_TAIL) * least_tail:
        caution += " They are too many for the coverage that you asked for, so the bounds fall short of it."
    return [caution_about_kept(output, found), caution]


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


class Rival(NamedTuple):
    """The private `model` if one should be used, a `note`, and its left-out loss over the fitted one's.

    Where real refits have shown that the fitted model's corrected errors are too small, `growth` mends them.
    """

    model: Variant | None = None
    note: str | None = None
    loss_ratio: float = 1.0
    growth: float = 1.0


def least_gain(n: int) -> float:
    """The log-likelihood that two more parameters must gain on n rows, by Schwarz's (1978) criterion."""
    return math.log(n)


def winning_ratio(
    output: Adjustable, rival: Variant, holder: Variant, goal: Goal, corrected: bool
) -> float | None:
    """The left-out loss of `rival` over the loss of `holder`, in the user's units, if it is lower.

    A large output tries the rival on its sample first, which is cheaper and may settle the matter.
    """

    def losses(rows: Adjustable) -> Iterator[Tensor]:
        for model in (holder, rival):
            found = corrected_residuals(rows, model, goal) if corrected else uncorrected(rows.variant(model))
            yield _loss(rows, model, found.residuals)

    sample = output.sample(goal.seed)
    try:
        fitted, other = losses(sample)
        if sample is not output and other < fitted:
            fitted, other = losses(output)
    except FactorisationError:
        return None
    return (other / fitted).item() if other < fitted else None


def _loss(output: Adjustable, model: Variant, residuals: Residuals) -> Tensor:
    """The mean interval score of `model`, with the quantiles of its `residuals` as multipliers."""
    chosen = output.variant(model)
    quantiles = empirical_quantiles(residuals.z, finite_sample=False)
    multipliers = quantiles.at(normal_scores(_LEVELS, chosen.targets))
    bounds = model.unwarp((chosen.targets - residuals.error)[:, None] + multipliers * residuals.sd[:, None])
    excess = output.units.to_user(output.targets)[:, None] - output.units.to_user(bounds)
    levels = excess.new_tensor(_LEVELS)
    return (pinball(excess, levels) / torch.minimum(levels, 1 - levels)).mean()


def _pooled(output: Output, goal: Goal) -> Rival:
    """Refit with pooled lengthscales, if they are many for the rows, and judge that refit."""
    if not offers(output, Poolable):
        return Rival()
    try:
        pooled = output.sample(goal.seed).fit_pooled()
        return Rival() if pooled is None else _judge_pooled(output, pooled, goal)
    except FactorisationError:
        return Rival(note="No pooling: a refit's covariance matrix is singular.")


def _judge_pooled(output: Poolable, pooled: Variant, goal: Goal) -> Rival:
    """Compare the loss of the `pooled` model with the fitted model's.

    Corrected residuals still flatter a model that is overfitted. So they can settle the matter only against
    it, and otherwise real refits do. A model that cannot be refitted, or not as a whole, gives way.
    """
    fitted, other = (corrected_residuals(output, model, goal) for model in (Variant(), pooled))
    ratio = _loss(output, pooled, other.residuals) / _loss(output, Variant(), fitted.residuals)
    if ratio > 1 and output.is_wholly_refittable:
        sample = output.sample(goal.seed)
        with suppress(FactorisationError):
            free, held = (sample.unseen_residuals(pooling, goal.seed) for pooling in (0.0, pooled.pooling))
            ratio = _loss(sample, pooled, held) / _loss(sample, Variant(), free)
            if ratio > 1:
                corrected = corrected_residuals(sample, Variant(), goal).residuals
                note = "Pooling the lengthscales did not help."
                return Rival(note=note, growth=growth_of(corrected, free, sample.n / output.n).item())
    note = "The lengthscales are many for the rows, so the bounds come from a refit that pools them."
    return Rival(pooled, note, min(ratio.item(), 1.0))


def _warped(output: Output, holder: Variant, goal: Goal, corrected: bool) -> Rival:
    """Screen the warps of the model `holder` by likelihood, refit with the best, and compare the losses."""
    if not offers(output, Warpable):
        return Rival(note=f"No warp: {output.obstacle(Warpable)}.")
    if min(output.groups.count, len(output.targets.unique())) < thresholds.WARP_VALUES:
        return Rival(
            note=f"No warp: it needs {thresholds.WARP_VALUES} groups, and as many different targets."
        )
    sample = output.sample(goal.seed)
    warped = (sample if holder.is_fitted else sample.variant(holder)).fit_warp(least_gain(sample.n))
    ratio = None if warped is None else winning_ratio(output, warped, holder, goal, corrected)
    if warped is None or ratio is None:
        return Rival(note="A warp of the targets did not help.")
    note = f"The bounds come from a refit to warped targets: {warped.warp}, in the model's units."
    return Rival(warped, note, ratio)


def _rescaled(output: Output, goal: Goal) -> Rival:
    """Climb the likelihood over λ = 2ⁱ and v = 4ʲ, with the overall scale profiled out, on a sample.

    A trained model is at the top already, which seven factorisations show.
    """
    if not offers(output, Rescalable):
        return Rival()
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
    if loss(start) - loss(here) > least_gain(sample.n) and winning_ratio(
        output, rival, Variant(), goal, False
    ):
        return Rival(rival, note)
    return Rival(note=note)


def _model(i: int, j: int) -> Variant:
    return Variant(2.0**i, 4.0**j)
