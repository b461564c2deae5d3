"""A stand-in for a second torch device. It rests on private torch APIs, and says nothing about speed.

Its tensors hold real values on the CPU, report another device, and refuse to mix with CPU tensors.
"""

import contextlib
import sys

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta")
MAY_MIX = {"copy_", "_to_copy", "index", "index_put_"}
# On CUDA these make the host wait: they return a number, a size that depends on values, or check an error.
WAITS = {
    "_local_scalar_dense",
    "nonzero",
    "equal",
    "allclose",
    "_unique2",
    "unique_dim",
    "_linalg_eigh",
    "_linalg_svd",
    "_linalg_check_errors",
}
# The size of each tensor that went to the host; zero for a mere wait.
transfers = []


class Elsewhere(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, t):
        out = torch.Tensor._make_wrapper_subclass(
            cls, t.shape, strides=t.stride(), storage_offset=t.storage_offset(), dtype=t.dtype, device=DEVICE
        )
        out.inner = t
        return out

    def __repr__(self):
        return f"Elsewhere({self.inner})"

    def tolist(self):
        transfers.append(self.numel())
        return self.inner.tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _route(func, args, kwargs or {})


def _mapped(function, value):
    """`value` with `function` applied to each tensor in it. Torch's tree_map is far slower."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, (list, tuple)) and not isinstance(value, torch.Size):
        return type(value)([_mapped(function, each) for each in value])
    if isinstance(value, dict):
        return {key: _mapped(function, each) for key, each in value.items()}
    return value


def _route(func, args, kwargs):
    name = func.__name__.split(".")[0]
    tensors = []
    _mapped(tensors.append, (args, kwargs))
    away = any(isinstance(t, Elsewhere) for t in tensors)
    if away and name not in MAY_MIX and any(not isinstance(t, Elsewhere) and t.dim() for t in tensors):
        raise RuntimeError(f"mixed devices in {func}")
    if away and (name in WAITS or (name == "index" and any(t.dtype == torch.bool for t in tensors[1:]))):
        transfers.append(0)
    if kwargs.get("device") is not None:
        if away and name == "_to_copy" and torch.device(kwargs["device"]) != DEVICE:
            transfers.append(tensors[0].numel())
        away = torch.device(kwargs["device"]) == DEVICE
        kwargs = {**kwargs, "device": torch.device("cpu")}
    args_, kwargs_ = _mapped(lambda t: t.inner if isinstance(t, Elsewhere) else t, (args, kwargs))
    out = func(*args_, **kwargs_)
    if name.endswith("_") and not name.endswith("__") and torch.Tag.inplace_view not in func.tags:
        return args[0]
    return _mapped(Elsewhere, out) if away else out


class _Dispatch(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _route(func, args, kwargs or {})


def _with_tensors_for_lists(index):
    """Torch would build a list of positions on the meta device, which loses its values."""
    if isinstance(index, tuple):
        return tuple(map(_with_tensors_for_lists, index))
    is_positions = isinstance(index, list) and index and all(isinstance(each, int) for each in index)
    return torch.tensor(index) if is_positions else index


class _Constructors(TorchFunctionMode):
    """Constructors from Python data bypass the dispatcher: build on the CPU, then move."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func == torch.Tensor.data.__set__ and isinstance(args[1], Elsewhere):
            args[0].inner = args[1].inner  # `param.data = ...`, as in Module.double()
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], Elsewhere):
            args = (args[0], _with_tensors_for_lists(args[1]), *args[2:])
        if func is torch.Tensor.new_tensor and isinstance(args[0], Elsewhere):
            func, args, kwargs = torch.tensor, args[1:], {"dtype": args[0].dtype, "device": DEVICE, **kwargs}
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") in (DEVICE, "meta"):
            return func(*args, **{**kwargs, "device": None}).to(DEVICE)
        return func(*args, **kwargs)


@contextlib.contextmanager
def elsewhere():
    with _Constructors(), _Dispatch():
        yield DEVICE


class DefaultElsewhere(TorchFunctionMode):
    """As `with torch.device("meta")`, for the package's own calls only, so that tests can build models."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func in _device_constructors() and kwargs.get("device") is None:
            caller = sys._getframe(1)
            if caller.f_globals["__name__"].startswith("gpytorch_rpie"):
                kwargs = {**kwargs, "device": DEVICE}
        return func(*args, **kwargs)
