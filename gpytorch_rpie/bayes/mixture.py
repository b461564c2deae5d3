"""Quantiles of an equal mixture of Gaussians."""

import math

import torch
from torch import Tensor

from ..prediction.levels import normal_quantile

_BISECTIONS = 45


def mixture_quantile(mean: Tensor, sd: Tensor, level: float) -> Tensor:
    """The t (...,) at which the mean of Φ((t − mean) / sd) over the first dimension is `level`.

    It lies between the least and the greatest of the components' quantiles, which bracket the bisection.
    The gradient comes from the implicit function theorem.
    """
    side = 1 if level <= 0.5 else -1  # the lower tail keeps its digits
    mean, level = side * mean, min(level, 1 - level)
    with torch.no_grad():
        own = mean + normal_quantile(level) * sd
        low, high = own.amin(0), own.amax(0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = torch.special.ndtr((middle - mean) / sd).mean(0) < level
            low, high = middle.where(below, low), high.where(below, middle)
    z = (high - mean) / sd
    share = torch.special.ndtr(z).mean(0)
    density = ((-z.square() / 2).exp() / sd).mean(0).detach() / math.sqrt(2 * math.pi)
    return side * (high - (share - share.detach()) / density.clamp_min(1e-300))
