"""Matérn and RBF covariances with closed-form derivatives, for a batch of lengthscales at once."""

import math

import torch
from torch import Tensor


def in_lengthscales(inputs: Tensor, lengthscales: Tensor, nu: float) -> Tensor:
    """The inputs a = √(2ν)·x/ℓ, or x/ℓ for the RBF, whose distances `correlation` takes."""
    return inputs * ((1.0 if math.isinf(nu) else math.sqrt(2 * nu)) / lengthscales)


def correlation(squares: Tensor, nu: float) -> tuple[Tensor, Tensor]:
    """R and G = −2 ∂R/∂r², from squared distances r², which are overwritten.

    R is (1 + r)e⁻ʳ for ν = 3/2, (1 + r + r²/3)e⁻ʳ for ν = 5/2, and exp(−r²/2) for an infinite ν.
    """
    if math.isinf(nu):
        R = squares.mul_(-0.5).exp_()
        return R, R
    r = squares.sqrt()
    decay = r.neg().exp_()
    linear = torch.addcmul(decay, r, decay, out=r)
    if nu == 1.5:
        return linear, decay
    return torch.addcmul(linear, squares, decay, value=1 / 3, out=squares), linear.div_(3)


class Correlations:
    """R (B, n, n) of `inputs` (n, d) at `lengthscales` (B, d), for smoothness `nu` (infinite for the RBF).

    With a = inputs / lengthscales, ∂R/∂ log ℓⱼ = G ⊙ Dⱼ, where Dⱼ holds the squared differences of aⱼ.
    """

    def __init__(self, inputs: Tensor, lengthscales: Tensor, nu: float) -> None:
        self._a = a = in_lengthscales(inputs, lengthscales[:, None], nu)
        norms = a.square().sum(-1, keepdim=True)
        squares = torch.baddbmm(norms, a, a.mT, alpha=-2).add_(norms.mT).clamp_min_(0)
        squares.diagonal(dim1=1, dim2=2).zero_()
        self.R, self._G = correlation(squares, nu)

    def pull_back(self, weights: Tensor) -> Tensor:
        """Σ weights ⊙ ∂R/∂ log ℓⱼ, (B, d), for symmetric `weights` (B, n, n)."""
        W, a = weights * self._G, self._a
        return 2 * (a * (W.sum(-1, keepdim=True) * a - W @ a)).sum(1)

    def times(self, vectors: Tensor) -> Tensor:
        """(∂R/∂ log ℓⱼ) v, (B, n, d), for `vectors` (B, n)."""
        a, v = self._a, vectors[..., None]
        plain, once, twice = (self._G @ torch.cat([v, a * v, a * a * v], -1)).tensor_split(
            [1, 1 + a.shape[-1]], -1
        )
        return a * (a * plain - 2 * once) + twice

    def derivative(self, columns: list[int]) -> Tensor:
        """∂R/∂ log ℓ (n, n) of the first of the batch, for the lengthscale that `columns` share."""
        total = None
        for j in columns:
            square = (self._a[0, :, j, None] - self._a[0, :, j]).square_()
            total = square if total is None else total.add_(square)
        assert total is not None
        return total.mul_(self._G[0])
