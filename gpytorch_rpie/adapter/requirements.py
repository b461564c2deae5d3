"""Telling what kind of model the user has, and refusing what cannot work. Nothing here needs a copy."""

from typing import Any, NoReturn

import gpytorch
import torch
from gpytorch import kernels, likelihoods, variational
from gpytorch.kernels import GridInterpolationKernel, GridKernel, InducingPointKernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.models import ApproximateGP, ExactGP
from gpytorch.variational import NNVariationalStrategy

from ..errors import UnsupportedModelError
from ..runtime.arguments import require_finite
from .botorch.held_data import has_outlier_noise, raw_train_inputs
from .botorch.outcome import transform_chain
from .layout import is_hadamard

_REFUSED_KERNELS = {
    kernels.InducingPointKernel: "an approximation. Train it with GPyTorch, then call calibrate.",
    kernels.GridKernel: "a grid or SKI approximation. Train it with GPyTorch, then call calibrate.",
    kernels.MultiDeviceKernel: "split over devices. Use its base kernel on one device.",
}
_LIKELIHOODS = (
    "GaussianLikelihood",
    "FixedNoiseGaussianLikelihood",
    "HadamardGaussianLikelihood",
    "MultitaskGaussianLikelihood",
)
_FEWEST_POINTS = 3
_MIXING = (variational.LMCVariationalStrategy, variational.IndependentMultitaskVariationalStrategy)


def refuse(model: Any, reason: str) -> NoReturn:
    """Raise the `UnsupportedModelError` for `model`."""
    raise UnsupportedModelError(f"{type(model).__name__} cannot be handled exactly: {reason}")


def is_botorch(model: Any) -> bool:
    """Recognised by its attributes, because importing BoTorch changes GPyTorch's global settings."""
    return hasattr(model, "transform_inputs") and hasattr(model, "posterior")


def is_mixture(model: Any) -> bool:
    """Whether the model's batch holds the members of a mixture."""
    return bool(getattr(model, "_is_fully_bayesian", False) or getattr(model, "_is_ensemble", False))


def has_array_of_outputs(model: Any) -> bool:
    """Whether it is a BoTorch model whose outputs have indices of their own, such as pixels or times."""
    names = {kind.__name__ for kind in type(model).__mro__} if is_botorch(model) else set()
    return "LatentKroneckerGP" in names or ("HigherOrderGP" in names and len(model.target_shape) > 1)


def check_architecture(model: Any) -> None:
    """Raise unless `model` is a kind of exact GP whose posterior plain kriging reproduces."""
    if any("variational_strategy" in module._modules for module in model.modules()):
        refuse(model, "it is a variational GP. Train it with GPyTorch, then call calibrate with data=.")
    if not isinstance(model, gpytorch.models.ExactGP):
        refuse(model, "it is not an ExactGP. If it holds ExactGPs, pass each in turn.")
    if has_array_of_outputs(model):
        refuse(model, "its outputs form an array. Flatten them to (n, t), and use a KroneckerMultiTaskGP.")
    if model.likelihood is None:
        raise ValueError("The model has not been fitted. Call BoTorch's fit_fully_bayesian_model_nuts on it.")
    for module in model.modules():
        for kind, reason in _REFUSED_KERNELS.items():
            if isinstance(module, kind) and not hasattr(module, "rpie_entrywise"):
                refuse(model, f"its {type(module).__name__} is {reason}")
    check_likelihood(model)
    transform_chain(model)


def check_likelihood(model: Any) -> None:
    """Raise unless the model's noise is Gaussian, and of a kind that can be read."""
    likelihood, name = model.likelihood, type(model.likelihood).__name__
    if isinstance(likelihood, likelihoods.DirichletClassificationLikelihood):
        refuse(model, f"its {name} is for classification. Intervals need a regression model.")
    accepted = tuple(getattr(likelihoods, kind) for kind in _LIKELIHOODS if hasattr(likelihoods, kind))
    if not isinstance(likelihood, accepted) and not has_outlier_noise(model):
        refuse(model, f"its likelihood is a {name}. Use one of {', '.join(_LIKELIHOODS)}.")
    by_first_input = is_hadamard(likelihood) and getattr(likelihood, "task_feature_index", None) is None
    if by_first_input and model.train_inputs and (model.train_inputs[0] % 1).any():
        refuse(
            model,
            f"its {name} reads tasks from the first input. Put the task there, with task_feature_index.",
        )
    if isinstance(getattr(likelihood, "noise_covar", None), likelihoods.HeteroskedasticNoise):
        refuse(model, "a second GP predicts its noise. Give that noise to a FixedNoiseGaussianLikelihood.")


def known_noise(model: Any) -> torch.Tensor | None:
    """The per-point noise variances (..., n) that the model was given, if any."""
    fixed = isinstance(model.likelihood, likelihoods.FixedNoiseGaussianLikelihood)
    return model.likelihood.noise_covar.noise if fixed else None


