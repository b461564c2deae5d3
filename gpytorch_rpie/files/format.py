"""The file format: typed records, and one versioned dictionary of tensors and builtins that holds them."""

import dataclasses
import io
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..errors import FileFormatError, raise_if_out_of_memory
from ..runtime.tensors import map_tensors
from .migration import upgrade

_TAG = "record"
FORMAT, VERSION = "gpytorch_rpie", 4

# What a file holds: nested dictionaries and lists of tensors, numbers and text.
State = dict[str, Any]
_KINDS: dict[str, type["Record"]] = {}


class Record:
    """Base of a dataclass that can be saved. `class Mine(Record, kind="mine")` gives its name in files.

    Fields hold tensors, builtins, other records, and lists or dictionaries of these. The kind and the
    names of the fields are part of the file format; the module and the name of the class are not.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls.kind, _KINDS[kind] = kind, cls

    def state(self) -> State:
        """The fields as tensors and builtins."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {_TAG: self.kind, **{field.name: plain(getattr(self, field.name)) for field in fields}}


def plain(value: Any) -> Any:
    """`value` in types that `torch.load(weights_only=True)` opens."""
    if isinstance(value, Record):
        return value.state()
    if isinstance(value, dict):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def revive(value: Any) -> Any:
    """The inverse of `plain`."""
    if isinstance(value, (list, tuple)):
        return [revive(item) for item in value]
    if not isinstance(value, dict):
        return value
    fields = {key: revive(item) for key, item in value.items() if key != _TAG}
    if _TAG not in value:
        return fields
    if value[_TAG] not in _KINDS:
        raise FileFormatError(
            f"The file holds a {value[_TAG]!r}, which is not known here. Import the module that defines it."
        )
    return _KINDS[value[_TAG]](**fields)


def header(kind: str, dtype: torch.dtype) -> State:
    """The entries that every file starts with."""
    return {"format": FORMAT, "version": VERSION, "kind": kind, "dtype": str(dtype).removeprefix("torch.")}


def on_host(contents: State) -> State:
    """A copy on the CPU. Cloning keeps a view from dragging its whole storage into the file."""
    return map_tensors(lambda tensor: tensor.detach().cpu().clone(), plain(contents))


def write(contents: State, path: str | os.PathLike[str]) -> None:
    """Write the file of a predictor."""
    with replacing(path) as file:
        torch.save(contents, file)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file beside `path` that takes its place if the block ends well, so that no reader sees half of it."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it, then save again.")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            if target.exists():  # before any data are in it
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> object:
    """The contents of a file, which runs no code on opening."""
    with open(path, "rb") as file:
        return _parse(file, os.fspath(path))


def to_bytes(contents: State) -> Tensor:
    """What `write` would write, as a tensor."""
    torch.save(contents, buffer := io.BytesIO())
    return torch.frombuffer(bytearray(buffer.getbuffer()), dtype=torch.uint8).clone()


def from_bytes(values: Tensor) -> object:
    """The inverse of `to_bytes`."""
    return _parse(io.BytesIO(values.cpu().to(torch.uint8).numpy().tobytes()), "The state")


def _parse(file: BinaryIO, name: str) -> object:
    try:
        # torch.load does not verify the checksums, and torch.save can be told to leave them at zero.
        archive = zipfile.ZipFile(file)
        for entry in archive.infolist():
            if entry.CRC:
                archive.read(entry)
        file.seek(0)
        return torch.load(file, map_location="cpu", weights_only=True, mmap=False)
    except Exception as error:
        raise_if_out_of_memory(error)
        raise FileFormatError(
            f"{name} is truncated, damaged, or not a file of gpytorch_rpie ({type(error).__name__}). Pass a "
            "whole file that save() wrote."
        ) from error


def current(contents: object) -> State:
    """`contents` in the present version of the format. Raises unless this release can read them."""
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise FileFormatError("This is not a file of gpytorch_rpie. Pass one that save() wrote.")
    if contents.get("version") not in range(1, VERSION + 1):
        raise FileFormatError(
            f"The file has format version {contents.get('version')}, newer than the {VERSION} that this "
            "release reads. Upgrade gpytorch-rpie."
        )
    return contents if contents["version"] == VERSION else upgrade(contents) | {"version": VERSION}
