"""What the models that leave out one group predict elsewhere, all from one factorisation."""

import torch
from torch import Tensor

from ..runtime.chunks import chunk_size
from .groups import Groups, Residuals, invert, times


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
