"""The features of exact GPs with approximate kernels: SGPR, SKI, and sums of SKI kernels."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import InducingPointKernel
from linear_operator import to_dense
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ...adapter.copying.wrappers import WithLikelihood
from ...adapter.exact.checks import NOT_POINTWISE, differ
from ...adapter.exact.fast_kernels import diagonal
from ...adapter.exact.frozen import call_prior, encode
from ...adapter.exact.grids import grid_corners, lay_grid
from ...adapter.requirements import approximate_kernels, refuse
from ...runtime.memory import chunk_size, require_bytes
from .features import FeatureMap, Features, inverse_root, unexplained
from .variational import Variational

# Eigenvalues of a grid's covariance below this share of the largest are rounding error.
_NEGLIGIBLE = 1e-12
# Enough rows to show the shapes that a kernel sees.
_FEW = 5
_NO_SUM = "its prior is not that of its approximate kernels alone, or of their sum."


class _Approximate(FeatureMap):
    """An exact GP whose kernel is a sum of scaled approximate kernels.

    Each of them is a term, and sees the inputs (m, d), or c sets of them (c, m, d) that are added up.
    """

    def __init__(self, pair: WithLikelihood) -> None:
        self._kernels = approximate_kernels(pair.model)
        super().__init__(pair)

    @abstractmethod
    def _unscaled(self, term: int, kernel: Any, x: Tensor, whole: bool) -> tuple[Tensor, Tensor]:
        """φ and the rest of one term, from the inputs (m, d) that a replica of its kernel sees."""

    def _probe(self, x: Tensor, variances: list[float]) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The prior mean and variance (m,) if the terms had these `variances`, and what each term saw."""
        replica, seen = self._replicas.make(), [x[None, :0]] * len(self._kernels)

        def forward(term: int, x1: Tensor, x2: Tensor, diag: bool = False, **options: object) -> Any:
            x1 = x1.mT[..., None] if options.get("last_dim_is_batch") else x1
            seen[term] = x1.reshape(-1, *x1.shape[-2:])
            values = torch.full_like(x1[..., 0], variances[term])
            return values if diag else DiagLinearOperator(values)

        for term, kernel in enumerate(self._kernels):
            vars(replica[kernel])["forward"] = partial(forward, term)
        prior = call_prior(replica.root.model, encode(replica.root.model, (x,)))
        if prior.batch_shape or prior.event_shape != x.shape[:1]:
            refuse(self.pair.model, "it is a sparse model with several outputs.")
        return prior.mean, diagonal(prior.lazy_covariance_matrix), seen

    def __call__(self, x: Tensor, whole: bool = False) -> Features:
        replica, phis, rests = self._replicas.make(), [], []
        for term, kernel in enumerate(self._kernels):
            mean, scale, seen = self._probe(x, [float(other is kernel) for other in self._kernels])
            root = (scale / len(seen[term])).sqrt()
            for inputs in seen[term]:
                phi, rest = self._unscaled(term, replica[kernel], inputs, whole)
                phis.append(phi * root[:, None])
                rests.append(rest * (root.outer(root) if whole else root.square()))
        return Features(phis[0] if len(phis) == 1 else torch.cat(phis, 1), mean, torch.stack(rests).sum(0))

    def _require_sum(self, x: Tensor) -> None:
        """Doubling the terms of a sum doubles its variance, unlike with a product or another kernel."""
        once, twice = (self._probe(x, [variance] * len(self._kernels))[1] for variance in (1.0, 2.0))
        if differ(twice, 2 * once, once):
            refuse(self.pair.model, _NO_SUM)

    def check(self, x: Tensor) -> None:
        self._require_sum(x)
        phi, model = self(x).phi, self._replicas.make().root.model
        expected = call_prior(model, encode(model, (x,))).lazy_covariance_matrix.to_dense()
        size = 100 * expected.diagonal().max()
        if differ(self(x[:1]).phi, phi[:1], size.sqrt()):
            refuse(self.pair.model, NOT_POINTWISE)
        if differ((phi @ phi.T).triu(1), expected.triu(1), size):
            refuse(self.pair.model, _NO_SUM)


class InducingPoints(_Approximate):
    """SGPR: φ(x) = L⁻¹k(Z, x)."""

    rest_is_noise = True

    def __init__(self, pair: WithLikelihood) -> None:
        super().__init__(pair)
        if len(self._kernels) > 1:
            refuse(pair.model, "it combines an InducingPointKernel with other approximate kernels.")
        Z = self._kernels[0].inducing_points
        self.rank = Z.shape[-2]
        self._require_room(self.rank, 0, f"{self.rank:,} inducing points")
        K = to_dense(self._replicas.make()[self._kernels[0]].base_kernel(Z, Z))
        if K.ndim != 2:
            refuse(pair.model, "it is a batch of sparse models.")
        self._inverse_root = inverse_root(K)

    def _unscaled(self, term: int, kernel: Any, x: Tensor, whole: bool) -> tuple[Tensor, Tensor]:
        phi = to_dense(kernel.base_kernel(kernel.inducing_points, x)).mT @ self._inverse_root
        return phi, unexplained(to_dense(kernel.base_kernel(x, diag=not whole)), phi, whole)


