"""The default calibrator, and its cheap special case."""

from dataclasses import dataclass, replace

import torch

from ... import thresholds
from ...families.base import Output, Rescalable
from ...validation.levels import outer_share, too_few
from ..calibrator import Calibrator, Goal, Solution
from ..private_model import Stages
from ..rows import CalibrationRows
from .band import ErrorShares, PlusBand
from .fixed_nugget import solve_with_fixed_nugget
from .stages import Findings, describe_band, run_stages


@dataclass(frozen=True)
class RPIEPlus(Calibrator):
    """The default method: w⁻¹(mean + t(level) · g(x) · sd), at every level from one calibration.

    It extends RPIE (Acharki, Bertoncello and Garnier, 2023) so that the coverage holds on new points. That
    coverage is an estimate from corrected left-out residuals, not a finite-sample guarantee.

    At a point that is `outside`, an interval holds the user's model's Gaussian interval. If the targets were
    warped, lengthscales pooled or gross errors set aside, it holds the private refit's instead.

    Attributes:
        correction: Correct the residuals for hyper-parameters that were fitted on the same points, and
            their quantiles for the number of points.
        free_nugget: Let the noise scale too, so that every level has a solution. Without it each level has
            its own model, there is no warp, and only the calibrated levels can be asked for.
        search: Try other λ and ratios of signal to noise, for a model that was not trained to its optimum.
        local_width: Multiply the width by a cross-fitted model g of the local error, where that helps.
            With `order` the width follows recent errors, the clock and each stratum's scale instead.
        warp: Refit a private copy to a monotone transform w of the targets, where that helps.
        outliers: Set isolated gross errors in the targets aside, and count them as misses.
        autoregression: With `order`, move the centre by what repeats in past errors, where that helps.
        pooling: With fewer than ten rows a lengthscale, refit a private copy whose lengthscales are drawn
            towards each other, where that helps.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> model = rpie.KrigingGP(*rpie.testfunctions.sample_wing_weight(60))
        >>> rpie.calibrate(model, 0.9, method=rpie.RPIEPlus(warp=False)).report.parts["warp"]
        False
    """

    name = "rpie+"
    correction: bool = True
    free_nugget: bool = True
    search: bool = True
    local_width: bool = True
    warp: bool = True
    outliers: bool = True
    autoregression: bool = True
    pooling: bool = True

    @property
    def stratifies(self) -> bool:
        return self.free_nugget

    @property
    def needs(self) -> type[Output]:  # type: ignore[override]
        return Output if self.free_nugget else Rescalable

    @property
    def sees_to_gross_errors(self) -> bool:
        return self.free_nugget or not self.outliers

    @property
    def stages(self) -> Stages:
        """The stages that choose the private model. With a fixed nugget that is the user's own model."""
        if not self.free_nugget:
            return Stages(False, False, False, self.correction)
        return Stages(self.outliers, self.warp, self.search, self.correction, self.pooling)

    def matrices(self, n: int) -> float:
        if not self.free_nugget:
            return 7.0
        # A factor and its inverse, a second model's factor, and the work on the sample (measured).
        has_rival = self.warp or self.search or self.pooling
        return 2.5 + has_rival + 20 * min(thresholds.SAMPLE_ROWS / n, 1) ** 1.5

    def solve(self, output: Output, goal: Goal) -> Solution:
        found = run_stages(output, goal, self.stages, self.local_width)
        if self.free_nugget:
            band, is_kept = self._band(output, found, goal), ~found.choice.model.is_dropped(output)
            z = torch.full_like(output.targets, torch.nan).masked_scatter(is_kept, found.residuals.z)
            solution = Solution(band, describe_band(output, found, band, goal), z)
        else:
            solution = solve_with_fixed_nugget(output, found, goal, self.search)
        cautions = [too_few(outer_share(level), output.n, level, "training points") for level in goal.levels]
        return solution.with_cautions(*cautions)

    def _band(self, output: Output, found: Findings, goal: Goal) -> PlusBand:
        choice, screening = found.choice, found.choice.screening
        local, even = (
            CalibrationRows(found.private, residuals.z, goal.strata).quantiles(found.finite_sample)
            for residuals in (found.residuals, choice.correction.residuals)
        )
        # The user's model counts by its precision beside the refit's.
        band = PlusBand(choice.model, found.locality, local, even, goal.strata, choice.loss_ratio**2)
        if not goal.has_holdout and (choice.correction.caution or goal.is_doubted):
            band = replace(band, holds_own=True)
        if screening is None or screening.cleaning is None:
            return band
        above = len(screening.found.rows) - screening.below
        band = replace(band, errors=ErrorShares(screening.below / output.n, above / output.n))
        if screening.found.may_be_real:
            band = replace(band, all_rows=replace(self, outliers=False).solve(output, goal).band)
        return band


@dataclass(frozen=True)
class Scale(Calibrator):
    """The fitted model (λ = 1), with the quantiles of its corrected residuals in place of the normal's.

    Attributes:
        correction: As in `RPIEPlus`.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> model = rpie.KrigingGP(*rpie.testfunctions.sample_wing_weight(60))
        >>> rpie.calibrate(model, 0.9, method=rpie.Scale()).report[0.95].lengthscale_factor
        1.0
    """

    name = "scale"
    correction: bool = True

    @property
    def stratifies(self) -> bool:
        return True

    def matrices(self, n: int) -> float:
        return self.as_default().matrices(n)

    def solve(self, output: Output, goal: Goal) -> Solution:
        return self.as_default().solve(output, goal)

    def as_default(self) -> RPIEPlus:
        """This method, written as the default method with its other stages turned off."""
        stages = ("search", "local_width", "warp", "outliers", "autoregression", "pooling")
        return RPIEPlus(self.correction, **dict.fromkeys(stages, False))
