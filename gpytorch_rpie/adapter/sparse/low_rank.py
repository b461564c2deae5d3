"""The features of exact GPs with approximate kernels: SGPR and SKI."""

import math
from abc import abstractmethod
from typing import Any

import torch
from gpytorch.kernels import GridInterpolationKernel, InducingPointKernel
from gpytorch.models import ExactGP
from linear_operator import to_dense
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ...runtime.chunks import chunk_size
from ...runtime.memory import require_bytes
from ..copying.wrappers import WithLikelihood
from ..exact.checks import NOT_POINTWISE, differ
from ..exact.frozen import call_prior, diagonal, encode
from ..requirements import refuse
from .features import FeatureMap, Features, inverse_root, unexplained
from .variational import Variational

# Eigenvalues of a grid's covariance below this share of the largest are rounding error.
_NEGLIGIBLE = 1e-12


def approximate_kernels(model: Any) -> list[Any]:
    """The SGPR and SKI kernels of an exact GP."""
    kinds = (InducingPointKernel, GridInterpolationKernel)
    return [m for m in model.modules() if isinstance(m, kinds)] if isinstance(model, ExactGP) else []


class _Approximate(FeatureMap):
    """An exact GP whose one approximate kernel may be scaled, but not combined with others."""

    def __init__(self, pair: WithLikelihood) -> None:
        kernels = approximate_kernels(pair.model)
        if len(kernels) > 1:
            refuse(pair.model, "it combines several approximate kernels.")
        self._kernel = kernels[0]
        super().__init__(pair)

    @abstractmethod
    def _unscaled(self, kernel: Any, x: Tensor, whole: bool) -> tuple[Tensor, Tensor]:
        """φ and the rest, from what a replica of the kernel sees."""

    def __call__(self, x: Tensor, whole: bool = False) -> Features:
        replica, found = self._replicas.make(), []
        kernel, model = replica[self._kernel], replica.root.model

        def forward(x1: Tensor, x2: Tensor, diag: bool = False, **options: object) -> Any:
            if x1.ndim != 2 or options.get("last_dim_is_batch"):
                refuse(self.pair.model, "its approximate kernel is batched, or has an additive structure.")
            found.append(self._unscaled(kernel, x1, whole))
            ones = torch.ones_like(x1[:, 0])
            return ones if diag else DiagLinearOperator(ones)

        vars(kernel)["forward"] = forward
        prior = call_prior(model, encode(model, (x,)))
        if prior.batch_shape or prior.event_shape != x.shape[:1]:
            refuse(self.pair.model, "it is a sparse model with several outputs.")
        scale, (phi, rest) = diagonal(prior.lazy_covariance_matrix), found[-1]
        root = scale.sqrt()
        return Features(phi * root[:, None], prior.mean, rest * (root.outer(root) if whole else scale))

    def check(self, x: Tensor) -> None:
        phi, model = self(x).phi, self._replicas.make().root.model
        expected = call_prior(model, encode(model, (x,))).lazy_covariance_matrix.to_dense()
        size = 100 * expected.diagonal().max()
        if differ(self(x[:1]).phi, phi[:1], size.sqrt()):
            refuse(self.pair.model, NOT_POINTWISE)
        if differ((phi @ phi.T).triu(1), expected.triu(1), size):
            refuse(self.pair.model, "its prior is not that of its approximate kernel alone.")


class InducingPoints(_Approximate):
    """SGPR: φ(x) = L⁻¹k(Z, x)."""

    rest_is_noise = True

    def __init__(self, pair: WithLikelihood) -> None:
        super().__init__(pair)
        Z = self._kernel.inducing_points
        self.rank = Z.shape[-2]
        self._require_room(self.rank, 0, f"{self.rank:,} inducing points")
        K = to_dense(self._replicas.make()[self._kernel].base_kernel(Z, Z))
        if K.ndim != 2:
            refuse(pair.model, "it is a batch of sparse models.")
        self._inverse_root = inverse_root(K)

    def _unscaled(self, kernel: Any, x: Tensor, whole: bool) -> tuple[Tensor, Tensor]:
        phi = to_dense(kernel.base_kernel(x, kernel.inducing_points)) @ self._inverse_root
        return phi, unexplained(to_dense(kernel.base_kernel(x, diag=not whole)), phi, whole)


