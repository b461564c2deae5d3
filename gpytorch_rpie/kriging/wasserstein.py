"""The covariance part of the squared 2-Wasserstein distance between Gaussians."""

from functools import cached_property

import torch
from torch import Tensor


class Bures:
    """tr K + tr K₀ − 2 tr (K₀^½ K K₀^½)^½ for K = vS + N, from the factor `L` of K₀ and the (n,) `noise`.

    The last trace is the sum of the square roots of the eigenvalues of LᵀKL = v LᵀSL + LᵀNL.
    """

    def __init__(self, L: Tensor, noise: Tensor) -> None:
        self._L, self._noise = L, noise
        self._constant = L.square().sum() + noise.sum()
        self._noise_part = L.T @ (noise[:, None] * L)

    @cached_property
    def _noise_eigenvalues(self) -> Tensor:
        return torch.linalg.eigvalsh(self._noise_part).clamp_min(0)

    def eigenvalues(self, S: Tensor, variance: float) -> Tensor:
        """The eigenvalues (n,) of LᵀKL at v = `variance`."""
        return torch.linalg.eigvalsh(torch.addmm(self._noise_part, self._L.T, S @ self._L, alpha=variance))

    def distance(self, eigenvalues: Tensor, signal_trace: Tensor) -> Tensor:
        """The distance (...,), from `eigenvalues` (..., n) and tr vS (...,)."""
        return (self._constant + signal_trace - 2 * eigenvalues.clamp_min(0).sqrt().sum(-1)).clamp_min(0)

    def extrapolate(self, eigenvalues: Tensor, ratios: Tensor) -> Tensor:
        """The eigenvalues (c, n) when v is multiplied by c `ratios`, as if LᵀSL and LᵀNL commuted.

        Exact at a ratio of 1, without noise, and at λ = 1 with even noise; a guide to the search elsewhere.
        """
        signal = (eigenvalues - self._noise_eigenvalues).clamp_min(0)
        return ratios[:, None] * signal + self._noise_eigenvalues
