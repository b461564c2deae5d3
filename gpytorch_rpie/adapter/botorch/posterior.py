"""The posteriors that BoTorch's samplers and acquisition functions get: a Gaussian one, and a mapped one."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import NoReturn

import torch
from botorch.acquisition import AcquisitionFunction, PosteriorStandardDeviation
from botorch.exceptions import UnsupportedError
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import IIDNormalSampler, MCSampler, SobolQMCNormalSampler
from botorch.sampling.get_sampler import GetSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import RootLinearOperator
from torch import Tensor
from torch.quasirandom import SobolEngine

from ...errors import UnsupportedModelError

# The moments after a posterior transform come from this many fixed quasi-random draws.
_MOMENT_DRAWS = 1024


class NotGaussianError(UnsupportedModelError, UnsupportedError):
    """BoTorch asked for what only a Gaussian posterior has."""


def refuse_gaussian(asked: str) -> NoReturn:
    """Raise for something that needs an observation to be Gaussian."""
    raise NotGaussianError(
        f"{asked} needs a Gaussian posterior, and a calibrated observation is not. Use a Monte Carlo "
        "acquisition function such as qLogExpectedImprovement, or leave observation_noise out."
    )


def refuse_update(asked: str) -> NoReturn:
    """Raise for something that updates a Gaussian process, which a calibrated model is not."""
    raise NotGaussianError(
        f"{asked} needs a Gaussian posterior that it can update, and a calibrated one has no prior. Use an "
        "acquisition function such as qLogExpectedImprovement, or pass the model that you calibrated."
    )


def gaussian_posterior(
    mean: Tensor, root: Tensor, noise: Tensor | None, outputs: list[int] | None
) -> GPyTorchPosterior:
    """The posterior of some `outputs`, with any independent `noise` variances in the shape of the mean.

    `mean` is (*batch, q, t), and `root` (*batch, qt, qt) is a lower root of the covariance, point by point.
    """
    if noise is not None and not (noise.isfinite() & (noise >= 0)).all():
        raise ValueError(
            f"observation_noise must hold finite variances of 0 or more, got {noise.min().item():g} to "
            f"{noise.max().item():g}. For the model's own noise, pass True."
        )
    kept = slice(None) if outputs is None else outputs
    # Some of BoTorch's transforms take only a covariance that runs output by output.
    places = torch.arange(root.shape[-1], device=root.device).view(mean.shape[-2:])[:, kept].T.flatten()
    covariance: LinearOperator = RootLinearOperator(root[..., places, :])
    if noise is not None or outputs is not None:
        added = 0 if noise is None else torch.diag_embed(noise.to(mean).flatten(-2)[..., places])
        covariance = to_linear_operator(covariance.to_dense() + added)
    if (mean := mean[..., kept]).shape[-1] == 1:
        return GPyTorchPosterior(MultivariateNormal(mean[..., 0], covariance))
    return GPyTorchPosterior(MultitaskMultivariateNormal(mean, covariance, interleaved=False))


def refuse_paths(model_class: type) -> None:
    """Make BoTorch's sample paths, which update a Gaussian prior, say so for this class of ours."""

    @DrawMatheronPaths.register(model_class)
    def refuse(*arguments: object, **options: object) -> NoReturn:
        refuse_update("A sample path (unlike MaxPosteriorSampling)")


def _refuse_analytic(frame: FrameType) -> None:
    """Raise if it is an acquisition function that asks for the variance in `frame`.

    An analytic one would read a Gaussian into the two moments, and never asks whether it may. Only the caller
    tells it from BoTorch's handling of constraints, which needs them too.
    """
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("botorch.posteriors"):
        frame = frame.f_back  # a list of posteriors passes the question on
    caller = frame.f_locals.get("self")
    if isinstance(caller, AcquisitionFunction) and not isinstance(caller, PosteriorStandardDeviation):
        refuse_gaussian(type(caller).__name__)


class MappedPosterior(Posterior):
    """The distribution of `draw` of independent standard normal numbers.

    Args:
        shape: The shape of the numbers behind one draw, (*batch, q, t).
        like: A tensor with the device and the dtype of the draws.
        draw: From numbers (S, *`shape`) to S draws.
        moments: The mean and the variance of a draw, if there is a better way to them than drawing.
    """

    def __init__(
        self,
        shape: torch.Size,
        like: Tensor,
        draw: Callable[[Tensor], Tensor],
        moments: Callable[[], tuple[Tensor, Tensor]] | None = None,
    ) -> None:
        self._shape, self._like, self._draw = shape, like, draw
        self._moments = moments or self._moments_of_draws
        self._draw_shape: torch.Size | None = None

    def select(self, outputs: list[int]) -> "MappedPosterior":

        def moments() -> tuple[Tensor, Tensor]:
            mean, variance = self._moments()
            return mean[..., outputs], variance[..., outputs]

        return MappedPosterior(self._shape, self._like, lambda z: self._draw(z)[..., outputs], moments)

    def transformed(self, evaluate: Callable[[Tensor], Tensor]) -> "MappedPosterior":
        """The posterior after a transform's `evaluate`, which may drop the last dimension."""

        def draw(normal: Tensor) -> Tensor:
            values = evaluate(self._draw(normal))
            return values if values.ndim == normal.ndim else values[..., None]

        return MappedPosterior(self._shape, self._like, draw)

    @property
    def device(self) -> torch.device:
        return self._like.device

    @property
    def dtype(self) -> torch.dtype:
        return self._like.dtype

    @property
    def batch_shape(self) -> torch.Size:
        return self._shape[:-2]

    @property
    def base_sample_shape(self) -> torch.Size:
        return self._shape

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -2

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        if self._draw_shape is None:
            with torch.no_grad():
                self._draw_shape = self._draw(self._like.new_zeros(1, *self._shape)).shape[1:]
        return torch.Size([*sample_shape, *self._draw_shape])

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        expected = (*sample_shape, *self._shape)
        if base_samples.shape != expected:
            raise ValueError(f"base_samples must have shape {expected}, got {tuple(base_samples.shape)}.")
        draws = self._draw(base_samples.reshape(-1, *self._shape))
        self._draw_shape = draws.shape[1:]
        return draws.reshape(*sample_shape, *self._draw_shape)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        normal = torch.randn(*shape, *self._shape, dtype=self.dtype, device=self.device)
        return self.rsample_from_base_samples(shape, normal)

    @property
    def mean(self) -> Tensor:
        return self._moments()[0]

    @property
    def variance(self) -> Tensor:
        _refuse_analytic(sys._getframe(1))
        return self._moments()[1]

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("distribution", "mvn", "covariance_matrix", "confidence_region"):
            refuse_gaussian(f"posterior.{name}")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _moments_of_draws(self) -> tuple[Tensor, Tensor]:
        draws = _sampler(self, torch.Size([_MOMENT_DRAWS]), seed=0)(self)
        return draws.mean(0), draws.var(0)


@GetSampler.register(MappedPosterior)
def _sampler(posterior: MappedPosterior, sample_shape: torch.Size, *, seed: int | None = None) -> MCSampler:
    """The sampler that BoTorch would choose for a Gaussian posterior of the same shape."""
    few = posterior.base_sample_shape[-2:].numel() <= SobolEngine.MAXDIM
    return (SobolQMCNormalSampler if few else IIDNormalSampler)(sample_shape, seed=seed)
