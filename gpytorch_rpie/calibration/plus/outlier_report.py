"""What the report and the warnings say of gross errors. Nothing here changes a bound."""

from dataclasses import replace

import torch
from torch import Tensor

from ... import thresholds
from ...families.base import Cleanable, Output
from ...prediction.summary import LevelSummary, Summary
from ...validation.ranks import normal_quantile, normal_scores, outer_share
from ..calibrator import Goal
from ..gross_errors import name_rows
from .outliers import CleanedBand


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
