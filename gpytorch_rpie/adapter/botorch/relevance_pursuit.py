"""BoTorch's robust relevance pursuit, whose likelihood gives some training rows a noise of their own."""

from typing import Any

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, HeteroskedasticNoise
from gpytorch.likelihoods.noise_models import FixedGaussianNoise


def has_outlier_noise(model: Any) -> bool:
    """Whether the model has that likelihood, or is a copy in which it was replaced."""
    noise: Any = getattr(getattr(model, "likelihood", None), "noise_covar", None)
    robust = hasattr(noise, "base_noise") and hasattr(noise, "raw_rho")
    return hasattr(model, "rpie_outlier_noise") or (
        robust and not isinstance(noise.base_noise, HeteroskedasticNoise)
    )


def fix_outlier_noise(model: Any) -> None:
    """In a private copy, turn the rows' own variances into known noise. The posterior stays the same."""
    if hasattr(model, "rpie_outlier_noise") or not has_outlier_noise(model):
        return
    noise = model.likelihood.noise_covar
    base, extra = noise.base_noise, noise.rho.detach()
    if noise.convex_parameterization:
        model.eval()
        extra = extra * (
            model.forward(*model.train_inputs).lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1) + base.noise
        )
        model.train()
    fixed = isinstance(base, FixedGaussianNoise)
    likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(extra))
    likelihood.noise_covar.noise = (extra + base.noise if fixed else extra).detach()
    likelihood.second_noise_covar = None if fixed else base
    model.likelihood, model.rpie_outlier_noise = likelihood, extra.detach()
    model.rpie_noise_was_known = torch.tensor(fixed, device=extra.device)
