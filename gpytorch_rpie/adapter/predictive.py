"""The mean and the variance of any GPyTorch regression model's own predictive distribution."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
import torch
from gpytorch import likelihoods, settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import GridKernel, InducingPointKernel
from gpytorch.likelihoods.gaussian_likelihood import _GaussianLikelihoodBase
from gpytorch.models import GP, ExactGP
from gpytorch.models.deep_gps import DeepGPLayer
from gpytorch.models.deep_gps.dspp import DSPPLayer
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..errors import NotEnoughMemoryError
from ..runtime.memory import require_bytes
from ..runtime.tensors import private_random_state, seeded
from .copying.replicas import Replicas
from .copying.wrappers import WithLikelihood
from .dependence import (
    botorch_covariance,
    covariance_by_point,
    noise_among_outputs,
    split_variance,
    with_variances,
)
from .exact.freezing import raise_without_draws
from .exact.frozen import call_prior, encode
from .layout import Inputs, take_rows
from .requirements import is_botorch, known_noise, refuse, variational_layers

_NODES, _DRAWS = 24, 10
# The n×n matrices of a dense prediction: the distances, the covariance, and its factor or a temporary.
_MATRICES = 3
# A prime that is unlikely to be the rank of a kernel too.
_PROBE_ROWS = 37
_FOR_CLASSES = (
    likelihoods.BernoulliLikelihood,
    likelihoods.SoftmaxLikelihood,
    likelihoods.DirichletClassificationLikelihood,
)

# The mean, its variance, and the rest of the variance.
Moments = tuple[Tensor, Tensor, Tensor]


def is_regression(pair: WithLikelihood) -> bool:
    """Whether the model is a GP of some kind, and not one for classification."""
    return any(isinstance(m, GP) for m in pair.model.modules()) and not isinstance(
        pair.likelihood, _FOR_CLASSES
    )


class Predictive:
    """Takes over `pair`, a result of `copy_model`.

    A likelihood that is not Gaussian is integrated by Gauss-Hermite quadrature. A deep GP's hidden layers
    get the same seeded draws at every point, so that a point's result does not depend on the others.

    Attributes:
        in_user_units: Whether the moments come from BoTorch's `posterior`, which undoes outcome transforms.
        is_mixture: Whether the model's batch holds draws, whose mixture is wanted.
    """

    def __init__(self, pair: WithLikelihood, seed: int, example: Inputs, is_mixture: bool = False) -> None:
        self.pair, self._seed = pair.eval().requires_grad_(False), seed
        self.in_user_units = is_botorch(pair.model) and not variational_layers(pair.model)
        self.is_mixture = is_mixture
        self._layers = [m for m in pair.model.modules() if isinstance(m, DeepGPLayer)]
        self._replicas = Replicas(pair)
        if any(isinstance(module, ExactGP) for module in pair.modules()):
            _require_room(pair)
            self._moments(pair, example)  # replicas then share its factorisation

    def __call__(self, inputs: Inputs) -> Moments:
        """The mean, its variance, and the rest of the variance, each (m, t), without any known noise."""
        with self._replica(inputs[0].device) as pair:
            return self._moments(pair, inputs)

    def joint(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """The covariance (mt, mt) of the means, point after point, and the noise covariance (m, t, t).

        They have the variances that a call gives, and the correlations of the model's Gaussian posterior.
        """
        with self._replica(inputs[0].device) as pair:
            _, variance, noise = self._moments(pair, inputs)
            if self.in_user_units:
                latent, noisy = (
                    botorch_covariance(pair.model.posterior(inputs[0], observation_noise=with_noise))
                    for with_noise in (False, True)
                )
                return split_variance(variance, latent, noisy)
            # A deep GP draws its hidden layers anew at each point, so their draws tie no points together.
            latent = covariance_by_point(_latent(pair.model, inputs), shares_draws=not self._layers)
        shared = noise_among_outputs(pair.likelihood, variance[0])
        if shared is None:
            noise = torch.diag_embed(noise)
        else:
            noise = shared.reshape(-1, *shared.shape[-2:]).mean(0).expand(len(noise), -1, -1)
        return with_variances(latent, variance.flatten()), noise

    @contextmanager
    def _replica(self, device: torch.device) -> Iterator[Any]:
        """A replica of the pair, in which a deep GP's draws are fixed."""
        replica = self._replicas.make()
        with ExitStack() as stack:
            for index, layer in enumerate(
                layer for layer in self._layers if not isinstance(layer, DSPPLayer)
            ):
                replica[layer].__class__ = _with_fixed_draws(layer.__class__)
                vars(replica[layer])["rpie_seed"] = self._seed + index
            if self._layers:  # the layers still draw, from distributions that have no spread left
                stack.enter_context(private_random_state(device, self._seed))
                if settings.num_likelihood_samples.value() < _DRAWS:
                    stack.enter_context(settings.num_likelihood_samples(_DRAWS))
            yield replica.root

    def _moments(self, pair: Any, inputs: Inputs) -> Moments:
        model, m = pair.model, len(inputs[0])
        if self.in_user_units:
            noisy = model.posterior(inputs[0], observation_noise=True)
            mean, variance = _posterior_moments(noisy)
            if self.is_mixture and not hasattr(noisy, "mixture_mean"):
                mean, variance, _ = self._over_draws((mean, variance, torch.zeros_like(mean)), 2)
            return self._checked(mean, m), self._checked(variance, m), torch.zeros_like(mean)
        latent = _latent(model, inputs)
        parts = _observed(latent, pair.likelihood, inputs, known_noise(pair) is not None)
        if self._layers:
            weights = (
                model.quad_weights.exp()
                if hasattr(model, "quad_weights")
                else parts[0].new_full((_DRAWS,), 1 / _DRAWS)
            )
            parts = _mixed(parts, weights)
        elif self.is_mixture:
            parts = self._over_draws(parts, len(latent.event_shape))
        mean, variance, noise = (self._checked(part, m) for part in parts)
        return mean, variance, noise

    def _over_draws(self, parts: Moments, event_dimensions: int) -> Moments:
        if parts[0].ndim == event_dimensions:
            raise_without_draws(self.pair.model)
        count = len(parts[0])
        return _mixed(parts, parts[0].new_full((count,), 1 / count))

    def _checked(self, values: Tensor, m: int) -> Tensor:
        if values.ndim > 2 or len(values) != m:
            refuse(
                self.pair.model,
                f"it gives the shape {tuple(values.shape)} for {m} points. Pass one model of a batch at a "
                "time.",
            )
        return values.reshape(m, -1)


