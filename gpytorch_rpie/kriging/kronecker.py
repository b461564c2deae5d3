"""Kriging with t outputs and the covariance Kₓ ⊗ B + I ⊗ Σ, in O(n³ + t³)."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .factor import cholesky, products_within_sets
from .left_out import Residuals


class KroneckerFactor:
    """For `Kx` (n, n), `B` and `noise` Σ (t, t), and centred targets `Y` (n, t).

    One T has TᵀΣT = I and TᵀBT = diag(b), so the columns of YT are independent GPs with the covariances
    bₖKₓ + I. One eigendecomposition Kₓ = U diag(e) Uᵀ solves them all, and T⁻¹ mixes the results back.
    """

    def __init__(self, Kx: Tensor, B: Tensor, noise: Tensor, Y: Tensor) -> None:
        C = cholesky(noise)
        half = solve_triangular(C, B, upper=False)
        b, Q = torch.linalg.eigh(solve_triangular(C, half.T, upper=False))
        e, self._U = torch.linalg.eigh(Kx)
        self._b, self._mix = b.clamp_min(0), (C @ Q).T
        self._D = (e.clamp_min(0)[:, None] * self._b + 1).reciprocal()
        separate = solve_triangular(C, Y.T, upper=False).T @ Q
        self._alpha = self._U @ (self._D * (self._U.T @ separate))
        self._diagonal = self._U.square() @ self._D
        self._precisions: list[Tensor] = []

    def left_out(self) -> Residuals:
        """The errors and sds (n, t), with all outputs of a point left out together."""
        variance = self._diagonal.reciprocal()
        return Residuals(self._alpha * variance @ self._mix, (variance @ self._mix.square()).sqrt())

    def left_out_twice(self, anchors: Tensor, output: int) -> Residuals:
        """(n, A): one output's residuals at the points `anchors`, without each point too."""
        error, variance = (self._U.new_zeros(len(self._U), len(anchors)) for _ in range(2))
        if not self._precisions or not self._precisions[0].equal(anchors):
            self._precisions = [anchors, *((self._U * D) @ self._U[anchors].T for D in self._D.T)]
        for P, alpha, diagonal, weight in zip(
            self._precisions[1:], self._alpha.T, self._diagonal.T, self._mix[:, output], strict=True
        ):
            solved = P / diagonal[:, None]
            inverse = torch.addcmul(diagonal[anchors], solved, P, value=-1).clamp_min_(1e-300).reciprocal_()
            reduced = torch.addcmul(alpha[anchors], solved, alpha[:, None], value=-1)
            error.addcmul_(reduced.mul_(weight), inverse)
            variance.addcmul_(inverse, weight.square())
        if output == len(self._mix) - 1:
            self._precisions = []
        return Residuals(error, variance.sqrt_())

    def predict(self, k: Tensor, variances: Tensor, output: int) -> tuple[Tensor, Tensor]:
        """One output's mean and latent variance (m,), from kₓ with the points (m, n) and kₓ(x, x) (m,)."""
        mix = self._mix[:, output]
        prior = variances * (self._b @ mix.square())
        variance = prior - (k @ self._U).square() @ (self._D @ (self._b * mix).square())
        return k @ (self._alpha @ (self._b * mix)), variance.maximum(1e-16 * prior)

    def covariance(self, k: Tensor, prior: Tensor) -> Tensor:
        """The latent covariance (b, qt, qt) of all outputs, from `k` (bq, n) and kₓ in each set (b, q, q)."""
        size, projected = prior.shape[-1], k @ self._U
        separate = [
            b * prior - products_within_sets(projected * (b * D.sqrt()), size)
            for b, D in zip(self._b, self._D.T, strict=True)
        ]
        mixed = torch.einsum("kbpq,ki,kj->bpiqj", torch.stack(separate), self._mix, self._mix)
        return mixed.flatten(3).flatten(1, 2)
