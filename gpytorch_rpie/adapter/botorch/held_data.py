"""What a BoTorch model holds of its rows: transformed inputs and targets, and a noise for outliers."""

from typing import Any

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, HeteroskedasticNoise
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from torch import Tensor

# A few units in the last place of float32.
_ROUNDING = 5e-7


def has_swapped_inputs(model: Any) -> bool:
    """Whether `train_inputs` are transformed. In eval mode BoTorch keeps the raw inputs aside."""
    return bool(getattr(model, "_has_transformed_inputs", False))


def raw_train_inputs(model: Any) -> tuple[Tensor, ...]:
    """An exact GP's training inputs as the user gave them, in either mode; none if it has no data."""
    return (model._original_train_inputs,) if has_swapped_inputs(model) else tuple(model.train_inputs or ())


def undo_held_inputs(model: Any, duplicate: Any, x: Tensor) -> Tensor | None:
    """The raw form of `x`, if it is among the inputs that a variational model transformed when it was built.

    `duplicate` is the model's private copy.
    """
    held = getattr(getattr(model, "model", None), "train_inputs", None)
    if not hasattr(model, "input_transform") or not held or not _all_among(x, held[0]):
        return None
    try:
        return duplicate.input_transform.untransform(x)  # type: ignore[no-any-return]
    except NotImplementedError:
        return None


def are_held_targets(model: Any, y: Tensor) -> bool:
    """Whether `y` is among the targets that a variational model transformed when it was built."""
    held = getattr(getattr(model, "model", None), "train_targets", None)
    return hasattr(model, "outcome_transform") and held is not None and _all_among(y, held)


def _all_among(values: Tensor, held: Tensor) -> bool:
    """Whether each value is among the held values, allowing for the rounding of float32."""
    values, held = values.cpu().double().flatten(), held.detach().cpu().double().flatten().sort().values
    above = torch.searchsorted(held, values).clamp(1, len(held) - 1)
    gap = torch.minimum((values - held[above]).abs(), (values - held[above - 1]).abs())
    return bool((gap <= _ROUNDING * held.abs().max()).all())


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
        covariance = model.forward(*model.train_inputs).lazy_covariance_matrix
        extra = extra * (covariance.diagonal(dim1=-2, dim2=-1) + base.noise)
        model.train()
    fixed = isinstance(base, FixedGaussianNoise)
    likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(extra))
    likelihood.noise_covar.noise = (extra + base.noise if fixed else extra).detach()
    likelihood.second_noise_covar = None if fixed else base
    model.likelihood, model.rpie_outlier_noise = likelihood, extra.detach()
    model.rpie_noise_was_known = torch.tensor(fixed, device=extra.device)
