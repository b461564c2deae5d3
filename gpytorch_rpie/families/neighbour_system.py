"""Predictions from each point's nearest rows, under one set of hyper-parameters."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..adapter.exact.blocks import BlockModel, BlockPrior, Sites
from ..adapter.exact.neighbourhoods import Finder, block_inputs, earlier_neighbours
from ..adapter.exact.trend import Trend
from ..adapter.layout import Inputs
from ..kriging.groups import Groups, Residuals
from ..kriging.neighbours import Neighbourhoods, blocks_at_once, error_covariance
from ..kriging.search import ABSENT, Hidden
from ..kriging.variant import Variant
from ..runtime.chunks import MODEL_ROWS, chunks
from ..validation.schemes import Future

# The nearest 3, 6, 12, ... neighbours each give a local size of the errors.
_NEAREST = 3


class Local(NamedTuple):
    """What the neighbours say of m points.

    Attributes:
        mean: The predicted mean (m,).
        latent: The variance (m,) of its error, without the point's noise.
        jitter: The share (m,) of the variance that was added to a singular block.
        sizes: The mean |z| (m, c) of the nearest few neighbours, of twice as many, and so on up to all. Each
            z is that of a neighbour predicted from nearer ones, so the point's own target has no say.
    """

    mean: Tensor
    latent: Tensor
    jitter: Tensor
    sizes: Tensor


class _Queries(NamedTuple):
    """m points, with the `noise` (m,) and the trend's `basis` (m, p) there, and their `neighbours` (m, k)."""

    sites: Sites
    noise: Tensor
    basis: Tensor
    neighbours: Tensor


