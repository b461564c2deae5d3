"""The search for the λ and the variance whose calibrated model is nearest to the fitted model."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import FactorisationError
from ...families.base import Rescalable
from ...kriging.spectrum import Bures
from ...runtime.workers import Workers
from ...validation.levels import normal_quantile, outer_share

# Residuals are analytic in log v, so eight columns a quarter apart give them to about 1e-7 in between.
_STENCIL, _STEP = 8, 0.25
LOG_VARIANCES = tuple(_STEP * column for column in range(-80, 81))
_PARTS = 16
_ROUNDING = 1e-10
# The values of |log λ| through which the range widens.
_LATTICE = (0.2, 0.5, 0.85, 1.25, 1.7, 2.2, 2.75, 3.35, 4.0, math.log(100))
_FINE_STEP = 0.0025
# Nodes nearer than this would magnify each other's errors in an interpolation.
_APART = 0.04
# A promised gain in W₂² below this share is not worth an eigendecomposition.
_GAIN = 0.015
_ROUNDS = 6
_JUMP = 1.15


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


class Node(NamedTuple):
    """Everything that one eigendecomposition tells about one λ.

    `z` (G, n) and `cost` (G,) are tables over log v, NaN outside the `usable` columns. `roots` are
    positions in them, one a level. The cost is exact at position `anchor`, and extrapolated elsewhere.
    """

    log_lambda: float
    z: Tensor
    cost: Tensor
    usable: tuple[int, int]
    roots: list[float]
    costs: list[float]
    least_cost: float
    anchor: float


class LengthscaleSearch:
    """Finds, for all `levels` together, exact nodes close to the minimum of W₂²(λ).

    Residuals and W₂² are smooth in (log λ, log v); only the root is jagged. So the tables of a few nodes
    are interpolated to a fine grid of λ, and the best λ there becomes the next exact node.
    """

    def __init__(
        self, output: Rescalable, workers: Workers, levels: list[float], delta: float, limit: float
    ) -> None:
        self._output, self._workers, self._fitted = output, workers, output.factor()
        self.levels, self._delta = levels, delta
        self._lattice = [t for t in _LATTICE if t < math.log(limit)] + [math.log(limit)] * (limit > 1)
        self.bures = Bures(self._fitted.L, output.covariance()[1])
        self.nodes: list[Node] = []
        self._tried: set[float] = set()
        self._pieces: dict[tuple[float, ...], Tensor] = {}

    def run(self) -> None:
        """Fill `nodes`."""
        self._add([(t, []) for t in (0.0, *self._lattice[:2], *(-t for t in self._lattice[:2]))])
        while wider := self._wider():
            self._add([(t, []) for t in wider])
        for _ in range(_ROUNDS):
            wanted = self._most_wanted()
            if not wanted:
                break
            self._add(wanted)

    def _most_wanted(self) -> list[tuple[float, list[int]]]:
        """A small set of new λ that has one near the best of every level, each with its levels."""
        good: dict[int, dict[float, float]] = {}
        for index in range(len(self.levels)):
            grid = dict(zip(*self._fine_grid(index, self._best(index)), strict=True))
            fresh = {
                t: cost * self._optimism(index, grid, t) for t, cost in grid.items() if t not in self._tried
            }
            least = min(fresh.values(), default=math.inf)
            if least * (1 + _GAIN) < self._best(index):
                good[index] = {
                    t: cost / max(least, 1e-300) for t, cost in fresh.items() if cost <= least * (1 + _GAIN)
                }
        wanted: list[tuple[float, list[int]]] = []
        while good:
            offers = {
                t: [costs[t] for costs in good.values() if t in costs]
                for costs in good.values()
                for t in costs
            }
            t = min(offers, key=lambda t: (-len(offers[t]), sum(offers[t])))
            served = [index for index, costs in good.items() if t in costs]
            wanted.append((t, served))
            good = {index: costs for index, costs in good.items() if index not in served}
        return wanted

    def _optimism(self, index: int, grid: dict[float, float], t: float) -> float:
        """How far the interpolated cost fell short at a node near `t`, unless its root jumped instead."""
        near = [
            node for node in self.nodes if abs(node.log_lambda - t) < _APART / 2 and grid.get(node.log_lambda)
        ]
        ratios = [
            node.costs[index] / grid[node.log_lambda] for node in near if node.anchor == node.roots[index]
        ]
        return max((ratio for ratio in ratios if 1 < ratio < _JUMP), default=1.0)

    def curve(self, index: int) -> Tensor:
        """λ and W₂² (2, k) for one level over the whole searched range; infinite where there is no root."""
        points = dict(zip(*self._fine_grid(index, math.inf, 8 * _FINE_STEP), strict=True))
        points |= {
            node.log_lambda: node.costs[index] for node in self.nodes if math.isfinite(node.costs[index])
        }
        return self._fitted.L.new_tensor([(math.exp(t), points[t]) for t in sorted(points)]).T

    def _best(self, index: int) -> float:
        return min((node.costs[index] for node in self.nodes), default=math.inf)

    def _add(self, requests: list[tuple[float, list[int]]]) -> None:
        self._tried.update(t for t, _ in requests)
        nodes = self._workers.map(lambda request: self._node(*request), requests, self._output.device)
        self.nodes += [node for node in nodes if node is not None]

    def _wider(self) -> list[float]:
        """The next λ on each side, if a level could find a lower cost there."""
        worst = max(self._best(index) for index in range(len(self.levels)))
        wider = []
        for side in (1, -1):
            edge = max((node for node in self.nodes), key=lambda node: side * node.log_lambda, default=None)
            beyond = [side * t for t in self._lattice if side * t not in self._tried]
            if beyond and (edge is None or edge.least_cost < worst):
                wider.append(beyond[0])
        return wider

    def _node(self, log_lambda: float, asked_by: list[int]) -> Node | None:
        y = self._output.targets
        variances = y.new_tensor(LOG_VARIANCES).exp()
        try:
            spectrum, S = self._output.spectrum(math.exp(log_lambda))
            residuals, beta = spectrum.at(variances)
        except (FactorisationError, torch.linalg.LinAlgError):
            return None
        del spectrum
        z = residuals.z
        start, stop = usable_columns(z)
        if stop - start < 2:
            return None
        table = z[None, start:stop]
        # To the other levels this is only a knot, for which the cell of a root will do.
        exact = [not asked_by or index in asked_by for index in range(len(self.levels))]
        pairs = zip(self.levels, exact, strict=True)
        found = torch.cat(
            [smallest_root(table, a, self._delta, beam=3, rounds=4 * is_exact) for a, is_exact in pairs]
        )
        roots = (found + start).tolist()
        real = sorted(root for root in roots if root < math.inf) or [float(LOG_VARIANCES.index(0))]
        anchor = roots[asked_by[0]] if asked_by and roots[asked_by[0]] in real else real[len(real) // 2]
        eigenvalues = self.bures.eigenvalues(S, variance_at(anchor))
        moved = self.bures.extrapolate(eigenvalues, variances / variance_at(anchor))
        between_means = (beta - self._fitted.beta).square().sum(-1)
        cost = self.bures.distance(moved, variances * S.trace()) + between_means
        scan = torch.arange(16 * (stop - start - 1) + 1, dtype=y.dtype, device=y.device) / 16
        costs = _cost_at(cost[None, start:stop], torch.cat([found, scan])[None])[0]
        *at_roots, least = torch.cat([costs[: len(found)], costs.min()[None]]).tolist()
        at_roots = [cost if is_exact else math.inf for cost, is_exact in zip(at_roots, exact, strict=True)]
        return Node(log_lambda, z, cost, (start, stop), roots, at_roots, least, anchor)

    def _fine_grid(
        self, index: int, ceiling: float, step: float = _FINE_STEP
    ) -> tuple[list[float], list[float]]:
        """Interpolated log λ and W₂² at the root, wherever that could be below `ceiling`."""
        knots: list[Node] = []
        for node in sorted(self.nodes, key=lambda node: abs(node.log_lambda) not in self._lattice):
            if all(abs(node.log_lambda - other.log_lambda) >= _APART for other in knots):
                knots.append(node)
        knots.sort(key=lambda node: node.log_lambda)
        log_lambdas: list[float] = []
        costs = []
        for i in range(len(knots) - 1):
            ends = knots[i : i + 2]
            near = knots[max(0, min(i - 1, len(knots) - 4)) :][:4]
            roots = [node.roots[index] for node in ends if node.roots[index] < math.inf]
            if not roots or min(node.least_cost for node in ends) > ceiling:
                continue
            margin = 4 if len(roots) == 2 else 16
            start = max(int(min(roots)) - margin, *(node.usable[0] for node in near))
            stop = min(int(max(roots)) + margin + 2, *(node.usable[1] for node in near))
            low, high = (node.log_lambda / step for node in ends)
            grid = [k * step for k in range(math.ceil(low), math.ceil(high))]
            if stop - start < 2 or not grid:
                continue
            log_lambdas += grid
            key = (index, step, low, *(node.log_lambda for node in near))
            if key in self._pieces:  # a piece changes only with its nodes
                costs.append(self._pieces[key])
                continue
            like = near[0].cost
            places = like.new_tensor([node.log_lambda for node in near])
            weights = lagrange_weights(places, like.new_tensor(grid))
            z = torch.tensordot(weights, torch.stack([node.z[start:stop] for node in near]), 1)
            found = smallest_root(z, self.levels[index], self._delta, beam=1, rounds=3)
            table = weights @ torch.stack([node.cost[start:stop] for node in near])
            self._pieces[key] = _cost_at(table, found[:, None])[:, 0]
            costs.append(self._pieces[key])
        return log_lambdas, torch.cat(costs).tolist() if costs else []


def _cost_at(table: Tensor, positions: Tensor) -> Tensor:
    """Interpolate (B, G) at (B, k) positions; an infinite position costs infinitely much."""
    costs = between_columns(table[..., None], positions.nan_to_num(posinf=0))[..., 0]
    return costs.clamp_min(0).where(positions.isfinite(), torch.inf)
