"""Training criteria with their derivatives in K and y, so that no gradient passes through the Cholesky."""

from collections.abc import Callable

import torch
from torch import Tensor

from .factor import Factor

# The value, its symmetric derivative in K (n, n), and its derivative in y (n,).
Criterion = Callable[[Factor], tuple[Tensor, Tensor, Tensor]]


def profile_likelihood(factor: Factor) -> tuple[Tensor, Tensor, Tensor]:
    """−log p(y | θ, β̂), with derivative ½(K⁻¹ − ααᵀ)."""
    slope = factor.inverse().addr_(factor.alpha, factor.alpha, beta=0.5, alpha=-0.5)
    return factor.negative_log_likelihood(restricted=False), slope, factor.alpha


def restricted_likelihood(factor: Factor) -> tuple[Tensor, Tensor, Tensor]:
    """−log ∫ p(y | θ, β) dβ, with derivative ½(K̄ − ααᵀ)."""
    slope = factor.precision().addr_(factor.alpha, factor.alpha, beta=0.5, alpha=-0.5)
    return factor.negative_log_likelihood(restricted=True), slope, factor.alpha


def log_loo_mse(factor: Factor) -> tuple[Tensor, Tensor, Tensor]:
    """(n/2) log mean(r²) for left-out errors rᵢ = αᵢ/K̄ᵢᵢ, on the scale of a log-likelihood.

    The derivatives follow from dK̄ = −K̄ dK K̄.
    """
    P = factor.precision()
    r = factor.alpha / P.diagonal()
    mse = r.square().mean()
    weight = r / (P.diagonal() * mse)
    in_y = P @ weight
    in_K = torch.addr((P * (weight * r)) @ P, in_y, factor.alpha, alpha=-1)
    return len(r) / 2 * mse.log(), (in_K + in_K.T) / 2, in_y


CRITERIA: dict[str, Criterion] = {
    "mle": profile_likelihood,
    "reml": restricted_likelihood,
    "loo_mse": log_loo_mse,
}
