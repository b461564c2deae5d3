"""What the report says of the default method's band. Nothing here changes a bound."""

from dataclasses import replace

import torch
from torch import Tensor

from ... import thresholds
from ...families.base import Cleanable, Output, under
from ...kriging.left_out import Residuals
from ...prediction.result import LevelSummary, Summary
from ...validation.levels import normal_quantile, normal_scores, outer_share
from ...validation.quantiles import quantile_function, stratum_sizes
from ..calibrator import Goal, describe_level
from ..gross_errors import name_rows
from ..novelty import describe_design
from ..rows import describe_strata
from .band import ChosenModel, CleanedBand, PlusBand, Stages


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


def clean_goal(goal: Goal, clean_scores: Tensor) -> Goal:
    """`goal` at the levels that the rows without the errors must reach, from their scores (1, L)."""
    return goal._replace(levels=torch.special.ndtr(clean_scores[0]).tolist())


def describe_all_rows(output: Cleanable, band: CleanedBand, clean: Summary, goal: Goal) -> Summary:
    """The summary of all rows, from the `clean` one of those that were kept."""
    set_aside, cleaning = band.set_aside, band.set_aside.cleaning
    kept, dropped = cleaning.kept(output.n), cleaning.dropped
    bounds = band.curve(output, output.points_at(dropped)).at(normal_scores(goal.levels, output.targets))
    excess = output.targets[dropped, None] - bounds

    def on_all_rows(level: float, bound: LevelSummary, errors_excess: Tensor) -> LevelSummary:
        def joined(of_kept: Tensor, of_dropped: Tensor) -> Tensor:
            return torch.cat([of_kept, of_dropped])[torch.cat([kept, dropped]).argsort()]

        typical_sd = output.cleaned(cleaning).left_out().sd.mean() / cleaning.scale
        below = len(kept) * bound.loo_coverage + (errors_excess <= 0).sum().item()
        return replace(
            bound,
            z=joined(bound.z, normal_quantile(level) + errors_excess / typical_sd),
            excess=joined(bound.excess / cleaning.scale, errors_excess),
            loo_coverage=below / output.n,
        )

    share, least_tail = set_aside.below + set_aside.above, min(1 - outer_share(a) for a in goal.levels)
    caution = (
        f"{name_rows(output, dropped)} The bounds come from a private model that was fitted without them. "
        f"They count as misses, so no interval covers more than {1 - share:.0%} of such data. .predict is "
        "still your own model's, which they spoil: use .quantile(x, 0.5) in its place, or repair the rows in "
        "report.outliers and train again. If the values are real, pass method=RPIEPlus(outliers=False)."
    )
    if set_aside.may_be_real:
        caution += " Where they lie suggests that they are, so near them the bounds allow for both."
    if share > 2 * (1 - thresholds.LEAST_TAIL) * least_tail:
        caution += " They are too many for the coverage that you asked for, so the bounds fall short of it."
    return replace(
        clean,
        bounds=list(map(on_all_rows, goal.levels, clean.bounds, excess.T)),
        z_before=output.left_out().z,
        cautions=[caution, *clean.cautions],
        outliers=output.positions[dropped].tolist(),
    )


def kept_residuals(output: Output, band: CleanedBand, z: Tensor) -> Tensor:
    """The `z` of the rows that were kept among NaN for the others, (n,)."""
    return torch.full_like(output.targets, torch.nan).index_put((band.set_aside.cleaning.kept(output.n),), z)
