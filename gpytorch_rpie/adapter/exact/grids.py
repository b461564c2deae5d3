"""Grid and SKI kernels in a private copy, as ordinary kernels that give any block of their covariances.

GPyTorch evaluates them through structured matrices, and a product of them through approximate roots. Entry
by entry they are exact, so the model can be read like any other exact GP.
"""

from functools import reduce
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, GridInterpolationKernel, GridKernel, Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.utils.interpolation import Interpolation
from linear_operator import LinearOperator, to_dense, to_linear_operator
from linear_operator.operators import ToeplitzLinearOperator
from torch import Tensor

from ...runtime.memory import MODEL_ROWS, chunks
from ..copying.private_copy import copy_model
from ..copying.replicas import Mixin, Replicas, listen, mix_in
from ..layout import take_rows
from ..requirements import grid_kernels, refuse
from .checks import differ
from .fast_kernels import diagonal
from .frozen import call_prior


def entrywise_copy(model: Any, device: torch.device) -> Any:
    """A private copy of an exact GP after `make_entrywise`, with its grids as they were in training."""
    duplicate = copy_model(model, device)
    unfixed = [kernel for kernel in grid_kernels(duplicate) if getattr(kernel, "grid_is_dynamic", False)]
    make_entrywise(duplicate)
    if unfixed:
        seen = _inputs_of_grids(copy_model(duplicate, device).eval())
        for kernel, inputs in zip(grid_kernels(duplicate), seen, strict=True):
            if kernel in unfixed and inputs:
                lay_grid(kernel, torch.cat([x.detach().reshape(-1, kernel.num_dims) for x in inputs]))
    for kernel in grid_kernels(duplicate):
        _require_same_entries(duplicate, Replicas(kernel).make().root)
    return duplicate


def make_entrywise(duplicate: Any) -> None:
    """Make the grid kernels of a private copy, and the kernels around them, give plain entries."""
    for kernel in [part for part in duplicate.modules() if isinstance(part, Kernel) and grid_kernels(part)]:
        if not isinstance(kernel, GridKernel):
            mix_in(kernel, _Sum if type(kernel) is AdditiveKernel else _Entrywise)
            continue
        forward = getattr(kernel, "rpie_base", type(kernel)).forward
        if forward not in (GridKernel.forward, GridInterpolationKernel.forward):
            refuse(duplicate, f"its {type(kernel).__name__} is a grid kernel with a forward of its own.")
        mix_in(kernel, _Interpolated if isinstance(kernel, GridInterpolationKernel) else _OnAndOffGrid)
        vars(kernel)["grid_is_dynamic"] = False
        kernel._clear_cache()


def lay_grid(kernel: Any, inputs: Tensor) -> None:
    """Fix the grid of an SKI kernel where GPyTorch lays it for `inputs` (n, d), once and for all."""
    box = torch.stack(list(inputs.aminmax(dim=0)))
    kernel.grid_is_dynamic, kernel.has_initialized_grid = True, torch.zeros_like(kernel.has_initialized_grid)
    GridInterpolationKernel.forward(kernel, box, box)
    kernel.grid_is_dynamic = False
    kernel._clear_cache()


def _inputs_of_grids(probe: Any) -> list[list[Tensor]]:
    """For each grid kernel of a throwaway copy, all that it sees of the training inputs."""
    seen: list[list[Tensor]] = [[] for _ in grid_kernels(probe)]
    for kernel, inputs in zip(grid_kernels(probe), seen, strict=True):
        listen(kernel, inputs.append)
    with torch.no_grad():
        for rows in chunks(probe.train_inputs[0].shape[-2], MODEL_ROWS):
            diagonal(call_prior(probe, take_rows(probe.train_inputs, rows)).lazy_covariance_matrix)
    return seen


@torch.no_grad()
def _require_same_entries(duplicate: Any, kernel: Any) -> None:
    """Refuse the model unless a replica of one of its grid kernels gives what GPyTorch's own code gives."""
    if isinstance(kernel, GridInterpolationKernel):
        if [len(axis) for axis in kernel.grid] != [K.shape[-1] for K in _axis_covariances(kernel)]:
            refuse(
                duplicate, "GPyTorch mixes up the axes of its grid, whose sizes differ. Give them one size."
            )
        low, high = grid_corners(kernel)
        # Multiples of the golden section, so that the points differ along every axis in another way.
        shares = 0.618 * torch.arange(1, 1 + 4 * len(low), device=low.device).view(4, -1) % 1
        x = low.lerp(high, shares.to(low.dtype))
        ours, theirs = kernel.forward(x, x), GridInterpolationKernel.forward(kernel, x, x).to_dense()
        reason = "its SKI kernel gives other covariances than its grid implies."
    else:
        x = kernel.full_grid
        if len(x) != duplicate.train_inputs[0].shape[-2]:
            return  # GPyTorch uses the grid only for inputs that are all of it
        first = torch.zeros_like(x[:, :1]).index_fill(0, x.new_zeros(1, dtype=torch.long), 1)
        ours, theirs = to_dense(kernel.forward(x, x[:1])), GridKernel.forward(kernel, x, x) @ first
        reason = (
            "its GridKernel is a product over the axes on the grid, and another kernel off it. Use an "
            "RBFKernel with any ScaleKernel outside the GridKernel, or the base kernel alone."
        )
    if differ(ours, theirs, theirs.abs().max()):
        refuse(duplicate, reason)


