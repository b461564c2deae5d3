"""Closed-form leave-one-out for a user's model."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from .adapter.doubts import warn_about_data, warn_about_jitter
from .adapter.guard import freeze
from .adapter.problem import read_problems
from .adapter.support import result_like
from .adapter.trend import TrendSpec
from .runtime.tensors import own_autograd


@dataclass(frozen=True)
class LeftOut:
    """Predictions of each training target from the others: (n,), or a batch model's shape.

    Attributes:
        mean: The left-out mean.
        variance: The left-out variance of an observation, noise included.
        z: The standardised residual (y − mean) / √variance.
        units: "user" or, where the outcome transform is not affine, "model".
        jitter: The share of the prior variance added to a singular covariance matrix, usually 0.
    """

    mean: Tensor
    variance: Tensor
    z: Tensor
    units: Literal["user", "model"]
    jitter: float


def loo(model: ExactGP, *, trend: TrendSpec = "auto", groups: Any = None) -> LeftOut:
    """Predict each training point from the others, with one Cholesky inverse and no refit.

    With K̄ = K⁻¹ − K⁻¹F(FᵀK⁻¹F)⁻¹FᵀK⁻¹, point i has error (K̄y)ᵢ / K̄ᵢᵢ and variance 1 / K̄ᵢᵢ. The trend is
    estimated again in each fold. The hyper-parameters are not, so the errors are somewhat too small.

    Args:
        model: An `ExactGP` with training data. It is not changed.
        trend: "auto", "none", "constant", "linear", or a function from inputs to an (n, p) basis.
        groups: (n,) labels; rows with the same label are left out together.
    """
    with own_autograd():
        frozen = freeze(model, "Leave-one-out", lambda n, outputs: 3.0 + (outputs > 1) * outputs)
        problems = read_problems(frozen, trend, groups)
        warn_about_data(problems)
        residuals = [problem.residuals(problem.fitted()) for problem in problems]
        jitter = max(problem.jitter for problem in problems)
        warn_about_jitter(jitter)
        error, sd = (torch.stack(part) for part in zip(*residuals, strict=True))
        mean, z = frozen.targets - error, error / sd
        if frozen.outcome.is_affine:
            mean, slope = frozen.outcome.to_user(mean)
            sd = sd * slope
        like = result_like(model)
        mean, variance, z = (
            frozen.layout.present(part, torch.Size([frozen.n])).to(like.dtype).to(like.device)
            for part in (mean, sd.square(), z)
        )
    return LeftOut(mean, variance, z, "user" if frozen.outcome.is_affine else "model", jitter)
