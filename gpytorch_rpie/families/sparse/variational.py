"""The features of variational GPs, with one output or several: φ(x) = L⁻¹k(Z, x), where K_ZZ = LLᵀ."""

from typing import Any

import torch
from gpytorch import variational
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ...adapter.copying.replicas import Replicas
from ...adapter.copying.wrappers import WithLikelihood
from ...adapter.dependence import noise_among_outputs
from ...adapter.exact.checks import NOT_POINTWISE, differ
from ...adapter.exact.fast_kernels import cross_and_variance, last_rows
from ...adapter.exact.frozen import stack_rows
from ...adapter.predictive import call_variational
from ...adapter.requirements import refuse, variational_layers
from .features import FeatureMap, Features, SparseModel, Weights, inverse_root, unexplained

OTHER_PREDICTIONS = "its own predictions differ from those that its inducing points imply."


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
        if whole:
            cross, prior = last_rows(covariance, r).split([r, m], -1)
        else:
            cross, prior = cross_and_variance(covariance, r)
        phi = cross.expand(self.count, m, r)[chosen] @ self._inverse_roots[chosen]
        prior = prior + (torch.diag(jitter) if whole else jitter)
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


class Latents(SparseModel):
    """It gives the features of the latent GPs, (Q, m, r).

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
    """The `OutputFeatures` of one output: its block's latent features, scaled and side by side."""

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
