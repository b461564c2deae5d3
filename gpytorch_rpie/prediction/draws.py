"""Joint draws: the model's own dependence among points and outputs, as a Gaussian copula."""

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..errors import FactorisationError
from ..families.base import Output, Points
from ..runtime.arguments import require_count
from ..runtime.memory import MODEL_ROWS, chunks, require_bytes
from ..runtime.tensors import seeded
from .band import Band
from .support import Limits, clamp

# The most values that are drawn jointly. Their covariance takes half a gigabyte, and its factor some seconds.
MOST_VALUES = 8192
# The matrices of that size that a kernel, the covariance and its factor hold at once.
_MATRICES = 6
# Shares of each variance that are tried in turn, where rounding has left a covariance indefinite.
_JITTERS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)
# At a noise-free row the variance is all rounding, so this share of the targets' variance gets jitter too.
_LEAST_VARIANCE = 1e-5
# The Gauss-Hermite nodes of a mean or a variance. They reach a normal score of 7.6.
_NODES = 20

# The output whose covariance is used, and the points in its units.
Source = tuple[Output, Points]


class Copula:
    """The normal scores of B outputs at b independent sets of q = `size` points.

    A score is a draw less its mean, over the standard deviation of an observation. So it is standard normal
    for an observation, and narrower for the latent function, which `latent` asks for.
    """

    def __init__(self, sources: Sequence[Source], size: int, latent: bool = False) -> None:
        self._size, self._roots = size, []
        first = 0
        while first < len(sources):
            output, t = sources[first][0], sources[first][0].joint_outputs
            _require_room(output, size * t, len(sources) // t)
            together = sources[first : first + t]
            runs = chunks(len(sources[first][1].noise), size * max(MODEL_ROWS // size, 1))
            parts = [_root([(o, points.take(rows)) for o, points in together], size, latent) for rows in runs]
            self._roots.append(parts[0] if len(parts) == 1 else torch.cat(parts))
            first += t

    def spread(self) -> Tensor:
        """The standard deviation (B, bq) of each score."""
        by_point = [root.norm(dim=-1).view(len(root) * self._size, -1) for root in self._roots]
        return torch.cat(by_point, 1).T

    def scores(self, normal: Tensor) -> Tensor:
        """The scores (B, bq, S), from independent standard normal numbers of that shape."""
        q, count = self._size, normal.shape[-1]
        blocks = normal.split([root.shape[-1] // q for root in self._roots])
        scores = []
        for root, block in zip(self._roots, blocks, strict=True):
            by_set = block.transpose(0, 1).reshape(len(root), root.shape[-1], count)
            scores.append((root @ by_set).view(-1, len(block), count).transpose(0, 1))
        return scores[0] if len(scores) == 1 else torch.cat(scores)


def sources_of(outputs: Sequence[Output], bands: Sequence[Band], points: Sequence[Points]) -> list[Source]:
    """The model behind each band. Outputs that depend on each other need one model, so take the user's."""
    return [
        band.dependence(output, new) if output.joint_outputs == 1 else (output, new)
        for output, band, new in zip(outputs, bands, points, strict=True)
    ]


def generator_for(points: Sequence[Points], seed: int) -> torch.Generator:
    """A generator that the `seed` and the `points` decide together, so other points get other numbers."""
    require_count(seed, "seed", 0)
    # Single precision hides the rounding that differs between devices. The sum turns −0 into 0.
    inputs = points[0].features.detach().cpu().float() + 0.0
    digest = hashlib.sha256(f"{seed} ".encode() + inputs.numpy().tobytes()).digest()
    return seeded(int.from_bytes(digest[:7], "little"))


def standard_normal(points: Sequence[Points], count: int, generator: torch.Generator) -> Tensor:
    """Independent numbers (B, m, `count`) for the points of B outputs. They are the same on any device."""
    shape, like = (len(points), len(points[0].noise), count), points[0].noise
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


def _root(sources: Sequence[Source], size: int, latent: bool) -> Tensor:
    """A lower root (b, qt, qt) of the covariance of the scores, for t outputs that depend on each other."""
    (output, points), t = sources[0], len(sources)
    covariance, noise = output.joint(points, size)
    noise = noise + torch.diag_embed(torch.stack([new.noise for _, new in sources], 1))
    variance = covariance.diagonal(dim1=1, dim2=2)
    observed = variance + noise.diagonal(dim1=1, dim2=2).reshape_as(variance)
    if not latent:
        by_point = torch.diag_embed(noise.reshape(-1, size, t, t).movedim(1, -1), dim1=1, dim2=3)
        covariance = covariance + by_point.reshape_as(covariance)
    least = _LEAST_VARIANCE * torch.stack([each.targets.var() for each, _ in sources]).repeat(size)
    root, jitter = _cholesky(covariance, observed.detach().abs() + least)
    return root * (observed + jitter).rsqrt()[..., None]


def _cholesky(covariance: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factors (b, q, q), and the jitter that each needed: the least multiple of `scale` (b, q)."""
    share = torch.full_like(scale[:, :1], _JITTERS[0])
    for larger in (*_JITTERS[1:], torch.nan):
        jitter = share * scale
        root, info = torch.linalg.cholesky_ex(covariance + torch.diag_embed(jitter))
        if not info.any():
            return root, jitter
        share = share.masked_fill(info[:, None] > 0, larger)
    raise FactorisationError(
        "The model's covariance between the new points must be positive semi-definite, but is not, or is not "
        "finite. Check the kernel at those points."
    )


def _require_room(output: Output, values: int, outputs: int) -> None:
    """Refuse too many joint `values`. A batch model evaluates all its `outputs` to give one."""
    remedy = (
        "Draw each group of points whose total you need by itself; separate calls give independent draws. Or "
        "use quantile() for single points."
    )
    if values > MOST_VALUES:
        raise ValueError(
            f"Joint draws take at most {MOST_VALUES:,} values that depend on each other, got {values:,}. "
            + remedy
        )
    if values > MODEL_ROWS:
        needed = 8 * _MATRICES * outputs * values**2
        require_bytes(needed, output.device, f"Drawing {values:,} values jointly", remedy)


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
