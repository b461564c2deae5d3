"""The training prior as a function of the coordinates, with its derivatives, for a batch of points."""

import math
from abc import ABC, abstractmethod
from functools import partial

import torch
from torch import Tensor

from ..adapter.exact.fast_kernels import use_fast_matern
from ..adapter.exact.frozen import TrainPrior
from ..adapter.exact.problem import Problem
from ..adapter.exact.stationary import StationaryForm, stationary_form
from ..kriging.stationary import Correlations
from .coordinates import Coordinates

_STEP = 1e-5


class Patch(ABC):
    """The prior at B points u: `K` (B, n, n) with its noise, free to overwrite, and `mean` (B, n)."""

    K: Tensor
    mean: Tensor

    @abstractmethod
    def pull_back(self, in_K: Tensor, in_mean: Tensor) -> Tensor:
        """The gradient (B, P) in u, from the symmetric one in K and that in the mean."""

    def pulls(self, alpha: Tensor) -> tuple[Tensor, Tensor] | None:
        """∂K·alpha and ∂mean, each (B, n, P), where they are cheap."""
        return None


class Surface:
    """`problem` over `coordinates`: in closed form for a plain stationary model, else through autograd."""

    def __init__(self, problem: Problem, coordinates: Coordinates, form: StationaryForm | None) -> None:
        self.problem, self.coordinates, self._form = problem, coordinates, form
        self.origin = coordinates.locate(problem.values)

    @classmethod
    def of(cls, problem: Problem, coordinates: Coordinates) -> "Surface":
        """The surface, in closed form if the model allows."""
        return cls(problem, coordinates, stationary_form(problem.frozen, problem.output, coordinates.params))

    @property
    def is_closed_form(self) -> bool:
        """Whether an evaluation is free of the model's own code."""
        return self._form is not None

    def on(self, problem: Problem) -> "Surface":
        """The surface of the same output on other rows, or around other values."""
        return Surface(problem, self.coordinates, self._form)

    def over(self, coordinates: Coordinates) -> "Surface":
        """The surface over fewer coordinates of the same params."""
        return Surface(self.problem, coordinates, self._form)

    def at(self, u: Tensor) -> Patch:
        """The prior at `u` (B, P)."""
        return _Traced(self, u) if self._form is None else _Closed(self, self._form, u)

    def tangents(self) -> "_Closed | _Tangents":
        """A function from j to the derivatives of the mean (n,) and of K (n, n) along uⱼ, at the origin."""
        return _Tangents(self) if self._form is None else _Closed(self, self._form, self.origin[None])


class _Closed(Patch):
    """K = s·R(ℓ) + noise, where ℓ, s, the learned noise and a constant in the mean are the parameters."""

    def __init__(self, surface: Surface, form: StationaryForm, u: Tensor) -> None:
        problem, coordinates = surface.problem, surface.coordinates
        flat, slope = coordinates.flat_with_slope(u)
        own = torch.addmm(form.fixed, flat, form.pick)
        lengthscales, (self._signal, noise, constant) = own[:, :-3], own[:, -3:].unbind(1)
        # The derivatives (B, d + 3, P) of log ℓ, s, the noise and the constant.
        self._chain = coordinates.active_part(form.pick.T) * slope[:, None]
        self._chain[:, :-3] /= lengthscales[..., None]
        self._jitter, rows = problem.jitter, problem.row_index
        self._R = Correlations(form.inputs[rows], lengthscales, form.nu)
        self.K = self._R.R * self._signal[:, None, None]
        extra = (self._jitter * self._signal + noise)[:, None] + form.known_noise[rows]
        self.K.diagonal(dim1=1, dim2=2).add_(extra)
        self.mean = form.mean[rows] + constant[:, None]

    def pull_back(self, in_K: Tensor, in_mean: Tensor) -> Tensor:
        in_noise = in_K.diagonal(dim1=1, dim2=2).sum(1)
        in_signal = (in_K.flatten(1)[:, None] @ self._R.R.flatten(1)[..., None])[
            :, 0, 0
        ] + self._jitter * in_noise
        last = torch.stack([in_signal, in_noise, in_mean.sum(1)], 1)
        return (torch.cat([self._signal[:, None] * self._R.pull_back(in_K), last], 1)[:, None] @ self._chain)[
            :, 0
        ]

    def pulls(self, alpha: Tensor) -> tuple[Tensor, Tensor]:
        column = alpha[..., None]
        parts = [
            self._signal[:, None, None] * self._R.times(alpha),
            self._R.R @ column + self._jitter * column,
            column,
        ]
        return torch.cat(parts, -1) @ self._chain[:, :-1], self._chain[:, -1:].expand(-1, alpha.shape[1], -1)

    def __call__(self, j: int) -> tuple[Tensor, Tensor]:
        *lengthscales, signal, noise, constant = self._chain[0, :, j].tolist()
        columns = [column for column, slope in enumerate(lengthscales) if slope]
        if columns:
            dK = self._R.derivative(columns).mul_(self._signal[0] * lengthscales[columns[0]])
        else:
            dK = signal * self._R.R[0]
            dK.diagonal().add_(self._jitter * signal + noise)
        return torch.full_like(dK[0], constant), dK


