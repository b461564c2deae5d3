"""Choosing each point's nearest rows under the model's own kernel, and predicting from them."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...adapter.exact.trend import Trend
from ...adapter.layout import Inputs
from ...kriging.left_out import Groups, Residuals
from ...kriging.variant import Variant
from ...runtime.memory import MODEL_ROWS, chunks
from ...validation.schemes import Future
from .algebra import Neighbourhoods, blocks_at_once, error_covariance
from .blocks import BlockModel, BlockPrior, Sites
from .search import ABSENT, ROUNDING, Hidden, Search, tie_classes

# Where the kernel has the last word, the first view offers it this many times more rows than are wanted.
_CANDIDATES = 2
# Earlier rows are sought in stages, each among this many times more rows than the last.
_GROWTH = 1.5
# The nearest 3, 6, 12, ... neighbours each give a local size of the errors.
_NEAREST = 3


class Finder:
    """Finds the `count` nearest of some training rows under `prior`: those where `among` (n,) is set, or all.

    The distance is `BlockPrior.distances`. For one stationary kernel the result is exact. For any
    other, it is the nearest of the candidates that the views of its `Metric` offer.
    """

    def __init__(self, prior: BlockPrior, count: int, among: Tensor | None = None) -> None:
        self.prior, self.count, self._among = prior, count, among
        rows = prior.model.order
        rows = rows if among is None else rows[among[rows]]
        self._searches = [Search(view, rows) for view in prior.rows.views]

    def nearest(self, sites: Sites, hidden: Hidden | None = None, visible: float = 1.0) -> Tensor:
        """The rows (m, count), nearest first, as `Search.nearest` gives them."""
        if self.prior.model.nu:
            return self._searches[0].nearest(sites.views[0], self.count, hidden, visible)
        found = self.prior.model.order.new_empty(len(sites.mean), self.count)
        for part in chunks(len(found), MODEL_ROWS):
            some, shifted = sites.take(part), hidden and partial(_from, part.start, hidden)
            candidates = [
                search.nearest(view, self.count * (1 if index else _CANDIDATES), shifted, visible)
                for index, (search, view) in enumerate(zip(self._searches, some.views, strict=True))
            ]
            found[part] = self._nearest_by_kernel(some, torch.cat(candidates, 1))
        return found

    def of_rows(self, rows: Tensor, withheld: Hidden, visible: float = 1.0) -> Tensor:
        """The neighbours of training `rows` (m,), less the rows that `withheld` hides, as in a `Scheme`."""
        sites = self.prior.rows.take(rows)
        return self.nearest(sites, lambda queries, others: withheld(rows[queries], others), visible)

    def left_out(self, rows: Tensor, withheld: Hidden, groups: Groups) -> Tensor:
        """`of_rows`, where each of the `groups` is withheld from its own rows, and may be large.

        Searching past a group of s rows costs s for each of them, and a new search without it costs n.
        """
        n, labels = len(groups.labels), groups.labels[rows]
        sizes, asked = groups.labels.bincount(), labels.bincount(minlength=groups.count)
        is_large = (sizes * asked > n) & (sizes > self.count)
        found, in_small = rows.new_full((len(rows), self.count), ABSENT), ~is_large[labels]
        found[in_small] = self.of_rows(rows[in_small], withheld)
        for label in is_large.nonzero()[:, 0].tolist():
            others = groups.labels != label if self._among is None else self._among & (groups.labels != label)
            if others.any():
                inside = labels == label
                found[inside] = Finder(self.prior, self.count, others).of_rows(rows[inside], withheld)
        return found

    def _nearest_by_kernel(self, sites: Sites, candidates: Tensor) -> Tensor:
        model = self.prior.model
        candidates = candidates.sort(1).values
        is_idle = (candidates == ABSENT) | (candidates.diff(dim=1, prepend=candidates[:, :1] - 1) == 0)
        with torch.no_grad():
            distances, variance = self.prior.distances(block_inputs(self.prior.rows, candidates, sites))
        distances, order = distances.masked_fill(is_idle, math.inf).sort(1)
        candidates = candidates.masked_fill(is_idle, ABSENT).gather(1, order)
        keys = tie_classes(distances, ROUNDING * variance) * len(model.ranks) + model.ranks[candidates]
        return candidates.gather(1, keys.argsort(1)[:, : self.count])


def _from(start: int, hidden: Hidden, queries: Tensor, others: Tensor) -> Tensor:
    return hidden(start + queries, others)


def block_inputs(rows: Sites, neighbours: Tensor, sites: Sites) -> Inputs:
    """The inputs (m, k + 1, d) of the `neighbours` (m, k) among `rows`, and then of each of m `sites`."""
    return tuple(
        torch.cat([known[neighbours], new[:, None]], 1)
        for known, new in zip(rows.inputs, sites.inputs, strict=True)
    )


def earlier_neighbours(
    prior: BlockPrior, count: int, order: Tensor, places: Tensor, withheld: Hidden, breaks: Sequence[int] = ()
) -> Tensor:
    """The nearest rows (m, count) that are not `withheld`, for the rows at sorted `places` (m,) of `order`.

    A row must see all that those before it in `order` see, as it does in time. Early rows see few others, so
    they are sought in stages, each among only the rows that its last one sees. A stage also ends at each
    of the places in `breaks`.
    """
    found, start = order.new_full((len(places), count), ABSENT), 0
    everyone = torch.arange(len(order), device=order.device)
    while start < len(order):
        next_break = min((place for place in breaks if place > start), default=len(order))
        stop = min(max(math.ceil(_GROWTH * start), MODEL_ROWS), len(order), next_break)
        first, last = torch.searchsorted(places, places.new_tensor([start, stop])).tolist()
        among = ~withheld(order[stop - 1 : stop], everyone)
        if last > first and among.any():
            rows, visible = order[places[first:last]], (1 + 1 / _GROWTH) / 2
            found[first:last] = Finder(prior, count, among).of_rows(rows, withheld, visible)
        start = stop
    return found


class Local(NamedTuple):
    """What the neighbours say of m points.

    Attributes:
        mean: The predicted mean (m,).
        latent: The variance (m,) of its error, without the point's noise.
        jitter: The share (m,) of the variance that was added to a singular block.
        sizes: The mean |z| (m, c) of the nearest few neighbours, of twice as many, and so on up to all. Each
            z belongs to a neighbour predicted from nearer rows, so the point's own target has no say.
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
    """`model` under `variant`, with the `count` neighbours that are nearest under that variant's own kernel.

    The `trend` is estimated within each neighbourhood.
    """

    def __init__(self, model: BlockModel, count: int, trend: Trend, variant: Variant) -> None:
        self.model, self.count, self.trend = model, count, trend
        self.prior = model.at(variant.values)
        self.targets = model.targets if variant.warp is None else variant.warp(model.targets)
        self.noise, self._centred = self.prior.noise + model.known_noise, self.targets - self.prior.rows.mean
        self._finder = Finder(self.prior, count)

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
        """The residuals of some `rows`, from their predicted `mean` and `latent` variance."""
        return Residuals(self.targets[rows] - mean, (latent + self.noise[rows]).sqrt())

    def _of_rows(self, rows: Tensor, neighbours: Tensor) -> Local:
        sites = self.prior.rows.take(rows)
        return self._predict(_Queries(sites, self.noise[rows], self.trend.F[0, rows], neighbours))

    def predict(self, inputs: Inputs, known_noise: Tensor) -> Local:
        """The predictions at new points; differentiable in `inputs`, with the neighbours held."""
        return self._predict(self._queries(inputs, known_noise))

    def covariances(self, inputs: Inputs, known_noise: Tensor, size: int) -> Tensor:
        """The covariances (b, q, q) of the errors in the latent function, in runs of q = `size` new points.

        They are exact under the model, and take the kernel between all the neighbours of a run.
        """
        queries = self._queries(inputs, known_noise)
        weights = torch.cat([local.error_weights() for _, local, _ in self._solved(queries)])
        runs = chunks(len(weights), size)
        return torch.stack([self._covariance(queries, weights, run) for run in runs])

    def _covariance(self, queries: _Queries, weights: Tensor, run: slice) -> Tensor:
        sites, weights = queries.sites.take(run), weights[run]
        rows, members = queries.neighbours[run].clamp_min(0).unique(return_inverse=True)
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
