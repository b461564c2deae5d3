"""RPIE as published."""

import math
from dataclasses import dataclass
from functools import partial

import torch

from ...errors import CalibrationError, FactorisationError
from ...families.base import Output, Points, Rescalable, under
from ...kriging.left_out import Residuals
from ...kriging.variant import Variant
from ...metrics import pinball_loss
from ...prediction.band import Bounds, Evidence, FixedBand
from ...prediction.result import LevelSummary, Summary
from ...validation.levels import normal_quantile, outer_share, too_few
from ..calibrator import Calibrator, Goal, Solution
from ..novelty import NoveltyCheck, describe_design, fit_novelty_check
from .search import LengthscaleSearch, smoothed_coverage, variance_at

# The ratios to the fitted model's left-out pinball loss and error that draw a warning.
_WORSE_LOSS, _WORSE_ERROR = 1.25, 1.5


@dataclass(frozen=True)
class RPIE(Calibrator):
    """Robust Prediction Interval Estimation (Acharki, Bertoncello and Garnier, 2023).

    For each level a, σ²(λ) is the smallest variance at which the smoothed left-out coverage of the model
    with lengthscales λθ₀ equals a; the nugget stays fixed. λ minimises the 2-Wasserstein distance to the
    fitted model, and the bound is the a-quantile of the result. Level 0.5 is the fitted mean.

    The coverage is right on the training residuals, and tends to fall short on new points.

    Attributes:
        delta: The width of the ramp that smooths the coverage. It must be below |Φ⁻¹(a)|.
        max_lengthscale_factor: The range of λ widens by itself, up to this factor either way (at most 100).

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> model = rpie.KrigingGP(*rpie.testfunctions.sample_wing_weight(40))
        >>> result = rpie.fit(model)
        >>> rpie.calibrate(model, 0.8, method=rpie.RPIE(max_lengthscale_factor=1)).report[0.9].loo_coverage
        0.9
    """

    name = "rpie"
    needs = Rescalable
    delta: float = 0.01
    max_lengthscale_factor: float = 100.0

    def __post_init__(self) -> None:
        if not 0 < self.delta < math.inf:
            raise ValueError(f"delta must be a small positive number, such as 0.01, got {self.delta}.")
        if not 1 <= self.max_lengthscale_factor <= 100:
            raise ValueError(
                f"max_lengthscale_factor must be from 1 to 100, got {self.max_lengthscale_factor}."
            )

    def matrices(self, n: int) -> float:
        return 9.0

    def solve(self, output: Output, goal: Goal) -> Solution:
        assert isinstance(output, Rescalable)
        fitted = output.left_out()
        z = fitted.z
        tails = [level for level in goal.levels if level != 0.5]
        for level in tails:
            if abs(normal_quantile(level)) <= self.delta:
                raise ValueError(
                    f"Level {level:g} is too close to 0.5 for delta={self.delta:g}, which must be below "
                    "|Φ⁻¹(level)|. Use 0.5 itself, or a smaller delta."
                )
        cautions = [too_few(outer_share(level), output.n, level, "training points") for level in tails]
        median = LevelSummary(z, fitted.error, 0.0, (z <= 0).double().mean().item(), wasserstein=0.0)
        models, bounds = {0.5: Variant()}, {0.5: median}
        if tails:
            limit = self.max_lengthscale_factor if output.has_lengthscale else 1.0
            search = LengthscaleSearch(output, goal.workers, tails, self.delta, limit)
            search.run()
            finish = partial(self._finish, output, search)
            results = goal.workers.map(finish, range(len(tails)), output.device)
            for level, (model, bound, caution) in zip(tails, results, strict=True):
                models[level], bounds[level] = model, bound
                cautions.append(caution)
        novelty = fit_novelty_check(output, goal.seed)
        notes = describe_design(output, novelty, goal)
        notes += ["The kernel has no lengthscale, so λ = 1."] * (not output.has_lengthscale)
        summary = Summary([bounds[a] for a in goal.levels], z, {}, notes, list(filter(None, cautions)))
        return Solution(ModelBand(goal.levels, None, [models[a] for a in goal.levels], novelty), summary)

    def _finish(
        self, output: Rescalable, search: LengthscaleSearch, index: int
    ) -> tuple[Variant, LevelSummary, str | None]:
        """The best node's model, with every figure taken from its own Cholesky factor."""
        level = search.levels[index]
        for node in sorted(search.nodes, key=lambda node: node.costs[index]):
            if math.isinf(node.costs[index]):
                break
            factor, variance = math.exp(node.log_lambda), variance_at(node.roots[index])
            model = Variant(factor, variance)
            try:
                residuals, cost = output.variant(model).left_out(), node.costs[index]
            except FactorisationError:
                continue
            coverage = smoothed_coverage(residuals.z, level, self.delta).item()
            if abs(coverage - level) > 1e-4:
                continue  # so ill-conditioned that two factorisations disagree
            if node.anchor != node.roots[index]:
                S, bures = output.covariance(factor)[0], search.bures
                covariances = bures.distance(bures.eigenvalues(S, variance), variance * S.trace())
                between_means = (output.variant(model).factor().beta - output.factor().beta).square().sum()
                cost = (covariances + between_means).item()
            curve, q = search.curve(index), normal_quantile(level)
            excess = residuals.error - q * residuals.sd
            bound = LevelSummary(
                residuals.z, excess, q, coverage, factor, variance, wasserstein=cost, curve=curve
            )
            return model, bound, self._doubt(output, residuals, bound, level)
        raise CalibrationError(self._why_no_root(output, level))

    def _doubt(
        self, output: Rescalable, residuals: Residuals, bound: LevelSummary, level: float
    ) -> str | None:
        pair = (residuals, output.left_out())
        loss, fitted_loss = (pinball_loss(r.error, bound.multiplier * r.sd, level) for r in pair)
        error, fitted_error = (r.error.norm().item() for r in pair)
        if loss > _WORSE_LOSS * fitted_loss or error > _WORSE_ERROR * fitted_error:
            return (
                f"At level {level:g} the chosen model (λ = {bound.stretch:.3g}, variance × "
                f"{bound.variance:.3g}) predicts much worse than the fitted one: {loss / fitted_loss:.2f} "
                f"times its left-out pinball loss and {error / fitted_error:.2f} times its error. "
                'Use method="rpie+".'
            )
        limit = self.max_lengthscale_factor
        if limit > 1 and math.isclose(abs(math.log(bound.stretch)), math.log(limit)):
            return f'At level {level:g} the best λ is at its limit, {bound.stretch:.3g}. Use method="rpie+".'
        return None

    def _why_no_root(self, output: Rescalable, level: float) -> str:
        side = "above" if level > 0.5 else "below"
        outside = (output.left_out().z * (level - 0.5) > 0).double().mean().item()
        if outside < 1 - outer_share(level):
            cause = f"only {outside:.0%} of the left-out residuals lie {side} zero, which is too few"
        elif torch.any(output.covariance()[1] > 0):
            cause = "the nugget (the noise) alone is too wide for that tail, and this method keeps it fixed"
        else:
            cause = "no variance reaches that coverage before the covariance matrix becomes singular"
        return f'RPIE has no solution at level {level:g}: {cause}. Use method="rpie+", which always has one.'


@dataclass(frozen=True)
class ModelBand(FixedBand, kind="models"):
    """Each level's bound is that quantile of its own model."""

    models: list[Variant]
    novelty: NoveltyCheck

    @property
    def evidence(self) -> Evidence:
        return self.novelty.evidence

    def bounds(self, output: Output, points: Points) -> Bounds:
        fitted, columns = output.predict(points), []
        for level, model in zip(self.levels, self.models, strict=True):
            prediction = fitted if model.is_fitted else under(output, model).predict(points)
            columns.append(prediction.mean + normal_quantile(level) * prediction.sd)
        return Bounds(torch.stack(columns, -1), fitted.sd, self.novelty.at(points.features, fitted).outside)
