"""The calibrated distribution at many small sets of points, as a function that can be differentiated."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..families.base import Output, Points
from .band import Band
from .copula import Copula, sources_of
from .support import Limits, clamp

# The Gauss-Hermite nodes of a mean or a variance. They reach a normal score of 7.6.
_NODES = 20


class Sets:
    """B outputs at b independent sets of q = `size` points, in the user's units.

    A draw is the smooth quantile function at the copula's score, so counts are not rounded. With `latent`
    the scores leave out the noise. The covariance within a set is computed only once a draw needs it.
    """

    def __init__(
        self,
        outputs: list[Output],
        bands: list[Band],
        support: Limits,
        points: list[Points],
        size: int,
        latent: bool,
    ) -> None:
        self._copula_of = partial(Copula, sources_of(outputs, bands, points), latent=latent)
        self._size, self._with_graph = size, torch.is_grad_enabled()
        self._quantiles = [_quantiles(*each, support) for each in zip(outputs, bands, points, strict=True)]

    @cached_property
    def _copula(self) -> Copula:
        with torch.set_grad_enabled(self._with_graph):
            return self._copula_of(self._size)

    def draw(self, normal: Tensor) -> Tensor:
        """The draws (B, bq, S), from independent standard normal numbers of that shape."""
        return self._at(self._copula.scores(normal))

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance (B, bq) of the draws, by quadrature."""
        spread = self._copula_of(1).spread()
        nodes, weights = (spread.new_tensor(a.tolist()) for a in np.polynomial.hermite_e.hermegauss(_NODES))
        values, weights = self._at(spread[..., None] * nodes), weights / math.sqrt(2 * math.pi)
        mean = values @ weights
        return mean, (values - mean[..., None]).square() @ weights

    def _at(self, scores: Tensor) -> Tensor:
        return torch.stack([at(each) for at, each in zip(self._quantiles, scores, strict=True)])


def _quantiles(output: Output, band: Band, points: Points, support: Limits) -> Callable[[Tensor], Tensor]:
    """From scores (m, S) to values in the user's units, for any number of points."""
    runs = output.chunks(points)
    parts = [band.smooth_quantiles(band.curve(output, points.take(r)), points.noise[r]) for r in runs]

    def at(scores: Tensor) -> Tensor:
        values = torch.cat([part(scores[rows]) for part, rows in zip(parts, runs, strict=True)])
        return clamp(output.units.to_user(values), support)

    return at
