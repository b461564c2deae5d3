"""Changing how one module of a private copy is called, without touching its class for anyone else."""

import copy
import copyreg
from functools import cache
from typing import Any


class Mixin:
    """Behaviour that `mix_in` puts ahead of a module's class. A deep copy keeps it, and a pickle does not."""

    rpie_base: type

    def __deepcopy__(self, memo: dict[int, object]) -> "Mixin":
        memo[id(self)] = duplicate = object.__new__(type(self))
        vars(duplicate).update(copy.deepcopy(vars(self), memo))
        return duplicate

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return copyreg._reconstructor, (self.rpie_base, object, None), vars(self)  # type: ignore[attr-defined]


def mix_in(module: Any, mixin: type) -> None:
    """Give `module` the methods of `mixin`. Python looks `__call__` up on the class, so that must change."""
    if not isinstance(module, mixin):
        module.__class__ = _subclass(mixin, module.__class__)


@cache
def _subclass(mixin: type, base: type) -> type:
    return type(base.__name__, (mixin, base), {"__module__": base.__module__, "rpie_base": base})
