"""The algebra of the published method: residuals at every signal variance, and the Wasserstein distance."""

from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..runtime.memory import chunk_size
from .factor import cholesky
from .left_out import Groups, Residuals

# Beyond this condition number the small eigenvalues are rounding error.
_WORST_CONDITION = 1e13
# Dividing by noise more uneven than this would cost the eigendecomposition too many digits.
_EVEN_NOISE = 1e4


class Spectrum:
    """The family K(v) = vS + N, for a signal covariance `S` (n, n) and diagonal `noise` (n,).

    One V has VᵀSV = diag(e) and VᵀNV = diag(t), so K(v)⁻¹ = V diag(1 / (ve + t)) Vᵀ and the residuals
    at any v cost O(n²). The trend `F` (n, p) enters as a rank-p update, which also gives β. Only the
    residuals of `rows` are returned.
    """

    def __init__(
        self,
        S: Tensor,
        noise: Tensor,
        y: Tensor,
        F: Tensor,
        groups: Groups,
        rows: Tensor | slice = slice(None),
    ) -> None:
        self._rows = rows
        least, most = torch.stack([noise.min(), noise.max()]).tolist()
        if least * _EVEN_NOISE > most:
            scale = noise.rsqrt()
            e, U = torch.linalg.eigh((S * scale).mul_(scale[:, None]))
            self.V, self.e, self.t = U.mul_(scale[:, None]), e.clamp_min(0), torch.ones_like(e)
        else:
            # Whiten by S + N instead. With no noise at all, that already diagonalises both.
            L = cholesky(S + torch.diag(noise))
            self.V = solve_triangular(L.T, torch.diag(torch.ones_like(y)), upper=True)
            self.t = torch.zeros_like(y)
            if most > 0:
                t, U = torch.linalg.eigh(self.V.T @ (noise[:, None] * self.V))
                self.V, self.t = self.V @ U, t.clamp(0, 1)
            self.e = 1 - self.t
        self._y, self._F, self._groups = self.V.T @ y, self.V.T @ F, groups
        self._squares = self.V.square()

    def at(self, variances: Tensor) -> tuple[Residuals, Tensor]:
        """Residuals (c, n) and β (c, p) at c values of v. They are NaN where K(v) is too ill-conditioned."""
        n, p = self._F.shape
        width = n * (p + 1) + sum(n * rows.numel() for rows in self._groups.buckets if rows.shape[1] > 1)
        parts = [self._at(chunk) for chunk in variances.split(chunk_size(width, least=1))]
        error, sd, beta = (torch.cat(column) for column in zip(*parts, strict=True))
        return Residuals(error[:, self._rows], sd[:, self._rows]), beta

    def _at(self, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        D = (variances[:, None] * self.e + self.t).reciprocal()
        root = D.sqrt()
        Q, R = torch.linalg.qr(root[:, :, None] * self._F)
        white = (root * self._y)[:, :, None]
        along_trend = Q.mT @ white
        alpha = (root * (white - Q @ along_trend)[..., 0]) @ self.V.T
        T = (Q.mT * root[:, None, :]).contiguous() @ self.V.T  # K̄ = K⁻¹ − TᵀT
        blocks = []
        for rows in self._groups.buckets:
            if rows.shape[1] == 1:
                block = (D @ self._squares.T)[:, rows, None]
            else:
                block = (self.V[rows] * D[:, None, None, :]) @ self.V[rows].mT
            part = T[:, :, rows]
            blocks.append(block - (part[..., None] * part[..., None, :]).sum(1))
        error, sd = self._groups.residuals(blocks, alpha)
        reliable = D.amax(1, keepdim=True) < _WORST_CONDITION * D.amin(1, keepdim=True)
        return error.where(reliable, torch.nan), sd, solve_triangular(R, along_trend, upper=True)[..., 0]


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