def result_like(model: Any) -> torch.Tensor:
    """An empty tensor with the dtype and the device in which results go back to the user."""
    if not isinstance(model, torch.nn.Module):
        raise TypeError(f"model must be a GPyTorch or BoTorch model, got {type(model).__name__}.")
    if isinstance(getattr(model, "models", None), torch.nn.ModuleList):
        return result_like(model.models[0])  # type: ignore[index]
    data = (*(getattr(model, "train_inputs", None) or ()), getattr(model, "train_targets", None))
    tensors = (*data, *model.parameters(), *model.buffers())
    first = next(t for t in tensors if isinstance(t, torch.Tensor) and t.is_floating_point())
    return first.detach().new_empty(0)


def check_data(model: Any, allow_missing: bool = False) -> None:
    """Raise a `ValueError` unless the model holds usable training data and parameters."""
    inputs, y = model.train_inputs, model.train_targets
    if not inputs or y is None:
        raise ValueError("The model has no training data. Call model.set_train_data(x, y, strict=False).")
    n = inputs[0].shape[-2]
    if is_multitask(model):
        if y.shape[-2:] != (n, model.likelihood.num_tasks):
            raise ValueError(
                f"With {n} points and {model.likelihood.num_tasks} tasks the targets must have shape "
                f"({n}, {model.likelihood.num_tasks}), got {tuple(y.shape)}. Transpose or stack them."
            )
        y = y.mT
    if y.ndim == 0 or y.shape[-1] != n or any(x.shape[-2] != n for x in inputs):
        raise ValueError(
            f"Inputs of shape (..., n, d) need targets of shape (..., n), got inputs "
            f"{[tuple(x.shape) for x in inputs]} and targets {tuple(y.shape)}. Squeeze or transpose them."
        )
    if n < _FEWEST_POINTS:
        raise ValueError(f"Leaving points out needs at least {_FEWEST_POINTS} training points, got {n}.")
    # A learned input transform spreads one NaN over every row, so look at the inputs as they were given.
    for x in raw_train_inputs(model):
        require_finite(x, "The training inputs", -2)
    _check_targets(y, allow_missing or y.numel() > n or hasattr(model, "_task_feature"))
    noise = known_noise(model)
    if noise is not None:
        if noise.shape[-1:] != (n,):
            raise ValueError(f"The fixed noise needs one value for each of {n} points, got {noise.shape}.")
        require_finite(noise, "The fixed noise", -1)
    broken = [name for name, parameter in model.named_parameters() if parameter.isnan().any()]
    if broken:
        raise ValueError(f"The parameters {broken} are NaN, so training diverged. Train the model again.")


def _check_targets(y: torch.Tensor, allow_missing: bool) -> None:
    """`y` is (..., n)."""
    masked = allow_missing or gpytorch.settings.observation_nan_policy.value() == "mask"
    missing = y.isnan() & masked
    require_finite(y.where(~missing, 0), "The training targets", -1)
    for output, count in enumerate((~missing).sum(-1).flatten().tolist()):
        if count < _FEWEST_POINTS:
            raise ValueError(
                f"Output {output} has {count} targets that are not NaN, and needs at least {_FEWEST_POINTS}. "
                "Drop that output, or add data."
            )
    if (y.where(~missing, -torch.inf).amax(-1) == y.where(~missing, torch.inf).amin(-1)).any():
        raise ValueError("The training targets are constant, so they show no error. Check the target column.")


def is_multitask(model: Any) -> bool:
    """Whether the model's likelihood is for several values a point."""
    return isinstance(getattr(model, "likelihood", None), MultitaskGaussianLikelihood)


def grid_kernels(model: Any) -> list[Any]:
    """The grid kernels of a model, including SKI's."""
    return [module for module in model.modules() if isinstance(module, GridKernel)]


def approximate_kernels(model: Any) -> list[Any]:
    """The SGPR and SKI kernels of an exact GP."""
    kinds = (InducingPointKernel, GridInterpolationKernel)
    return [m for m in model.modules() if isinstance(m, kinds)] if isinstance(model, ExactGP) else []


def variational_layers(model: Any) -> list[Any]:
    """The variational GPs in a model."""
    return [module for module in model.modules() if isinstance(module, ApproximateGP)]


def mixes_latents(model: Any) -> bool:
    """Whether `model` holds a variational GP with several outputs."""
    return any(isinstance(layer.variational_strategy, _MIXING) for layer in variational_layers(model))


def has_nearest_inducing(model: Any) -> bool:
    """Whether `model` holds a VNNGP with one output."""
    strategies = (layer.variational_strategy for layer in variational_layers(model))
    return any(isinstance(strategy, NNVariationalStrategy) for strategy in strategies)