class NeighbourSystem:
    """`model` under `variant`, with `count` neighbours. A `trend` is estimated within each neighbourhood."""

    def __init__(self, model: BlockModel, count: int, trend: Trend, variant: Variant) -> None:
        self.model, self.count, self.trend = model, count, trend
        self.prior = BlockPrior(model, variant.values) if variant.values else model.fitted
        self.targets = model.targets if variant.warp is None else variant.warp(model.targets)
        self.noise, self._centred = self.prior.noise + model.known_noise, self.targets - self.prior.rows.mean
        self._finder = Finder(self.prior, count)

    def under(self, variant: Variant) -> "NeighbourSystem":
        """The system of a private model. Its neighbours are the nearest under its own kernel."""
        return NeighbourSystem(self.model, self.count, self.trend, variant)

    def left_out(self, rows: Tensor, withheld: Hidden, groups: Groups) -> Local:
        """The predictions of some `rows`, each from the nearest that are not `withheld`, as its group is."""
        return self._of_rows(rows, self._finder.left_out(rows, withheld, groups))

    def forecast(self, scheme: Future) -> Local:
        """The prediction of each row from its past. It is NaN where the past has too few rows."""
        order = scheme.times.argsort()
        everyone = torch.arange(len(order), device=order.device)
        # Many rows at one time get a search of their own, which spares each of them looking past the others.
        sizes = scheme.times[order].unique_consecutive(return_counts=True)[1]
        ends, is_large = sizes.cumsum(0), sizes.square() > max(len(order), MODEL_ROWS**2)
        breaks = torch.cat([(ends - sizes)[is_large], ends[is_large]]).tolist()
        neighbours = earlier_neighbours(self.prior, self.count, order, everyone, scheme.withheld, breaks)
        too_few = neighbours[:, max(self.trend.F.shape[-1], 1) - 1] == ABSENT
        local, places = self._of_rows(order, neighbours), order.argsort()
        mean, latent = (part.masked_fill(too_few, torch.nan)[places] for part in (local.mean, local.latent))
        return Local(mean, latent, local.jitter[places], local.sizes[places])

    def residuals(self, mean: Tensor, latent: Tensor, rows: Tensor | slice = slice(None)) -> Residuals:
        """Those of some `rows`, from their predicted `mean` and `latent` variance."""
        return Residuals(self.targets[rows] - mean, (latent + self.noise[rows]).sqrt())

    def _of_rows(self, rows: Tensor, neighbours: Tensor) -> Local:
        return self._predict(
            _Queries(self.prior.rows.take(rows), self.noise[rows], self.trend.F[0, rows], neighbours)
        )

    def predict(self, inputs: Inputs, known_noise: Tensor) -> Local:
        """The predictions at new points; differentiable in `inputs`, with the neighbours held."""
        return self._predict(self._queries(inputs, known_noise))

    def covariances(self, inputs: Inputs, known_noise: Tensor, size: int) -> Tensor:
        """The covariances (b, q, q) of the errors in the latent function, in runs of q = `size` new points.

        They are exact under the model, and take the kernel between all the neighbours of a run.
        """
        queries = self._queries(inputs, known_noise)
        weights = torch.cat([local.error_weights() for _, local, _ in self._solved(queries)])
        return torch.stack(
            [
                self._covariance(queries.sites.take(run), queries.neighbours[run], weights[run])
                for run in chunks(len(weights), size)
            ]
        )

    def _covariance(self, sites: Sites, neighbours: Tensor, weights: Tensor) -> Tensor:
        rows, members = neighbours.clamp_min(0).unique(return_inverse=True)
        points = torch.arange(len(rows), len(rows) + len(weights), device=rows.device)
        both = tuple(map(torch.cat, zip(self.prior.rows.take(rows).inputs, sites.inputs, strict=True)))
        noise = torch.cat([self.noise[rows], torch.zeros_like(sites.mean)])

        def rows_of(part: slice) -> Tensor:
            signal = self.prior.cross(both, part)
            return signal.diagonal_scatter(signal.diagonal(part.start) + noise[part], part.start)

        return error_covariance(weights, torch.cat([members, points[:, None]], 1), rows_of, len(noise))

    def _queries(self, inputs: Inputs, known_noise: Tensor) -> _Queries:
        sites = self.prior.sites(inputs)
        noise, basis = self.prior.noise + known_noise, self.trend.at(inputs)[0]
        return _Queries(sites, noise, basis, self._finder.nearest(sites))

    def _solved(self, queries: _Queries) -> Iterator[tuple[slice, Neighbourhoods, Tensor]]:
        """Runs of the queries, with their factorised blocks and their prior variances."""
        for part in chunks(len(queries.noise), blocks_at_once(self.count + 1)):
            neighbours = queries.neighbours[part]
            signal = self.prior.signal(block_inputs(self.prior.rows, neighbours, queries.sites.take(part)))
            variance = signal[:, -1, -1].clone()
            noise = torch.cat([self.noise[neighbours], queries.noise[part, None]], 1)
            basis = torch.cat([self.trend.F[0, neighbours], queries.basis[part, None]], 1)
            yield part, Neighbourhoods(signal, noise, neighbours != ABSENT, basis), variance

    def _predict(self, queries: _Queries) -> Local:
        # Made beforehand, because small pieces that outlive a run of blocks would fragment the heap.
        count, like = len(queries.noise), queries.noise
        width = len(_size_ends(queries.neighbours.shape[1]))
        whole = Local(*map(like.new_empty, [(count,), (count,), (count,), (count, width)]))
        for part, local, variance in self._solved(queries):
            neighbours = queries.neighbours[part]
            mean, innovations = local.predict(self._centred[neighbours])
            # The floor is at rounding level. It keeps the gradient of a square root finite.
            latent = torch.maximum(local.variance - queries.noise[part], 1e-16 * variance + 1e-300)
            sizes = _local_sizes(innovations, neighbours != ABSENT)
            piece = Local(queries.sites.mean[part] + mean, latent, local.jitter, sizes)
            for values, of_part in zip(whole, piece, strict=True):
                values[part] = of_part
        return whole


def _size_ends(count: int) -> list[int]:
    """How many of `count` neighbours each local size takes."""
    doubling = (_NEAREST * 2**step for step in range(count.bit_length()))
    return [*(end for end in doubling if 1.5 * end <= count), count]


def _local_sizes(innovations: Tensor, present: Tensor) -> Tensor:
    last = torch.tensor(_size_ends(innovations.shape[1]), device=innovations.device) - 1
    return innovations.abs().cumsum(1)[:, last] / present.cumsum(1)[:, last].clamp_min(1)
