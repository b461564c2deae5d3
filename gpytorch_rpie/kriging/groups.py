"""Leaving out points, or groups of points, in closed form."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Residuals(NamedTuple):
    """Left-out errors y − ŷ and their predicted standard deviations, each (..., n)."""

    error: Tensor
    sd: Tensor

    @property
    def z(self) -> Tensor:
        return self.error / self.sd


def invert(blocks: Tensor) -> Tensor:
    """Invert (..., s, s) blocks, without waiting for the device."""
    return blocks.reciprocal() if blocks.shape[-1] == 1 else torch.linalg.inv_ex(blocks).inverse


def times(blocks: Tensor, vectors: Tensor) -> Tensor:
    """(..., s, s) times (..., s)."""
    return (blocks * vectors[..., None, :]).sum(-1)


class Groups:
    """A partition of n rows, from (n,) integer labels.

    Groups of one size form a bucket, a (g, s) tensor of rows, so that they are handled in one batched
    call. Plain leave-one-out is a single bucket with s = 1.
    """

    def __init__(self, labels: Tensor) -> None:
        _, self.labels, counts = torch.unique(labels, return_inverse=True, return_counts=True)
        self.count = len(counts)
        order = torch.argsort(self.labels, stable=True)
        sizes = counts[self.labels[order]]
        self.buckets = [order[sizes == size].view(-1, size) for size in torch.unique(counts).tolist()]
        self._row_order = torch.argsort(torch.cat([rows.flatten() for rows in self.buckets]))

    def blocks(self, matrix: Tensor) -> list[Tensor]:
        """The diagonal blocks of an (n, n) matrix: (g, s, s) for each bucket."""
        return [matrix[rows[:, :, None], rows[:, None, :]] for rows in self.buckets]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """From (..., g, s) for each bucket to (..., n) in the order of the rows."""
        return torch.cat([part.flatten(-2) for part in parts], -1)[..., self._row_order]

    def residuals(self, blocks: Sequence[Tensor], alpha: Tensor) -> Residuals:
        """Errors (K̄_GG)⁻¹(K̄y)_G and variances diag (K̄_GG)⁻¹, from K̄'s `blocks` and `alpha` = K̄y."""
        covariances = [invert(block) for block in blocks]
        errors = [times(C, alpha[..., rows]) for C, rows in zip(covariances, self.buckets, strict=True)]
        variances = [C.diagonal(dim1=-2, dim2=-1) for C in covariances]
        return Residuals(self.join(errors), self.join(variances).sqrt())
