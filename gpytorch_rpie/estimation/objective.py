"""A training criterion and its gradient, with one backward pass through the kernel."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..adapter.fast_kernels import use_fast_matern
from ..adapter.priors import log_prior
from ..adapter.problem import Problem
from ..errors import FactorisationError
from ..kriging.factor import JITTERS, Factor
from ..kriging.objectives import CRITERIA
from .coordinates import Coordinates

# The jitter of problems that are searched widely. Jitter that came and went would make the criterion jump.
FLOOR = JITTERS[1]
# The kernel's graph, its gradients and the factorisation, in n×n matrices for each output.
MATRICES = 16.0


class Objective:
    """u ↦ criterion − log prior + `penalty`(u), summed over `problems`, on all rows or on some `rows`."""

    def __init__(
        self,
        problems: Sequence[Problem],
        coordinates: Coordinates,
        criterion: str,
        *,
        rows: Tensor | None = None,
        penalty: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._problems, self._coordinates, self._criterion = problems, coordinates, criterion
        self._frozen, self._rows, self._penalty = problems[0].frozen, rows, penalty

    def __call__(self, u: Tensor, with_gradient: bool = True) -> tuple[Tensor, Tensor]:
        """The value and its gradient (P,), or zeros. Raises `FactorisationError` where there are none."""
        with torch.set_grad_enabled(with_gradient):
            u = u.detach().requires_grad_()
            values = self._coordinates.values(u)
            prior = self._frozen.train_prior(values, self._rows, partial(use_fast_matern, self._frozen))
            try:
                extra = -log_prior(self._frozen, values)
            except ValueError as error:  # a prior that validates its argument
                raise FactorisationError(f"A parameter left the support of its prior: {error}") from error
            if self._penalty is not None:
                extra = extra + self._penalty(u)
            # Squeezing, unlike indexing, has a backward pass that copies nothing.
            pick = (lambda t, b: t.squeeze(0)) if self._frozen.outputs == 1 else (lambda t, b: t[b])
            parts = [[pick(part, problem.output) for part in prior] for problem in self._problems]
        total, pairs = extra.detach(), [(extra, torch.ones_like(extra))]
        rows = slice(None) if self._rows is None else self._rows
        for problem, (mean, S, noise) in zip(self._problems, parts, strict=True):
            K = S.detach().clone()
            K.diagonal().mul_(1 + problem.jitter).add_(noise.detach())
            factor = Factor(K, problem.targets[rows] - mean.detach(), problem.F[rows])
            if not with_gradient and self._criterion != "loo_mse":  # a likelihood needs no inverse
                total = total + factor.negative_log_likelihood(restricted=self._criterion == "reml")
                continue
            value, in_K, in_y = CRITERIA[self._criterion](factor)
            in_noise = in_K.diagonal().clone()
            in_K.diagonal().mul_(1 + problem.jitter)
            total = total + value
            pairs += [(S, in_K), (noise, in_noise), (mean, -in_y)]
        pairs = [(output, slope) for output, slope in pairs if output.requires_grad]
        gradient = torch.zeros_like(u)
        if pairs:
            outputs, slopes = zip(*pairs, strict=True)
            (gradient,) = torch.autograd.grad(outputs, u, slopes, materialize_grads=True)
        return total, gradient
