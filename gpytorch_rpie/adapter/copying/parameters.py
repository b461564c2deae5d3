"""A model's parameters by their constrained values, and evaluating the model at other values."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from torch import Tensor

from .replicas import Replica
from .wrappers import bare_modules

Values = Mapping[str, Tensor]

_IDENTITY = Positive(transform=None, inv_transform=None)


@dataclass
class Param:
    """One parameter, however many modules share it.

    `role` is "lengthscale" (λ multiplies it), "outputscale" (of an outermost free `ScaleKernel`), "kernel"
    (any other of a kernel), "noise", "mean" or "network". `value` has the constraint applied.
    """

    name: str
    raw_name: str
    role: str
    value: Tensor
    constraint: Any
    trainable: bool
    owners: list[tuple[Any, str]]

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The constraint's lower and upper bounds, in the shape of the value."""
        if self.constraint is None:
            return torch.full_like(self.value, -math.inf), torch.full_like(self.value, math.inf)
        lower, upper = (torch.zeros_like(self.value) + bound for bound in self.constraint)
        return lower, upper


def trained_params(params: Iterable[Param]) -> list[Param]:
    """The trainable `params`, or all of them: a model that was frozen as a whole has been trained too."""
    params = list(params)
    return [param for param in params if param.trainable] or params


def find_params(model: Any) -> dict[str, Param]:
    """Every floating-point parameter, by its dotted name without the `raw_` prefix."""
    modules = dict(model.named_modules())
    params: dict[int, Param] = {}
    for path, module in modules.items():
        steps = path.split(".")
        above = [modules.get(".".join(steps[:depth])) for depth in range(len(steps))]
        for key, parameter in module._parameters.items():
            if parameter is None or not parameter.is_floating_point():
                continue
            if id(parameter) not in params:
                constraint = module._modules.get(f"{key}_constraint")
                value = parameter if constraint is None else constraint.transform(parameter)
                name, raw_name = (f"{path}.{last}".lstrip(".") for last in (key.removeprefix("raw_"), key))
                role = _role(module, key, above)
                param = Param(name, raw_name, role, value.detach(), constraint, parameter.requires_grad, [])
                params[id(parameter)] = param
            params[id(parameter)].owners.append((module, key))
    return {param.name: param for param in params.values()}


def _role(module: Any, key: str, above: list[Any]) -> str:
    if any(isinstance(m, Likelihood) for m in [module, *above]):
        return "noise" if f"{key}_constraint" in module._modules else "kernel"  # a factor is no variance
    if any(isinstance(m, Mean) for m in [module, *above]):
        return "mean"
    if not isinstance(module, Kernel):
        # A constrained parameter that the model registers itself is a hyper-parameter all the same.
        return "kernel" if f"{key}_constraint" in module._modules else "network"
    if key == "raw_lengthscale":
        # A kernel such as ArcKernel has already scaled the inputs of the kernel inside it.
        nested = any(getattr(m, "has_lengthscale", False) for m in above)
        return "kernel" if nested or type(module).__name__ == "CategoricalKernel" else "lengthscale"
    scaled = any(isinstance(m, ScaleKernel) and m.raw_outputscale.requires_grad for m in above)
    return "outputscale" if isinstance(module, ScaleKernel) and not scaled else "kernel"


def substitute(replica: Replica, params: Mapping[str, Param], values: Values) -> None:
    """Make `replica` read `values`, gradients and all, whatever its constraints allow."""
    for name, value in values.items():
        for owner, key in params[name].owners:
            module = replica[owner]
            # An embedding with a maximum norm writes into its weight.
            module._parameters[key] = value.clone() if params[name].role == "network" else value
            if f"{key}_constraint" in module._modules:
                module._modules[f"{key}_constraint"] = _IDENTITY


def write_values(model: Any, params: Mapping[str, Param], values: Values) -> None:
    """Store `values` in the user's `model`: all of them or, if interrupted, none."""
    modules = dict(bare_modules(model))
    changes = []
    for name, value in values.items():
        param = params[name]
        raw = value if param.constraint is None else param.constraint.inverse_transform(value)
        owner, _, key = param.raw_name.rpartition(".")
        parameter = modules[owner]._parameters[key]
        # A value that rounds to its bound has an infinite raw value, which no later training could move.
        raw = raw.nan_to_num(nan=math.nan, posinf=40.0, neginf=-40.0)
        changes.append((parameter, parameter.detach().clone(), raw.to(parameter.dtype).to(parameter.device)))
    try:
        for parameter, _, new in changes:
            parameter.data.copy_(new)
    except BaseException:
        for parameter, old, _ in changes:
            parameter.data.copy_(old)
        raise
    finally:
        # Switching modes drops cached predictions, and makes BoTorch transform its inputs anew.
        modes = [(module, module.training) for module in model.modules()]
        model.train()
        if not modes[0][1]:
            model.eval()
        for module, mode in modes:
            module.training = mode
