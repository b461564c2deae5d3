"""Reading rows from tensors or from a loader, a chunk at a time."""

from collections.abc import Iterable, Iterator, Sized
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..runtime.tensors import as_tensor, list_rows
from .alignment import warn_if_reordered
from .loaders import start_reading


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
