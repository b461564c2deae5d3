"""Recording a function of m points as a graph of torch's own operators, which holds for any m.

Symbolic tracing cannot follow GPyTorch's lazy kernels, nor a `len(x)` in a user's model. So the function runs
on real points, at two sizes. Both runs must agree on every operator and every constant, and a whole number
that differs between them is the straight line in m through its two values.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch.utils._python_dispatch import TorchDispatchMode

from ..runtime.branches import without_branches
from ..runtime.tensors import map_tensors

aten = torch.ops.aten
INPUTS = ("x", "noise")
Examples = Sequence[Sequence[Tensor]]
# For an operator that a format lacks, a function that does the same by other operators.
Replacements = Mapping[Any, Callable[..., Any]]

# Kernels compare their two inputs only to take a short cut, and distributions check their arguments.
_HARMLESS = (aten.equal.default, aten._is_all_true.default)
# Once nothing writes into a tensor, these do nothing.
_COPIES = (aten.detach.default, aten.alias.default)
_VALUES_LEAK = "some of its code takes the values of x out of torch, as NumPy or .tolist() does"


class RecordingError(Exception):
    """The function is not one fixed series of operators. The message says why."""


def record(function: Callable[..., Any], examples: Examples, replacements: Replacements) -> fx.GraphModule:
    """The graph of `function`, from two `examples` of its arguments: for m points and for m + 1 others.

    All that does not depend on the arguments, such as a Cholesky factor, is computed now and stored.
    """
    with without_branches():
        runs = [_Tape(function, arguments) for arguments in examples]
    # A second pass leaves no operator that writes into a tensor, so that constants stay constant.
    first, second = map(_Tape, [torch.func.functionalize(run.play) for run in runs], examples)
    if [step.operator for step in first.steps] != [step.operator for step in second.steps]:
        raise RecordingError("some of its code does other things for other points, or loops over them")
    builder = _Builder(replacements)
    inputs: list[Any] = [
        builder.create_proxy("placeholder", name, (), {}) for name in INPUTS[: len(examples[0])]
    ]
    extra_points = inputs[0].size(0) - len(examples[0][0])
    first.steps = [
        ours._replace(arguments=_joined(ours.arguments, theirs.arguments, extra_points))
        for ours, theirs in zip(first.steps, second.steps, strict=True)
    ]
    return builder.module(first.play(*inputs, apply=builder.apply))


@dataclass(frozen=True)
class _Slot:
    """Stands for the tensor that was given or made as this `number`."""

    number: int


class _Step(NamedTuple):
    """An `operator`, its `arguments` by position and by name, and how many `results` it gave, if a list."""

    operator: Any
    arguments: tuple[Sequence[Any], Mapping[str, Any]]
    results: int | None


class _Tape(TorchDispatchMode):
    """The `steps` of one call to `function`. Raises if it branches on the values of its `arguments`."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self.steps: list[_Step] = []
        self._tensors = list(arguments)  # they are kept, so that no id is used twice
        self._slots = {id(tensor): _Slot(number) for number, tensor in enumerate(arguments)}
        self._dependent = set(map(_memory_of, arguments))
        with self:
            self._result = map_tensors(self._slot_of, function(*arguments))

    def play(self, *arguments: Any, apply: Callable[..., Any] = lambda f, *a, **k: f(*a, **k)) -> Any:
        """The function's result for other `arguments`. `apply` carries out each operator."""
        values = list(arguments)

        def filled(parts: Any) -> Any:
            return map_tensors(lambda slot: values[slot.number], parts, _Slot)

        for operator, (positional, named), count in self.steps:
            result = apply(operator, *filled(positional), **filled(named))
            values += [result] if count is None else [result[index] for index in range(count)]
        return filled(self._result)

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, arguments = operator(*args, **(kwargs or {})), (args, kwargs or {})
        is_dependent = self._depends(arguments) and not (
            operator in _HARMLESS or _reads_only_shapes(operator)
        )
        if is_dependent and self._branches(operator, args):
            raise RecordingError("some of its code branches on the values of x, as the traceback above shows")
        if made := _leaves(result, Tensor):
            count = None if isinstance(result, Tensor) else len(made)
            self.steps.append(_Step(operator, map_tensors(self._slot_of, arguments), count))
        for tensor in made:
            self._slots[id(tensor)] = _Slot(len(self._tensors))
            self._tensors.append(tensor)
            if is_dependent and tensor.numel():
                self._dependent.add(_memory_of(tensor))
        return result

    def _slot_of(self, tensor: Tensor) -> _Slot | Tensor:
        return self._slots.get(id(tensor), tensor)

    def _depends(self, parts: Any) -> bool:
        return any(_memory_of(tensor) in self._dependent for tensor in _leaves(parts, Tensor))

    def _branches(self, operator: Any, arguments: Sequence[Any]) -> bool:
        """Whether the operator turns a value into a Python number, or into a shape."""
        if operator is aten.index.Tensor:  # only a mask does
            return self._depends([each for each in _leaves(arguments[1], Tensor) if each.dtype == torch.bool])
        return bool({torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {*operator.tags})


def _reads_only_shapes(operator: Any) -> bool:
    return str(operator).startswith("aten.new_") or "_like." in str(operator)


def _memory_of(tensor: Tensor) -> int:
    """What a tensor shares with its views."""
    if tensor.is_sparse:
        raise RecordingError("some of its code uses sparse matrices")
    return tensor.untyped_storage().data_ptr()


def _leaves(parts: Any, kind: type) -> list[Any]:
    found: list[Any] = []
    map_tensors(found.append, parts, kind)
    return found


def _joined(ours: Any, theirs: Any, extra_points: Any) -> Any:
    """The arguments of an operator for any m, from both runs. m exceeds the first run's by `extra_points`."""
    if isinstance(ours, (list, tuple)):
        return [_joined(*pair, extra_points) for pair in zip(ours, theirs, strict=True)]
    if isinstance(ours, dict):
        return {key: _joined(ours[key], theirs[key], extra_points) for key in ours}
    if isinstance(ours, int) and ours != theirs:
        return ours + (theirs - ours) * extra_points
    is_tensor = isinstance(ours, Tensor)
    if not (ours.nan_to_num().equal(theirs.nan_to_num()) if is_tensor else repr(ours) == repr(theirs)):
        raise RecordingError(_VALUES_LEAK)
    return ours


class _Stack(NamedTuple):
    """The rows of a constant `head` (..., n, d), followed by those of a `tail` (..., m, d)."""

    head: Tensor
    tail: fx.Proxy


def _is_row_by_row(operator: Any, arguments: Sequence[Any], heads: Sequence[Any]) -> bool:
    """Whether an operator treats each row of its stacks alike. `heads` has their heads in their place."""
    if torch.Tag.pointwise in operator.tags:
        return all(each.shape[-2:-1].numel() == 1 for each in _leaves(arguments, Tensor))
    if operator in (aten.slice.Tensor, aten.index_select.default):
        return heads[1] in (-1, heads[0].ndim - 1)
    place = {aten.mm.default: 0, aten.addmm.default: 1}.get(operator)
    return [i for i, each in enumerate(arguments) if isinstance(each, fx.Proxy)] == [place]


class _Builder(fx.proxy.GraphAppendingTracer):
    """Makes a graph of the operators on proxies, and at once computes those on constants alone."""

    def __init__(self, replacements: Replacements) -> None:
        super().__init__(fx.Graph())
        self._replacements, self._store = replacements, torch.nn.Module()
        self._nodes: dict[str, fx.Node] = {}
        self._stacks: dict[Any, _Stack] = {}

    def apply(self, operator: Any, *arguments: Any, **options: Any) -> Any:
        """The result of an operator: a proxy, or a constant."""
        if not _leaves((arguments, options), fx.Proxy):
            return operator(*arguments, **options)
        if operator in _COPIES:
            return arguments[0]
        if operator is aten.slice.Tensor and (part := self._part_of_stack(*arguments)) is not None:
            return part
        if operator in self._replacements:
            result = self._replacements[operator](*arguments, **options)
        else:
            result = self.create_proxy("call_function", operator, arguments, options)
        self._follow_stack(result.node, operator, arguments, options)
        return result

    def _follow_stack(self, node: fx.Node, operator: Any, arguments: Any, options: Any) -> None:
        """Note if `node` is a stack of constant rows on the new points' rows, and work out both parts.

        A model is called on its training rows and the new points together. So all that it does to the former
        row by row, such as scaling or a feature network, is done once, now.
        """
        if operator is aten.cat.default:
            (head, *tail), dim = arguments[0], arguments[1] if len(arguments) > 1 else 0
            is_constant_matrix = isinstance(head, Tensor) and head.ndim > 1
            if is_constant_matrix and len(tail) == 1 and dim in (-2, head.ndim - 2):
                self._stacks[node] = _Stack(head, tail[0])
        elif all(proxy.node in self._stacks for proxy in _leaves(arguments, fx.Proxy)):
            heads = map_tensors(lambda proxy: self._stacks[proxy.node].head, arguments, fx.Proxy)
            tails = map_tensors(lambda proxy: self._stacks[proxy.node].tail, arguments, fx.Proxy)
            if _is_row_by_row(operator, arguments, heads):
                self._stacks[node] = _Stack(
                    operator(*heads, **options), self.apply(operator, *tails, **options)
                )

    def _part_of_stack(self, whole: Any, dim: int = 0, start: Any = 0, end: Any = None, step: int = 1) -> Any:
        """The head or the tail of a stack, if that is what a slice takes."""
        stack = self._stacks.get(getattr(whole, "node", None))
        if stack is None or dim not in (-2, stack.head.ndim - 2) or step != 1 or isinstance(start, fx.Proxy):
            return None
        count = stack.head.shape[-2]
        if isinstance(end, int) and end < sys.maxsize:
            return stack.head if (start, end) == (0, count) else None
        return stack.tail if start == count else None

    def module(self, result: Any) -> fx.GraphModule:
        """The graph that ends in `result`, with the constants that it needs."""
        self.graph.output(self.create_arg(result))
        self.graph.eliminate_dead_code()
        return fx.GraphModule(self._store, self.graph)

    def create_node(self, *parts: Any, **options: Any) -> fx.Node:
        """A node. The same operator on the same arguments is computed only once."""
        key = repr(parts[:4])
        if key not in self._nodes:
            self._nodes[key] = super().create_node(*parts, **options)
        return self._nodes[key]

    def create_arg(self, a: Any) -> Any:
        """An argument of a node. A tensor is stored, unless an equal one has been."""
        if not isinstance(a, Tensor):
            return super().create_arg(a)
        stored = dict(self._store.named_buffers())
        name = next((k for k, v in stored.items() if v.dtype == a.dtype and v.equal(a)), None)
        if name is None:
            name = f"constant_{len(stored)}"
            # A copy keeps a view from dragging its whole storage into the file.
            self._store.register_buffer(name, a.detach().clone(memory_format=torch.contiguous_format))
        return self.create_node("get_attr", name, (), {})
