"""The default calibrator, and its cheap special case."""

from dataclasses import dataclass

from ... import thresholds
from ...families.base import Cleanable, Output, Rescalable, offers, under
from ...kriging.left_out import Residuals
from ...validation.levels import normal_scores, outer_share, too_few
from ...validation.quantiles import stratified_quantiles
from ...validation.widths import choose_width, constant_width
from ..calibrator import Calibrator, Goal, Solution
from ..gross_errors import caution_about, caution_about_kept
from ..novelty import fit_novelty_check
from ..private_model import corrected_residuals, select_model, set_errors_aside, uncorrected
from .band import ChosenModel, CleanedBand, PlusBand, Stages
from .description import clean_goal, describe_all_rows, describe_band, kept_residuals
from .fixed_nugget import FixedNugget


@dataclass(frozen=True)
class RPIEPlus(Calibrator):
    """The default method: w⁻¹(mean + t(level) · g(x) · sd), at every level from one calibration.

    It extends RPIE (Acharki, Bertoncello and Garnier, 2023) so that the coverage holds on new points. That
    coverage is an estimate from corrected left-out residuals, not a finite-sample guarantee.

    At a point that is `outside`, an interval holds the Gaussian one of the user's model. If the targets were
    warped, or gross errors set aside, it holds that of the private refit instead.

    Attributes:
        correction: Correct the residuals for hyper-parameters that were fitted on the same points, and
            their quantiles for the number of points.
        free_nugget: Let the noise scale too, so that every level has a solution. Without it each level has
            its own model, there is no warp, and only the calibrated levels can be asked for.
        search: Try other λ and ratios of signal to noise, for a model that was not trained to its optimum.
        local_width: Multiply the width by a cross-fitted model g of the local error, where that helps.
        warp: Refit a private copy to a monotone transform w of the targets, where that helps.
        outliers: Set isolated gross errors in the targets aside, and count them as misses.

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

    @property
    def stratifies(self) -> bool:
        return self.free_nugget

    @property
    def needs(self) -> type[Output]:  # type: ignore[override]
        return Output if self.free_nugget else Rescalable

    @property
    def sees_to_gross_errors(self) -> bool:
        return self.free_nugget or not self.outliers

    def matrices(self, n: int) -> float:
        if not self.free_nugget:
            return self._fixed_nugget().matrices(n)
        # A factor and its inverse, a second model's factor, and the work on the sample (measured).
        return 2.5 + (self.warp or self.search) + 20 * min(thresholds.SAMPLE_ROWS / n, 1) ** 1.5

    def solve(self, output: Output, goal: Goal) -> Solution:
        if not self.free_nugget:
            solution = self._fixed_nugget().solve(output, goal)
        elif self.outliers:
            solution = self._solve_with_screening(output, goal)
        else:
            solution = self._solve_on(output, goal)
        cautions = [too_few(outer_share(level), output.n, level, "training points") for level in goal.levels]
        return solution.with_cautions(*cautions)

    def _solve_with_screening(self, output: Output, goal: Goal) -> Solution:
        found, errors = set_errors_aside(output, goal)
        if errors is None:
            return self._solve_on(output, goal).with_cautions(caution_about(output, found))
        assert isinstance(output, Cleanable)
        scores = errors.clean_scores(output.targets).at(normal_scores(goal.levels, output.targets))
        inner, summary, z = self._solve_on(output.cleaned(errors.cleaning), clean_goal(goal, scores))
        assert z is not None
        band = CleanedBand(inner, errors, self._solve_on(output, goal).band if errors.may_be_real else None)
        solution = Solution(
            band, describe_all_rows(output, band, summary, goal), kept_residuals(output, band, z)
        )
        return solution.with_cautions(caution_about_kept(output, found))

    def _solve_on(self, output: Output, goal: Goal) -> Solution:
        stages = self.run_stages(output, goal)
        band = self._band(output, stages, goal)
        return Solution(band, describe_band(output, stages, band, goal), stages.residuals.z)

    def run_stages(self, output: Output, goal: Goal) -> Stages:
        """Choose the model, correct its residuals, find where they hold, and follow their local size."""
        model, loss_ratio, notes = select_model(
            output, goal, warp=self.warp, search=self.search, corrected=self.correction
        )
        modelled = under(output, model)
        correction = corrected_residuals(output, model, goal) if self.correction else uncorrected(modelled)
        novelty = fit_novelty_check(modelled, goal.seed)
        width = constant_width(modelled)
        if self.local_width and not correction.holds_locally:
            width = constant_width(modelled, "No local width: the model's variance was fitted to each row.")
        elif self.local_width:
            width = choose_width(modelled, correction.residuals, novelty.anchors, goal)
        return Stages(
            ChosenModel(model, novelty, width.model),
            correction,
            Residuals(correction.residuals.error, correction.residuals.sd * width.factors),
            loss_ratio=loss_ratio,
            finite_sample=self.correction,
            searched=self.search and offers(output, Rescalable),
            notes=[*notes, correction.note, width.note],
        )

    def _band(self, output: Output, stages: Stages, goal: Goal) -> PlusBand:
        strata = None if goal.strata is None else goal.strata.of(output.features)
        local, even = (
            stratified_quantiles(residuals.z, strata, len(goal.strata or ()), stages.finite_sample)
            for residuals in (stages.residuals, stages.correction.residuals)
        )
        return PlusBand(
            stages.chosen,
            local,
            even,
            goal.strata,
            # The user's model counts by its precision beside the warped one's.
            fallback=stages.loss_ratio**2,
        )

    def _fixed_nugget(self) -> FixedNugget:
        fitted_model = RPIEPlus(self.correction, search=False, local_width=self.local_width, warp=False)
        return FixedNugget(fitted_model.run_stages, self.search)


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
        """The default method with the options that make it this one."""
        return RPIEPlus(self.correction, search=False, local_width=False, warp=False, outliers=False)
