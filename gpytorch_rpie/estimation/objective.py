"""A training criterion and its gradient. The gradient takes one backward pass through the kernel alone."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn import Module

from ..adapter.botorch.held_data import has_outlier_noise
from ..adapter.exact.freezing import freeze, require_room
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.priors import log_prior, require_own_priors
from ..adapter.exact.problem import Problem
from ..adapter.requirements import is_mixture, refuse
from ..kriging.factor import JITTERS, Factor
from ..kriging.variant import Warps
from .coordinates import Coordinates
from .minimise import evaluate
from .moments import Gaussian, moments_of

# The jitter of problems that are searched widely. Jitter that came and went would make the criterion jump.
FLOOR = JITTERS[1]
# The kernel's graph, its gradients and the factorisation, in n×n matrices for each output.
MATRICES = 16.0

# The value, its symmetric derivative in K (n, n), and its derivative in y (n,).
Criterion = Callable[[Factor], tuple[Tensor, Tensor, Tensor]]


def likelihood(factor: Factor, restricted: bool) -> tuple[Tensor, Tensor, Tensor]:
    """−log p(y | θ, β̂), with derivative ½(K⁻¹ − ααᵀ).

    If `restricted`, it is −log ∫ p(y | θ, β) dβ, with derivative ½(K̄ − ααᵀ).
    """
    inverse = factor.precision() if restricted else factor.inverse()
    slope = inverse.addr_(factor.alpha, factor.alpha, beta=0.5, alpha=-0.5)
    return factor.negative_log_likelihood(restricted), slope, factor.alpha


def log_loo_mse(factor: Factor) -> tuple[Tensor, Tensor, Tensor]:
    """(n/2) log mean(r²) for left-out errors rᵢ = αᵢ/K̄ᵢᵢ, on the scale of a log-likelihood.

    The derivatives follow from dK̄ = −K̄ dK K̄.
    """
    P = factor.precision()
    r = factor.alpha / P.diagonal()
    mse = r.square().mean()
    weight = r / (P.diagonal() * mse)
    in_y = P @ weight
    in_K = torch.addr((P * (weight * r)) @ P, in_y, factor.alpha, alpha=-1)
    return len(r) / 2 * mse.log(), (in_K + in_K.T) / 2, in_y


CRITERIA: dict[str, Criterion] = {
    "mle": partial(likelihood, restricted=False),
    "reml": partial(likelihood, restricted=True),
    "loo_mse": log_loo_mse,
}


class Objective:
    """u ↦ criterion − log prior + `penalty`(u), summed over `problems`.

    With `warps` there is one problem, u ends in the two numbers of its warp, and the Jacobian is included.
    """

    def __init__(
        self,
        problems: Sequence[Problem],
        coordinates: Coordinates,
        criterion: str,
        *,
        penalty: Callable[[Tensor], Tensor] | None = None,
        warps: Warps | None = None,
    ) -> None:
        self._problems, self._coordinates, self._criterion = problems, coordinates, criterion
        self._frozen, self._penalty, self._warps = problems[0].frozen, penalty, warps
        self._moments = moments_of(problems, coordinates)

    def __call__(self, point: Tensor, with_gradient: bool = True) -> tuple[Tensor, Tensor]:
        """The value and its gradient, or zeros. Raises `FactorisationError` where there are none."""
        u, warp_point = point.detach().tensor_split([len(self._coordinates)])
        total, gradient = self._penalties(u, with_gradient)
        targets, rows = [problem.targets for problem in self._problems], self._problems[0].row_index
        if self._warps is not None:
            warped, log_slope = self._warps.apply(warp_point, rows)
            targets, total = [warped], total - log_slope.sum()
        gaussians, pull_back = self._moments.at(u, with_gradient)
        slopes = []
        for problem, y, (mean, K) in zip(self._problems, targets, gaussians, strict=True):
            factor = Factor(K, y - mean, problem.F)
            if with_gradient or self._criterion == "loo_mse":
                value, in_K, in_y = CRITERIA[self._criterion](factor)
                slopes.append(Gaussian(-in_y, in_K))
            else:  # a likelihood alone needs no inverse
                value = factor.negative_log_likelihood(restricted=self._criterion == "reml")
            total = total + value
        if not with_gradient:
            return total, torch.zeros_like(point)
        gradient = gradient + pull_back(slopes)
        if self._warps is not None:
            d_targets, d_log_slope = self._warps.derivatives(warp_point, rows)
            gradient = torch.cat([gradient, d_targets @ in_y - d_log_slope.sum(1)])
        return total, gradient

    def value(self, point: Tensor) -> float:
        """The value alone, which is infinite where there is none."""
        return evaluate(partial(self, with_gradient=False), point)[0]

    def _penalties(self, u: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor]:
        """The value and the gradient of −log prior + penalty."""
        with torch.set_grad_enabled(with_gradient):
            u = u.detach().requires_grad_()
            total = -log_prior(self._frozen, self._coordinates.values(u) if self._frozen.priors else {})
            if self._penalty is not None:
                total = total + self._penalty(u)
        if not total.requires_grad:
            return total, torch.zeros_like(u)
        return total.detach(), torch.autograd.grad(total, u, materialize_grads=True)[0]


def freeze_to_estimate(
    model: Module, purpose: str, allow_missing: bool, ensembles: bool = False
) -> FrozenModel:
    """The frozen model, if it has one likelihood to optimise or sample. With `ensembles`, one a member."""
    if getattr(model, "_is_fully_bayesian", False) or (is_mixture(model) and not ensembles):
        refuse(
            model, "its posterior is a mixture of models already. Train it with BoTorch, then call calibrate."
        )
    if has_outlier_noise(model):
        refuse(model, "relevance pursuit chooses its outliers. Train it with BoTorch, then call calibrate.")

    def matrices(n: int, outputs: int) -> float:
        return MATRICES * outputs

    frozen = require_room(freeze(model, purpose, matrices, allow_missing), purpose, matrices)
    require_own_priors(frozen)
    return frozen