class Grid(_Approximate):
    """SKI: φ(x) = Lᵀw(x), for interpolation weights w and the grid's covariance LLᵀ.

    Outside the grid, φ is that of the nearest point inside times the base kernel's correlation with it. The
    rest of the prior variance is then unexplained, so the prediction fades into the prior.
    """

    def __init__(self, pair: WithLikelihood, inputs: Tensor | None) -> None:
        super().__init__(pair)
        kernel = self._kernel
        if kernel.grid_is_dynamic and inputs is not None:
            self._span(inputs)
        kernel.grid_is_dynamic = False
        kernel._clear_cache()
        covariance = self._replicas.make()[kernel]._inducing_forward(last_dim_is_batch=False)
        factors = [part.to_dense() for part in getattr(covariance, "linear_ops", [covariance])]
        if factors[0].ndim != 2:
            refuse(pair.model, "it is a batch of sparse models.")
        # Eigenvectors are not unique, so the copy keeps them: saved sums are in their basis.
        for axis, factor in enumerate(factors if inputs is not None else ()):
            values, vectors = torch.linalg.eigh(factor)
            setattr(kernel, f"rpie_basis_{axis}", torch.cat([values[None], vectors]))
        bases = [getattr(kernel, f"rpie_basis_{axis}") for axis in range(len(factors))]
        pairs = [(basis[0], basis[1:]) for basis in bases]
        if any(differ(U * e @ U.T, K, K.max()) for (e, U), K in zip(pairs, factors, strict=True)):
            refuse(pair.model, "its kernel on the grid is not the saved one.")
        sizes, values = [len(factor) for factor in factors], pairs[0][0].new_ones(1)
        require_bytes(
            32 * math.prod(sizes), self.device, f"A grid of {math.prod(sizes):,} points", "Use a smaller one."
        )
        for axis_values, _ in pairs:
            values = torch.outer(values, axis_values.clamp_min(0)).flatten()
        kept = (values > _NEGLIGIBLE * values.max()).nonzero()[:, 0]
        self.rank = len(kept)
        self._require_room(self.rank, 2 * len(values), f"a grid of {len(values):,} points")
        self._root = values[kept].sqrt()[None]
        for (_, vectors), index in zip(pairs, torch.unravel_index(kept, sizes), strict=True):
            self._root = (self._root[:, None] * vectors[:, index]).flatten(0, 1)

    def _span(self, inputs: Tensor) -> None:
        """Lay the grid as in training. GPyTorch lays it again for the points of every call."""
        replica = self._replicas.make()
        corners: list[Tensor] = []

        def record(x1: Tensor, *_: object, diag: bool = False, **options: object) -> Any:
            corners.extend(x1.reshape(-1, self._kernel.num_dims).aminmax(dim=0))
            return torch.ones_like(x1[..., 0]) if diag else DiagLinearOperator(torch.ones_like(x1[..., 0]))

        vars(replica[self._kernel])["forward"] = record
        for part in inputs.split(chunk_size(inputs.shape[-1])):
            diagonal(
                call_prior(replica.root.model, encode(replica.root.model, (part,))).lazy_covariance_matrix
            )
        box = torch.stack(list(torch.stack(corners).aminmax(dim=0)))
        self._kernel.has_initialized_grid = torch.zeros_like(self._kernel.has_initialized_grid)
        self._kernel.forward(box, box)

    def _unscaled(self, kernel: Any, x: Tensor, whole: bool) -> tuple[Tensor, Tensor]:
        low, high = torch.stack([axis[:: len(axis) - 1] for axis in kernel.grid], 1)
        inside = x.maximum(low).minimum(high)
        indices, weights = kernel._compute_grid(inside)
        phi = torch.zeros_like(self._root[indices[:, 0]])
        for index, weight in zip(indices.T, weights.T, strict=True):
            phi = phi.addcmul(self._root[index], weight[:, None])
        variance = kernel.base_kernel(inside, diag=True)
        correlation = (kernel.base_kernel(x, inside, diag=True) / variance)[:, None]
        among = to_dense(kernel.base_kernel(x - inside)) / variance if whole else torch.ones_like(variance)
        prior = phi @ phi.T if whole else phi.square().sum(1)
        return phi * correlation, prior * unexplained(among, correlation, whole)


def feature_map(pair: WithLikelihood, inputs: Tensor | None = None) -> FeatureMap:
    """The map of a private copy. A grid that is not fixed is laid over the training `inputs`, if given."""
    kernels = approximate_kernels(pair.model)
    if not kernels:
        return Variational(pair)
    return InducingPoints(pair) if isinstance(kernels[0], InducingPointKernel) else Grid(pair, inputs)
