"""Jackknife+ on standardised residuals, with every left-out model in closed form."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import CalibrationError
from ..families.base import Output, Points, Resampleable
from ..prediction.band import Band, Curve, Evidence
from ..prediction.result import Summary
from ..validation.levels import conformal_rank, conformal_ranks, normal_quantile, outer_share, too_few
from .calibrator import Calibrator, Goal, Solution, describe_level
from .novelty import NoveltyCheck, describe_design, fit_novelty_check


@dataclass(frozen=True)
class JackknifePlus(Calibrator):
    """Jackknife+ on residuals divided by the left-out standard deviation (Jaber and others, 2024).

    The interval for coverage c runs between order statistics of μ₋ᵢ(x) ± |zᵢ|σ₋ᵢ(x), at rank ⌈c(n + 1)⌉.
    Its ends are therefore not separate quantiles. Given any `quantiles=`, every level uses the signed zᵢ.

    It covers at least 2c − 1 on average (Barber and others, 2021), and usually about c, provided that the
    points are exchangeable and the hyper-parameters and transforms were not fitted on them. With `groups`
    it is CV+, whose weaker bound needs equal groups that were drawn at random.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> model = rpie.KrigingGP(*rpie.testfunctions.sample_wing_weight(40))
        >>> rpie.calibrate(model, 0.8, method=rpie.JackknifePlus()).levels
        [0.1, 0.9]
    """

    name = "jackknife+"
    needs = Resampleable

    def solve(self, output: Output, goal: Goal) -> Solution:
        residuals, bounds = output.left_out(), []
        z = residuals.z
        for level in goal.levels:
            complaint = too_few(_share(level, goal.central), len(z), level, "training points")
            if complaint:
                raise CalibrationError(complaint)
            # The report describes the bound by what it comes to where no single point matters.
            t = order_statistic(torch.zeros_like(z), torch.ones_like(z), z, level, goal.central).item()
            bounds.append(describe_level(residuals, level, t))
        novelty = fit_novelty_check(output, goal.seed)
        notes = describe_design(output, novelty, goal)
        return Solution(JackknifeBand(goal.central, novelty), Summary(bounds, z, notes=notes), z)


@dataclass(frozen=True)
class JackknifeBand(Band, kind="jackknife"):
    """Order statistics of the left-out models' bounds. Beyond the last they grow as the model's own."""

    central: bool
    novelty: NoveltyCheck

    @property
    def evidence(self) -> Evidence:
        return self.novelty.evidence

    @property
    def is_rough(self) -> bool:
        return True

    def curve(self, output: Output, points: Points) -> Curve:
        assert isinstance(output, Resampleable)
        whole, mean, sd = output.left_out_models(points)
        z, n = output.left_out().z, output.n
        steps = (z.abs() if self.central else z) * sd
        # Each side's bounds, with the sign that makes outwards positive.
        sides = (mean + steps, (steps if self.central else -steps) - mean)
        ordered: list[Tensor] = []

        def outermost(count: int) -> list[Tensor]:
            if not ordered or ordered[0].shape[1] < count:
                ordered[:] = [side.topk(count).values for side in sides]
            return ordered

        def at(scores: Tensor, smooth: bool = False) -> Tensor:
            share = torch.special.ndtr(scores.abs())
            share = 2 * share - 1 if self.central else share
            rank = (share * (n + 1) if smooth else conformal_ranks(share, n)).clamp(1, n)
            depth = (n - rank).expand(len(mean), -1)
            ends = [
                side.gather(1, depth.floor().long()).lerp(side.gather(1, depth.ceil().long()), depth.frac())
                for side in outermost(int(depth.max().ceil()) + 1)
            ]
            last = normal_quantile((n + 0.5 * self.central) / (n + 1))
            beyond = (scores.abs() - last - 1e-6).clamp_min(0) * whole.sd[:, None]
            upper, lower = ends[0] + beyond, -ends[1] - beyond
            if self.central:  # the innermost ranks of the two sides would cross
                upper, lower = upper.maximum(whole.mean[:, None]), lower.minimum(whole.mean[:, None])
            return upper.where(scores >= 0, lower)

        outside = self.novelty.at(points.features, whole).outside
        return Curve(at, outside, lambda scores: at(scores, smooth=True))


def order_statistic(mean: Tensor, sd: Tensor, z: Tensor, level: float, central: bool) -> Tensor:
    """The bound (...,) from left-out means and sds (..., n) and the residuals `z` (n,)."""
    side, n = 1 if level >= 0.5 else -1, len(z)
    outward = side * mean + (z.abs() if central else side * z) * sd
    return side * outward.topk(n + 1 - conformal_rank(_share(level, central), n), sorted=False).values.amin(
        -1
    )


def _share(level: float, central: bool) -> float:
    return abs(2 * level - 1) if central else outer_share(level)