class Grid(_Approximate):
    """SKI: φ(x) = Lᵀw(x), for interpolation weights w and the grid's covariance LLᵀ.

    Outside the grid, φ is that of the nearest point inside times the base kernel's correlation with it. The
    rest of the prior variance is then unexplained, so the prediction fades into the prior.

    `inputs` are training rows. If they are `all_rows`, grids that are not fixed are laid over them.
    """

    def __init__(self, pair: WithLikelihood, inputs: Tensor, all_rows: bool) -> None:
        super().__init__(pair)
        self._require_sum(inputs[:_FEW])
        if all_rows and any(kernel.grid_is_dynamic for kernel in self._kernels):
            self._lay_grids(inputs)
        self._roots = [self._root_of(kernel, is_new=all_rows) for kernel in self._kernels]
        seen = self._probe(inputs[:_FEW], [1.0] * len(self._kernels))[2]
        self.rank = sum(len(sets) * root.shape[1] for sets, root in zip(seen, self._roots, strict=True))
        self._require_room(self.rank, 0, f"{len(self._kernels)} grids")

    def _lay_grids(self, inputs: Tensor) -> None:
        corners: list[list[Tensor]] = [[] for _ in self._kernels]
        for part in inputs.split(chunk_size(inputs.shape[-1])):
            for found, seen in zip(corners, self._probe(part, [1.0] * len(corners))[2], strict=True):
                found.extend(seen.flatten(0, 1).aminmax(dim=0))
        for kernel, found in zip(self._kernels, corners, strict=True):
            if kernel.grid_is_dynamic:
                lay_grid(kernel, torch.stack(found))

    def _root_of(self, kernel: Any, is_new: bool) -> Tensor:
        """L (g, r), without the directions in which the grid's covariance is rounding error."""
        kernel.grid_is_dynamic = False
        kernel._clear_cache()
        covariance = self._replicas.make()[kernel]._inducing_forward(last_dim_is_batch=False)
        factors = [part.to_dense() for part in getattr(covariance, "linear_ops", [covariance])]
        if factors[0].ndim != 2:
            refuse(self.pair.model, "it is a batch of sparse models.")
        # Eigenvectors are not unique, so the copy keeps them: saved sums are in their basis.
        for axis, factor in enumerate(factors if is_new else ()):
            values, vectors = torch.linalg.eigh(factor)
            setattr(kernel, f"rpie_basis_{axis}", torch.cat([values[None], vectors]))
        bases = [getattr(kernel, f"rpie_basis_{axis}") for axis in range(len(factors))]
        pairs = [(basis[0], basis[1:]) for basis in bases]
        if any(differ(U * e @ U.T, K, K.max()) for (e, U), K in zip(pairs, factors, strict=True)):
            refuse(self.pair.model, "its kernel on the grid is not the saved one.")
        sizes, values = [len(factor) for factor in factors], pairs[0][0].new_ones(1)
        require_bytes(
            32 * math.prod(sizes), self.device, f"A grid of {math.prod(sizes):,} points", "Use a smaller one."
        )
        for axis_values, _ in pairs:
            values = torch.outer(values, axis_values.clamp_min(0)).flatten()
        kept = (values > _NEGLIGIBLE * values.max()).nonzero()[:, 0]
        self._require_room(len(kept), 2 * len(values), f"a grid of {len(values):,} points")
        root, stride = values[kept].sqrt()[None], len(values)
        for _, vectors in pairs:
            stride //= len(vectors)
            root = (root[:, None] * vectors[:, kept // stride % len(vectors)]).flatten(0, 1)
        return root

    def _unscaled(self, term: int, kernel: Any, x: Tensor, whole: bool) -> tuple[Tensor, Tensor]:
        (low, high), root = grid_corners(kernel), self._roots[term]
        inside = x.maximum(low).minimum(high)
        indices, weights = kernel._compute_grid(inside)
        phi = torch.zeros_like(root[indices[:, 0]])
        for index, weight in zip(indices.T, weights.T, strict=True):
            phi = phi.addcmul(root[index], weight[:, None])
        variance = kernel.base_kernel(inside, diag=True)
        correlation = (kernel.base_kernel(x, inside, diag=True) / variance)[:, None]
        among = to_dense(kernel.base_kernel(x - inside)) / variance if whole else torch.ones_like(variance)
        prior = phi @ phi.T if whole else phi.square().sum(1)
        return phi * correlation, prior * unexplained(among, correlation, whole)


def feature_map(pair: WithLikelihood, inputs: Tensor | None, all_rows: bool = True) -> FeatureMap:
    """The map of a private copy. An exact GP needs its training `inputs`, or a few if it was saved."""
    kernels = approximate_kernels(pair.model)
    if not kernels:
        return Variational(pair)
    if any(isinstance(kernel, InducingPointKernel) for kernel in kernels):
        return InducingPoints(pair)
    assert inputs is not None
    return Grid(pair, inputs, all_rows)
