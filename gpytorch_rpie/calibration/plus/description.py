"""What the report says of the default method's band. Nothing here changes a bound."""

from dataclasses import replace

import torch
from torch import Tensor

from ... import thresholds
from ...families.base import Output, under
from ...kriging.groups import Residuals
from ...prediction.summary import LevelSummary, Summary
from ...validation.quantiles import quantile_function, stratum_sizes
from ...validation.ranks import normal_scores
from ..calibrator import Goal, describe_level
from ..novelty import describe_design
from ..strata import describe_strata
from .band import ChosenModel, PlusBand
from .stages import Stages


def describe_stages(output: Output, stages: Stages, goal: Goal, bounds: list[LevelSummary]) -> Summary:
    """The summary of `bounds`, with what each of the `stages` did."""
    chosen: ChosenModel = stages.chosen
    parts: dict[str, str | bool | None] = {
        "correction": stages.correction.kind,
        "free_nugget": True,
        "search": stages.searched,
        "local_width": chosen.width is not None,
        "warp": chosen.model.warp is not None,
    }
    notes = [*stages.notes, *describe_design(output, chosen.novelty, goal)]
    caution = None if goal.has_holdout else stages.correction.caution
    return Summary(
        bounds, output.left_out().z, parts, list(filter(None, notes)), [caution] if caution else []
    )


def describe_band(output: Output, stages: Stages, band: PlusBand, goal: Goal) -> Summary:
    """The summary of every level and every stratum of `band`."""
    model, residuals = stages.chosen.model, stages.residuals
    strata = None if goal.strata is None else goal.strata.of(output.features)
    multipliers = band.multipliers.at(normal_scores(goal.levels, residuals.sd), strata).expand(output.n, -1)
    centre = under(output, model).targets - residuals.error
    excess = output.targets[:, None] - model.unwarp(centre[:, None] + multipliers * residuals.sd[:, None])
    shares = _cross_fitted_shares(output, residuals, strata, goal, stages.finite_sample)
    bounds = [
        replace(
            describe_level(residuals, level, multiplier),
            loo_coverage=share,
            excess=level_excess,
            stretch=model.stretch,
            variance=model.variance,
        )
        for level, multiplier, share, level_excess in zip(
            goal.levels, multipliers.mean(0).tolist(), shares, excess.T, strict=True
        )
    ]
    summary = describe_stages(output, stages, goal, bounds)
    if goal.strata is None or strata is None:
        return summary
    borrows = (torch.bincount(strata, minlength=len(goal.strata)) < thresholds.FEW_ROWS).tolist()
    described = describe_strata(goal.strata, strata, output.left_out(), goal.levels, bounds, borrows)
    return replace(summary, strata=described)


def _cross_fitted_shares(
    output: Output, residuals: Residuals, strata: Tensor | None, goal: Goal, finite_sample: bool
) -> list[float]:
    """The share of rows below each level's bound, under multipliers that did not see the row's fold."""
    z, scores = residuals.z, normal_scores(goal.levels, residuals.sd)
    if goal.strata is not None and strata is not None:
        z = z / stratum_sizes(z, strata, len(goal.strata))[0][strata]
    below = torch.zeros_like(scores[0])
    for fold in output.folds(goal.seed):
        below += (z[fold, None] <= quantile_function(z[~fold], finite_sample).at(scores)).sum(0)
    return (below / output.n).tolist()
