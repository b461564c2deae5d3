"""Sparse and variational GPs as linear models on r features φ(x).

A stand-in takes the place of the variational strategy or of the approximate kernel in a replica, and records
φ. The rest of the user's code, such as a feature network, runs as it always does.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ...adapter.copying.parameters import find_params
from ...adapter.copying.replicas import Replicas
from ...adapter.copying.wrappers import WithLikelihood
from ...adapter.requirements import known_noise, refuse
from ...errors import FactorisationError
from ...kriging.factor import JITTERS
from ...runtime.memory import require_bytes

# The r×r matrices that the algebra holds at once.
_SQUARES = 5


class Features(NamedTuple):
    """At m points: `phi` (m, r), the prior `mean` (m,), and the variance `rest` (m,) that φ leaves out.

    If the `whole` covariance was asked for, `rest` is (m, m). Latent GPs add a first dimension to all three.
    """

    phi: Tensor
    mean: Tensor
    rest: Tensor


class Weights(NamedTuple):
    """The `mean` (r,) and the `covariance` (r, r) of the weights on φ."""

    mean: Tensor
    covariance: Tensor


class OutputFeatures(Protocol):
    """The features of one output.

    Attributes:
        rank: r.
        noise: The learned noise variance.
        trained: For a variational GP, the distribution of the weights that it was trained to.
        rest_is_noise: Whether a training row's `rest` adds to its noise, as in GPyTorch's SGPR.
    """

    rank: int
    noise: Tensor
    trained: Weights | None
    rest_is_noise: bool

    def __call__(self, x: Tensor, whole: bool = False) -> Features:
        """At raw inputs (m, d); differentiable."""


class SparseModel(ABC):
    """Takes over `pair`, a result of `copy_model`.

    Attributes:
        rank: The most features that one output has.
        network: The parameters of any feature network.
        target_shape: That of one row's targets: () or (t,).
    """

    rank: int
    target_shape = torch.Size()

    def __init__(self, pair: WithLikelihood) -> None:
        self.pair = pair
        pair.eval().requires_grad_(False)
        self._replicas = Replicas(pair)
        self.network = [
            param
            for param in find_params(pair).values()
            if param.role == "network" and "variational_strategy" not in param.name
        ]
        self.device = next(pair.parameters()).device

    @abstractmethod
    def __call__(self, x: Tensor, whole: bool = False) -> Features:
        """At raw inputs (m, d); differentiable."""

    @abstractmethod
    def check(self, x: Tensor) -> None:
        """Refuse the model unless its features reproduce it at a few points."""

    @abstractmethod
    def mean(self, x: Tensor) -> Tensor:
        """A variational GP's predictive mean at raw inputs, in the shape of its targets."""

    def _require_room(self, rank: int, grid: int, what: str) -> None:
        needed = 8 * (_SQUARES * rank + grid) * rank
        require_bytes(
            needed, self.device, f"The low-rank algebra for {what}", "Use fewer, or pass holdout= alone."
        )


class FeatureMap(SparseModel):
    """A model with one output, which is its own `OutputFeatures`."""

    trained: Weights | None = None
    rest_is_noise = False

    def __init__(self, pair: WithLikelihood) -> None:
        super().__init__(pair)
        source = (
            pair.likelihood.noise_covar if known_noise(pair) is None else pair.likelihood.second_noise_covar
        )
        self.noise = (
            torch.zeros((), dtype=torch.float64, device=self.device)
            if source is None
            else source.noise.squeeze()
        )
        if self.noise.ndim:
            refuse(pair.model, "it is a batch of sparse models, or has a noise for each task.")

    def mean(self, x: Tensor) -> Tensor:
        assert self.trained is not None
        phi, prior_mean, _ = self(x)
        return prior_mean + phi @ self.trained.mean


def unexplained(prior: Tensor, phi: Tensor, whole: bool) -> Tensor:
    """What `phi` (..., m, r) leaves of the `prior` variances (..., m), or of the `whole` covariance."""
    return prior - phi @ phi.mT if whole else (prior - phi.square().sum(-1)).clamp_min(0)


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
