"""Coordinates in which rows are near if the model's kernel says so, for a Euclidean search."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from gpytorch import kernels
from torch import Tensor

from ...adapter.copying.replicas import Replica
from ...adapter.requirements import refuse

_OF_TASKS = ("IndexKernel", "PositiveIndexKernel")
_CATEGORICAL = (*_OF_TASKS, "ExchangeableKernel", "CategoricalKernel", "HammingIMQKernel")
_WITHOUT_DISTANCE = (kernels.ConstantKernel, kernels.PolynomialKernel)
_APPROXIMATE = (kernels.InducingPointKernel, kernels.GridKernel)
# Another category lies this many lengthscales away, where no correlation is left.
_OTHER_CATEGORY = 30.0
# Each view costs a search. So only this many terms of a sum, and as many categorical factors, get their own.
_MOST_VIEWS = 4

# What each leaf was called on: one (m, d) tensor for each call.
Seen = Mapping[Any, list[Tensor]]
# The leaves that make up some coordinates, each with a weight.
View = dict[Any, float]


class _Term(NamedTuple):
    """A product of `leaves`, times a `variance`. Every kernel is a sum of these."""

    variance: float
    leaves: tuple[Any, ...]


def outermost_kernels(module: Any) -> list[Any]:
    """The kernels of a model that are not part of another kernel."""
    every = [part for part in module.modules() if isinstance(part, kernels.Kernel)]
    for kernel in every:
        if isinstance(kernel, _APPROXIMATE):
            refuse(
                module,
                f"its {type(kernel).__name__} has its own way with many rows, and num_neighbors cannot be "
                "added to it. Leave num_neighbors out, or give the model the base kernel alone.",
            )
    inner = {part for kernel in every for part in kernel.modules() if part is not kernel}
    return [kernel for kernel in every if kernel not in inner]


def leaves_of(kernel: Any) -> Iterator[Any]:
    """The parts of `kernel` that are no sum, product or scale."""
    if isinstance(kernel, (kernels.AdditiveKernel, kernels.ProductKernel)):
        for part in kernel.kernels:
            yield from leaves_of(part)
    elif isinstance(kernel, kernels.ScaleKernel):
        yield from leaves_of(kernel.base_kernel)
    else:
        yield kernel


def is_categorical(leaf: Any) -> bool:
    return type(leaf).__name__ in _CATEGORICAL


def is_of_tasks(leaf: Any) -> bool:
    """Whether `leaf` gives each category a scale of its own, and perhaps a sign."""
    return type(leaf).__name__ in _OF_TASKS


def is_global(leaf: Any) -> bool:
    """Whether its correlation does not fade with distance."""
    return isinstance(leaf, (*_WITHOUT_DISTANCE, kernels.LinearKernel))


def is_unknown(leaf: Any) -> bool:
    """Whether nothing is known of its distance, so that its inputs are only standardised."""
    return not (leaf.has_lengthscale or is_categorical(leaf) or is_global(leaf))


class Metric:
    """Views of the inputs for the `outermost` kernels, at the values of `replica`.

    One stationary kernel has one view, its inputs over its lengthscales, and the nearest rows in it are the
    nearest under the kernel. Any other kernel has several, whose nearest rows are only candidates: a view of
    all its parts together, that view within the point's own categories, and one for each term of a sum.
    `typical` is what the leaves see of some training rows.
    """

    def __init__(self, outermost: list[Any], replica: Replica, typical: Seen) -> None:
        self._replica, self._typical = replica, typical
        terms = [term for kernel in outermost for term in self._terms(kernel)]
        terms.sort(key=lambda term: -term.variance)
        total, together = sum(term.variance for term in terms) + 1e-300, {}
        for leaf in typical:
            if not (is_categorical(leaf) or isinstance(leaf, _WITHOUT_DISTANCE)):
                together[leaf] = math.sqrt(sum(t.variance for t in terms if leaf in t.leaves) / total)
        categorical = sorted(filter(is_categorical, typical), key=self._mean_correlation)
        counts = sorted({*range(min(len(categorical), _MOST_VIEWS)), len(categorical)})
        views = [together | dict.fromkeys(categorical[:count], 1.0) for count in counts]
        for term in terms[:_MOST_VIEWS] if len(terms) > 1 else ():
            views.append({leaf: 1.0 for leaf in term.leaves if leaf in typical and not is_global(leaf)})
        self._views = [view for index, view in enumerate(views) if view and view not in views[:index]]

    def coordinates(self, seen: Seen) -> list[Tensor]:
        """Some points in each view, (m, d)."""
        return [
            torch.cat(
                [weight * self._scaled(leaf, x) for leaf, weight in view.items() for x in seen[leaf]], 1
            )
            for view in self._views
        ]

    def _terms(self, kernel: Any) -> list[_Term]:
        if isinstance(kernel, kernels.AdditiveKernel):
            return [term for part in kernel.kernels for term in self._terms(part)]
        if isinstance(kernel, kernels.ProductKernel):
            return [
                _Term(math.prod(t.variance for t in factors), sum((t.leaves for t in factors), ()))
                for factors in itertools.product(*map(self._terms, kernel.kernels))
            ]
        if isinstance(kernel, kernels.ScaleKernel):
            scale = self._replica[kernel].outputscale.item()
            return [_Term(scale * term.variance, term.leaves) for term in self._terms(kernel.base_kernel)]
        return [_Term(1.0, (kernel,))]

    def _scaled(self, leaf: Any, x: Tensor) -> Tensor:
        """Coordinates in which a short distance is about the leaf kernel's, √(2 − 2 · correlation)."""
        kernel, x = self._replica[leaf], x.detach().double()
        if is_categorical(leaf):
            return _OTHER_CATEGORY * x
        if isinstance(leaf, kernels.PeriodicKernel):
            angle = 2 * math.pi * x / kernel.period_length.flatten()
            radius = kernel.lengthscale.flatten().rsqrt()
            return torch.cat([radius * angle.cos(), radius * angle.sin()], 1)
        if isinstance(leaf, kernels.LinearKernel):
            return x * kernel.variance.flatten().sqrt()
        if leaf.has_lengthscale and kernel.lengthscale.numel() in (1, x.shape[1]):
            return x / kernel.lengthscale.flatten()
        # A power of two hardly depends on which rows are typical.
        spread = self._typical[leaf][0].double().std(0).log2().round().exp2()
        return x / spread.where(spread > 0, 1)

    def _mean_correlation(self, leaf: Any) -> float:
        x = self._typical[leaf][0]
        covariance = self._replica[leaf].forward(x, x).to_dense()
        return float(covariance.abs().mean() / covariance.diagonal(dim1=-2, dim2=-1).mean())
