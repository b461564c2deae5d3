"""Getting tensors into float64 on the right device, and checking their values."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import warn


def as_array(values: Any) -> np.ndarray:
    """`np.asarray`, but a missing value stays missing and a whole number keeps its digits."""
    if hasattr(type(values), "column_names"):  # a pyarrow table
        return np.column_stack([as_array(column) for column in values.columns])
    if hasattr(getattr(values, "type", None), "index_type"):
        # pyarrow would give the null of a dictionary column as its last category.
        values = values.cast(values.type.value_type)
    is_list = isinstance(values, (list, tuple))
    if is_list and any(isinstance(item, np.ma.MaskedArray) for item in values):
        values = [as_array(item)[()] for item in values]
    array = np.asarray(values)
    kind = array.dtype.kind
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        array = array.astype(array.dtype if kind in "fmM" else object)
        array[values.mask] = None
    # From a list, NumPy makes text of a NaN beside text, and floats of whole numbers beyond int64.
    elif is_list and (kind == "U" or (kind == "f" and all(isinstance(item, int) for item in values))):
        return np.array(values, dtype=object)
    return array.astype(object) if kind == "T" else array


def as_tensor(value: object, name: str) -> Tensor:
    """A tensor from a tensor, array, data frame, list or number. Python floats stay float64."""
    if isinstance(value, Tensor):
        return value
    try:
        # The copy accepts read-only arrays and negative strides.
        array = np.array(as_array(value), order="C")
        # Bool and nullable columns beside floats come as objects.
        if array.dtype.kind == "O" and not any(isinstance(item, str) for item in array.flat):
            missing = [item is None or type(item).__name__ == "NAType" for item in array.flat]
            array = np.where(np.reshape(missing, array.shape), np.nan, array).astype(float)
        return torch.from_numpy(array)
    except (TypeError, ValueError) as error:
        if complaint := _about_text(value):
            raise TypeError(f"{name} must be a tensor or an array of numbers, {complaint}") from None
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, got {type(value).__name__} ({error}). "
            "Convert text to numbers, or give a data frame to KrigingGP, and give every row the same length."
        ) from error


def _about_text(value: Any) -> str | None:
    """The end of a message, if `value` is a name, or one column with some text in it."""
    if isinstance(value, str):
        return f"got the text {value!r}. Pass the values themselves, such as table[{value!r}]."
    is_column = isinstance(value, (list, tuple)) or len(getattr(value, "shape", ())) == 1
    texts = [(row, item) for row, item in enumerate(value if is_column else ()) if isinstance(item, str)]
    if not texts:
        return None
    # One word in a column makes a reader keep all of its numbers as text, so show that word.
    row, text = min(texts, key=lambda pair: any(map(str.isdigit, pair[1])))
    return (
        f"but holds text, such as {str(text)!r} in row {row}, counted from 0. Convert it to numbers, or read "
        "the file with na_values= and decimal=."
    )


def to_double(tensor: Tensor, device: torch.device) -> Tensor:
    """Move, then widen: the source device may have no float64. Integers stay integers."""
    tensor = tensor.to(device)
    return tensor.double() if tensor.is_floating_point() else tensor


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


def list_rows(mask: Tensor) -> str:
    """The positions where the 1-D `mask` is set, for a message."""
    rows = mask.nonzero().flatten().tolist()
    more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
    return ("row " if len(rows) == 1 else "rows ") + ", ".join(map(str, rows[:10])) + more


def require_finite(tensor: Tensor, name: str, row_dim: int) -> None:
    """Raise a `ValueError` that lists the rows with a NaN or an infinity."""
    if math.isfinite(tensor.detach().sum().item()):  # a quick proof that all are finite
        return
    bad = ~torch.isfinite(tensor)
    if bad.any():
        rows = bad.movedim(row_dim, 0).reshape(tensor.shape[row_dim], -1).any(1)
        raise ValueError(
            f"{name} must be finite, got NaN or infinite values in {list_rows(rows)}. Drop or impute them."
        )
