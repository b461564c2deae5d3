"""Jackknife+ on standardised residuals, with every left-out model in closed form."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...errors import CalibrationError
from ...families.base import Output, Points, Resampleable
from ...prediction.band import FixedBand
from ...prediction.levels import conformal_rank, outer_share, too_few
from ...prediction.summary import Summary
from ..calibrator import Calibrator, Goal, Solution, describe_level


@dataclass(frozen=True)
class JackknifePlus(Calibrator):
    """Jackknife+ on residuals divided by the left-out standard deviation (Jaber and others, 2024).

    The interval for coverage c runs between order statistics of μ₋ᵢ(x) ± |zᵢ|σ₋ᵢ(x), at rank ⌈c(n + 1)⌉.
    Its ends are therefore not separate quantiles. Given any `quantiles=`, every level uses the signed zᵢ.

    It covers at least 2c − 1 on average (Barber and others, 2021), and usually about c, provided that the
    points are exchangeable and the hyper-parameters and transforms were not fitted on them. With `groups`
    it is CV+, whose weaker bound needs equal groups that were drawn at random.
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
        return Solution(JackknifeBand(goal.levels, None, goal.central), Summary(bounds, z))


@dataclass(frozen=True)
class JackknifeBand(FixedBand, kind="jackknife"):
    """Order statistics of the left-out models' bounds."""

    central: bool

    def bounds(self, output: Output, points: Points) -> tuple[Tensor, Tensor]:
        assert isinstance(output, Resampleable)
        whole, mean, sd = output.left_out_models(points)
        z = output.left_out().z
        return torch.stack([order_statistic(mean, sd, z, a, self.central) for a in self.levels], -1), whole.sd


def order_statistic(mean: Tensor, sd: Tensor, z: Tensor, level: float, central: bool) -> Tensor:
    """The bound (...,) from left-out means and sds (..., n) and the residuals `z` (n,)."""
    side, n = 1 if level >= 0.5 else -1, len(z)
    outward = side * mean + (z.abs() if central else side * z) * sd
    return side * outward.topk(n + 1 - conformal_rank(_share(level, central), n), sorted=False).values.amin(
        -1
    )


def _share(level: float, central: bool) -> float:
    return abs(2 * level - 1) if central else outer_share(level)