def _latent(model: Any, inputs: Inputs) -> MultivariateNormal:
    latent = call_variational(model, inputs[0]) if len(inputs) == 1 else model(*inputs)
    latent = getattr(latent, "rpie_undrawn", latent)
    if not isinstance(latent, MultivariateNormal):
        refuse(model, f"calling it gives a {type(latent).__name__}, and no distribution.")
    return latent


def _mixed(parts: Moments, weights: Tensor) -> Moments:
    """The moments of a mixture of the first few entries of `parts`, with their `weights`."""
    means, variance, noise = (part[: len(weights)].movedim(0, -1) for part in parts)
    mean = means @ weights
    return mean, (variance + (means - mean[..., None]).square()) @ weights, noise @ weights


def _require_room(pair: WithLikelihood) -> None:
    """Refuse a private copy of an exact GP whose own prediction would build a matrix that cannot fit."""
    for model in pair.modules():
        if not isinstance(model, ExactGP) or not model.train_inputs:
            continue
        inputs, n = model.train_inputs, model.train_inputs[0].shape[-2]
        try:
            require_bytes(
                8 * _MATRICES * n * model.train_targets.numel(),
                inputs[0].device,
                f"The model's own prediction from {n:,} rows",
                "Train it on fewer rows, or use a variational GP.",
            )
        except NotEnoughMemoryError:
            if _is_dense(model):
                raise


