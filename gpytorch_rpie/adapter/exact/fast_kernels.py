"""A faster `forward` for the Matérn kernels of a replica."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import MaternKernel
from torch import Tensor

from ..copying.parameters import Param
from ..copying.replicas import Replica


def use_fast_matern(params: Mapping[str, Param], replica: Replica) -> None:
    """Give the smooth Matérn kernels of `replica` a closed-form first derivative, and no second.

    With one lengthscale an input, autograd through GPyTorch's kernel costs as much as all the algebra.
    """
    for param in params.values():
        for owner, _ in param.owners:
            if type(owner) is MaternKernel and owner.nu > 1 and "forward" not in vars(owner):
                # Kernels call each other's forward directly, past any hook.
                vars(replica[owner])["forward"] = partial(_forward, replica[owner])


def _forward(kernel: Any, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
    if diag or params.get("last_dim_is_batch") or x1.ndim > 2 or x2.ndim > 2 or kernel.batch_shape:
        return MaternKernel.forward(kernel, x1, x2, diag=diag, **params)
    centre, scale = x1.mean(0), math.sqrt(2 * kernel.nu) / kernel.lengthscale
    return _Matern.apply((x1 - centre) * scale, (x2 - centre) * scale, kernel.nu)


class _Matern(torch.autograd.Function):
    """With r = ‖a − b‖: (1 + r)e⁻ʳ for ν = 3/2, and (1 + r + r²/3)e⁻ʳ for ν = 5/2."""

    @staticmethod
    def forward(context: Any, a: Tensor, b: Tensor, nu: float) -> Tensor:
        squares = torch.addmm(b.square().sum(1), a, b.T, alpha=-2).add_(a.square().sum(1, True)).clamp_min_(0)
        minus_r = squares.sqrt().neg_()
        decay = minus_r.exp()
        linear = torch.addcmul(decay, minus_r, decay, value=-1, out=minus_r)
        # ∂k/∂a = −slope · (a − b) / divisor
        slope, context.divisor = (decay, 1) if nu == 1.5 else (linear, 3)
        context.save_for_backward(a, b, slope)
        return linear if nu == 1.5 else torch.addcmul(linear, squares, decay, value=1 / 3, out=squares)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        a, b, slope = context.saved_tensors
        G = gradient * slope
        in_a, in_b = G @ b - G.sum(1, True) * a, G.T @ a - G.sum(0)[:, None] * b
        return in_a / context.divisor, in_b / context.divisor, None
