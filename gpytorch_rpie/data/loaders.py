"""Making a training loader yield each of its rows exactly once.

A loader that is built for training may draw with replacement, favour some rows, pad a shard or drop its last
batch. Calibration needs the rows themselves.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from ..errors import warn
from ..runtime.chunks import MODEL_ROWS
from ..runtime.tensors import on_cpu, private_random_state


def each_row_once(data: Any) -> Any:
    """For a dataset or a `DataLoader`, its tensors or a loader of its rows in order. Else `data` itself.

    The user's loader, its workers and its generator are left as they are.
    """
    if isinstance(data, TensorDataset):
        return data.tensors
    if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
        return DataLoader(data, batch_size=MODEL_ROWS, generator=torch.Generator())
    if not isinstance(data, DataLoader):
        return data
    changes: dict[str, Any] = {
        "drop_last": False,
        "persistent_workers": False,
        "generator": torch.Generator(),
    }
    if isinstance(data.dataset, IterableDataset):
        # Every worker yields the whole dataset, unless the dataset shares itself out.
        changes["num_workers"] = min(data.num_workers, 1)
    elif data.batch_sampler is None:
        changes["sampler"] = _in_order(data.sampler, data.dataset)
    else:
        changes["batch_sampler"] = _in_order(data.batch_sampler, data.dataset)
    # A copy keeps the behaviour of a subclass. A DataLoader does not let these attributes be assigned.
    loader = copy.copy(data)
    vars(loader).update(changes)
    return loader


def start_reading(loader: Iterable[Any]) -> Iterator[Any]:
    """`iter(loader)`. A `DataLoader` draws a seed on the default device, but its generator is on the CPU."""
    with on_cpu():
        return iter(loader)


def _in_order(sampler: Any, dataset: Any) -> Any:
    """A sampler of the same shape, of indices or of batches of them, that gives each row once."""
    if type(sampler) is BatchSampler:
        return BatchSampler(_in_order(sampler.sampler, dataset), sampler.batch_size, drop_last=False)
    rows = _possible_rows(sampler)
    return _without_repeats(sampler, dataset) if rows is None else rows


def _possible_rows(sampler: Any) -> Sequence[int] | None:
    """All rows that one of torch's own samplers can draw."""
    kind = type(sampler)
    if kind in (SequentialSampler, RandomSampler):
        return range(len(sampler.data_source))
    if isinstance(sampler, WeightedRandomSampler):
        return sampler.weights.nonzero().flatten().tolist()
    if kind is SubsetRandomSampler:
        return sorted({int(row) for row in sampler.indices})
    if isinstance(sampler, DistributedSampler):
        # Lightning shards another sampler by making it the dataset of a subclass.
        inner = getattr(sampler.dataset, "_sampler", None)
        rows = range(len(sampler.dataset)) if kind is DistributedSampler else _possible_rows(inner)  # type: ignore[arg-type]
        return None if rows is None else rows[sampler.rank :: sampler.num_replicas]
    return None


def _without_repeats(sampler: Any, dataset: Any) -> list[Any]:
    """One pass of any other sampler, without the rows that it has drawn before."""
    seen: set[Any] = set()
    kept, draws = [], 0
    with on_cpu(), private_random_state(torch.device("cpu"), 0):
        for drawn in sampler:
            drawn = drawn.tolist() if hasattr(drawn, "tolist") else drawn
            is_batch = isinstance(drawn, (list, range))
            rows = drawn if is_batch else [drawn]
            if any(isinstance(row, slice) for row in rows):
                return list(sampler)
            new = [row for row in dict.fromkeys(rows) if row not in seen]
            seen.update(new)
            draws += len(rows)
            if new:
                kept.append(new if is_batch else drawn)
    if draws > len(seen) and hasattr(dataset, "__len__") and len(seen) < len(dataset):
        warn(
            f"The loader's {type(sampler).__name__} repeats some rows, and drew only {len(seen):,} of "
            f"{len(dataset):,}. If it favours some, the bounds will too. Pass a loader without a sampler."
        )
    return kept
