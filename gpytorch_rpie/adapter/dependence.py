"""Covariances between points and outputs, read from the libraries' own distributions.

With t outputs at m points, output j at point i has the place it + j.
"""

from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..kriging.factor import within_sets


def covariance_by_point(distribution: Any, shares_draws: bool = True) -> Tensor:
    """The covariance (mt, mt) of a Gaussian distribution, or of the even mixture of its batch.

    Unless it `shares_draws`, each value picks its member of the batch by itself.
    """
    size = distribution.event_shape.numel()
    covariance = distribution.lazy_covariance_matrix.to_dense().reshape(-1, size, size).mean(0)
    if not getattr(distribution, "_interleaved", True):
        m, t = distribution.event_shape
        covariance = covariance.view(t, m, t, m).permute(1, 0, 3, 2).reshape(size, size)
    means = distribution.mean.reshape(-1, size)
    spread = (means - means.mean(0)) / len(means) ** 0.5
    return covariance + (spread.T @ spread if shares_draws else torch.diag(spread.square().sum(0)))


def botorch_covariance(posterior: Any) -> Tensor:
    """The covariance of a BoTorch posterior, before any outcome transform that is not affine."""
    if hasattr(posterior, "_posterior"):
        return botorch_covariance(posterior._posterior)
    if not hasattr(posterior, "posteriors"):
        return covariance_by_point(posterior.distribution)
    members = [botorch_covariance(member) for member in posterior.posteriors]
    m = posterior.posteriors[0]._extended_shape()[-2]
    places = torch.arange(sum(map(len, members)), device=members[0].device).split(list(map(len, members)))
    order = torch.cat([member.view(m, -1) for member in places], 1).flatten()
    return torch.block_diag(*members)[order][:, order]  # type: ignore[no-untyped-call,no-any-return]


def with_variances(covariance: Tensor, variances: Tensor) -> Tensor:
    """The covariance with the same correlations, and these `variances`."""
    scale = (variances / covariance.diagonal().clamp_min(1e-300)).clamp_min(1e-300).sqrt()
    return (covariance * scale.outer(scale)).diagonal_scatter(variances)


def split_variance(variances: Tensor, latent: Tensor, noisy: Tensor) -> tuple[Tensor, Tensor]:
    """The `latent` covariance and the noise (m, t, t), scaled so that they add up to `variances` (m, t)."""
    scale = (variances.flatten() / noisy.diagonal()).sqrt()
    latent, noisy = (part * scale.outer(scale) for part in (latent, noisy))
    return latent, within_sets(noisy - latent, variances.shape[1])


def noise_among_outputs(likelihood: Any, like: Tensor) -> Tensor | None:
    """The covariance (t, t) of a point's noise, if the likelihood defines it. `like` is (t,)."""
    if not isinstance(likelihood, MultitaskGaussianLikelihood):
        return None
    ones = torch.ones_like(like)
    noisy = likelihood(MultitaskMultivariateNormal(ones[None], DiagLinearOperator(ones)))
    return noisy.covariance_matrix - torch.diag(ones)  # type: ignore[no-any-return]
