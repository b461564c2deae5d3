"""Matérn and RBF covariances with closed-form derivatives."""

import math

import torch
from torch import Tensor

# A correlation stops falling at about e⁻⁶⁰. Numbers near the least float64 slow the algebra severalfold.
_FADED = 60.0


def in_lengthscales(inputs: Tensor, lengthscales: Tensor, nu: float) -> Tensor:
    """The inputs a = √(2ν)·x/ℓ, or x/ℓ for the RBF, whose distances `correlation` takes."""
    return inputs * ((1.0 if math.isinf(nu) else math.sqrt(2 * nu)) / lengthscales)


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """‖aᵢ − bⱼ‖², (m, n), for `a` (m, d) and `b` (n, d). Centre both first, or digits are lost."""
    squares = torch.addmm(b.square().sum(1), a, b.T, alpha=-2)
    return squares.add_(a.square().sum(1, keepdim=True)).clamp_min_(0)


def correlation(squares: Tensor, nu: float) -> tuple[Tensor, Tensor]:
    """R and G = −2 ∂R/∂r², from squared distances r², which are overwritten.

    R is (1 + r)e⁻ʳ for ν = 3/2, (1 + r + r²/3)e⁻ʳ for ν = 5/2, and exp(−r²/2) for an infinite ν.
    """
    if math.isinf(nu):
        R = squares.mul_(-0.5).clamp_min_(-_FADED).exp_()
        return R, R
    r = squares.clamp_max_(_FADED**2).sqrt()
    decay = r.neg().exp_()
    linear = torch.addcmul(decay, r, decay, out=r)
    if nu == 1.5:
        return linear, decay
    return torch.addcmul(linear, squares, decay, value=1 / 3, out=squares), linear.div_(3)


class Correlations:
    """R (n, n) of `inputs` (n, d) at `lengthscales` (d,), for smoothness `nu` (infinite for the RBF).

    With a = inputs / lengthscales, ∂R/∂ log ℓⱼ = G ⊙ Dⱼ, where Dⱼ holds the squared differences of aⱼ.
    """

    def __init__(self, inputs: Tensor, lengthscales: Tensor, nu: float) -> None:
        self._a = in_lengthscales(inputs, lengthscales, nu)
        squares = squared_distances(self._a, self._a)
        squares.diagonal().zero_()
        self.R, self._G = correlation(squares, nu)

    def pull_back(self, weights: Tensor) -> Tensor:
        """Σ weights ⊙ ∂R/∂ log ℓⱼ, (d,), for symmetric `weights` (n, n)."""
        W, a = weights * self._G, self._a
        return 2 * (a * (W.sum(1, keepdim=True) * a - W @ a)).sum(0)

    def derivative(self, columns: list[int]) -> Tensor:
        """∂R/∂ log ℓ (n, n), for the lengthscale that `columns` share."""
        a = torch.stack([self._a[:, j] for j in columns], 1)
        return squared_distances(a, a).mul_(self._G)
