"""Kriging from a few neighbours, and Vecchia's likelihood, for a batch of small systems at once.

A block is the covariance matrix (s, s) of some neighbours followed by the points that they predict.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ...errors import FactorisationError
from ...kriging.factor import JITTERS, try_cholesky
from ...kriging.stationary import correlation
from ...runtime.memory import chunk_size, chunks

# The share of a local trend's information that is added to each coefficient's. One that the neighbours do
# not determine then gets a huge variance, and the others change only by rounding.
_RIDGE = 1e-13
# The least log₂ of a correlation. Products of smaller ones are subnormal, which is slow.
_FADED = -200.0


def blocks_at_once(size: int) -> int:
    """How many blocks of `size` rows to handle in one call."""
    return chunk_size(size * size, least=1)


def stationary_blocks(points: Tensor, variance: Tensor, nu: float) -> Tensor:
    """Matérn or RBF covariances (B, s, s) among `points` (B, s, d), given as by `in_lengthscales`."""
    return _Stationary.apply(points, variance, nu)  # type: ignore[no-any-return]


class _Stationary(torch.autograd.Function):
    """K = variance · R. With G = −2 ∂R/∂r², the derivative of R(a, b) in a is −G·(a − b)."""

    @staticmethod
    def forward(context: Any, points: Tensor, variance: Tensor, nu: float) -> Tensor:
        points = points - points[:, -1:]
        # Subtracting, unlike ‖a‖² − 2ab + ‖b‖², puts repeated inputs at a distance of exactly 0.
        r = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
        if nu == 0.5:
            # On some processors exp2 is several times faster than exp.
            R = r.mul(-math.log2(math.e)).clamp_min_(_FADED).exp2_()
            G = torch.div(R, r, out=r).nan_to_num_(posinf=0) if any(context.needs_input_grad) else R
        else:
            R, G = correlation(r.square_(), nu)
        context.save_for_backward(points, variance, R, G)
        return R * variance

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        points, variance, R, G = context.saved_tensors
        W = (gradient + gradient.mT).mul_(G)
        in_points = variance * (W @ points - W.sum(-1, keepdim=True) * points)
        return in_points, gradient.flatten() @ R.flatten(), None


def _batched_qr(A: Tensor) -> tuple[Tensor, Tensor]:
    """Q (B, k, p) and R (B, p, p) of matrices `A` (B, k, p) of full rank, by Gram and Schmidt's method.

    On CUDA, `torch.linalg.qr` loops over the batch. A Cholesky factor of AᵀA would lose twice the digits.
    """
    Q = A[..., :0]
    for column in A.split(1, -1):
        for _ in range(2 if Q.shape[-1] else 0):  # the second pass removes the rounding of the first
            column = column - Q @ (Q.mT @ column)
        Q = torch.cat([Q, column / column.norm(dim=1, keepdim=True)], -1)
    return Q, (Q.mT @ A).triu()


def _singular() -> FactorisationError:
    return FactorisationError(
        "The covariance matrix of each point and its neighbours must be positive definite, but one is "
        "singular or not finite. Check the kernel and its parameters, or give the model some noise."
    )


class Neighbourhoods:
    """B points, each predicted from its own k neighbours.

    `signal` (B, k + 1, k + 1) and `noise` (B, k + 1) have the point last, and `signal` is overwritten. Only
    the neighbours that are `present` (B, k) count. A trend with the `basis` (B, k + 1, p) is estimated from
    each point's neighbours alone. With K = LLᵀ, the last row of L⁻¹ turns observations into the point's
    error over its standard deviation.

    Attributes:
        variance: The variance (B,) of the error in predicting an observation.
        jitter: The share (B,) of its variance that a singular block needed. Others get none, so that a
            prediction does not depend on the rest of the batch.
    """

    def __init__(self, signal: Tensor, noise: Tensor, present: Tensor, basis: Tensor | None = None) -> None:
        self._counts = torch.cat([present, torch.ones_like(present[:, :1])], 1)
        K = signal
        if not present.all():
            K = K * (self._counts[:, :, None] & self._counts[:, None])
            noise = noise.where(self._counts, 1)
        K.diagonal(dim1=1, dim2=2).add_(noise)
        self._L, failed = try_cholesky(K)
        self.jitter = torch.zeros_like(noise[:, 0])
        for jitter in JITTERS[1:]:
            if not failed.any():
                break
            self.jitter = self.jitter.masked_fill(failed, jitter)
            extra = self.jitter[:, None] * K.diagonal(dim1=1, dim2=2)
            self._L, failed = try_cholesky(K + torch.diag_embed(extra))
        if failed.any():
            raise _singular()
        self._sd = self._L[:, -1, -1]
        # The error is `_mix` · L⁻¹y, where L⁻¹y has independent entries of variance 1.
        self._mix = torch.cat([torch.zeros_like(noise[:, 1:]), self._sd[:, None]], 1)
        self._Q: Tensor | None = None
        if basis is not None and basis.shape[-1]:
            self._estimate_trend(self._whiten(basis))
        self.variance = self._mix.square().sum(1)

    def _whiten(self, columns: Tensor) -> Tensor:
        return solve_triangular(self._L, columns * self._counts[..., None], upper=False)

    def _estimate_trend(self, white: Tensor) -> None:
        """Universal kriging, from the whitened basis. Its rows for the neighbours are QR."""
        ridge = (_RIDGE * white.square().sum((1, 2), keepdim=True)).sqrt() + 1e-150
        identity = torch.eye(white.shape[-1], dtype=white.dtype, device=white.device)
        Q, R = _batched_qr(torch.cat([white[:, :-1], ridge * identity], 1))
        u = self._sd[:, None, None] * solve_triangular(R.mT, white[:, -1:].mT, upper=False)
        k, spread = white.shape[1] - 1, -(Q @ u)[..., 0]
        self._mix, self._Q = torch.cat([spread[:, :k], self._sd[:, None], spread[:, k:]], 1), Q[:, :k]

    def predict(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """From the neighbours' `values` (B, k), less their prior mean: the mean (B,), and innovations (B, k).

        An innovation is a neighbour's own z, when it is predicted from the neighbours before it.
        """
        white = self._whiten(torch.cat([values, torch.zeros_like(values[:, :1])], 1)[..., None])
        mean, innovations = -(self._mix[:, : white.shape[1]] * white[..., 0]).sum(1), white[:, :-1]
        if self._Q is not None:
            innovations = innovations - self._Q @ (self._Q.mT @ innovations)
        return mean, innovations[..., 0]

    def error_weights(self) -> Tensor:
        """The weights (B, k + 1) that make the error of the observations: 1 for the point itself."""
        mix = self._mix[:, : self._L.shape[1], None]
        return solve_triangular(self._L.mT, mix, upper=True)[..., 0] * self._counts


def error_covariance(
    weights: Tensor, members: Tensor, rows_of: Callable[[slice], Tensor], size: int
) -> Tensor:
    """The covariance (m, m) of m weighted sums of observations, such as errors of prediction.

    Sum i has the `weights[i]` (s,) on the `members[i]` (s,) of a set of `size` observations. `rows_of` gives
    some rows of their covariance matrix, which is never held whole.
    """
    total = weights.new_zeros(len(weights), len(weights))
    for part in chunks(size, chunk_size(max(size, members.numel()), least=32)):
        with_sums = (rows_of(part)[:, members] * weights).sum(-1)
        sums, places = ((members >= part.start) & (members < part.stop)).nonzero().T
        shares = weights[sums, places, None] * with_sums[members[sums, places] - part.start]
        add = total.index_add if shares.requires_grad else total.index_add_
        total = add(0, sums, shares)
    return (total + total.T) / 2


class Totals(NamedTuple):
    """What Vecchia's likelihood needs of its terms: Σ zzᵀ (q, q) for the columns [y, F], and Σ log sd."""

    gram: Tensor
    log_sd: Tensor

    def plus(self, other: "Totals") -> "Totals":
        return Totals(self.gram + other.gram, self.log_sd + other.log_sd)

    def profile(self, n: int, restricted: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The negative log-likelihood of n rows, at the trend β (p,) of generalised least squares.

        Returns it, β, and its derivative Γ (q, q) in half of `gram`. If `restricted`, β is integrated out.
        """
        L, info = torch.linalg.cholesky_ex(self.gram[1:, 1:])
        if info != 0:
            raise _singular()
        beta = torch.cholesky_solve(self.gram[1:, :1], L)[:, 0]
        contrast = torch.cat([beta.new_ones(1), -beta])
        slope = contrast.outer(contrast)
        value = (slope * self.gram).sum() / 2 + self.log_sd
        if restricted and len(beta):
            value, n = value + L.diagonal().log().sum(), n - len(beta)
            slope[1:, 1:] += torch.cholesky_inverse(L)
        return value + n * math.log(2 * math.pi) / 2, beta, slope


class Terms:
    """Terms of Vecchia's likelihood: the density of the last t rows of each block, given the rows before.

    `K` is (B, s, s), the `columns` [y, F] are (B, s, q), and each block counts `weights` (B,) times. With
    K = LLᵀ and A the last t columns of L⁻ᵀ, the standardised errors are `Z` = Aᵀ[y, F] (B, t, q),
    and the logarithms of their standard deviations are `log_sd` (B, t).
    """

    def __init__(self, K: Tensor, columns: Tensor, t: int, weights: Tensor) -> None:
        self._L, failed = try_cholesky(K)
        if failed.any():
            raise _singular()
        self._white, self._weights = solve_triangular(self._L, columns, upper=False), weights[:, None, None]
        self.Z, self.log_sd = self._white[:, -t:], self._L.diagonal(dim1=1, dim2=2)[:, -t:].log()
        log_sd = self.log_sd.sum(1) @ weights
        self.totals = Totals((self._weights * self.Z).flatten(0, 1).T @ self.Z.flatten(0, 1), log_sd)

    def slopes(self, in_gram: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives of the likelihood in K (B, s, s) and in y (B, s), given the Γ of `profile`.

        That in K is ACᵀ, up to symmetry, with C = A(I − ZΓZᵀ)/2 − αΓZᵀ, where α = K⁻¹[y, F] among the
        neighbours alone. So one more triangular solve gives it.
        """
        Z, (size, t) = self.Z, (self._L.shape[1], self.Z.shape[1])
        last = torch.eye(size, dtype=Z.dtype, device=Z.device)[:, -t:].expand(len(Z), -1, -1)
        weighted = Z @ in_gram
        white_C = -self._white @ weighted.mT
        white_C[:, -t:] = (last[:, -t:] + white_C[:, -t:]) / 2
        A, C = solve_triangular(self._L.mT, torch.cat([last, white_C], -1), upper=True).split(t, -1)
        A = self._weights * A
        return (A * C.mT if t == 1 else A @ C.mT), (A * weighted[:, None, :, 0]).sum(-1)
