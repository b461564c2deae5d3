"""Typed objects that write and read their own state as tensors and builtins."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from ..errors import FileFormatError

# What a file holds: nested dictionaries and lists of tensors, numbers and text.
State = dict[str, Any]

_TAG = "record"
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
