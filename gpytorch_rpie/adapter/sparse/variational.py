"""Variational GPs with inducing points: φ(x) = L⁻¹k(Z, x), where K_ZZ = LLᵀ."""

from typing import Any

import torch
from gpytorch import variational
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import ApproximateGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..copying.replicas import Replicas
from ..copying.wrappers import WithLikelihood
from ..exact.checks import NOT_POINTWISE, differ
from ..exact.frozen import diagonal, encode, stack_rows
from ..requirements import is_botorch, refuse
from .features import FeatureMap, Features, Weights, inverse_root, unexplained

OTHER_PREDICTIONS = "its own predictions differ from those that its inducing points imply."


def variational_layers(model: Any) -> list[Any]:
    """The variational GPs in a model."""
    return [module for module in model.modules() if isinstance(module, ApproximateGP)]


def call_variational(model: Any, x: Tensor) -> Any:
    """The latent distribution that a replica of the user's model gives at raw inputs."""
    return model.model(*encode(model, (x,))) if is_botorch(model) else model(x)


def only_layer(model: Any) -> Any:
    """The one variational GP in `model`."""
    layers = variational_layers(model)
    if len(layers) > 1 or type(layers[0]).__call__.__module__.endswith(("deep_gp", "dspp")):
        refuse(model, "leaving out needs one layer.")
    return layers[0]


def require_trained(strategy: Any) -> None:
    """Raise if the strategy has not even set its starting values."""
    if not strategy.variational_params_initialized:
        raise ValueError("The variational GP has never been called, so it is untrained. Train it first.")


def require_inducing_points(model: Any, strategy: Any) -> int:
    """Refuse all but a whitened or an unwhitened strategy, and return its number of inducing points."""
    plain = (variational.VariationalStrategy, variational.UnwhitenedVariationalStrategy)
    if not isinstance(strategy, plain) or isinstance(strategy, variational.NNVariationalStrategy):
        name = type(strategy).__name__
        refuse(model, f"leaving out needs a whitened or unwhitened strategy, and it has a {name} there.")
    return strategy.inducing_points.shape[-2]  # type: ignore[no-any-return]


class Inducing:
    """The latent GPs of the strategy that `holder` keeps under `name`, in the `layer` of a private copy.

    Attributes:
        count: Their number Q.
        trained: The means (Q, r) and the covariances (Q, r, r) of their weights.
    """

    def __init__(self, model: Any, replicas: Replicas, layer: Any, holder: Any, name: str) -> None:
        self._model, self._replicas, self._layer, self._place = model, replicas, layer, (holder, name)
        strategy, replica = getattr(holder, name), replicas.make()
        require_trained(strategy)
        self._Z, self._jitter = strategy.inducing_points, strategy.jitter_val
        self._whitened = isinstance(strategy, variational.VariationalStrategy)
        prior, q = replica[layer].forward(self._Z), replica[strategy]._variational_distribution()
        self.batch_shape = torch.broadcast_shapes(prior.batch_shape, q.mean.shape[:-1])
        if len(self.batch_shape) > 1:
            refuse(model, "it is a batch of variational GPs.")
        self.count, r = self.batch_shape.numel(), self._Z.shape[-2]
        K = prior.lazy_covariance_matrix.to_dense().reshape(-1, r, r)
        roots = [inverse_root(each + torch.diag(K.new_full((r,), self._jitter))) for each in K]
        self._inverse_roots = root = torch.stack(roots).expand(self.count, r, r)
        mean = q.mean.detach().expand(self.count, r)
        S = q.covariance_matrix if isinstance(q, MultivariateNormal) else torch.zeros_like(K)
        self.trained = Weights(mean, S.expand(self.count, r, r))
        if not self._whitened:
            self.trained = Weights(((mean - prior.mean)[:, None] @ root)[:, 0], root.mT @ S @ root)

    def __call__(self, x: Tensor, whole: bool = False, chosen: slice = slice(None)) -> Features:
        """The features of the `chosen` latent GPs at raw inputs (m, d)."""
        replica, found = self._replicas.make(), []

        def strategy(inputs: Tensor, **_: object) -> MultivariateNormal:
            prior = replica[self._layer].forward(stack_rows(self._Z, inputs))
            found.append(prior)
            mean = prior.mean[..., r:].expand(*self.batch_shape, -1)
            return MultivariateNormal(mean, DiagLinearOperator(torch.ones_like(mean)))

        (holder, name), r, m = self._place, self._Z.shape[-2], len(x)
        del replica[holder]._modules[name]
        vars(replica[holder])[name] = strategy
        call_variational(replica.root.model, x)
        if len(found) != 1 or found[0].event_shape != (r + m,) or found[0].batch_shape.numel() > self.count:
            refuse(self._model, "it does not call its variational GP once, on one row for each point.")
        covariance, jitter = found[0].lazy_covariance_matrix, x.new_full((m,), self._jitter * self._whitened)
        cross = covariance[..., r:, :r].to_dense().expand(self.count, m, r)[chosen]
        phi, new = cross @ self._inverse_roots[chosen], covariance[..., r:, r:]
        prior = new.to_dense() + torch.diag(jitter) if whole else diagonal(new) + jitter
        prior = prior.expand(self.count, *prior.shape[prior.ndim - 1 - whole :])[chosen]
        return Features(
            phi, found[0].mean[..., r:].expand(self.count, m)[chosen], unexplained(prior, phi, whole)
        )


class Variational(FeatureMap):
    """A variational GP with one output."""

    trained: Weights

    def __init__(self, pair: WithLikelihood) -> None:
        layer = only_layer(pair.model)
        self.rank = require_inducing_points(pair.model, layer.variational_strategy)
        if not isinstance(pair.likelihood, GaussianLikelihood):
            refuse(
                pair.model,
                f"leaving out needs a GaussianLikelihood, and it has a {type(pair.likelihood).__name__}.",
            )
        super().__init__(pair)
        self._require_room(self.rank, 0, f"{self.rank:,} inducing points")
        self._inducing = Inducing(pair.model, self._replicas, layer, layer, "variational_strategy")
        if self._inducing.batch_shape:
            refuse(pair.model, "it is a batch of variational GPs.")
        self.trained = Weights(*(part[0] for part in self._inducing.trained))

    def __call__(self, x: Tensor, whole: bool = False) -> Features:
        return Features(*(part[0] for part in self._inducing(x, whole)))

    def check(self, x: Tensor) -> None:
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
            refuse(self.pair.model, OTHER_PREDICTIONS)
