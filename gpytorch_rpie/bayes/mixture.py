"""The quantiles and the density of an equal mixture of Gaussians."""

import math

import torch
from torch import Tensor

from ..prediction.density import LOG_ROOT_TWO_PI, Margins, log_normal_mass
from ..runtime.bisection import bisect
from ..validation.ranks import normal_quantile


def mixture_quantile(mean: Tensor, sd: Tensor, level: float) -> Tensor:
    """The t (...,) at which the mean of Φ((t − mean) / sd) over the first dimension is `level`.

    It lies between the least and the greatest of the components' quantiles, which bracket the bisection.
    The gradient comes from the implicit function theorem.
    """
    side = 1 if level <= 0.5 else -1  # the lower tail keeps its digits
    mean, level = side * mean, min(level, 1 - level)
    quantiles = (mean + normal_quantile(level) * sd).detach()
    _, high = bisect(
        lambda t: torch.special.ndtr((t - mean) / sd).mean(0) < level, quantiles.amin(0), quantiles.amax(0)
    )
    z = (high - mean) / sd
    share = torch.special.ndtr(z).mean(0)
    density = ((-z.square() / 2).exp() / sd).mean(0).detach() / math.sqrt(2 * math.pi)
    return side * (high - (share - share.detach()) / density.clamp_min(1e-300))


class MixtureMargins(Margins):
    """Those of the components `mean` and `sd`, (draws, m)."""

    def __init__(self, mean: Tensor, sd: Tensor) -> None:
        self._mean, self._sd = mean, sd

    def log_density(self, values: Tensor) -> Tensor:
        return _log_mean(-self._scores(values).square() / 2 - self._sd.log() - LOG_ROOT_TWO_PI)

    def log_mass(self, low: Tensor, high: Tensor) -> Tensor:
        return _log_mean(log_normal_mass(self._scores(low), self._scores(high)))

    def _scores(self, values: Tensor) -> Tensor:
        return (values - self._mean) / self._sd


def _log_mean(logs: Tensor) -> Tensor:
    return logs.logsumexp(0) - math.log(len(logs))
