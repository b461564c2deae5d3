"""Universal kriging from one Cholesky factor: means, variances, and covariances among new points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..errors import FactorisationError

# A squared pivot below this share of its diagonal entry leaves too few digits to trust.
_SMALLEST_PIVOT = 1e-11
# Shares of the prior variance that may be added to the diagonal of a singular matrix.
JITTERS = (0.0, 1e-10, 1e-8, 1e-6)
_LEAF = 256


def try_cholesky(K: Tensor, variances: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The lower factors L of K = LLᵀ, for `K` (..., n, n) with no jitter, and which (...) are unreliable.

    Where K is a conditional covariance, the `variances` before conditioning tell how many digits are left.
    """
    L, info = torch.linalg.cholesky_ex(K)
    variances = K.diagonal(dim1=-2, dim2=-1) if variances is None else variances
    return L, (info != 0) | ~(L.diagonal(dim1=-2, dim2=-1).square() > _SMALLEST_PIVOT * variances).all(-1)


def cholesky(K: Tensor, variances: Tensor | None = None) -> Tensor:
    """The factor of `try_cholesky` for one matrix. Raises `FactorisationError` if it is unreliable."""
    L, failed = try_cholesky(K, variances)
    if failed:
        raise FactorisationError(
            "The covariance matrix must be positive definite, but is singular or not finite. "
            "Check the kernel and its parameters, or give the model some noise."
        )
    return L


def _invert_lower(L: Tensor, out: Tensor) -> None:
    """Write L⁻¹ into `out`. Halving skips the zeros, which a solve against the identity would not."""
    half = len(L) // 2
    if len(L) <= _LEAF:
        out.copy_(solve_triangular(L, torch.eye(len(L), dtype=L.dtype, device=L.device), upper=False))
        return
    _invert_lower(L[:half, :half], out[:half, :half])
    _invert_lower(L[half:, half:], out[half:, half:])
    corner = out[half:, :half]  # also holds the step between, which lowers the peak of memory
    corner.copy_(solve_triangular(L[:half, :half], L[half:, :half], upper=False, left=False))
    corner.copy_(solve_triangular(L[half:, half:], corner, upper=False).neg_())


