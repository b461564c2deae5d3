"""Every forecast from every origin, from one Cholesky factor of rows in the order of time."""

import torch
from torch import Tensor

from ..runtime.chunks import chunk_size, chunks
from .factor import Factor
from .groups import Residuals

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
        information, moment = (
            _sums_before(W[:, :, None] * W[:, None], origins),
            _sums_before(W * u[:, None], origins),
        )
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
