"""Leaving out rows, or groups of rows, in closed form from one factorisation."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.memory import chunk_size
from .factor import Factor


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

    def residuals_of(self, factor: Factor) -> Residuals:
        """The residuals of the system `factor`, with each group left out."""
        return self.residuals(factor.precision_blocks(self.buckets), factor.alpha)

    def residuals(self, blocks: Sequence[Tensor], alpha: Tensor) -> Residuals:
        """Errors (K̄_GG)⁻¹(K̄y)_G and variances diag (K̄_GG)⁻¹, from K̄'s `blocks` and `alpha` = K̄y."""
        covariances = [invert(block) for block in blocks]
        errors = [times(C, alpha[..., rows]) for C, rows in zip(covariances, self.buckets, strict=True)]
        variances = [C.diagonal(dim1=-2, dim2=-1) for C in covariances]
        return Residuals(self.join(errors), self.join(variances).sqrt())


def withheld_residuals(precision: Tensor, alpha: Tensor, is_hidden: Tensor) -> Residuals:
    """The residuals (n,) if row i is predicted without the rows H where `is_hidden[i]` (n, n) is set.

    With i itself in H, the error is entry i of (K̄_HH)⁻¹α_H, and the variance is entry ii of (K̄_HH)⁻¹. Each
    row costs the cube of the size of H.
    """
    ranks = is_hidden.to(torch.int8).fill_diagonal_(2)  # each row comes first among its hidden rows
    width, parts = int((ranks > 0).sum(1).max()), []
    for some in ranks.split(chunk_size(width**2, least=1)):
        ranked, rows = some.topk(width)
        counts = (ranked > 0).double()
        blocks = precision[rows[:, :, None], rows[:, None]] * counts[:, :, None] * counts[:, None]
        first = torch.linalg.solve_ex(blocks + torch.diag_embed(1 - counts), (ranked == 2).double())[0]
        parts.append(torch.stack([(first * alpha[rows]).sum(1), first[:, 0].sqrt()]))
    return Residuals(*torch.cat(parts, 1))


def left_out_predictions(
    mean: Tensor, variance: Tensor, weights: Tensor, groups: Groups, covariances: list[Tensor], error: Tensor
) -> tuple[Tensor, Tensor]:
    """μ₋G = μ − w_G·e_G and σ₋G = √(σ² + w_Gᵀ(K̄_GG)⁻¹w_G) for the group of each training row: (m, n).

    `mean` and `variance` are (m,), the kriging `weights` (m, n), and `covariances` the blocks (K̄_GG)⁻¹.
    """
    shifts, gains = [], []
    for rows, C in zip(groups.buckets, covariances, strict=True):
        w = weights[:, rows]
        spread = times(C, w) if rows.shape[1] == 1 else torch.einsum("gst,mgt->mgs", C, w)
        shifts.append((w * error[rows]).sum(-1, keepdim=True).expand_as(w))
        gains.append((w * spread).sum(-1, keepdim=True).expand_as(w))
    return mean[:, None] - groups.join(shifts), (variance[:, None] + groups.join(gains)).sqrt()


def left_out_twice(
    columns: Tensor, diagonal_blocks: list[Tensor], alpha: Tensor, groups: Groups, anchors: Tensor
) -> Residuals:
    """(n, A): the residuals of the rows `anchors` if the group of each row had never been in the data.

    `anchors` (A,) are whole groups, `columns` (n, A) their columns of K̄, `diagonal_blocks` its blocks,
    and `alpha` is K̄y. Removing a group G turns K̄ into K̄ − K̄.G(K̄_GG)⁻¹K̄_G. Entries within one group are
    meaningless.
    """
    among = Groups(groups.labels[anchors])
    blocks = among.blocks(columns[anchors])
    error, sd = torch.empty_like(columns), torch.empty_like(columns)
    step = chunk_size(sum(block.numel() for block in blocks), least=1)
    for bucket, of_bucket in zip(groups.buckets, diagonal_blocks, strict=True):
        for rows, block in zip(bucket.split(step), of_bucket.split(step), strict=True):
            part = columns[rows]
            solved = invert(block) @ part
            reduced_alpha = alpha[anchors] - (solved * alpha[rows][..., None]).sum(1)
            reduced = [
                whole - torch.einsum("gsht,gshu->ghtu", part[..., others], solved[..., others])
                for others, whole in zip(among.buckets, blocks, strict=True)
            ]
            left = among.residuals(reduced, reduced_alpha)
            error[rows], sd[rows] = left.error[:, None].expand_as(part), left.sd[:, None].expand_as(part)
    return Residuals(error, sd)


def deletion_residuals(columns: Tensor, diagonal: Tensor, alpha: Tensor, candidates: Tensor) -> Tensor:
    """The left-out z (n,) when the `candidates` (c,) are deleted in turn, the one with the largest z first.

    A candidate keeps the z that it had when it went, and any other row gets its z at the end. So one wrong
    target does not make its neighbours look wrong too. `columns` (n, c) are the candidates' columns of K̄,
    `diagonal` is its diagonal, and `alpha` is K̄y. Deleting row i turns K̄ into K̄ − K̄.ᵢK̄ᵢ./K̄ᵢᵢ.
    """
    diagonal, alpha = diagonal.clone(), alpha.clone()
    roots = torch.zeros_like(columns)  # K̄ has lost roots·rootsᵀ so far
    gone, z_when_gone = torch.zeros_like(alpha, dtype=torch.bool), torch.zeros_like(alpha)
    for step in range(len(candidates)):
        z = alpha * diagonal.rsqrt()
        which = z.abs().masked_fill(gone, -1)[candidates].argmax(0, keepdim=True)
        row = candidates[which]
        root = (columns[:, which] - roots[:, :step] @ roots[row, :step].T)[:, 0] * diagonal[row].rsqrt()
        roots[:, step], z_when_gone[row] = root, z[row]
        gone.index_fill_(0, row, True)
        alpha -= root * z[row]
        diagonal = (diagonal - root.square()).maximum(1e-12 * diagonal).masked_fill(gone, 1)
    return z_when_gone.where(gone, alpha * diagonal.rsqrt())
