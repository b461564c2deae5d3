"""A Cholesky factor of rows in the order of time: every forecast from it, and moving it along a stream."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..runtime.memory import chunk_size, chunks
from .factor import Factor, cholesky
from .left_out import Residuals

# The past determines the trend once the least eigenvalue of its information is this share of the greatest.
_DETERMINED = 1e-9
# Forecasts read only a band of the factor. Short runs of rows stay near that band.
_RUN = 128


def forecast_residuals(factor: Factor, rows: Tensor, origins: Tensor) -> Residuals:
    """The error and the sd (r,) of forecasting each of `rows` (r,) from the first `origins` (r,) rows.

    With K = LLᵀ, u = L⁻¹y and W = L⁻¹F, the first s rows give β = A⁻¹ Σⱼ≤ₛ Wⱼuⱼ with A = Σⱼ≤ₛ WⱼWⱼᵀ. Row t
    then has, with sums over s < j ≤ t and g = Σ LₜⱼWⱼ,

        error = Σ Lₜⱼuⱼ − gᵀβ,    variance = Σ Lₜⱼ² + gᵀA⁻¹g.

    So the trend is estimated from the past alone. Both are NaN where the past does not determine it.
    """
    u, W = factor.white_residual, factor.Q  # the errors do not depend on the basis of the trend
    parts = []
    for some in chunks(len(rows), _RUN):
        first, last = torch.stack([origins[some].min(), rows[some].max()]).tolist()
        columns = torch.arange(first, last + 1, device=rows.device)
        unseen = factor.L[:, first : last + 1][rows[some]] * (columns >= origins[some, None])
        parts.append((unseen @ u[columns], unseen.square().sum(1), unseen @ W[columns]))
    error, variance, g = map(torch.cat, zip(*parts, strict=True))
    if W.shape[1]:
        information = _sums_before(W[:, :, None] * W[:, None], origins)
        moment = _sums_before(W * u[:, None], origins)
        # cuSOLVER fails on a batch of more than about 32,000 matrices.
        batches = information.split(chunk_size(W.shape[1] ** 2))
        values, vectors = map(torch.cat, zip(*map(torch.linalg.eigh, batches), strict=True))
        values = values.where(values[:, :1] > _DETERMINED * values[:, -1:], torch.nan)
        g, moment = (g[:, None] @ vectors)[:, 0], (moment[:, None] @ vectors)[:, 0]
        error, variance = error - (g * moment / values).sum(1), variance + (g.square() / values).sum(1)
    return Residuals(error, variance.sqrt())


def _sums_before(terms: Tensor, counts: Tensor) -> Tensor:
    """The sums of the first `counts` of `terms` (n, ...)."""
    return torch.cat([torch.zeros_like(terms[:1]), terms.cumsum(0)])[counts]


def with_rows(L: Tensor, rows: Tensor) -> Tensor:
    """The factor (n + k, n + k) of a matrix whose first n rows have the factor `L`, from its last `rows`.

    With K = [[A, Bᵀ], [B, C]], the new rows of the factor are V = BL⁻ᵀ and then the factor of C − VVᵀ.
    """
    n, corner = len(L), rows[:, len(L) :]
    V = solve_triangular(L, rows[:, :n].T, upper=False).T
    # Column-major, as LAPACK's factors are, so that the copy reads and writes in order.
    larger = L.new_empty(rows.shape[1], rows.shape[1]).T
    larger[:n, :n], larger[:n, n:], larger[n:, :n] = L, 0, V
    larger[n:, n:] = cholesky(corner - V @ V.T, corner.diagonal())
    return larger


def without_first_row(L: Tensor) -> Tensor:
    """The factor (n − 1, n − 1) of the matrix without its first row and column.

    That matrix is MMᵀ + llᵀ, where M is the rest of `L` and l its first column. With p = M⁻¹l and
    tⱼ = 1 + Σᵢ≤ⱼ pᵢ², column j of its factor is (tⱼ₋₁Mⱼ + pⱼ Σᵢ≥ⱼ pᵢMᵢ) / √(tⱼ₋₁tⱼ), after Gill and others
    (1974). Nothing is subtracted, so rounding errors do not build up along a stream.
    """
    M = L[1:, 1:]
    p = solve_triangular(M, L[1:, :1], upper=False)[:, 0]
    t = 1 + torch.cat([p.new_zeros(1), p.square().cumsum(0)])
    columns, root = M.T, (t[:-1] * t[1:]).sqrt()
    later = (columns.flip(0) * p.flip(0)[:, None]).cumsum(0).flip(0)
    return later.mul_((p / root)[:, None]).addcmul_(columns, (t[:-1] / root)[:, None]).T
