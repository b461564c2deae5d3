"""Jackknife+ on standardised residuals, with every left-out model in closed form."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import CalibrationError
from ..kriging.groups import Groups, times
from ..prediction.levels import conformal_rank, normal_quantile, outer_share, too_few
from .task import Bound, Calibrator, Solution, Task, variance_scale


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

    def matrices(self, n: int) -> float:
        return 3.5

    def solve(self, task: Task) -> Solution:
        z, bounds = task.residuals.z, []
        for level in task.levels:
            complaint = too_few(_share(level, task.central), len(z), level, "training points")
            if complaint:
                raise CalibrationError(complaint)
            # The report describes the bound by what it comes to where no single point matters.
            t = order_statistic(torch.zeros_like(z), torch.ones_like(z), z, level, task.central).item()
            q = normal_quantile(level)
            scale, excess = variance_scale(t, q), (z - t) * task.residuals.sd
            bounds.append(
                Bound(q + (z - t) / scale**0.5, excess, t, (z <= t).double().mean().item(), scale=scale)
            )
        return Solution(bounds, z, {}, [], [])


def left_out_predictions(
    mean: Tensor, variance: Tensor, weights: Tensor, groups: Groups, covariances: list[Tensor], error: Tensor
) -> tuple[Tensor, Tensor]:
    """μ₋G = μ − w_G·e_G and σ₋G = √(σ² + w_Gᵀ(K̄_GG)⁻¹w_G) for the group of each training row: (m, n).

    `mean` and `variance` are (m,), the kriging `weights` (m, n), and `covariances` the blocks (K̄_GG)⁻¹.
    """
    shifts, gains = [], []
    for rows, C in zip(groups.buckets, covariances, strict=True):
        w = weights[:, rows]
        spread = times(C, w) if rows.shape[1] == 1 else torch.einsum("gst,mgt->mgs", C, w)
        shifts.append((w * error[rows]).sum(-1, keepdim=True).expand_as(w))
        gains.append((w * spread).sum(-1, keepdim=True).expand_as(w))
    return mean[:, None] - groups.join(shifts), (variance[:, None] + groups.join(gains)).sqrt()


def order_statistic(mean: Tensor, sd: Tensor, z: Tensor, level: float, central: bool) -> Tensor:
    """The bound (...,) from left-out means and sds (..., n) and the residuals `z` (n,)."""
    side, n = 1 if level >= 0.5 else -1, len(z)
    outward = side * mean + (z.abs() if central else side * z) * sd
    return side * outward.topk(n + 1 - conformal_rank(_share(level, central), n), sorted=False).values.amin(
        -1
    )


def _share(level: float, central: bool) -> float:
    return abs(2 * level - 1) if central else outer_share(level)
