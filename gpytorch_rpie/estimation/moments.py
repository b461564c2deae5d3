"""The mean and the covariance of the targets as functions of the coordinates u, with their derivatives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..adapter.exact.fast_kernels import use_fast_matern
from ..adapter.exact.frozen import TrainPrior
from ..adapter.exact.problem import Problem
from ..adapter.exact.stationary import StationaryForm, stationary_form
from ..kriging.stationary import Correlations
from .coordinates import Coordinates

# The step of a central difference: about the cube root of float64's precision.
_STEP = 1e-5


class Gaussian(NamedTuple):
    """A `mean` (n,) and a covariance `K` (n, n) with its noise, or the derivatives of something in these."""

    mean: Tensor
    K: Tensor


# From the derivatives of a criterion in each problem's Gaussian, symmetric in K, to its gradient (P,) in u.
PullBack = Callable[[Sequence[Gaussian]], Tensor]
# From j to the derivatives of one Gaussian along uⱼ.
Tangents = Callable[[int], Gaussian]


def moments_of(problems: Sequence[Problem], coordinates: Coordinates) -> "StationaryMoments | TracedMoments":
    """The Gaussians of `problems`, which are outputs of one model on the same rows, over `coordinates`.

    The result's `at` gives each problem's Gaussian at u (P,), and the chain rule there. Its `tangents` gives
    the derivatives of the first problem's Gaussian.
    """
    forms = [stationary_form(problem.frozen, problem.output, coordinates.params) for problem in problems]
    found = [form for form in forms if form is not None]
    if len(found) < len(forms):
        return TracedMoments(problems, coordinates)
    return StationaryMoments(problems, coordinates, found)


@dataclass
class StationaryMoments:
    """Moments in closed form, where every problem is a plain stationary model with one of the `forms`."""

    problems: Sequence[Problem]
    coordinates: Coordinates
    forms: Sequence[StationaryForm]

    def at(self, u: Tensor, with_gradient: bool) -> tuple[list[Gaussian], PullBack]:
        outputs = [
            _Stationary(problem, form, self.coordinates, u)
            for problem, form in zip(self.problems, self.forms, strict=True)
        ]

        def pull_back(slopes: Sequence[Gaussian]) -> Tensor:
            return torch.stack(list(map(_Stationary.pull_back, outputs, slopes))).sum(0)

        return [output.gaussian() for output in outputs], pull_back

    def tangents(self, u: Tensor) -> Tangents:
        return _Stationary(self.problems[0], self.forms[0], self.coordinates, u).tangent


class _Stationary:
    """K = s·R(ℓ) + noise at one u. The parameters are ℓ, s, the learned noise and a constant in the mean."""

    def __init__(self, problem: Problem, form: StationaryForm, coordinates: Coordinates, u: Tensor) -> None:
        flat, slope = coordinates.flat_with_slope(u)
        values = form.fixed + flat @ form.pick
        lengthscales, (self._signal, self._noise, self._constant) = values[:-3], values[-3:]
        # The derivatives (d + 3, P) of log ℓ, s, the noise and the constant.
        self._chain = coordinates.active_part(form.pick.T) * slope
        self._chain[:-3] /= lengthscales[:, None]
        self._form, self._jitter, self._rows = form, problem.jitter, problem.row_index
        self._correlations = Correlations(form.inputs[self._rows], lengthscales, form.nu)

    def gaussian(self) -> Gaussian:
        K = self._signal * self._correlations.R
        K.diagonal().add_(self._jitter * self._signal + self._noise + self._form.known_noise[self._rows])
        return Gaussian(self._form.mean[self._rows] + self._constant, K)

    def pull_back(self, slope: Gaussian) -> Tensor:
        in_lengthscales = self._signal * self._correlations.pull_back(slope.K)
        in_noise = slope.K.diagonal().sum()
        in_signal = slope.K.flatten() @ self._correlations.R.flatten() + self._jitter * in_noise
        in_others = torch.stack([in_signal, in_noise, slope.mean.sum()])
        return torch.cat([in_lengthscales, in_others]) @ self._chain

    def tangent(self, j: int) -> Gaussian:
        *lengthscales, signal, noise, constant = self._chain[:, j].tolist()
        columns = [column for column, slope in enumerate(lengthscales) if slope]
        if columns:
            dK = self._correlations.derivative(columns).mul_(self._signal * lengthscales[columns[0]])
        else:
            dK = signal * self._correlations.R
            dK.diagonal().add_(self._jitter * signal + noise)
        return Gaussian(torch.full_like(dK[0], constant), dK)


@dataclass
class TracedMoments:
    """Moments by autograd through the model's own code. One pass serves all problems."""

    problems: Sequence[Problem]
    coordinates: Coordinates

    def at(self, u: Tensor, with_gradient: bool) -> tuple[list[Gaussian], PullBack]:
        frozen, rows = self.problems[0].frozen, self.problems[0].rows
        with torch.set_grad_enabled(with_gradient):
            u = u.detach().requires_grad_()
            whole = frozen.train_prior(
                self.coordinates.values(u), rows, partial(use_fast_matern, frozen.params)
            )
            priors = [whole.of(problem.output) for problem in self.problems]

        def pull_back(slopes: Sequence[Gaussian]) -> Tensor:
            with torch.enable_grad():
                total = 0 * u.sum()  # the graph is whole even if no parameter acts
                for problem, (mean, S, noise), slope in zip(self.problems, priors, slopes, strict=True):
                    diagonal = noise + problem.jitter * S.diagonal()
                    total = total + slope.mean @ mean + slope.K.flatten() @ S.flatten()
                    total = total + slope.K.diagonal() @ diagonal
            return torch.autograd.grad(total, u)[0]

        return list(map(_gaussian, priors, (problem.jitter for problem in self.problems))), pull_back

    def tangents(self, u: Tensor) -> Tangents:
        """A vector-Jacobian product is linear in its vector, so its own derivative gives a Jacobian's column.

        A kernel without that second derivative gets central differences.
        """

        def prior_at(point: Tensor) -> TrainPrior:
            return self.problems[0].prior(self.coordinates.values(point))

        with torch.enable_grad():
            point = u.clone().requires_grad_()
            prior = prior_at(point)
            vectors = [torch.zeros_like(part, requires_grad=True) for part in prior]
            total = torch.stack([(a * b).sum() for a, b in zip(prior, vectors, strict=True)]).sum()
            (product,) = torch.autograd.grad(total, point, create_graph=True)

        def tangent(j: int) -> Gaussian:
            unit = (torch.arange(len(u), device=u.device) == j).double()
            try:
                parts = torch.autograd.grad(product, vectors, unit, retain_graph=True, materialize_grads=True)
                exact = math.isfinite(parts[1].sum().item())
            except NotImplementedError:
                exact = False
            if not exact:
                ahead, behind = prior_at(u + _STEP * unit), prior_at(u - _STEP * unit)
                parts = tuple((a - b) / (2 * _STEP) for a, b in zip(ahead, behind, strict=True))
            return _gaussian(TrainPrior(*parts), self.problems[0].jitter)

        return tangent


def _gaussian(prior: TrainPrior, jitter: float) -> Gaussian:
    K = prior.signal.detach().clone()
    K.diagonal().mul_(1 + jitter).add_(prior.noise.detach())
    return Gaussian(prior.mean.detach(), K)
