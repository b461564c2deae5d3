"""Closed-form leave-one-out for a user's model."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor
from torch.nn import Module

from .adapter.requirements import result_like
from .adapter.trend import TrendSpec
from .families.base import Request
from .families.data_warnings import warn_about_jitter
from .families.registry import read_model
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


def loo(model: Module, *, trend: TrendSpec = "auto", groups: object = None) -> LeftOut:
    """Predict each training point from the others, with one Cholesky inverse and no refit.

    With K̄ = K⁻¹ − K⁻¹F(FᵀK⁻¹F)⁻¹FᵀK⁻¹, point i has error (K̄y)ᵢ / K̄ᵢᵢ and variance 1 / K̄ᵢᵢ. The trend is
    estimated again in each fold. The hyper-parameters are not, so the errors are somewhat too small.

    Args:
        model: An `ExactGP` with training data. It is not changed.
        trend: "auto", "none", "constant", "linear", or a function from inputs to an (n, p) basis.
        groups: (n,) labels; rows with the same label are left out together.
    """
    with own_autograd():
        family = read_model(model, Request("Leave-one-out", lambda n: 3.0, trend, groups))
        family.warn_about_data()
        affine, columns = all(output.units.is_affine for output in family.outputs), []
        for output in family.outputs:
            residuals = output.left_out()
            mean, sd = output.targets - residuals.error, residuals.sd
            if affine:
                mean, sd = output.units.to_user(mean), sd * output.units.slope(mean)
            columns.append((mean, sd.square(), residuals.z))
        jitter, like = max(output.jitter for output in family.outputs), result_like(model)
        warn_about_jitter(jitter)
        mean, variance, z = (
            family.present_rows(part).to(like.dtype).to(like.device) for part in zip(*columns, strict=True)
        )
    return LeftOut(mean, variance, z, "user" if affine else "model", jitter)
