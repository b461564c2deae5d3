"""The size that the data suggest for each hyper-parameter."""

import math

import torch
from torch import Tensor

from ..copying.parameters import Param, Values
from .frozen import FrozenModel

_ROWS = 512
# At this share of its typical value, a lengthscale leaves a squared distance only five digits. Any shorter,
# and rounding parts the rows that share a value.
LEAST_LENGTHSCALE = 1e-5


def typical_values(frozen: FrozenModel) -> dict[str, Tensor]:
    """For lengthscales, √d times the spread of their kernel's inputs; for variances, that of the targets."""
    rows = torch.arange(0, frozen.n, math.ceil(frozen.n / _ROWS), device=frozen.device)
    seen = kernel_inputs(frozen, rows)
    variance = frozen.targets.var(-1)
    unit_scales = {
        s.name: torch.ones_like(s.value) for s in frozen.params.values() if s.role == "outputscale"
    }
    signal = frozen.train_prior(unit_scales, rows).signal.diagonal(dim1=-2, dim2=-1).mean(-1)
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
    """Those of the `typical_values` that are lengthscales."""
    return {
        name: v for name, v in typical_values(frozen).items() if frozen.params[name].role == "lengthscale"
    }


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
