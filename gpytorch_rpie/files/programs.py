"""The two formats of an exported predictor: a `torch.export` program, and an ONNX model."""

import io
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, fx
from torch.export import Dim, ExportedProgram

from ..errors import needs_extra
from ..runtime.memory import chunks
from .recording import Examples, Replacements, aten

# The name under which a file holds its description, as JSON.
DESCRIPTION = "description.json"
# Straight lines through so many values follow both tabulated functions to 10⁻⁶.
_TABLE_SIZE = 16384
# Beyond this condition number, as without noise, a product with an inverse needs a step of refinement.
_WELL_CONDITIONED = 1e3
# From this size on, a triangular matrix is stored in four blocks.
_LARGE = 200
# The operators in which a Python number can stand for a tensor.
_WITH_NUMBERS = (
    *("add", "sub", "rsub", "mul", "div", "pow", "lerp", "masked_fill"),
    *("clamp", "clamp_min", "clamp_max", "eq", "ne", "lt", "le", "gt", "ge"),
)

# From `x`, and any `noise`, to `quantiles` and `outside`.
Program = Callable[..., Sequence[Tensor]]


class Format(ABC):
    """A kind of file, whose bounds must be right to a share `tolerance` of an interval's width."""

    tolerance: ClassVar[float]

    def replacements(self) -> Replacements:
        """What to record in place of the operators that it lacks."""
        return {}

    @abstractmethod
    def encode(self, graph: fx.GraphModule, examples: Examples, description: str) -> bytes:
        """The contents of a file."""

    @abstractmethod
    def load(self, contents: bytes) -> Program:
        """The program in a file, as a user would run it."""


def _exported(graph: fx.GraphModule, examples: Examples) -> ExportedProgram:
    """The program in which each size that differs between the two `examples` is free."""
    shapes = [
        [
            Dim.STATIC if ours == theirs else Dim.DYNAMIC
            for ours, theirs in zip(first.shape, second.shape, strict=True)
        ]
        for first, second in zip(*examples, strict=True)
    ]
    return torch.export.export(graph, tuple(examples[0]), dynamic_shapes=shapes, strict=False)


class TorchProgram(Format):
    """A `.pt2` file."""

    tolerance = 1e-6

    def encode(self, graph: fx.GraphModule, examples: Examples, description: str) -> bytes:
        torch.export.save(
            _exported(graph, examples), file := io.BytesIO(), extra_files={DESCRIPTION: description}
        )
        return file.getvalue()

    def load(self, contents: bytes) -> Program:
        return torch.export.load(io.BytesIO(contents)).module()  # type: ignore[no-any-return]


class OnnxModel(Format):
    """An `.onnx` file. ONNX Runtime has no triangular solve, and lacks some functions in float64."""

    tolerance = 1e-3

    def __init__(self) -> None:
        with needs_extra("onnx"):
            import_module("onnxscript")
            self._runtime = import_module("onnxruntime")

    def replacements(self) -> Replacements:
        return {overload: _in_float64(name) for name in _WITH_NUMBERS for overload in _overloads(name)} | {
            aten.addcmul.default: lambda x, a, b, value=1: x + a * b * _exact(value),
            aten.full.default: lambda size, value, **options: torch.zeros(size, **options) + _exact(value),
            aten.new_full.default: lambda x, size, value, **options: (
                x.new_zeros(size, **options) + _exact(value)
            ),
            aten.full_like.default: lambda x, value, **options: (
                torch.zeros_like(x, **options) + _exact(value)
            ),
            aten.elu.default: lambda x, a=1, scale=1, b=1: scale * x.where(x > 0, a * ((b * x).exp() - 1)),
            aten.leaky_relu.default: lambda x, slope=0.01: x.where(x > 0, slope * x),
            aten.softplus.default: lambda x, b=1, last=20: x.where(b * x > last, (b * x).exp().log1p() / b),
            aten.gelu.default: _gelu,
            aten.linalg_solve_triangular.default: _solve_by_inverse,
            aten.bucketize.Tensor: lambda x, edges, **options: _places(edges, x, **options),
            aten.diagonal_scatter.default: _with_diagonal,
            aten.mul.Tensor: lambda a, b: torch.mul(_hidden(a, b), _hidden(b, a)),
            aten.div.Tensor: lambda a, b: torch.div(_exact(a), _hidden(b, a)),
            # ONNX Runtime's optimiser gets the product of a transposed matrix and a vector wrong.
            aten.mv.default: lambda matrix, vector: torch.mm(matrix, vector[:, None])[:, 0],
            aten.pow.Tensor_Scalar: lambda x, power: x * x if power == 2 else x ** _exact(power),
            aten.searchsorted.Tensor: _places,
            aten.sinh.default: lambda x: (x.exp() - (-x).exp()) / 2,
            aten.asinh.default: lambda x: x.sign() * (x.abs() + (x.square() + 1).sqrt()).log(),
            aten.erf.default: _erf,
            aten.special_ndtri.default: _ndtri,
        }

    def encode(self, graph: fx.GraphModule, examples: Examples, description: str) -> bytes:
        # The optimiser would take a factor of 1 + 10⁻¹⁰ for 1, and so drop the jitter.
        program = torch.onnx.export(
            _exported(graph, examples),
            output_names=["quantiles", "outside"],
            dynamo=True,
            optimize=False,
            verbose=False,
        )
        assert program is not None
        program.model.metadata_props[DESCRIPTION] = description
        return program.model_proto.SerializeToString()  # type: ignore[no-any-return]

    def load(self, contents: bytes) -> Program:
        session = self._runtime.InferenceSession(contents, providers=["CPUExecutionProvider"])

        def run(*arguments: Tensor) -> list[Tensor]:
            named = {
                each.name: part.numpy() for each, part in zip(session.get_inputs(), arguments, strict=True)
            }
            return list(map(torch.from_numpy, session.run(None, named)))

        return run


