"""Deleting rows from a kriging system one at a time, without a new factorisation."""

import torch
from torch import Tensor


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