class _Entrywise(Mixin):
    """A kernel whose lazy result can be multiplied along a batch dimension, and stay exact and lazy."""

    rpie_entrywise = True

    def __call__(self: Any, *arguments: Any, **options: Any) -> Any:
        # A ProductStructureKernel would evaluate all pairs at once, for the sake of its roots.
        is_eager = self.rpie_base.__name__ == "ProductStructureKernel"
        result = (Kernel if is_eager else self.rpie_base).__call__(self, *arguments, **options)
        if type(result) is LazyEvaluatedKernelTensor:
            result.__class__ = _LazyEntries
        return result

    def prediction_strategy(self: Any, *arguments: Any) -> Any:
        return Kernel.prediction_strategy(self, *arguments)


class _Sum(_Entrywise):
    def forward(self: Any, x1: Tensor, x2: Tensor, **options: Any) -> Any:
        return sum(to_dense(term(x1, x2, **options)) for term in self.kernels)


class _OnAndOffGrid(_Entrywise):
    def forward(self: Any, x1: Tensor, x2: Tensor, **options: Any) -> Any:
        return self.base_kernel.forward(x1, x2, **options)


class _Interpolated(_Entrywise):
    """k(a, b) = Π w(a)ᵀK w(b) over the axes, for interpolation weights w and the axis's covariance K.

    A point outside the grid takes the weights of the nearest one inside. The result is multiplied by the base
    kernel's correlation between the two points' steps beyond the grid, so a prediction fades into the prior.
    """

    def forward(
        self: Any, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **options: Any
    ) -> Tensor:
        if last_dim_is_batch:
            x1, x2 = x1.mT[..., None], x2.mT[..., None]
        low, high = grid_corners(self)
        a, b = x1.maximum(low).minimum(high), x2.maximum(low).minimum(high)
        result = x1.new_ones(())
        for axis, (grid, K) in enumerate(zip(self.grid, _axis_covariances(self), strict=True)):
            left, right = _weights(grid, a[..., axis]) @ K, _weights(grid, b[..., axis])
            result = result * ((left * right).sum(-1) if diag else left @ right.mT)
        if a.equal(x1) and b.equal(x2):
            return result
        variance = self.base_kernel(x1 - a, diag=True)
        covariance = to_dense(self.base_kernel(x1 - a, x2 - b, diag=diag))
        return result * covariance / (variance if diag else variance[..., None])


def grid_corners(kernel: Any) -> Tensor:
    """The grid's lowest and highest corner, (2, d)."""
    return torch.stack([axis[:: len(axis) - 1] for axis in kernel.grid], 1)


def _axis_covariances(kernel: Any) -> list[Tensor]:
    """The Kronecker factors of the grid's covariance, by operations that have a second derivative."""
    covariance, factors = kernel._inducing_forward(last_dim_is_batch=False), []
    for part in getattr(covariance, "linear_ops", [covariance]):
        if isinstance(part, ToeplitzLinearOperator):
            steps = torch.arange(part.shape[-1], device=part.device)
            factors.append(part.column[..., (steps[:, None] - steps).abs()])
        else:
            factors.append(part.to_dense())
    return factors


def _weights(grid: Tensor, x: Tensor) -> Tensor:
    """The weights (..., g) with which the nodes of one axis interpolate at `x` (...)."""
    nodes, weights = Interpolation().interpolate([grid], x.reshape(-1, 1))
    return weights.new_zeros(x.numel(), len(grid)).scatter_add(1, nodes, weights).view(*x.shape, -1)


class _LazyEntries(LazyEvaluatedKernelTensor):
    def _prod_batch(self, dim: int) -> Any:
        return _BatchProduct(self) if dim == self.ndim - 3 else self.evaluate_kernel()._prod_batch(dim)


class _BatchProduct(LinearOperator):
    """The product of `factors` along their last batch dimension. A block of it evaluates only that block."""

    def __init__(self, factors: LinearOperator) -> None:
        super().__init__(factors)
        self.factors = factors

    def _size(self) -> torch.Size:
        return self.factors.shape[:-3] + self.factors.shape[-2:]

    def _getitem(self, rows: Any, columns: Any, *batch: Any) -> LinearOperator:
        return _BatchProduct(self.factors._getitem(rows, columns, *batch, slice(None)))

    def _transpose_nonbatch(self) -> LinearOperator:
        return _BatchProduct(self.factors.mT)

    def _diagonal(self) -> Tensor:
        return diagonal(self.factors).prod(-2)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def evaluate_kernel(self) -> LinearOperator:
        return to_linear_operator(self.to_dense())

    def to_dense(self) -> Tensor:
        return reduce(torch.mul, self.factors.to_dense().unbind(-3))
