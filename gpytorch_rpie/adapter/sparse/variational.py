"""Variational GPs with inducing points: φ(x) = L⁻¹k(Z, x), where K_ZZ = LLᵀ."""

from typing import Any

import torch
from gpytorch import variational
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import ApproximateGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..copying.wrappers import WithLikelihood
from ..exact.checks import NOT_POINTWISE, differ
from ..exact.frozen import diagonal, encode, stack_rows
from ..requirements import is_botorch, refuse
from .features import FeatureMap, Features, Weights, inverse_root


def variational_layers(model: Any) -> list[Any]:
    """The variational GPs in a model."""
    return [module for module in model.modules() if isinstance(module, ApproximateGP)]


def call_variational(model: Any, x: Tensor) -> Any:
    """The latent distribution that a replica of the user's model gives at raw inputs."""
    return model.model(*encode(model, (x,))) if is_botorch(model) else model(x)


class Variational(FeatureMap):
    """φ(x) = L⁻¹k(Z, x) with K_ZZ = LLᵀ, for one whitened or unwhitened strategy."""

    def __init__(self, pair: WithLikelihood) -> None:
        layers = variational_layers(pair.model)
        self._layer, strategy = layers[0], layers[0].variational_strategy
        self._whitened = isinstance(strategy, variational.VariationalStrategy)
        plain = self._whitened or isinstance(strategy, variational.UnwhitenedVariationalStrategy)
        if (
            len(layers) > 1
            or not plain
            or strategy.inducing_points.ndim != 2
            or type(layers[0]).__call__.__module__.endswith(("deep_gp", "dspp"))
        ):
            refuse(
                pair.model, "leaving out needs one output, one layer, and a whitened or unwhitened strategy."
            )
        if not isinstance(pair.likelihood, GaussianLikelihood):
            refuse(
                pair.model,
                f"leaving out needs a GaussianLikelihood, and it has a {type(pair.likelihood).__name__}.",
            )
        super().__init__(pair)
        self._Z, self._jitter, self.rank = (
            strategy.inducing_points,
            strategy.jitter_val,
            len(strategy.inducing_points),
        )
        self._require_room(self.rank, 0, f"{self.rank:,} inducing points")
        if not strategy.variational_params_initialized:
            raise ValueError("The variational GP has never been called, so it is untrained. Train it first.")
        replica = self._replicas.make()
        prior, q = replica[self._layer].forward(self._Z), replica[strategy]._variational_distribution()
        if prior.batch_shape or q.mean.ndim != 1:
            refuse(pair.model, "it is a batch of variational GPs.")
        K = prior.lazy_covariance_matrix.to_dense()
        self._inverse_root = inverse_root(K + torch.diag(K.new_full((self.rank,), self._jitter)))
        S = q.covariance_matrix if isinstance(q, MultivariateNormal) else torch.zeros_like(K)
        self.trained = Weights(q.mean.detach(), S)
        if not self._whitened:
            root = self._inverse_root
            self.trained = Weights((q.mean - prior.mean) @ root, root.T @ S @ root)

    def __call__(self, x: Tensor) -> Features:
        replica, found = self._replicas.make(), []
        layer = replica[self._layer]

        def strategy(inputs: Tensor, **_: object) -> MultivariateNormal:
            prior, r = layer.forward(stack_rows(self._Z, inputs)), self.rank
            covariance = prior.lazy_covariance_matrix
            phi = covariance[..., r:, :r].to_dense() @ self._inverse_root
            variance = diagonal(covariance[..., r:, r:]) + self._jitter * self._whitened
            found.append(Features(phi, prior.mean[..., r:], (variance - phi.square().sum(-1)).clamp_min(0)))
            return MultivariateNormal(found[0].mean, DiagLinearOperator(variance))

        del layer._modules["variational_strategy"]
        vars(layer)["variational_strategy"] = strategy
        call_variational(replica.root.model, x)
        if len(found) != 1 or found[0].mean.shape != x.shape[:1]:
            refuse(self.pair.model, "it does not call its variational GP once, on one row for each point.")
        return found[0]

    def check(self, x: Tensor) -> None:
        assert self.trained is not None
        phi, mean, rest = self(x)
        expected = call_variational(self._replicas.make().root.model, x)
        variance = rest + (phi @ self.trained.covariance * phi).sum(1)
        size = 100 * (rest + phi.square().sum(1) + self.noise)
        if differ(self(x[:1]).phi, phi[:1], size[0].sqrt()):
            refuse(self.pair.model, NOT_POINTWISE)
        if (
            not isinstance(expected, MultivariateNormal)
            or differ(mean + phi @ self.trained.mean, expected.mean, size.sqrt())
            or differ(variance, expected.variance, size)
        ):
            refuse(self.pair.model, "its own predictions differ from those that its inducing points imply.")
