"""Sparse and variational GPs as linear models on r features φ(x).

A stand-in takes the place of the variational strategy or of the approximate kernel in a replica, and records
φ. The rest of the user's code, such as a feature network, runs as it always does.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ...errors import FactorisationError
from ...kriging.factor import JITTERS
from ...runtime.memory import require_bytes
from ..copying.parameters import find_params
from ..copying.replicas import Replicas
from ..copying.wrappers import WithLikelihood
from ..requirements import known_noise, refuse

# The r×r matrices that the algebra holds at once.
_SQUARES = 5


class Features(NamedTuple):
    """At m points: `phi` (m, r), the prior `mean` (m,), and the variance `rest` (m,) that φ leaves out."""

    phi: Tensor
    mean: Tensor
    rest: Tensor


class Weights(NamedTuple):
    """The `mean` (r,) and the `covariance` (r, r) of the weights on φ."""

    mean: Tensor
    covariance: Tensor


class FeatureMap(ABC):
    """Takes over `pair`, a result of `copy_model`.

    Attributes:
        rank: r.
        noise: The learned noise variance.
        network: The parameters of any feature network.
        trained: For a variational GP, the distribution of the weights that it was trained to.
        rest_is_noise: Whether a training row's `rest` adds to its noise, as in GPyTorch's SGPR.
    """

    rank: int
    trained: Weights | None = None
    rest_is_noise = False

    def __init__(self, pair: WithLikelihood) -> None:
        self.pair = pair
        pair.eval().requires_grad_(False)
        self._replicas = Replicas(pair)
        self.network = [
            s
            for s in find_params(pair).values()
            if s.role == "network" and "variational_strategy" not in s.name
        ]
        source = (
            pair.likelihood.noise_covar if known_noise(pair) is None else pair.likelihood.second_noise_covar
        )
        self.device = next(pair.parameters()).device
        self.noise = (
            torch.zeros((), dtype=torch.float64, device=self.device)
            if source is None
            else source.noise.squeeze()
        )
        if self.noise.ndim:
            refuse(pair.model, "it is a batch of sparse models, or has a noise for each task.")

    @abstractmethod
    def __call__(self, x: Tensor) -> Features:
        """At raw inputs (m, d); differentiable."""

    @abstractmethod
    def check(self, x: Tensor) -> None:
        """Refuse the model unless this map reproduces it at a few points."""

    def mean(self, x: Tensor) -> Tensor:
        """A variational GP's predictive mean (m,) at raw inputs."""
        assert self.trained is not None
        phi, prior_mean, _ = self(x)
        return prior_mean + phi @ self.trained.mean

    def _require_room(self, rank: int, grid: int, what: str) -> None:
        needed = 8 * (_SQUARES * rank + grid) * rank
        require_bytes(
            needed, self.device, f"The low-rank algebra for {what}", "Use fewer, or pass holdout= alone."
        )


def inverse_root(K: Tensor) -> Tensor:
    """L⁻ᵀ for K = LLᵀ, with the least jitter that allows it."""
    identity = torch.diag(torch.ones_like(K[0]))
    for jitter in (0.0, 1e-8 / K.diagonal().mean().item(), *JITTERS[1:]):  # the second is GPyTorch's own
        L, info = torch.linalg.cholesky_ex(K + jitter * K.diagonal().mean() * identity)
        if info == 0:
            return solve_triangular(L.T, identity, upper=True)
    raise FactorisationError(
        "The covariance of the inducing points is not positive definite. Check the kernel."
    )
