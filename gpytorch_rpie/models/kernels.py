"""The kernels of `KrigingGP`."""

import copy
import math
from typing import Any

import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import Kernel, MaternKernel, ProductKernel, RBFKernel
from torch import Tensor

_SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}
_FAMILIES = (*_SMOOTHNESS, "rbf", "powerexp")
KERNELS = (*_FAMILIES, *(f"{family}_product" for family in _FAMILIES))


def log_scale(lower: float = 0.0) -> GreaterThan:
    """The constraint value = lower + exp(raw), under which a gradient step is the same in any units."""
    constraint = GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log)
    constraint.lower_bound = torch.tensor(lower, dtype=torch.float64)  # the constructor rounds to float32
    return constraint


class PowerExponentialKernel(Kernel):
    """k = exp(−rᵖ), with r the distance in lengthscales and one learned power 0.1 < p < 2."""

    has_lengthscale = True

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register_parameter("raw_power", torch.nn.Parameter(torch.ones(())))
        self.register_constraint("raw_power", Interval(0.1, 2.0))

    @property
    def power(self) -> Tensor:
        return self.raw_power_constraint.transform(self.raw_power)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        x1, x2 = x1 / self.lengthscale, x2 / self.lengthscale
        # A small power magnifies the rounding error of the usual ‖a‖² − 2ab + ‖b‖², so subtract directly.
        pairs = zip(x1.unbind(-1), x2.unbind(-1), strict=True)
        squares: Any = sum((a - b if diag else a[..., :, None] - b[..., None, :]).square() for a, b in pairs)
        apart = squares > 0
        return torch.exp(-squares.where(apart, 1).pow(self.power / 2).where(apart, 0))


class ExchangeableKernel(Kernel):
    """k = 1 within a category and a learned 0 < ρ < 1 between any two, seen or not, for one column."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register_parameter("raw_correlation", torch.nn.Parameter(torch.zeros(())))
        self.register_constraint("raw_correlation", Interval(0.0, 1.0))

    @property
    def correlation(self) -> Tensor:
        return self.raw_correlation_constraint.transform(self.raw_correlation)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        same = (x1 == x2)[..., 0] if diag else x1 == x2.mT
        return self.correlation + (1 - self.correlation) * same


def continuous_kernel(kernel: str | Kernel, columns: list[int], whole: bool) -> Kernel:
    """The kernel on `columns` of standardised inputs; `whole` says that there are no other columns."""
    if isinstance(kernel, Kernel):
        duplicate = copy.deepcopy(kernel)
        if not whole and duplicate.active_dims is None:
            duplicate.active_dims = torch.tensor(columns)
        return duplicate
    if kernel not in KERNELS:
        raise ValueError(f"kernel must be one of {KERNELS} or a GPyTorch kernel, got {kernel!r}.")
    family, start = kernel.removesuffix("_product"), math.sqrt(len(columns))
    if family == kernel or family == "rbf":  # the RBF kernel is its own tensor product
        return _radial(family, None if whole else columns, len(columns), start)
    return ProductKernel(*(_radial(family, [column], 1, 2 * start) for column in columns))


def _radial(family: str, columns: list[int] | None, count: int, lengthscale: float) -> Kernel:
    options = {"ard_num_dims": count, "active_dims": columns, "lengthscale_constraint": log_scale()}
    if family in _SMOOTHNESS:
        kernel = MaternKernel(_SMOOTHNESS[family], **options)
    else:
        kernel = RBFKernel(**options) if family == "rbf" else PowerExponentialKernel(**options)
    kernel.raw_lengthscale.data.fill_(math.log(lengthscale))
    return kernel