class Factor:
    """The kriging system of y ~ N(Fβ, K), with β estimated by generalised least squares.

    Shapes: `K` (n, n), `y` (n,), `F` (n, p); p = 0 is simple kriging. With K = LLᵀ and L⁻¹F = QR,

        K̄ = K⁻¹ − K⁻¹F(FᵀK⁻¹F)⁻¹FᵀK⁻¹ = L⁻ᵀ(I − QQᵀ)L⁻¹,    alpha = K̄y.
    """

    def __init__(self, K: Tensor, y: Tensor, F: Tensor) -> None:
        self._solve(cholesky(K), y, F)

    @classmethod
    def of_root(cls, L: Tensor, y: Tensor, F: Tensor) -> "Factor":
        """The system whose K has the known lower factor `L`."""
        factor = cls.__new__(cls)
        factor._solve(L, y, F)
        return factor

    def _solve(self, L: Tensor, y: Tensor, F: Tensor) -> None:
        self.L, self.y = L, y
        white = solve_triangular(self.L, torch.cat([y[:, None], F], 1), upper=False)
        self.Q, self.R = torch.linalg.qr(white[:, 1:])
        along_trend = self.Q.T @ white[:, :1]
        self.beta = solve_triangular(self.R, along_trend, upper=True)[:, 0]
        self.white_residual = (white[:, :1] - self.Q @ along_trend)[:, 0]
        self.alpha = self._unwhiten(self.white_residual[:, None])[:, 0]

    def _unwhiten(self, columns: Tensor) -> Tensor:
        return solve_triangular(self.L.T, columns, upper=True)

    def inverse(self) -> Tensor:
        """K⁻¹, (n, n)."""
        inverse = torch.cholesky_inverse(self.L)
        # LAPACK's result is column-major; its transpose is equal, and faster to combine with others.
        return inverse if inverse.is_contiguous() else inverse.T

    def precision(self) -> Tensor:
        """K̄, (n, n)."""
        T = self._unwhiten(self.Q)
        return self.inverse().addmm_(T, T.T, alpha=-1)

    def precision_columns(self, rows: Tensor) -> Tensor:
        """The columns (n, A) of K̄ for some `rows`."""
        unit = (torch.arange(len(self.L), device=rows.device)[:, None] == rows).to(self.L.dtype)
        return self._unwhiten(self._whiten(unit))

    def squared_norms(self, columns: Tensor) -> Tensor:
        """yᵀK̄y (c,) for each of the `columns` (n, c)."""
        return self._whiten(columns).square().sum(0)

    def _whiten(self, columns: Tensor) -> Tensor:
        white = solve_triangular(self.L, columns, upper=False)
        return white.addmm_(self.Q, self.Q.T @ white, alpha=-1)

    def profile_loss(self) -> Tensor:
        """The negative log-likelihood at the best multiple of K, up to a constant."""
        return len(self.L) / 2 * self.white_residual.square().sum().log() + self.L.diagonal().log().sum()

    def precision_blocks(self, buckets: Sequence[Tensor]) -> list[Tensor]:
        """The diagonal blocks (g, s, s) of K̄ for each (g, s) tensor of rows, at half the cost of K̄."""
        V = torch.zeros_like(self.L)
        _invert_lower(self.L, V)
        V, T = V.T, self._unwhiten(self.Q)  # K̄ = VVᵀ − TTᵀ
        return [
            torch.cat([V[part] @ V[part].mT - T[part] @ T[part].mT for part in rows.split(_LEAF)])
            for rows in buckets
        ]

    def negative_log_likelihood(self, restricted: bool) -> Tensor:
        """½(yᵀK̄y + log|K| + n log 2π), or with β integrated out, which adds ½(log|FᵀK⁻¹F| − p log 2π)."""
        n, p = self.Q.shape
        value = self.white_residual.square().sum() / 2 + self.L.diagonal().log().sum()
        if restricted:
            value, n = value + self.R.diagonal().abs().log().sum(), n - p
        return value + n * math.log(2 * math.pi) / 2

    def predict(
        self, k: Tensor, prior_variance: Tensor, f: Tensor, *, weights: bool = False
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The mean (m,), the latent variance (m,) and, if asked, the kriging weights (m, n).

        From covariances `k` (m, n) with the training points and the trend basis `f` (m, p):

            mean = fβ + k·alpha,   variance = k(x, x) − kᵀK⁻¹k + uᵀ(FᵀK⁻¹F)⁻¹u,   u = f − FᵀK⁻¹k.
        """
        v = solve_triangular(self.L, k.T, upper=False)
        u = solve_triangular(self.R.T, f.T, upper=False) - self.Q.T @ v
        variance = prior_variance - v.square().sum(0) + u.square().sum(0)
        # The floor is at rounding level; it keeps the gradient of a square root finite at a noise-free datum.
        variance = torch.maximum(variance, 1e-16 * prior_variance + 1e-300)
        w = self._unwhiten(v + self.Q @ u).T if weights else None
        return f @ self.beta + k @ self.alpha, variance, w


def within_sets(matrix: Tensor, size: int) -> Tensor:
    """The diagonal blocks (..., b, q, q) of `matrix` (..., bq, bq), for q = `size`."""
    blocks = matrix.unflatten(-1, (-1, size)).unflatten(-3, (-1, size))
    return blocks.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def products_within_sets(rows: Tensor, size: int) -> Tensor:
    """The diagonal blocks (b, q, q) of `rows` · `rows`ᵀ, for `rows` (bq, r), without the whole product."""
    sets = rows.reshape(len(rows) // size, size, rows.shape[1])
    return sets @ sets.mT


def posterior_covariance(factor: Factor, k: Tensor, prior: Tensor, f: Tensor) -> Tensor:
    """The latent covariance (b, q, q), from the `prior` covariance. `k` and `f` are as in `predict`."""
    size = prior.shape[-1]
    v = solve_triangular(factor.L, k.T, upper=False)
    u = solve_triangular(factor.R.T, f.T, upper=False) - factor.Q.T @ v
    return prior - products_within_sets(v.T, size) + products_within_sets(u.T, size)


class Covariances(NamedTuple):
    """The prior covariances (m, A) of m points with some anchor rows, and their own prior variances (m,)."""

    cross: Tensor
    own: Tensor


class Prediction(NamedTuple):
    """The `mean`, the `latent` variance and the `noise` variance, each (m,).

    `covariances` and `local_sizes` are for new points what the output's methods give for its rows.
    """

    mean: Tensor
    latent: Tensor
    noise: Tensor
    covariances: Covariances | None = None
    local_sizes: Tensor | None = None

    @property
    def sd(self) -> Tensor:
        """The standard deviation of an observation."""
        return (self.latent + self.noise).sqrt()
