"""The file format: one versioned dictionary of tensors and builtins."""

import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import torch

from ..adapter.problem import Problem
from ..adapter.snapshot import snapshot
from ..errors import FileFormatError
from ..runtime.tensors import map_tensors

FORMAT, VERSION = "gpytorch_rpie", 1


def describe(kind: str, problems: list[Problem], state: dict[str, Any], dtype: torch.dtype) -> dict[str, Any]:
    """The contents of a file, with every tensor copied to the CPU."""
    first = problems[0]
    contents = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "dtype": str(dtype).removeprefix("torch."),
        "model": snapshot(first.frozen),
        "trend": None if callable(first.trend.spec) else first.trend.spec,
        "trend_rows": first.trend.F[:, :8],
        "groups": first.groups.labels,
        "jitter": [problem.jitter for problem in problems],
        "state": state,
    }
    return on_host(contents)


def on_host(contents: dict[str, Any]) -> dict[str, Any]:
    """A copy on the CPU. Cloning keeps a view from dragging its whole storage into the file."""
    return map_tensors(lambda tensor: tensor.detach().cpu().clone(), contents)


def write(contents: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write beside `path`, then rename, so that a reader never sees half a file."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it, then save again.")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            torch.save(contents, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Any:
    """The contents of a file, which runs no code on opening."""
    with open(path, "rb") as file:
        try:
            damaged = zipfile.ZipFile(file).testzip()  # torch.load does not verify the checksums
            if damaged:
                raise zipfile.BadZipFile(f"bad checksum in {damaged}")
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise FileFormatError(
                f"{os.fspath(path)} is truncated, damaged, or not a file of gpytorch_rpie "
                f"({type(error).__name__}). Pass a whole file that save() wrote."
            ) from error


def check_format(contents: Any) -> None:
    """Raise unless this release can read `contents`."""
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise FileFormatError("This is not a file of gpytorch_rpie. Pass one that save() wrote.")
    if contents.get("version") != VERSION:
        raise FileFormatError(
            f"The file has format version {contents.get('version')}, newer than the {VERSION} that this "
            "release reads. Upgrade gpytorch-rpie."
        )
