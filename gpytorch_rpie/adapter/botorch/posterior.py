"""What BoTorch's samplers and acquisition functions ask of a posterior that is not Gaussian."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import NoReturn

import torch
from botorch.acquisition import AcquisitionFunction, PosteriorStandardDeviation
from botorch.exceptions import UnsupportedError
from botorch.posteriors import Posterior
from botorch.sampling import IIDNormalSampler, MCSampler, SobolQMCNormalSampler
from botorch.sampling.get_sampler import GetSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor
from torch.quasirandom import SobolEngine

from ...errors import UnsupportedModelError

# The moments after a posterior transform come from this many fixed quasi-random draws.
_MOMENT_DRAWS = 1024


class NotGaussianError(UnsupportedModelError, UnsupportedError):
    """BoTorch asked for what only a Gaussian posterior has."""


def refuse_gaussian(asked: str) -> NoReturn:
    """Raise for something that needs a Gaussian posterior."""
    raise NotGaussianError(
        f"{asked} needs a Gaussian posterior, and a calibrated one is not. Use a Monte Carlo acquisition "
        "function such as qLogExpectedImprovement, or pass the model that you calibrated."
    )


def refuse_paths(model_class: type) -> None:
    """Make BoTorch's sample paths, which update a Gaussian prior, say so for this class of ours."""

    @DrawMatheronPaths.register(model_class)
    def refuse(*arguments: object, **options: object) -> NoReturn:
        refuse_gaussian("A sample path (unlike MaxPosteriorSampling)")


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
        shape: That of the numbers of one draw, (*batch, q, t).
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
        """That of some outputs."""

        def moments() -> tuple[Tensor, Tensor]:
            mean, variance = self._moments()
            return mean[..., outputs], variance[..., outputs]

        return MappedPosterior(self._shape, self._like, lambda z: self._draw(z)[..., outputs], moments)

    def transformed(self, evaluate: Callable[[Tensor], Tensor]) -> "MappedPosterior":
        """That of a posterior transform's `evaluate`, which drops the last dimension where it scalarises."""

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
    """BoTorch's choice for a Gaussian posterior, which it asks for by the type of this one."""
    few = posterior.base_sample_shape[-2:].numel() <= SobolEngine.MAXDIM
    return (SobolQMCNormalSampler if few else IIDNormalSampler)(sample_shape, seed=seed)