def _is_dense(model: Any) -> bool:
    """Whether the prior covariance holds a number for each pair of points, unlike one of low rank."""
    if any(isinstance(part, (GridKernel, InducingPointKernel)) for part in model.modules()):
        return False
    replica = Replicas(model).make().root
    prior = call_prior(replica, take_rows(replica.train_inputs, slice(_PROBE_ROWS)))
    parts = prior.lazy_covariance_matrix.evaluate_kernel().representation()
    return any(part.shape[-2:] == (_PROBE_ROWS, _PROBE_ROWS) for part in parts)


def _posterior_moments(posterior: Any) -> tuple[Tensor, Tensor]:
    """The mean and the variance of a BoTorch posterior.

    After a transform that has no formula for them, they are the median and the square of half the distance
    between the quantiles at ±1 standard deviation.
    """
    if hasattr(posterior, "mixture_mean"):
        return posterior.mixture_mean, posterior.mixture_variance
    with suppress(NotImplementedError):
        return posterior.mean, posterior.variance
    mean, variance = _posterior_moments(posterior._posterior)
    # A root of a negative value is NaN, and stands for the edge of the targets' range.
    low, centre, high = (
        posterior._sample_transform(mean + k * variance.sqrt()).nan_to_num(0) for k in (-1, 0, 1)
    )
    return centre, ((high - low) / 2).square().clamp_min(1e-300)


def _observed(latent: Any, likelihood: Any, inputs: Inputs, noise_is_known: bool) -> Moments:
    mean, variance = latent.mean, latent.variance
    if noise_is_known:
        return mean, variance, torch.zeros_like(mean) + likelihood.second_noise
    if isinstance(likelihood, _GaussianLikelihoodBase):
        return mean, variance, (likelihood(latent, *inputs).variance - variance).clamp_min(0)
    nodes, weights = (mean.new_tensor(part.tolist()) for part in np.polynomial.hermite_e.hermegauss(_NODES))
    given = likelihood.forward(mean + variance.sqrt() * nodes.view(-1, *[1] * mean.ndim))
    weights, means, spreads = (
        weights / weights.sum(),
        given.mean.movedim(0, -1),
        given.variance.movedim(0, -1),
    )
    if isinstance(given, torch.distributions.StudentT):  # its variance can be far wider than its quantiles
        spreads = given.scale.square().movedim(0, -1)
    centre = means @ weights
    return centre, (means - centre[..., None]).square() @ weights, spreads @ weights


@cache
def _with_fixed_draws(kind: type) -> type:
    """A subclass of a deep GP's layer, for replicas, whose output is already drawn."""

    def call(self: Any, *arguments: object, **options: object) -> Any:
        output = kind.__call__(self, *arguments, **options)  # type: ignore[call-arg]
        if not isinstance(output, MultitaskMultivariateNormal):
            return output
        mean = output.mean
        half = torch.randn(
            _DRAWS // 2, 1, mean.shape[-1], generator=seeded(self.rpie_seed), dtype=mean.dtype, device="cpu"
        )
        draws = (
            torch.cat([half, -half]) / half.square().mean(0).sqrt()
        )  # they have a normal's mean and variance
        drawn = mean + output.variance.sqrt() * draws[torch.arange(len(mean), device="cpu") % _DRAWS].to(
            mean.device
        )
        result = _Drawn(drawn, DiagLinearOperator(torch.full_like(drawn.flatten(-2), 1e-30)))
        result.rpie_undrawn = output
        return result

    return type(kind.__name__, (kind,), {"__call__": call})


class _Drawn(MultitaskMultivariateNormal):
    """Keeps its tiny variance, which GPyTorch would round up with a warning."""

    @property
    def variance(self) -> Tensor:
        return torch.full_like(self.mean, 1e-30)


def call_variational(model: Any, x: Tensor) -> Any:
    """The latent distribution that a replica of the user's model gives at raw inputs."""
    return model.model(*encode(model, (x,))) if is_botorch(model) else model(x)
