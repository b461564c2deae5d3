"""The default calibrator, and its cheap special case."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...errors import UnsupportedModelError
from ...families.base import Correctable, Output, Rescalable, under
from ...kriging.groups import Residuals
from ...kriging.variant import Variant
from ...prediction.summary import LevelSummary, Summary
from ...validation.quantiles import OWN_ONLY, stratified, stratum_scales
from ...validation.ranks import normal_scores, outer_share, too_few
from ..calibrator import Calibrator, Goal, Solution, describe_level
from ..novelty import ANCHORS, Anchors, fit_novelty_check
from ..strata import describe_strata
from .band import PlusBand, Shape
from .fixed_nugget import FixedNuggetBand, solve_variances
from .local_width import FEWEST_GROUPS, LocalWidth, fit_local_width
from .search import choose_rescaling
from .warp import choose_warp

# With a loss below this share of the fitted model's, a warp leaves that model no say far from the rows.
_DECISIVE = 0.3


@dataclass(frozen=True)
class RPIEPlus(Calibrator):
    """RPIE made right on new data, and sharper. It gives every level from one calibration.

    The coverage is an estimate from corrected left-out residuals, not a finite-sample guarantee. Where a
    new point is unlike the left-out ones, the band is at least as wide as the model's own.

    Attributes:
        correction: Correct the residuals for hyper-parameters that were fitted on the same points, and take
            their quantile at rank a(n + 1).
        free_nugget: Let the noise scale too, so that every level has a solution. Without it each level has
            its own model, there is no warp, and only the calibrated levels can be asked for.
        search: Try other λ and ratios of signal to noise, for a model that was not trained to its optimum.
        local_width: Multiply the width by a cross-fitted model of the local error, where that helps.
        warp: Refit a private copy to a monotone transform of the targets, where that helps.
    """

    name = "rpie+"
    correction: bool = True
    free_nugget: bool = True
    search: bool = True
    local_width: bool = True
    warp: bool = True

    @property
    def stratifies(self) -> bool:
        return self.free_nugget

    def matrices(self, n: int) -> float:
        second_model = self.warp or self.search
        return 7.0 if not self.free_nugget else 2.5 + second_model + 20 * min(ANCHORS / n, 1) ** 1.5

    def solve(self, output: Output, goal: Goal) -> Solution:
        notes: list[str] = []
        cautions = [too_few(outer_share(a), output.n, a, "training points") for a in goal.levels]
        model, ratio = self._choose_model(output, goal, notes)
        chosen = under(output, model)
        residuals, correction = chosen.left_out(), None
        if self.correction and isinstance(chosen, Correctable):
            # A rescaled model is corrected as the fitted one, whose parameters are those that saw the rows.
            fitted = chosen if model.warp is not None else output
            assert isinstance(fitted, Correctable)
            corrected, correction, note, caution = fitted.corrected(goal.seed, goal.workers)
            residuals = (
                corrected
                if fitted is chosen or model.is_fitted
                else _adjusted(residuals, output.left_out(), corrected)
            )
            notes.append(note)
            cautions.append(None if goal.has_holdout else caution)
        reach, _, design = fit_novelty_check(chosen, goal.seed)
        rows = None if goal.strata is None else goal.strata.of(output.features)
        g, width = self._fit_width(chosen, residuals, rows, reach.anchors, goal, notes)
        parts: dict[str, str | bool | None] = {
            "correction": correction,
            "free_nugget": self.free_nugget,
            "search": self.search and isinstance(output, Rescalable),
            "local_width": width is not None,
            "warp": model.warp is not None,
        }
        summary = Summary([], output.left_out().z, parts, notes + design, list(filter(None, cautions)))
        shape, local = Shape(model, reach, width), Residuals(residuals.error, residuals.sd * g)
        if not self.free_nugget:
            assert isinstance(output, Rescalable)
            models, bounds = solve_variances(output, local, goal, self.search, self.correction)
            return Solution(
                FixedNuggetBand(goal.levels, None, shape, models), replace(summary, bounds=bounds)
            )
        count = len(goal.strata or ())
        multipliers = stratified(local.z, rows, count, self.correction)
        even = multipliers if width is None else stratified(residuals.z, rows, count, self.correction)
        band = PlusBand(shape, multipliers, even, goal.strata, min(max(ratio / _DECISIVE - 1, 0), 1))
        summary = replace(summary, bounds=self._describe(output, band, local, rows, goal))
        if goal.strata is not None and rows is not None:
            borrows = (torch.bincount(rows, minlength=count) < OWN_ONLY).tolist()
            strata = describe_strata(
                goal.strata, rows, output.left_out(), goal.levels, summary.bounds, borrows
            )
            summary = replace(summary, strata=strata)
        return Solution(band, summary, local.z)

    def _choose_model(self, output: Output, goal: Goal, notes: list[str]) -> tuple[Variant, float]:
        """The model for the bounds and, for a warped one, its loss over the fitted model's."""
        if not isinstance(output, Rescalable) and not self.free_nugget:
            raise UnsupportedModelError("free_nugget=False needs a dense exact GP. Use free_nugget=True.")
        model, ratio = None, 1.0
        if self.warp and self.free_nugget:
            note, model, ratio = choose_warp(output, goal, self.correction)
            notes.append(note)
        if isinstance(output, Rescalable):
            if not output.has_lengthscale:
                notes.append("The kernel has no lengthscale, so λ = 1.")
            if model is None and self.search and self.free_nugget:
                model = choose_rescaling(output, goal)
        return model or Variant(), ratio

    def _fit_width(
        self,
        output: Output,
        residuals: Residuals,
        rows: Tensor | None,
        anchors: Anchors,
        goal: Goal,
        notes: list[str],
    ) -> tuple[Tensor, LocalWidth | None]:
        g, width = torch.ones_like(residuals.sd), None
        if not self.local_width:
            return g, width
        if min(output.groups.count, len(anchors.rows)) < FEWEST_GROUPS:
            notes.append(f"No local width: it needs {FEWEST_GROUPS} points or groups.")
            return g, width
        if goal.strata is not None and rows is not None:  # their own multipliers see to the strata
            residuals = residuals._replace(
                sd=residuals.sd * stratum_scales(residuals.z, rows, len(goal.strata))[0][rows]
            )
        g, width = fit_local_width(output, residuals, anchors, goal.workers)
        notes.append("The width follows the local error." if width else "A local width did not help.")
        if width and len(anchors.rows) < output.n:
            notes.append(f"The local error is learned from a subset of {len(anchors.rows):,} points.")
        return g, width

    def _describe(
        self, output: Output, band: PlusBand, local: Residuals, rows: Tensor | None, goal: Goal
    ) -> list[LevelSummary]:
        """Each level, with its coverage under multipliers that were chosen without the row's fold."""
        model, z, scores = band.shape.model, local.z, normal_scores(goal.levels, local.sd)
        multipliers = band.multipliers.at(scores, rows).expand(output.n, -1)
        centre = under(output, model).targets - local.error
        excess = output.targets[:, None] - model.unwarp(centre[:, None] + multipliers * local.sd[:, None])
        # In strata, a residual counts by its place between its own stratum's outer deciles.
        if rows is not None:
            low, high = band.multipliers.at(normal_scores([0.1, 0.9], z), rows).T
            z = (z - low) / (high - low).clamp_min(1e-12)
        below = torch.zeros_like(scores[0])
        for fold in output.folds(goal.seed):
            others = stratified(z[~fold], None, 0, self.correction) if output.n > 3 else band.multipliers
            below += (z[fold, None] <= others.at(scores)).sum(0)
        figures = zip(
            goal.levels, multipliers.mean(0).tolist(), (below / output.n).tolist(), excess.T, strict=True
        )
        return [
            replace(
                describe_level(local, level, t),
                loo_coverage=share,
                excess=own,
                stretch=model.stretch,
                variance=model.variance,
            )
            for level, t, share, own in figures
        ]


def _adjusted(residuals: Residuals, plain: Residuals, corrected: Residuals) -> Residuals:
    """`residuals`, with the changes of z and of the sd that took `plain` to `corrected`."""
    sd = residuals.sd * corrected.sd / plain.sd
    growth = residuals.z.square().mean().sqrt() / plain.z.square().mean().sqrt()
    return Residuals((residuals.z + growth * (corrected.z - plain.z)) * sd, sd)


@dataclass(frozen=True)
class Scale(Calibrator):
    """The fitted model (λ = 1), with the quantiles of its corrected residuals in place of the normal's.

    Attributes:
        correction: As in `RPIEPlus`.
    """

    name = "scale"
    correction: bool = True

    @property
    def stratifies(self) -> bool:
        return True

    def matrices(self, n: int) -> float:
        return self._full().matrices(n)

    def solve(self, output: Output, goal: Goal) -> Solution:
        return self._full().solve(output, goal)

    def _full(self) -> RPIEPlus:
        return RPIEPlus(correction=self.correction, search=False, local_width=False, warp=False)