def format_of(path: str | os.PathLike[str]) -> Format:
    """The format that the suffix of `path` names."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".pt2", ".onnx"):
        raise ValueError(f"export needs a path that ends in .pt2 or in .onnx, got {os.fspath(path)!r}.")
    return TorchProgram() if suffix == ".pt2" else OnnxModel()


def _overloads(name: str) -> list[Any]:
    operator = getattr(aten, name)
    return [getattr(operator, overload) for overload in operator.overloads()]


def _exact(number: Any) -> Any:
    """A float as a tensor, since the exporter would round the number itself to float32."""
    return torch.tensor(number, dtype=torch.float64) if isinstance(number, float) else number


def _hidden(factor: Any, other: Any) -> Any:
    """A constant `factor` in the shape of the `other`, as ONNX Runtime rounds a lone number to float32."""
    factor = _exact(factor)
    if isinstance(factor, Tensor) and factor.numel() == 1 and factor.float() != factor:
        return torch.broadcast_tensors(factor, other)[0]
    return factor


def _in_float64(name: str) -> Callable[..., Any]:
    return lambda *arguments, **options: getattr(torch, name)(*map(_exact, arguments), **options)


def _solve_by_inverse(A: Tensor, B: Tensor, *, left: bool = True, **options: bool) -> Tensor:
    """A triangular `A` is constant, so its inverse is computed only once, when the graph is recorded."""
    if not left:
        return _solve_by_inverse(A.mT, B.mT, **options | {"upper": not options["upper"]}).mT
    inverse = torch.linalg.solve_triangular(A, torch.eye(A.shape[-1], dtype=A.dtype), **options)
    solution = _times_triangle(inverse, B, options["upper"])
    if A.numel() and A.abs().max() * inverse.abs().max() > _WELL_CONDITIONED:
        solution = solution + torch.matmul(inverse, B - torch.matmul(A, solution))
    return solution


def _times_triangle(T: Tensor, B: Tensor, upper: bool) -> Tensor:
    """T · B. For a few points, reading T takes most of the time, so a large lower T loses its zeros."""
    if upper or T.ndim > 2 or len(T) < _LARGE:
        return torch.matmul(T, B)
    parts = chunks(len(T), math.ceil(len(T) / 4))
    return torch.cat([torch.matmul(T[rows, : rows.stop], B[: rows.stop]) for rows in parts])


def _with_diagonal(matrix: Tensor, diagonal: Tensor, *_: int) -> Tensor:
    """As GPyTorch sets the distances of points from themselves: on the last two dimensions."""
    rows = torch.ones_like(diagonal).cumsum(-1)
    return matrix.where(rows[..., None] != rows[..., None, :], diagonal[..., None])


def _places(edges: Tensor, x: Tensor, right: bool = False) -> Tensor:
    return (x[..., None] >= edges if right else x[..., None] > edges).long().sum(-1)


def _gelu(x: Tensor, approximate: str = "none") -> Tensor:
    by_tanh = (math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)).tanh()
    return x * (1 + (by_tanh if approximate == "tanh" else _erf(x / math.sqrt(2)))) / 2


def _erf(x: Tensor) -> Tensor:
    return x.sign() * (1 - _tabulated(lambda t: t.erfc().log(), 0.0, 6.0, x.abs()).exp())


def _ndtri(p: Tensor) -> Tensor:
    def outwards(t: Tensor) -> Tensor:
        return -torch.special.ndtri((-t.square() / 2).exp())

    tail = p.minimum(1 - p).clamp_min(1e-300)
    return (p - 0.5).sign() * _tabulated(outwards, math.sqrt(math.log(4)), 37.2, (-2 * tail.log()).sqrt())


def _tabulated(function: Callable[[Tensor], Tensor], low: float, high: float, x: Tensor) -> Tensor:
    """A nearly straight `function` at `x`, from a table of its values between `low` and `high`."""
    table = function(torch.linspace(low, high, _TABLE_SIZE + 1, dtype=torch.float64))
    place = (x.clamp(low, high) - low) * (_TABLE_SIZE / (high - low))
    index = place.nan_to_num().long().clamp_max(_TABLE_SIZE - 1)
    return torch.take(table, index) + (place - index) * torch.take(table.diff(), index)
