"""A training criterion and its gradient, with one backward pass through the kernel."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn import Module

from ..adapter.botorch.relevance_pursuit import has_outlier_noise
from ..adapter.copying.parameters import Values
from ..adapter.exact.fast_kernels import use_fast_matern
from ..adapter.exact.freezing import freeze, require_room
from ..adapter.exact.frozen import FrozenModel, TrainPrior
from ..adapter.exact.priors import log_prior, require_own_priors
from ..adapter.exact.problem import Problem
from ..adapter.requirements import is_mixture, refuse
from ..errors import FactorisationError
from ..kriging.factor import JITTERS, Factor
from ..kriging.objectives import CRITERIA
from .coordinates import Coordinates
from .surface import Surface

# The jitter of problems that are searched widely. Jitter that came and went would make the criterion jump.
FLOOR = JITTERS[1]
# The kernel's graph, its gradients and the factorisation, in n×n matrices for each output.
MATRICES = 16.0


class Objective:
    """u ↦ criterion − log prior + `penalty`(u), summed over `problems`."""

    def __init__(
        self,
        problems: Sequence[Problem],
        coordinates: Coordinates,
        criterion: str,
        *,
        penalty: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._problems, self._coordinates, self._criterion = problems, coordinates, criterion
        self._frozen, self._penalty = problems[0].frozen, penalty
        surfaces = (
            [Surface.of(problem, coordinates) for problem in problems] if criterion != "loo_mse" else []
        )
        self._surfaces = surfaces if all(surface.is_closed_form for surface in surfaces) else []

    def __call__(self, u: Tensor, with_gradient: bool = True) -> tuple[Tensor, Tensor]:
        """The value and its gradient (P,), or zeros. Raises `FactorisationError` where there are none."""
        with torch.set_grad_enabled(with_gradient):
            u = u.detach().requires_grad_()
            needs_values = self._frozen.priors or not self._surfaces
            values = self._coordinates.values(u) if needs_values else {}
            try:
                extra = -log_prior(self._frozen, values)
            except ValueError as error:  # a prior that validates its argument
                raise FactorisationError(f"A parameter left the support of its prior: {error}") from error
            if self._penalty is not None:
                extra = extra + self._penalty(u)
        total, gradient, pairs = extra.detach(), torch.zeros_like(u), [(extra, torch.ones_like(extra))]
        for surface in self._surfaces:
            patch = surface.at(u.detach()[None])
            value, slopes = self._criterion_at(surface.problem, patch.K[0], patch.mean[0], with_gradient)
            total = total + value
            if slopes:
                gradient = gradient + patch.pull_back(slopes[0][None], -slopes[1][None])[0]
        for problem, (mean, S, noise) in self._traced(values, with_gradient):
            K = S.detach().clone()
            K.diagonal().mul_(1 + problem.jitter).add_(noise.detach())
            value, slopes = self._criterion_at(problem, K, mean.detach(), with_gradient)
            total = total + value
            if slopes:
                in_K, in_noise = slopes[0], slopes[0].diagonal().clone()
                in_K.diagonal().mul_(1 + problem.jitter)
                pairs += [(S, in_K), (noise, in_noise), (mean, -slopes[1])]
        pairs = [(output, slope) for output, slope in pairs if output.requires_grad]
        if pairs:
            outputs, weights = zip(*pairs, strict=True)
            gradient = gradient + torch.autograd.grad(outputs, u, weights, materialize_grads=True)[0]
        return total, gradient

    def _traced(self, values: Values, with_gradient: bool) -> list[tuple[Problem, TrainPrior]]:
        """Each problem's prior from one pass through the model, unless all have a closed form."""
        if self._surfaces:
            return []
        with torch.set_grad_enabled(with_gradient):
            prior = self._frozen.train_prior(values, None, partial(use_fast_matern, self._frozen.params))
            return [(problem, prior.of(problem.output)) for problem in self._problems]

    def _criterion_at(
        self, problem: Problem, K: Tensor, mean: Tensor, with_gradient: bool
    ) -> tuple[Tensor, list[Tensor]]:
        """The criterion and, if wanted, its derivatives in K and in y."""
        factor = Factor(K, problem.targets - mean, problem.F)
        if not with_gradient and self._criterion != "loo_mse":  # a likelihood needs no inverse
            return factor.negative_log_likelihood(restricted=self._criterion == "reml"), []
        value, *slopes = CRITERIA[self._criterion](factor)
        return value, slopes if with_gradient else []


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
