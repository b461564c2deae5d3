"""Covariances among new points, which come as b sets of q points. Those between two sets are never needed."""

from torch import Tensor
from torch.linalg import solve_triangular

from .factor import Factor


def within_sets(matrix: Tensor, size: int) -> Tensor:
    """The diagonal blocks (..., b, q, q) of `matrix` (..., bq, bq), for q = `size`."""
    blocks = matrix.unflatten(-1, (-1, size)).unflatten(-3, (-1, size))
    return blocks.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def products_within_sets(rows: Tensor, size: int) -> Tensor:
    """Those of `rows` · `rows`ᵀ, for `rows` (bq, r), without the whole product."""
    sets = rows.reshape(len(rows) // size, size, rows.shape[1])
    return sets @ sets.mT


def posterior_covariance(factor: Factor, k: Tensor, prior: Tensor, f: Tensor) -> Tensor:
    """The latent covariance (b, q, q), from the `prior` one, and `k` and `f` as for `Factor.predict`."""
    size = prior.shape[-1]
    v = solve_triangular(factor.L, k.T, upper=False)
    u = solve_triangular(factor.R.T, f.T, upper=False) - factor.Q.T @ v
    return prior - products_within_sets(v.T, size) + products_within_sets(u.T, size)
