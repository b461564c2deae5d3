"""What is known of each hyper-parameter before a fit: its priors, and the size that the data suggest."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import IndexKernel
from torch import Tensor

from ...errors import FactorisationError
from ...runtime.tensors import bisect
from ..copying.parameters import Param, Values
from ..requirements import refuse
from .frozen import FrozenModel

_ROWS = 512
# At this share of its typical value, a lengthscale leaves a squared distance only five digits. Any shorter,
# and rounding parts the rows that share a value.
LEAST_LENGTHSCALE = 1e-5


class Attached(NamedTuple):
    """A `prior` that depends on a param.

    `argument` maps the param's value to what the prior is a density of, after its own transform. That is
    `direct`ly the value, or `elementwise` a function of each of its numbers, or neither.
    """

    prior: Any
    argument: Callable[[Tensor], Tensor]
    direct: bool
    elementwise: bool


def prior_arguments(frozen: FrozenModel, values: Values) -> Iterator[tuple[Any, Tensor]]:
    """Each prior, with its closure's result. Unlike in `named_priors`, one counts wherever it is used."""
    if not frozen.priors:
        return
    replica = frozen.replica(values)
    for module, prior, closure in frozen.priors:
        yield prior, replica.relinked(closure)(replica[module])


def log_prior(frozen: FrozenModel, values: Values) -> Tensor:
    """The sum of the model's log prior densities; differentiable in `values`."""
    total = frozen.targets.new_zeros(())
    for prior, argument in prior_arguments(frozen, values):
        try:
            total = total + prior.log_prob(argument).sum()
        except ValueError as error:  # a prior that validates its argument
            raise FactorisationError(f"A parameter left the support of its prior: {error}") from error
    return total


def require_own_priors(frozen: FrozenModel) -> None:
    """Refuse a prior whose closure still reads the user's model, where our values cannot reach it."""
    with torch.enable_grad():
        if any(argument.requires_grad for _, argument in prior_arguments(frozen, {})):
            refuse(
                frozen.module,
                "a prior's closure reads a parameter of its own, and not that of the module which it is "
                "given. Write it as lambda module: module.lengthscale.",
            )


def priors_on(frozen: FrozenModel, param: Param) -> list[Attached]:
    """The priors that depend on `param`."""
    found = []
    with torch.enable_grad():
        value = param.value.clone().requires_grad_()
        for index, (prior, given) in enumerate(prior_arguments(frozen, {param.name: value})):
            result = _transformed(prior, given)
            if not result.requires_grad or _slope(result.sum(), value) is None:
                continue

            def argument(other: Tensor, index: int = index) -> Tensor:
                return _transformed(*list(prior_arguments(frozen, {param.name: other}))[index])

            same_size = result.numel() == value.numel()
            direct = same_size and result.flatten().equal(value.flatten())
            elementwise = direct or (same_size and _is_elementwise(result, value))
            found.append(Attached(prior, argument, direct, elementwise))
    return found


def _transformed(prior: Any, given: Tensor) -> Tensor:
    transform = getattr(prior, "_transform", None)
    return given if transform is None else transform(given)


def _slope(total: Tensor, value: Tensor) -> Tensor | None:
    return torch.autograd.grad(total, value, retain_graph=True, allow_unused=True)[0]


def _is_elementwise(result: Tensor, value: Tensor) -> bool:
    """Whether the Jacobian is diagonal, so that weights on the result only scale the gradient."""
    weights = torch.arange(1, value.numel() + 1, dtype=value.dtype, device=value.device).view_as(value)
    plain = _slope(result.sum(), value)
    weighted = _slope((result.reshape(value.shape) * weights).sum(), value)
    if plain is None or weighted is None:
        return False
    return bool(plain.all()) and torch.allclose(plain * weights, weighted)


def feasible_range(frozen: FrozenModel, param: Param) -> tuple[Tensor, Tensor]:
    """The bounds that both the constraint and the supports of the priors allow."""
    lower, upper = param.bounds()
    for attached in priors_on(frozen, param):
        try:
            support = attached.prior.support
        except NotImplementedError:
            continue
        least, most = (
            torch.zeros_like(lower) + getattr(support, end, far)
            for end, far in (("lower_bound", -torch.inf), ("upper_bound", torch.inf))
        )
        if attached.direct:
            lower, upper = lower.maximum(least), upper.minimum(most)
        elif attached.elementwise and (least.isfinite().any() or most.isfinite().any()):
            lower, upper = _preimage(attached.argument, lower, upper, least, most)
    return lower, upper