class _Traced(Patch):
    """One pass through the model's own code for each point."""

    def __init__(self, surface: Surface, u: Tensor) -> None:
        problem = surface.problem
        with torch.enable_grad():
            self._u = u.detach().requires_grad_()
            fast = partial(use_fast_matern, problem.frozen.params)
            self._priors = [problem.prior(surface.coordinates.values(point), fast) for point in self._u]
        self._jitter = problem.jitter
        self.mean, self.K, noise = (torch.stack(part).detach() for part in zip(*self._priors, strict=True))
        self.K.diagonal(dim1=1, dim2=2).mul_(1 + self._jitter).add_(noise)

    def pull_back(self, in_K: Tensor, in_mean: Tensor) -> Tensor:
        in_noise = in_K.diagonal(dim1=1, dim2=2).clone()
        in_K.diagonal(dim1=1, dim2=2).mul_(1 + self._jitter)
        pairs = [
            (part, slope)
            for prior, *slopes in zip(self._priors, in_mean, in_K, in_noise, strict=True)
            for part, slope in zip(prior, slopes, strict=True)
            if part.requires_grad
        ]
        if not pairs:
            return torch.zeros_like(self._u)
        parts, slopes = zip(*pairs, strict=True)
        return torch.autograd.grad(parts, self._u, slopes, materialize_grads=True)[0]


class _Tangents:
    """The derivatives of any model's prior.

    A vector-Jacobian product is linear in its vector, so differentiating it again gives the columns of the
    Jacobian from one graph. A kernel without that second derivative gets central differences.
    """

    def __init__(self, surface: Surface) -> None:
        self._surface = surface
        with torch.enable_grad():
            u = surface.origin.clone().requires_grad_()
            prior = self._prior(u)
            self._probes = [torch.zeros_like(part, requires_grad=True) for part in prior]
            total = torch.stack([(a * b).sum() for a, b in zip(prior, self._probes, strict=True)]).sum()
            (self._pulled,) = torch.autograd.grad(total, u, create_graph=True)

    def __call__(self, j: int) -> tuple[Tensor, Tensor]:
        origin = self._surface.origin
        unit = (torch.arange(len(origin), device=origin.device) == j).double()
        try:
            parts = torch.autograd.grad(
                self._pulled, self._probes, unit, retain_graph=True, materialize_grads=True
            )
            exact = math.isfinite(parts[1].sum().item())
        except NotImplementedError:  # some operation has no second derivative
            exact = False
        if not exact:
            ahead, behind = (self._prior(origin + side * _STEP * unit) for side in (1, -1))
            parts = tuple((a - b) / (2 * _STEP) for a, b in zip(ahead, behind, strict=True))
        d_mean, dS, d_noise = (part.detach() for part in parts)
        return d_mean, dS + torch.diag(d_noise)

    def _prior(self, u: Tensor) -> TrainPrior:
        return self._surface.problem.prior(self._surface.coordinates.values(u))
