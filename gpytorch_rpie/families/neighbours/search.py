"""The nearest rows to some points in Euclidean distance, whatever the ties, repeats and hidden rows."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ...runtime.memory import chunk_size

# From the numbers (q, 1) of some queries and rows (q, w): whether each row is hidden from its query.
Hidden = Callable[[Tensor, Tensor], Tensor]

# Stands for a neighbour that does not exist.
ABSENT = -1
# Distances that differ by less than this share of the coordinates differ only by rounding.
ROUNDING = 1e-12
# A search fetches this share more rows than it needs, to see past the ties of a square grid.
_SPARE = 0.25
# With more effective dimensions, a k-d tree visits most rows, and matrix products do that faster.
_TREE_DIMENSIONS = 10
# How many distances such a product may hold: 64 MB.
_SCANNED = 2**23
# The square of a larger coordinate could overflow.
_FARTHEST = 1e100
_LAST = torch.iinfo(torch.long).max


def tie_ranks(features: Tensor, values: Tensor) -> Tensor:
    """Each row's rank (n,) in the order that settles ties. It does not depend on the order of the rows.

    Rows are sorted by their `features` (n, d). Repeated inputs are sorted by a hash of their `values`
    (n, c), such as the target, because sorting by the values themselves would pick the smallest ones.
    """
    x, digest = features.cpu().numpy(), np.zeros(len(features), np.uint64)
    # Single precision hides the rounding of a standardisation.
    for column in torch.cat([features, values], 1).cpu().numpy().T:
        digest = _mixed(digest + (column.astype(np.float32) + 0).view(np.uint32))
    # Rows that are equal in every way are numbered, or all rows with one count would come first.
    digest = _mixed(digest + _repeat_numbers(digest[:, None]).astype(np.uint64))
    return torch.from_numpy(np.lexsort([digest, *x.T[::-1]])).argsort().to(features.device)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The output function of the SplitMix64 generator (Steele, Lea and Flood, 2014)."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def _repeat_numbers(points: np.ndarray) -> np.ndarray:
    """For each of `points` (n, d), how many equal points come before it."""
    order, places = np.lexsort(points.T), np.arange(len(points))
    is_new = np.ones(len(points), bool)
    is_new[1:] = (points[order[1:]] != points[order[:-1]]).any(1)
    numbers = np.empty_like(places)
    numbers[order] = places - np.maximum.accumulate(places * is_new)
    return numbers


def tie_classes(distances: Tensor, tolerance: Tensor) -> Tensor:
    """Numbers (q, w) that rise along sorted `distances` (q, w), except by steps within `tolerance` (q, 1)."""
    return (distances.diff(dim=1, prepend=distances[:, :1]) > tolerance).cumsum(1)


class Search:
    """Finds neighbours among some `rows` of `coordinates` (n, d). A tie goes to the row that is listed first.

    The result is exact. It is found by SciPy's k-d tree, or in many dimensions by blocks of matrix products.
    """

    def __init__(self, coordinates: Tensor, rows: Tensor) -> None:
        self._rows, self._points = rows, coordinates.detach()[rows]
        self._repeats = torch.from_numpy(_repeat_numbers(self._points.cpu().numpy())).to(rows.device)
        self._most_repeats = int(self._repeats.max()) + 1
        self._indexes: dict[int, _Index] = {}

    def nearest(
        self, queries: Tensor, count: int, hidden: Hidden | None = None, visible: float = 1.0
    ) -> Tensor:
        """The `count` nearest rows (m, count) to `queries` (m, d), nearest first, and then `ABSENT`.

        A query that has too few rows left, because they are `hidden` or tied, asks again for twice as many.
        The share of the rows that is expected to be `visible` only saves such rounds.
        """
        queries = queries.detach().clamp(-_FARTHEST, _FARTHEST)
        found = self._rows.new_full((len(queries), count), ABSENT)
        pending, depth = torch.arange(len(queries), device=found.device), math.ceil((count + 1) / visible)
        while len(pending):
            again = []
            for part in pending.split(chunk_size(depth, least=1)):
                rows, settled = self._attempt(queries[part], part, count, hidden, depth)
                found[part, : rows.shape[1]] = rows
                again.append(part[~settled])
            pending, depth = torch.cat(again), 2 * depth
        return found

    def _attempt(
        self, queries: Tensor, numbers: Tensor, count: int, hidden: Hidden | None, depth: int
    ) -> tuple[Tensor, Tensor]:
        """The best of a little over `depth` rows for each query, and whether no other row can be better."""
        index = self._index(depth)
        width = min(math.ceil(depth * (1 + _SPARE)), len(index.places))
        distances, places = index.fetch(queries, width)
        classes = tie_classes(distances, ROUNDING * (distances[:, -1:] + queries.abs().amax(1, True)))
        keys = classes * len(self._rows) + places
        allowed = keys
        if hidden is not None:
            allowed = keys.masked_fill(hidden(numbers[:, None], self._rows[places]), _LAST)
        best = allowed.sort(1).values[:, :count]
        worst = best[:, -1] if width >= count else torch.full_like(numbers, _LAST)
        settled = (worst // len(self._rows) < classes[:, -1]) | (width == len(index.places))
        if depth < self._most_repeats:  # the index lacks the repeats that follow these
            settled &= ~((self._repeats[places] == depth - 1) & (keys < worst[:, None])).any(1)
        return self._rows[best % len(self._rows)].masked_fill(best == _LAST, ABSENT), settled

    def _index(self, depth: int) -> "_Index":
        """The index of the first `depth` rows at each place, so that thousands of repeats cost nothing."""
        depth = min(depth, self._most_repeats)
        if depth not in self._indexes:
            self._indexes[depth] = _Index(self._points, (self._repeats < depth).nonzero()[:, 0])
        return self._indexes[depth]


class _Index:
    """Fetches the nearest of the `points` (n, d) at some `places`, with ties in any order."""

    def __init__(self, points: Tensor, places: Tensor) -> None:
        self.places, points = places, points if len(places) == len(points) else points[places]
        self._centre = points.mean(0)
        centred = points - self._centre
        scatter = centred.T @ centred
        # The participation ratio of the eigenvalues, which counts the dimensions that matter.
        self._tree = None
        if scatter.diagonal().sum().square() > _TREE_DIMENSIONS * scatter.square().sum():
            self._points, self._norms = centred, centred.square().sum(1)
        else:
            self._tree = KDTree(points.cpu().numpy(), leafsize=24, balanced_tree=False)

    def fetch(self, queries: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """The sorted distances (q, width), and the places that they lead to."""
        if self._tree is None:
            parts = (queries - self._centre).split(max(_SCANNED // len(self.places), 1))
            distances, found = map(torch.cat, zip(*(self._scan(part, width) for part in parts), strict=True))
        else:
            answer = self._tree.query(queries.cpu().numpy(), width, workers=torch.get_num_threads())
            distances, found = (torch.from_numpy(part).view(-1, width).to(queries.device) for part in answer)
        return distances, self.places[found]

    def _scan(self, queries: Tensor, width: int) -> tuple[Tensor, Tensor]:
        scores = torch.addmm(self._norms, queries, self._points.T, alpha=-2)
        found = scores.topk(width, largest=False, sorted=False).indices
        # Subtracting keeps the digits that tell a tie.
        distances, order = (self._points[found] - queries[:, None]).norm(dim=-1).sort(1)
        return distances, found.gather(1, order)
