"""Running long work: showing its progress, and dividing its pieces among the ranks of a process group."""

import builtins
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm import tqdm

from .. import errors
from .tensors import map_tensors

_PATIENCE_SECONDS = 2.0

Item = TypeVar("Item")


def progress_bar(progress: bool | None, description: str, total: int | None = None) -> tqdm:
    """A bar that `True` forces, `False` hides, and `None` shows only to a person, once the work is long."""
    if progress is None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return tqdm(desc=description, total=total, disable=not watched, delay=_PATIENCE_SECONDS, leave=False)
    return tqdm(desc=description, total=total, disable=not progress)


def tracked(items: Sequence[Item], description: str) -> Iterator[Item]:
    """`items`, under a bar that shows only to a person, once the work is long."""
    if len(items) < 2:
        yield from items
        return
    with progress_bar(None, description, len(items)) as bar:
        for item in items:
            yield item
            bar.update()


Result = TypeVar("Result")


@dataclass
class _Blank:
    """Stands for a tensor in a pickled message; the values follow by broadcast, on the device."""

    shape: tuple[int, ...]
    dtype: torch.dtype


class Workers:
    """Maps a function over items, alone or with the other ranks of `group`.

    Use it as a context manager around all of the shared work. Every meeting of the ranks, the one on
    leaving the block included, starts with the same collective, which carries any error. A rank that
    fails therefore answers whichever meeting the others have reached, and none waits for ever.
    """

    def __init__(self, group: "dist.ProcessGroup | None", bar: tqdm) -> None:
        self.group, self.bar = group, bar
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)
        self._stopped, self._device = False, torch.device("cpu")

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: object) -> None:
        self.bar.close()
        if self.group is None or self._stopped:
            return
        if error is None:
            self._meet("end", None)
        else:
            self._gather(("error", (type(error).__name__, str(error))))

    def alone(self) -> "Workers":
        """Workers for use inside one piece, which must call no collective."""
        return Workers(None, self.bar)

    def everyones(self, value: Any) -> list[Any]:
        """Each rank's small, picklable `value`."""
        return [value] if self.group is None else self._meet("values", value)

    def use(self, device: torch.device) -> None:
        """Name this rank's device. NCCL sends small objects through the current one, which may not be set."""
        self._device = device

    def total(self, tensor: Tensor) -> Tensor:
        """The sum of `tensor` over the ranks, in its place."""
        if self.group is not None:
            self._meet(f"a sum of shape {tuple(tensor.shape)}", None)
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], device: torch.device
    ) -> list[Result]:
        """`[function(item) for item in items]`, on every rank. Tensors in the results live on `device`."""
        results = []
        for item in items[self.rank :: self.size]:
            results.append(function(item))
            self.bar.update()
        if self.group is None:
            return results
        blanks = map_tensors(lambda tensor: _Blank(tensor.shape, tensor.dtype), results)
        outlines = self._meet(f"{len(items)} pieces", blanks)
        shares = [
            self._broadcast(results if rank == self.rank else outline, rank, device)
            for rank, outline in enumerate(outlines)
        ]
        return [shares[i % self.size][i // self.size] for i in range(len(items))]

    def _broadcast(self, tree: Any, rank: int, device: torch.device) -> Any:
        def send(tensor: Tensor) -> Tensor:
            assert self.group is not None
            tensor = tensor.contiguous()
            dist.broadcast(tensor, dist.get_global_rank(self.group, rank), group=self.group)
            return tensor

        if rank != self.rank:
            tree = map_tensors(lambda b: torch.empty(b.shape, dtype=b.dtype, device=device), tree, _Blank)
        return map_tensors(send, tree)

    def _gather(self, message: tuple[str, Any]) -> list[Any]:
        messages: list[Any] = [None] * self.size
        with torch.cuda.device(self._device) if self._device.type == "cuda" else nullcontext():
            dist.all_gather_object(messages, message, group=self.group)
        return messages

    def _meet(self, topic: str, payload: Any) -> list[Any]:
        messages = self._gather((topic, payload))
        self._stopped = any(other != topic for other, _ in messages)
        for rank, (other, content) in enumerate(messages):
            if other == "error":
                raise _rebuild(rank, *content)
        if self._stopped:
            raise errors.RPIEError(
                f"The ranks must do the same work, but reached {[other for other, _ in messages]}. "
                "Give every rank the same model and arguments."
            )
        return [content for _, content in messages]


def _rebuild(rank: int, name: str, message: str) -> Exception:
    """Another rank's error, of the same class where callers are likely to catch that class."""
    known = name in ("ValueError", "TypeError", "RuntimeError")
    kind = getattr(builtins, name) if known else getattr(errors, name, errors.RPIEError)
    return kind(f"Rank {rank} failed with {name}: {message}")