def _preimage(
    function: Callable[[Tensor], Tensor], lower: Tensor, upper: Tensor, least: Tensor, most: Tensor
) -> tuple[Tensor, Tensor]:
    """The part of [lower, upper] that a monotone, elementwise `function` maps into [least, most]."""

    def at(t: Tensor) -> Tensor:
        return function(t.sinh()).reshape(t.shape)

    left, right = (lower + 1e-12).clamp_min(-1e12).asinh(), upper.clamp_max(1e12).asinh()
    rising = at(right) > at(left)

    def crossing(level: Tensor) -> Tensor:
        low, high = bisect(lambda middle: (at(middle) < level) == rising, left, right)
        return low.where(high >= right - 1e-12, high.where(low > left, left))

    start, stop = crossing(least.where(rising, most)), crossing(most.where(rising, least))
    return start.sinh().where(start > left, lower), stop.sinh().where(stop < right - 1e-9, upper)


def alike_tasks(frozen: FrozenModel) -> dict[str, Tensor]:
    """Values of any index kernels under which every task has the variance 1, and the correlation ½."""
    values = {}
    for name, param in frozen.params.items():
        if isinstance(param.owners[0][0], IndexKernel):
            entry = (2 * param.value.shape[-1]) ** -0.5 if name.endswith("covar_factor") else 0.5
            values[name] = torch.full_like(param.value, entry)
    return values


def typical_values(frozen: FrozenModel, others: Values | None = None) -> dict[str, Tensor]:
    """For lengthscales, √d times the spread of their kernel's inputs; for variances, the targets' variance.

    `others` are the values that other parameters will have, where they are not the model's own.
    """
    rows = torch.arange(0, frozen.n, math.ceil(frozen.n / _ROWS), device=frozen.device)
    seen = kernel_inputs(frozen, rows)
    variance = frozen.targets.var(-1)
    unit_scales = {
        s.name: torch.ones_like(s.value) for s in frozen.params.values() if s.role == "outputscale"
    }
    prior = frozen.train_prior({**(others or {}), **unit_scales}, rows)
    signal = prior.signal.diagonal(dim1=-2, dim2=-1).mean(-1)
    typical = {}
    for name, param in frozen.params.items():
        if param.role == "noise":
            typical[name] = per_output(variance, param)
        elif param.role == "outputscale":
            typical[name] = per_output(variance / signal, param)
        elif name in seen:
            x, columns = seen[name].double(), param.value.shape[-1]
            spread = x.var(-2).reshape(-1, x.shape[-1]).mean(0)
            size = (spread * len(spread) if columns == len(spread) else spread.sum()).sqrt()
            typical[name] = size.expand_as(param.value).where(size > 0, param.value)
    return typical


def typical_lengthscales(frozen: FrozenModel) -> dict[str, Tensor]:
    typical = typical_values(frozen)
    return {name: value for name, value in typical.items() if frozen.params[name].role == "lengthscale"}


def lengthscale_range(frozen: FrozenModel, values: Values) -> tuple[float, float]:
    """The least and the greatest ratio of a lengthscale to its typical value under `values`, or 1 and 1."""
    typical = typical_lengthscales(frozen)
    ratios = [
        ratio
        for name, value in frozen.rescaled(1.0, values).items()
        if name in typical
        for ratio in (value / typical[name]).flatten().tolist()
    ]
    return min(ratios, default=1.0), max(ratios, default=1.0)


def per_output(sizes: Tensor, param: Param) -> Tensor:
    """`sizes` (B,) in the shape of `param`, or their mean if the outputs share it."""
    if param.value.numel() == len(sizes):
        return sizes.view(param.value.shape)
    return sizes.mean().expand_as(param.value)


def kernel_inputs(frozen: FrozenModel, rows: Tensor | None) -> dict[str, Tensor]:
    """What each lengthscale divides, after any transform, network and choice of columns."""
    kernels = {
        name: param.owners[0][0] for name, param in frozen.params.items() if param.role == "lengthscale"
    }
    seen = frozen.inputs_of(kernels, rows)
    # A periodic kernel's lengthscale divides a sine, not a distance.
    return {name: x for name, x in seen.items() if not hasattr(kernels[name], "period_length")}
