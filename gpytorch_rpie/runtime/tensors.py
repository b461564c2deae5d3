"""Tools for tensors on any device: float64, autograd, random state, nested results and bisection."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..errors import warn
from .arguments import require_count

# Enough to exhaust the 53 bits of a float64.
_HALVINGS = 56


def to_double(tensor: Tensor, device: torch.device) -> Tensor:
    """Move, then widen: the source device may have no float64. Integers stay integers."""
    tensor = tensor.to(device)
    return tensor.double() if tensor.is_floating_point() else tensor


def first_with_label(labels: Tensor) -> Tensor:
    """For `labels` (n,) from 0 to n − 1: the first row that has the label of each row, (n,)."""
    rows = torch.arange(len(labels), device=labels.device)
    return rows.scatter_reduce(0, labels, rows, "amin", include_self=False)[labels]


def has_float64(device: torch.device) -> bool:
    """Whether `device` can hold float64."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except TypeError:  # as Apple's MPS raises it
        return False
    return True


def algebra_device(device: torch.device) -> torch.device:
    """`device` if it has float64, else the CPU, with a warning."""
    if has_float64(device):
        return device
    warn(
        f"The algebra needs float64, which the device {device} lacks, so it runs on the CPU. "
        "Results come back on the model's device. Move the model to the CPU to silence this."
    )
    return torch.device("cpu")


@contextmanager
def on_cpu() -> Iterator[None]:
    """A block in which new tensors are on the CPU, whatever this thread's default device is."""
    # Overriding the default device slows every call to torch, so it is done only where needed.
    with nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
        yield


@contextmanager
def own_autograd() -> Iterator[None]:
    """Leave the caller's `inference_mode`, with gradients off until a routine asks for them."""
    with torch.inference_mode(False), torch.no_grad():
        yield


@contextmanager
def private_random_state(device: torch.device, seed: int | None = None) -> Iterator[None]:
    """A block after which the global generators are as they were, for other people's code that draws."""
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
            if device.type == "cuda":
                torch.cuda.default_generators[device.index or 0].manual_seed(seed)
        yield


def map_tensors(function: Callable[[Any], Any], tree: Any, leaf: type = Tensor) -> Any:
    """Apply `function` to each `leaf` in nested dicts, lists, tuples and dataclasses."""
    if isinstance(tree, leaf):
        return function(tree)
    if isinstance(tree, dict):
        return {key: map_tensors(function, value, leaf) for key, value in tree.items()}
    if isinstance(tree, (list, tuple)):
        items = [map_tensors(function, value, leaf) for value in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        old = {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree)}
        return dataclasses.replace(tree, **map_tensors(function, old, leaf))
    return tree


def median(values: Tensor) -> Tensor:
    """The upper median of `values` (n,). Deterministic mode refuses torch's own median on CUDA."""
    return values.sort().values[len(values) // 2]


def seeded(seed: int) -> torch.Generator:
    """A private generator on the CPU, so that a seed gives the same numbers for every device."""
    require_count(seed, "seed", 0)
    return torch.Generator().manual_seed(int(seed))


@torch.no_grad()
def bisect(is_before: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Narrow each bracket [low, high] around the point at which `is_before` turns from true to false."""
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        before = is_before(middle)
        low, high = middle.where(before, low), high.where(before, middle)
    return low, high
