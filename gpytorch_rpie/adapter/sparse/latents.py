"""Variational GPs whose t outputs mix Q latent GPs: f = Aᵀg.

The outputs fall into B blocks that share no latent GP. A linear model of coregionalisation is one block, and
each of some independent outputs is a block of its own.
"""

from typing import Any

import torch
from gpytorch import variational
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from torch import Tensor

from ..copying.wrappers import WithLikelihood
from ..exact.checks import NOT_POINTWISE, differ
from ..requirements import refuse
from .dependence import noise_among_outputs
from .features import Features, SparseModel, Weights
from .variational import (
    OTHER_PREDICTIONS,
    Inducing,
    call_variational,
    only_layer,
    require_inducing_points,
    variational_layers,
)

_MIXING = (variational.LMCVariationalStrategy, variational.IndependentMultitaskVariationalStrategy)


def mixes_latents(model: Any) -> bool:
    """Whether `model` holds a variational GP with several outputs."""
    return any(isinstance(layer.variational_strategy, _MIXING) for layer in variational_layers(model))


class Latents(SparseModel):
    """Its features are those of the latent GPs, (Q, m, r).

    Attributes:
        mixing: A within each block, (B, Q/B, t/B).
        jitter: The variance that GPyTorch adds to each output.
        noise: The covariance (t, t) of a row's noise. Training sees only its diagonal.
        trained: The weights of the latent GPs, which are independent of each other: (Q, r) and (Q, r, r).
    """

    def __init__(self, pair: WithLikelihood) -> None:
        layer, likelihood = only_layer(pair.model), pair.likelihood
        strategy = layer.variational_strategy
        r = require_inducing_points(pair.model, strategy.base_variational_strategy)
        if not isinstance(likelihood, MultitaskGaussianLikelihood):
            name = type(likelihood).__name__
            refuse(pair.model, f"leaving out needs a MultitaskGaussianLikelihood, and it has a {name}.")
        if likelihood.num_tasks != strategy.num_tasks:
            raise ValueError(
                f"The model has {strategy.num_tasks} outputs and the likelihood {likelihood.num_tasks}. "
                "Pass the likelihood that it was trained with."
            )
        super().__init__(pair)
        t, is_coupled = strategy.num_tasks, isinstance(strategy, variational.LMCVariationalStrategy)
        self.target_shape, self.rank = torch.Size([t]), r * (strategy.num_latents if is_coupled else 1)
        blocks = 1 if is_coupled else t
        self._require_room(self.rank, 4 * self.rank * (blocks - 1), f"{self.rank * blocks:,} inducing points")
        self._inducing = Inducing(pair.model, self._replicas, layer, strategy, "base_variational_strategy")
        self.trained, count = self._inducing.trained, self._inducing.count
        if count * r != self.rank * blocks:
            refuse(pair.model, "its latent GPs need a variational distribution each.")
        ones = self.trained.mean.new_ones(t)
        self.mixing = strategy.lmc_coefficients.expand(1, count, t) if is_coupled else ones.view(t, 1, 1)
        self.jitter = strategy.jitter_val if is_coupled else 0.0
        noise = noise_among_outputs(self._replicas.make()[likelihood], ones)
        if noise is None or noise.ndim != 2:
            refuse(pair.model, "it is a batch of variational GPs.")
        self.noise = noise

    def __call__(self, x: Tensor, whole: bool = False, block: int | None = None) -> Features:
        size = self.mixing.shape[1]
        chosen = slice(None) if block is None else slice(block * size, (block + 1) * size)
        return self._inducing(x, whole, chosen)

    @property
    def loadings(self) -> Tensor:
        """A in full, (Q, t)."""
        return torch.block_diag(*self.mixing)  # type: ignore[no-untyped-call,no-any-return]

    def mean(self, x: Tensor) -> Tensor:
        phi, prior_mean, _ = self(x)
        return (prior_mean + (phi * self.trained.mean[:, None]).sum(-1)).T @ self.loadings

    def check(self, x: Tensor) -> None:
        (phi, _, rest), squares = self(x), self.loadings.square()
        expected = call_variational(self._replicas.make().root.model, x)
        variance = (rest + (phi @ self.trained.covariance * phi).sum(-1)).T @ squares + self.jitter
        prior = rest + phi.square().sum(-1)
        size = 100 * (prior.T @ squares + self.noise.diagonal())
        if differ(self(x[:1]).phi, phi[:, :1], 10 * prior[:, :1, None].sqrt()):
            refuse(self.pair.model, NOT_POINTWISE)
        if (
            not isinstance(expected, MultitaskMultivariateNormal)
            or differ(self.mean(x), expected.mean, size.sqrt())
            or differ(variance, expected.variance, size)
        ):
            refuse(self.pair.model, OTHER_PREDICTIONS)


class MixedFeatures:
    """The `OutputFeatures` of one output: those of its block's latent GPs, scaled and side by side."""

    rest_is_noise = False

    def __init__(self, latents: Latents, output: int, trained: Weights) -> None:
        self._latents, self.rank, self.noise = latents, latents.rank, latents.noise[output, output]
        self._block, column = divmod(output, latents.mixing.shape[2])
        self._loadings = latents.mixing[self._block, :, column]
        self.trained: Weights | None = trained

    def __call__(self, x: Tensor, whole: bool = False) -> Features:
        (phi, mean, rest), loadings = self._latents(x, whole, self._block), self._loadings
        jitter = x.new_full((len(x),), self._latents.jitter)
        rest = rest.movedim(0, -1) @ loadings.square() + (torch.diag(jitter) if whole else jitter)
        return Features((phi * loadings[:, None, None]).transpose(0, 1).flatten(1), loadings @ mean, rest)
