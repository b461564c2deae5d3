"""Choosing each point's nearest rows under the model's own kernel."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ...kriging.groups import Groups
from ...kriging.search import ABSENT, ROUNDING, Hidden, Search, tie_classes
from ...runtime.chunks import MODEL_ROWS, chunks
from ..layout import Inputs
from .blocks import BlockPrior, Sites

# Where the kernel has the last word, the first view offers it this many times more rows than are wanted.
_CANDIDATES = 2
# Earlier rows are sought in stages, each among this many times more rows than the last.
_GROWTH = 1.5


class Finder:
    """Finds the `count` nearest of some training rows under `prior`: those where `among` (n,) is set, or all.

    The distance is that of `BlockPrior.distances`. For one stationary kernel the result is exact. For any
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
        """The same for training `rows` (m,). `withheld` is asked about rows, as that of a `Scheme` is."""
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
        stop = min(
            max(math.ceil(_GROWTH * start), MODEL_ROWS),
            len(order),
            *(place for place in breaks if place > start),
        )
        first, last = torch.searchsorted(places, places.new_tensor([start, stop])).tolist()
        among = ~withheld(order[stop - 1 : stop], everyone)
        if last > first and among.any():
            rows, visible = order[places[first:last]], (1 + 1 / _GROWTH) / 2
            found[first:last] = Finder(prior, count, among).of_rows(rows, withheld, visible)
        start = stop
    return found
