"""Faster ways to evaluate the kernels of a replica."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import IndexKernel, Kernel, MaternKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import to_dense
from torch import Tensor

from ...errors import raise_if_out_of_memory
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


def cross_and_variance(covariance: Any, n: int) -> tuple[Tensor, Tensor]:
    """Of the rows of a lazy `covariance` after the first n: their first n columns, and their diagonal.

    Kernels centre both inputs on the mean of the first. So the n old points go first, or one wild new point
    would cost all the others their digits.
    """
    if covariance.shape[-1] == n + 1:  # a second call would cost as much as the first
        row = last_rows(covariance, n)
        return row[..., :n], row[..., n]
    return covariance[..., :n, n:].to_dense().mT, diagonal(covariance[..., n:, n:])


def diagonal(covariance: Any) -> Tensor:
    """The diagonal of a lazy covariance."""
    try:
        return covariance.diagonal(dim1=-2, dim2=-1)
    except Exception as error:  # a kernel need not implement diag=True; any other cause recurs below
        raise_if_out_of_memory(error)
        return covariance.to_dense().diagonal(dim1=-2, dim2=-1)


def use_fast_matern(params: Mapping[str, Param], replica: Replica) -> None:
    """Give the smooth Matérn kernels of `replica` a closed-form first derivative, and no second.

    With one lengthscale an input, autograd through GPyTorch's kernel costs as much as all the algebra.
    """
    for param in params.values():
        for owner, _ in param.owners:
            if type(owner) is MaternKernel and owner.nu > 1 and "forward" not in vars(owner):
                # Kernels call each other's forward directly, past any hook.
                vars(replica[owner])["forward"] = partial(_forward, replica[owner])


def use_lookups(replica: Replica) -> None:
    """Let the index kernels of `replica` look their values up, in place of a product of sparse matrices."""
    for module in replica.root.modules():
        if type(module).forward is IndexKernel.forward and not module.batch_shape:
            vars(module).setdefault("forward", partial(_look_up, module))
        if hasattr(module, "_validate_task_values"):  # the layout has checked them, and BoTorch need not
            vars(module)["_validate_task_values"] = False


def _look_up(kernel: Any, i1: Tensor, i2: Tensor, diag: bool = False, **params: Any) -> Tensor:
    table, rows, columns = kernel._eval_covar_matrix(), i1.long(), i2.long()
    return table[rows, columns][..., 0] if diag else table[rows, columns.mT]  # type: ignore[no-any-return]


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
