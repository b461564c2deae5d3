"""Reading rows in batches, from tensors or from a loader.

A training loader shuffles, repeats rows or drops its last batch. Calibration needs each row once.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import Any, NamedTuple

import torch
from torch import Tensor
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
from ..runtime.arguments import as_tensor, list_rows, warn_if_reordered
from ..runtime.memory import MODEL_ROWS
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


class Batch(NamedTuple):
    """Inputs (b, d) and targets (b,) or (b, t), as the user holds them."""

    x: Tensor
    y: Tensor


def is_pair(data: object) -> bool:
    """Whether `data` is one `(x, y)`, and not a source of batches."""
    if not isinstance(data, (tuple, list)) or not data:
        return False
    first = data[0]
    return not (
        isinstance(first, (tuple, list)) and len(first) == 2 and all(hasattr(part, "shape") for part in first)
    )


def is_whole(holdout: tuple[Any, ...] | list[Any]) -> bool:
    """Whether `holdout` is one `(x, y)` or `(x, y, noise)`, where x may be a tuple of inputs."""
    return len(holdout) in (2, 3) and (
        is_pair(holdout) or len(holdout[0]) != len(holdout[1]) or hasattr(holdout[1], "shape")
    )


def count_rows(data: Any) -> int | None:
    """How many rows a result of `each_row_once` has, if that is known without reading them."""
    rows = data[0] if is_pair(data) else getattr(getattr(data, "batch_sampler", None), "sampler", None)
    return len(rows) if isinstance(rows, Sized) else None


def read_batches(data: object, size: int, name: str = "data") -> Iterator[Batch]:
    """The rows of `(x, y)`, or of a loader of such batches, in checked chunks of `size` rows but the last."""
    if is_pair(data):
        whole = _checked(data, name)
        for start in range(0, len(whole.y), size):
            yield _finite(Batch(*(part[start : start + size] for part in whole)), name, start)
        return
    if not isinstance(data, Iterable) or isinstance(data, (Tensor, str, dict)) or hasattr(data, "shape"):
        raise TypeError(
            f"{name} must be (x, y) or a DataLoader of (x, y) batches, got {type(data).__name__}."
        )
    if isinstance(data, Iterator):
        raise TypeError(
            f"{name} is an iterator, which can be read only once and may be partly used up. Pass the "
            "DataLoader itself, or (x, y)."
        )
    waiting: list[Batch] = []
    count = 0
    for index, given in enumerate(start_reading(data)):
        label = f"Batch {index} of {name}"
        batch = _finite(_checked(given, label), label, 0)
        if waiting and [part.shape[1:] for part in batch] != [part.shape[1:] for part in waiting[0]]:
            raise ValueError(f"{label} has other columns than the batches before it: {tuple(batch.x.shape)}.")
        waiting.append(Batch(batch.x.clone(), batch.y.clone()))  # the source may refill these tensors
        count += len(batch.y)
        if count >= size:
            x, y = map(torch.cat, zip(*waiting, strict=True))
            full = count - count % size
            yield from map(Batch, x[:full].split(size), y[:full].split(size))
            waiting, count = [Batch(x[full:], y[full:])], count - full
    if count:
        yield Batch(*map(torch.cat, zip(*waiting, strict=True)))


def _checked(batch: object, label: str) -> Batch:
    if not isinstance(batch, (tuple, list)) or len(batch) != 2:
        size = f" of length {len(batch)}" if isinstance(batch, (tuple, list)) else ""
        raise TypeError(
            f"{label} must be (x, y), got a {type(batch).__name__}{size}. Give the loader a collate_fn."
        )
    warn_if_reordered({f"The x of {label}": batch[0], "its y": batch[1]})
    x, y = (as_tensor(part, label).detach() for part in batch)
    if not x.ndim or not y.ndim or len(x) != len(y):
        raise ValueError(f"{label} must hold x (b, d) and y (b,), got {tuple(x.shape)} and {tuple(y.shape)}.")
    return Batch(x[:, None] if x.ndim == 1 else x, y[:, 0] if y.shape[1:] == (1,) else y)


def _finite(batch: Batch, label: str, start: int) -> Batch:
    if not (batch.x.isfinite().all() and batch.y.isfinite().all()):
        good = [part.isfinite().reshape(len(part), -1).all(1).cpu() for part in batch]
        rows = torch.cat([good[0].new_zeros(start), ~(good[0] & good[1])])
        raise ValueError(
            f"{label} must be finite, got NaN or infinite values in {list_rows(rows)}. Drop or impute them."
        )
    return batch
