"""The default method's stages before the quantiles, and what the report says of them and of the band."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...families.base import Cleanable, Output
from ...kriging.left_out import Residuals
from ...prediction.result import LevelSummary, Summary
from ...validation.levels import normal_quantile, normal_scores
from ..calibrator import Goal, describe_level
from ..novelty import describe_design, fit_novelty_check
from ..private_model import ModelChoice, Stages, choose_private_model, set_errors_aside
from ..rows import CalibrationRows, describe_strata
from .band import Locality, PlusBand

_BY_SCHEME = "Each row was predicted without the rows that your scheme hides."


class Findings(NamedTuple):
    """What the stages have found, from which a band and its report are made.

    Attributes:
        choice: The private model.
        private: The output of that model.
        residuals: Its corrected residuals, with each standard deviation multiplied by the local width.
        finite_sample: Whether quantiles allow for the number of residuals.
        summary: The report, without its bounds.
    """

    choice: ModelChoice
    private: Output
    locality: Locality
    residuals: Residuals
    finite_sample: bool
    summary: Summary


def run_stages(output: Output, goal: Goal, stages: Stages, local_width: bool) -> Findings:
    """Choose the private model, find where its residuals hold, and follow their local size."""
    choice = choose_private_model(output, goal, stages, set_errors_aside)
    private, correction, (error, sd) = choice.model.of(output), choice.correction, choice.correction.residuals
    novelty, width_model = fit_novelty_check(private, goal.seed), private.width_model()
    width = width_model.constant()
    if local_width and not correction.holds_locally:
        width = width_model.constant("No local width: the model's variance was fitted to each row.")
    elif local_width:
        # The strata get quantiles of their own, so g need not tell them apart.
        scales = CalibrationRows(private, error / sd, goal.strata).scales
        width = width_model.choose(Residuals(error, sd * scales), novelty.anchors, goal.seed)
    summary = replace(
        choice.summary, parts=choice.summary.parts | {"local_width": width.function is not None}
    )
    caution = None if goal.has_holdout else correction.caution
    summary = summary.saying(
        [width.note, _BY_SCHEME if output.scheme.rule else None, *describe_design(private, novelty, goal)],
        [caution],
    )
    residuals = Residuals(error, sd * width.factors)
    return Findings(choice, private, Locality(novelty, width.function), residuals, stages.correction, summary)


def describe_band(output: Output, found: Findings, band: PlusBand, goal: Goal) -> Summary:
    """The summary of every level and every stratum of `band`, on all rows of `output`."""
    model, (error, sd), rows = (
        band.model,
        found.residuals,
        CalibrationRows(found.private, found.residuals.z, goal.strata),
    )
    scores = normal_scores(goal.levels, sd)
    kept_scores = scores if band.errors is None else band.errors.clean_scores(sd).at(scores)
    multipliers = band.multipliers.at(kept_scores, rows.strata).expand(len(sd), -1)
    is_dropped, bounds = model.is_dropped(output), output.targets.new_empty(output.n, len(goal.levels))
    bounds[~is_dropped] = model.to_model((found.private.targets - error)[:, None] + multipliers * sd[:, None])
    if band.errors is not None:
        assert isinstance(output, Cleanable)
        bounds[is_dropped] = band.curve(output, output.points_at(is_dropped.nonzero()[:, 0])).at(scores)
    excess = output.targets[:, None] - bounds
    # A kept row counts under multipliers that did not see its fold.
    below = (excess[is_dropped] <= 0).sum(0)
    for _, z, quantiles in rows.folds(goal.seed, found.finite_sample):
        below += (z[:, None] <= quantiles.at(kept_scores)).sum(0)
    typical_sd = model.cleaned(output).left_out().sd.mean() / (model.cleaning.scale if model.cleaning else 1)

    def describe(
        level: float, kept_level: float, multiplier: float, count: int, beyond: Tensor
    ) -> LevelSummary:
        kept = describe_level(found.residuals, kept_level, multiplier)
        z = (normal_quantile(level) + beyond / typical_sd).masked_scatter(~is_dropped, kept.z)
        stretch, variance = model.variant.stretch, model.variant.variance
        return replace(
            kept, z=z, excess=beyond, loo_coverage=count / output.n, stretch=stretch, variance=variance
        )

    kept_levels = goal.levels if band.errors is None else torch.special.ndtr(kept_scores[0]).tolist()
    levels = list(
        map(describe, goal.levels, kept_levels, multipliers.mean(0).tolist(), below.tolist(), excess.T)
    )
    strata = describe_strata(goal.strata, output.features, found.summary.z_before, goal.levels, levels)
    return replace(found.summary, bounds=levels, strata=strata)
