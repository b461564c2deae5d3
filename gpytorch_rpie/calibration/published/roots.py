"""The paper's smoothed coverage, and its smallest root in the variance."""

import math

import torch
from torch import Tensor

from ...validation.ranks import normal_quantile, outer_share

# Residuals are analytic in log v, so eight columns a quarter apart give them to about 1e-7 in between.
_STENCIL, _STEP = 8, 0.25
LOG_VARIANCES = tuple(_STEP * column for column in range(-80, 81))
_PARTS = 16
_ROUNDING = 1e-10


def variance_at(position: float) -> float:
    """The v of a fractional position in `LOG_VARIANCES`."""
    return math.exp(LOG_VARIANCES[0] + _STEP * position)


def usable_columns(z: Tensor) -> tuple[int, int]:
    """The start and the stop of the first run along G where all of `z` (G, n) is finite."""
    finite = [*z.isfinite().all(1).tolist(), False]
    start = finite.index(True) if any(finite) else 0
    return start, finite.index(False, start)


def smoothed_coverage(z: Tensor, level: float, delta: float) -> Tensor:
    """ψ (...,) of residuals (..., n): the share below Φ⁻¹(level), with a ramp of width δ inside it."""
    return ((normal_quantile(level) - z) / delta + (level < 0.5)).clamp(0, 1).mean(-1)


def lagrange_weights(nodes: Tensor, at: Tensor) -> Tensor:
    """The weights (..., k) that give the polynomial through `nodes` (k,) at the points `at` (...,)."""
    diagonal = nodes[:, None] == nodes
    ratios = (at[..., None, None] - nodes) / (nodes[:, None] - nodes).masked_fill(diagonal, 1)
    return ratios.masked_fill(diagonal, 1).prod(-1)


def between_columns(table: Tensor, positions: Tensor) -> Tensor:
    """Interpolate `table` (B, G, n) at fractional `positions` (B, k) along G: (B, k, n)."""
    count = table.shape[1]
    stencil = torch.arange(min(_STENCIL, count), device=table.device)
    first = (positions.floor() - (len(stencil) // 2 - 1)).clamp(0, count - len(stencil))
    weights = lagrange_weights(stencil.double(), positions - first)
    spread = table.new_zeros(*positions.shape, count).scatter(-1, first.long()[..., None] + stencil, weights)
    return spread @ table


def smallest_root(
    z: Tensor, level: float, delta: float, *, beam: int, rounds: int, share: float | None = None
) -> Tensor:
    """The first position (B,) along G where the ψ of `z` (B, G, n) reaches `level`; infinite if none.

    This is bisection into 16 parts at a time. ψ is not monotone, so besides the first bracket it follows
    up to `beam` earlier cells in which ψ would reach the level if each residual took its better end.
    `share`, if given, replaces the level's own share of residuals on the inner side of the bound.
    """
    n, q = z.shape[-1], abs(normal_quantile(level))
    outward = z if level > 0.5 else -z
    # Residuals that stay well inside the bound only add a constant.
    outward = outward[..., outward.amax((0, 1)) > q - delta - 0.1]
    wanted = (share or outer_share(level)) * n - (n - outward.shape[-1])

    def excess(values: Tensor) -> Tensor:
        return (q - values).clamp_(0, delta).sum(-1) / delta - wanted

    rising = excess(outward[:, :1, None]) <= _ROUNDING * n
    sign = 2.0 * rising - 1
    points = torch.arange(z.shape[1], dtype=z.dtype, device=z.device).expand(len(z), 1, -1)
    values, root, width = outward[:, None], z.new_full((len(z),), torch.inf), 1.0
    for remaining in range(rounds, -1, -1):
        left, right = values[:, :, :-1], values[:, :, 1:]
        ends = points[..., 1:].flatten(1)
        reached = (sign * excess(right)).flatten(1) >= -_ROUNDING * n
        root = root.minimum(ends.where(reached, torch.inf).amin(1))
        if remaining:
            best_ends = left.minimum(right).where(rising[..., None], left.maximum(right))
            hopeful = ((sign * excess(best_ends)).flatten(1) >= -_ROUNDING * n) & (ends < root[:, None])
            earlier = ends.where(hopeful, torch.inf).sort(1).values[:, :beam]
            starts = (torch.cat([earlier, root[:, None]], 1) - width).nan_to_num(posinf=0)
            width /= _PARTS
            points = starts[..., None] + width * torch.arange(_PARTS + 1, dtype=z.dtype, device=z.device)
            values = between_columns(outward, points.flatten(1)).unflatten(1, points.shape[1:])
    return root
