"""Moving a Cholesky factor along a stream of rows, in O(n²) a row."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .factor import cholesky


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
