"""The default calibrator, and its cheap special case."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...errors import CalibrationError, FactorisationError
from ...estimation import correction
from ...families.base import Output
from ...kriging.groups import Residuals
from ...kriging.variant import Variant
from ...prediction.levels import normal_quantile, outer_share, too_few
from ...prediction.summary import LevelSummary, Summary
from ..calibrator import Calibrator, Goal, Solution, describe_level
from ..version_1 import FirstBand
from .candidates import STRETCHES, Grid
from .local_width import ANCHORS, FEWEST_GROUPS, fit_local_width
from .multipliers import cross_fitted_coverage, multiplier, scores

# Above this many points the search costs many times the rest, and a trained model rarely loses it.
_LARGEST_FOR_SEARCH = 2000


@dataclass(frozen=True)
class RPIEPlus(Calibrator):
    """RPIE made right on new data, and sharper. Each level has its own λ, variance and nugget.

    The coverage is an estimate from corrected left-out residuals, not a finite-sample guarantee.

    Attributes:
        correction: Correct the residuals for hyper-parameters that were fitted on the same points, and take
            their quantile at rank a(n + 1).
        free_nugget: Let the noise scale too, so that every level has a solution.
        search: Choose λ, and the ratio of signal to noise, by left-out pinball loss. Without it λ = 1.
        local_width: Multiply the width by a cross-fitted model of the local error, where that helps.
    """

    name = "rpie+"
    correction: bool = True
    free_nugget: bool = True
    search: bool = True
    local_width: bool = True

    def matrices(self, n: int) -> float:
        if n <= correction.LARGEST and self.correction:
            return 32.0
        return (
            7.0
            if n <= _LARGEST_FOR_SEARCH or not self.free_nugget
            else 3.5 + 12 * self.local_width * ANCHORS / n
        )

    def solve(self, output: Output, goal: Goal) -> Solution:
        notes = []
        cautions = [too_few(outer_share(a), output.n, a, "training points") for a in goal.levels]
        corrected, kind = output.left_out(), None
        if self.correction:
            corrected, kind, note, caution = output.corrected(goal.seed, goal.workers)
            notes.append(note)
            cautions.append(None if goal.has_holdout else caution)
        g, local = torch.ones_like(corrected.sd), None
        if self.local_width and output.groups.count >= FEWEST_GROUPS:
            g, local = fit_local_width(output, goal, corrected)
            notes.append("The width follows the local error." if local else "A local width did not help.")
            if local and output.n > ANCHORS:
                notes.append(f"The local error is learned from a subset of {len(local['anchors']):,} points.")
        elif self.local_width:
            notes.append(f"No local width: it needs {FEWEST_GROUPS} points or groups.")
        search = self.search and output.n <= _LARGEST_FOR_SEARCH
        if self.search and not search:
            notes.append(f"No search: above {_LARGEST_FOR_SEARCH:,} points λ stays 1.")
        if not output.has_lengthscale:
            notes.append("The kernel has no lengthscale, so λ = 1.")
        stretches = (
            STRETCHES if search and output.has_lengthscale else (1.0,) * (search or not self.free_nugget)
        )
        family = Grid(
            output, goal.workers, Residuals(corrected.error, corrected.sd * g), stretches, self.free_nugget
        )
        folds = output.folds(goal.seed)
        found = [self._bound(output, family, level, g, folds) for level in goal.levels]
        models, bounds, far = map(list, zip(*found, strict=True))
        parts = {
            "correction": kind,
            "free_nugget": self.free_nugget,
            "search": search,
            "local_width": bool(local),
        }
        band = FirstBand(goal.levels, None, models, [bound.multiplier for bound in bounds], far, local)
        return Solution(
            band, Summary(bounds, output.left_out().z, parts, notes, list(filter(None, cautions)))
        )

    def _bound(
        self, output: Output, family: Grid, level: float, g: Tensor, folds: list[Tensor]
    ) -> tuple[Variant, LevelSummary, float]:
        n, q = output.n, normal_quantile(level)
        models, residuals = family.solutions(level, min(1.0, outer_share(level) * (n + self.correction) / n))
        multipliers, score = scores(residuals, level, self.correction)
        for best in score.argsort(stable=True).tolist():
            try:
                model = Variant(*models[best])
                output.variant(model).factor()
            except FactorisationError:
                continue
            z, t = residuals.z[best], multipliers[best].item() if self.free_nugget else q
            coverage = cross_fitted_coverage(residuals, level, self.correction, folds)
            far = multiplier(z * g, level, self.correction).item()
            bound = describe_level(Residuals(*(part[best] for part in residuals)), level, t)
            return (
                model,
                replace(bound, loo_coverage=coverage, stretch=model.stretch, variance=model.variance),
                far,
            )
        raise CalibrationError(f"Every solution at level {level:g} is singular. Use free_nugget=True.")


@dataclass(frozen=True)
class Scale(Calibrator):
    """The fitted model (λ = 1), with the quantiles of its corrected residuals in place of the normal's.

    Attributes:
        correction: As in `RPIEPlus`.
    """

    name = "scale"
    correction: bool = True

    def matrices(self, n: int) -> float:
        return self._full().matrices(n)

    def solve(self, output: Output, goal: Goal) -> Solution:
        return self._full().solve(output, goal)

    def _full(self) -> RPIEPlus:
        return RPIEPlus(correction=self.correction, search=False, local_width=False)
