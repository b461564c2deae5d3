"""Faster ways to evaluate the kernels of a replica."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import to_dense
from torch import Tensor

from ...kriging.stationary import correlation, in_lengthscales, squared_distances
from ..copying.parameters import Param
from ..copying.replicas import Replica


def last_rows(covariance: Any, first: int) -> Tensor:
    """The rows of a lazy `covariance` from `first` on. Its batch dimensions may need broadcasting.

    For a few rows, slicing a lazy kernel and checking its shapes costs more than the kernel does.
    """
    if type(covariance) is LazyEvaluatedKernelTensor and not covariance.last_dim_is_batch:
        kernel, x1, x2 = covariance.kernel, covariance.x1, covariance.x2
        if type(kernel).__call__ is Kernel.__call__ and covariance.shape[-2] == x1.shape[-2]:
            return to_dense(kernel.forward(x1[..., first:, :], x2, **covariance.params))
    return covariance[..., first:, :].to_dense()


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
    centre, lengthscale = x1.mean(0), kernel.lengthscale
    a, b = (in_lengthscales(x - centre, lengthscale, kernel.nu) for x in (x1, x2))
    if not (a.requires_grad or b.requires_grad):
        return correlation(squared_distances(a, b), kernel.nu)[0]
    return _Matern.apply(a, b, kernel.nu)


class _Matern(torch.autograd.Function):
    """The correlation R between the rows of a and the rows of b. Its derivative in a is −G·(a − b)."""

    @staticmethod
    def forward(context: Any, a: Tensor, b: Tensor, nu: float) -> Tensor:
        R, G = correlation(squared_distances(a, b), nu)
        context.save_for_backward(a, b, G)
        return R

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        a, b, G = context.saved_tensors
        W = gradient * G
        return W @ b - W.sum(1, True) * a, W.T @ a - W.sum(0)[:, None] * b, None
