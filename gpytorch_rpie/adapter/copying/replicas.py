"""Throwaway copies of a module tree that share its tensors.

Every evaluation runs on such a replica. Whatever it swaps, caches or leaves half-done is lost with the
replica, so evaluations need no lock and no clean-up.
"""

import copy
import copyreg
import types
from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import torch
from gpytorch.constraints import Interval
from torch.nn import Module

_STORES = ("_parameters", "_buffers", "_modules")
_DEEPEST = 3
_HOLDERS: tuple[type, ...] = (types.MethodType, types.FunctionType, dict, list, tuple)


def relink(value: Any, replacements: Mapping[int, Any], depth: int = 0) -> Any:
    """`value`, pointing at the replacements (by id) of the modules that it holds; itself if it holds none.

    It looks into containers, bound methods, and the variables that a function has captured.
    """
    if id(value) in replacements:
        return replacements[id(value)]
    if depth > _DEEPEST or not isinstance(value, _HOLDERS) or not value:
        return value
    if isinstance(value, types.MethodType) and id(value.__self__) in replacements:
        return types.MethodType(value.__func__, replacements[id(value.__self__)])
    if isinstance(value, types.FunctionType):
        return _relink_function(value, replacements)
    if isinstance(value, dict):
        items = {key: relink(item, replacements, depth + 1) for key, item in value.items()}
        return value if all(items[key] is item for key, item in value.items()) else type(value)(items)
    if isinstance(value, (list, tuple)) and type(value) in (list, tuple):
        parts = [relink(item, replacements, depth + 1) for item in value]
        return value if all(a is b for a, b in zip(parts, value, strict=True)) else type(value)(parts)
    return value


def _relink_function(function: types.FunctionType, replacements: Mapping[int, Any]) -> types.FunctionType:
    def captured(cell: types.CellType) -> Any:
        try:
            return cell.cell_contents
        except ValueError:  # a variable that is not bound yet
            return None

    scope, cells = function.__globals__, function.__closure__ or ()
    names = [name for name in function.__code__.co_names if id(scope.get(name)) in replacements]
    defaults = function.__defaults__ or ()
    if not names and not any(id(value) in replacements for value in (*map(captured, cells), *defaults)):
        return function
    if names:
        scope = scope | {name: replacements[id(scope[name])] for name in names}
    closure = tuple(
        types.CellType(replacements[id(captured(cell))]) if id(captured(cell)) in replacements else cell
        for cell in cells
    )
    defaults = tuple(replacements.get(id(value), value) for value in defaults)
    duplicate = types.FunctionType(function.__code__, scope, function.__name__, defaults, closure)
    duplicate.__kwdefaults__ = function.__kwdefaults__
    return duplicate


class Replica:
    """One copy of a tree: `root`, and `replica[module]` for any module of the original."""

    def __init__(self, root: Module, copies: dict[int, Any]) -> None:
        self._copies = copies
        self.root = self[root]

    def __getitem__(self, module: Module) -> Any:
        return self._copies[id(module)]

    def relinked(self, value: Any) -> Any:
        """`value`, reading this replica wherever it read the original."""
        return relink(value, self._copies)


class Replicas:
    """Makes replicas of `root`, which must not change afterwards."""

    def __init__(self, root: Module) -> None:
        self._root = root
        self._modules = [
            module
            for module in root.modules()
            if not isinstance(module, (Interval, torch.distributions.Distribution))  # these never change
        ]
        probes = {id(module): object() for module in self._modules}
        self._links = [
            (module, name)
            for module in self._modules
            for name, value in vars(module).items()
            if name not in (*_STORES, "_priors") and relink(value, probes) is not value
        ]

    def make(self) -> Replica:
        copies = {id(module): object.__new__(type(module)) for module in self._modules}
        for module in self._modules:
            attributes = vars(copies[id(module)])
            attributes.update(vars(module))
            attributes.pop("_memoize_cache", None)
            attributes["_parameters"] = dict(module._parameters)
            attributes["_buffers"] = dict(module._buffers)
            attributes["_modules"] = {
                name: copies.get(id(child), child) for name, child in module._modules.items()
            }
        for module, name in self._links:
            vars(copies[id(module)])[name] = relink(vars(module)[name], copies)
        return Replica(self._root, copies)


def without_priors(root: Module) -> Module:
    """A replica that can be pickled. No prediction needs the priors, whose closures are often lambdas."""
    replica = Replicas(root).make().root
    shared = set(map(id, root.modules()))
    for module in (module for module in replica.modules() if id(module) not in shared):
        # GPyTorch's hooks for loading a state would bring the original along.
        for name in ("_priors", "_load_state_dict_pre_hooks"):
            if vars(module).get(name):
                vars(module)[name] = OrderedDict()
    return replica  # type: ignore[no-any-return]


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


def listen(kernel: Any, record: Callable[[Any], object]) -> None:
    """Make a kernel of a throwaway copy `record` its first input at each evaluation.

    Kernels call each other's forward directly, past any hook, so the forward itself is wrapped.
    """

    def listening(forward: Callable[..., Any], x1: Any, *arguments: Any, **options: Any) -> Any:
        record(x1)
        return forward(x1, *arguments, **options)

    # GPyTorch copies a kernel to index its batch. In a partial, the copy gets its own forward.
    vars(kernel)["forward"] = partial(listening, kernel.forward)
