"""How a predictor is pickled, copied, put in a state dict, and moved between devices and dtypes."""

import copy
from collections.abc import Callable
from importlib import import_module
from typing import ClassVar

import torch
from torch import Tensor

from ..adapter.copying.replicas import without_priors
from ..errors import FileFormatError, warn
from ..families.base import Family
from ..files.format import Record, State, from_bytes, header, on_host, to_bytes
from ..runtime.tensors import algebra_device, map_tensors, own_autograd

_STATE_KEY = "contents"


class Portable(torch.nn.Module):
    """A module that is built from a `_family`, a `_result`, and a tensor `_like` its results."""

    _kind: ClassVar[str]
    _family: Family
    _result: Record
    _like: Tensor

    def __reduce__(self) -> tuple[Callable[..., "Portable"], tuple[object, ...]]:
        trend = self._family.trend if callable(self._family.trend) else None
        return _compat().unpickle, (
            self._contents(),
            without_priors(self._family.architecture),
            trend,
            self._like,
        )

    def __setstate__(self, state: State) -> None:
        # Only the first release pickled a predictor's attributes.
        vars(self).update(vars(_compat().from_attributes(self._kind, state)))

    def __deepcopy__(self, memo: dict[int, object]) -> "Portable":
        # The family and the result never change, so copies can share them.
        return type(self)(self._family, self._result, copy.deepcopy(self._like, memo))

    def _contents(self) -> State:
        """What `save` writes: tensors on the CPU and builtins."""
        with own_autograd():
            family = {"family": self._family.kind, **self._family.state()}
            return on_host({**header(self._kind, self._like.dtype), **family, "state": self._result.state()})

    def _save_to_state_dict(self, destination: State, prefix: str, keep_vars: bool) -> None:
        # One tensor of bytes passes through any code that clones, moves or stores the values of a state.
        destination[prefix + _STATE_KEY] = to_bytes(self._contents())

    def _load_from_state_dict(
        self,
        state_dict: State,
        prefix: str,
        metadata: State,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:  # type: ignore[override]
        unexpected += [key for key in state_dict if key.startswith(prefix) and key != prefix + _STATE_KEY]
        if prefix + _STATE_KEY not in state_dict:
            warn(
                "This state holds no calibration, as none from the first release does, so the predictor "
                "keeps its own. Calibrate again, or use load() on a file that save() wrote."
            )
            return
        trend = self._family.trend if callable(self._family.trend) else None
        loaded = _compat().unpickle(
            from_bytes(state_dict[prefix + _STATE_KEY]), self._family.architecture, trend, self._like
        )
        if loaded._kind != self._kind:
            raise FileFormatError(f"The state is that of a {type(loaded).__name__}. Load it into one.")
        self._take(loaded._family, loaded._result)

    def _warn_if_too_coarse(self) -> None:
        raise NotImplementedError

    def _take(self, family: Family, result: Record) -> None:
        """Become another predictor of the same kind."""
        self._family, self._result = family, result

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Portable":
        before = self._like.device, self._like.dtype
        super()._apply(fn, recurse)
        if self._like.dtype != before[1]:
            self._warn_if_too_coarse()
        if self._like.device == before[0]:
            return self
        device, family = algebra_device(self._like.device), self._family
        if device != family.device:
            with own_autograd():
                state, result = map_tensors(lambda tensor: tensor.to(device), (family.state(), self._result))
                moved = family.restore(state, family.architecture, family.trend, device)
            self._family, self._result = moved, result
        return self


def _compat():  # type: ignore[no-untyped-def]
    """Imported on use, because a pickle is read by `loading`, which knows every predictor."""
    return import_module(".._compat", __package__)
