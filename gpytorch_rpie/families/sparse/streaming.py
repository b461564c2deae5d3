"""One pass over any number of rows, on any number of ranks, that keeps their sums and a bounded sample."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ...files.format import State
from ...runtime.tensors import map_tensors, seeded
from ...runtime.workers import Workers


class DataRows(NamedTuple):
    """Inputs (b, d), targets (b,) or (b, t) in the model's units, and known noise and group labels (b,)."""

    x: Tensor
    y: Tensor
    noise: Tensor
    labels: Tensor

    def take(self, rows: Tensor | slice) -> "DataRows":
        return DataRows(*(part[rows] for part in self))


class Summed(NamedTuple):
    """The `total` over all rows, their number `size`, and a random `sample` of them in the order read.

    With `has_positions` the sample is all of the user's tensors, so its rows have their numbers there.
    """

    total: Tensor
    size: int
    sample: DataRows
    has_positions: bool = False

    def state(self) -> State:
        return {"total": self.total, "count": self.size, "sample": list(self.sample)}

    @classmethod
    def restore(cls, state: State) -> "Summed":
        return cls(state["total"], state["count"], DataRows(*state["sample"]))


class _Reservoir:
    """The `size` rows with the least random keys so far. Rows that share a key stay or go together."""

    def __init__(self, size: float) -> None:
        self._size, self._limit, self._held = size, math.inf, 0
        self.parts: list[tuple[Tensor, DataRows]] = []

    def add(self, keys: Tensor, rows: DataRows) -> None:
        wanted = (keys <= self._limit).nonzero()[:, 0]
        self.parts.append((keys[wanted], rows.take(wanted.to(rows.y.device))))
        self._held += len(wanted)
        if self._held > 2 * self._size:
            self.compact()

    def compact(self) -> None:
        if not self.parts:
            return
        keys = torch.cat([keys for keys, _ in self.parts])
        rows = DataRows(*map(torch.cat, zip(*(rows for _, rows in self.parts), strict=True)))
        if len(keys) > self._size:
            self._limit = keys.sort().values[int(self._size) - 1].item()
        wanted = (keys <= self._limit).nonzero()[:, 0]
        self.parts, self._held = [(keys[wanted], rows.take(wanted.to(rows.y.device)))], len(wanted)


def stream(
    chunks: Iterable[DataRows],
    add: Callable[[Tensor, DataRows], None],
    total: Tensor,
    size: float,
    seed: int,
    workers: Workers,
    groups: int = 0,
) -> Summed:
    """Call `add(total, rows)` on each chunk, and pool the totals and the samples of all ranks.

    With `groups` > 0 the labels number that many groups, and whole groups are sampled.
    """
    generator, reservoir, count = seeded(seed + 7919 * workers.rank), _Reservoir(size), 0

    def draw(length: int) -> Tensor:
        return torch.rand(length, generator=generator, dtype=torch.float64, device="cpu")

    group_keys = draw(groups)
    for rows in chunks:
        add(total, rows)
        reservoir.add(group_keys[rows.labels.cpu()] if groups else draw(len(rows.y)), rows)
        count += len(rows.y)
        workers.bar.update(len(rows.y))
    reservoir.compact()
    pooled, counts = _Reservoir(size), []
    own = map_tensors(Tensor.cpu, reservoir.parts) if workers.size > 1 else reservoir.parts
    for rank_count, parts in workers.everyones((count, own)):
        counts.append(rank_count)
        for keys, rows in parts:
            pooled.add(keys, map_tensors(lambda part: part.to(total.device), rows))
    if sum(counts) < 3:
        raise ValueError(
            f"data must hold at least 3 rows, got {sum(counts)}. Pass the rows that the model was trained on."
        )
    pooled.compact()
    return Summed(workers.total(total), sum(counts), pooled.parts[0][1])
