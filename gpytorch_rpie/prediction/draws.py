"""Joint draws: the model's own dependence among points and outputs, as a Gaussian copula."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import FactorisationError
from ..families.base import Output, Points
from ..runtime.arguments import require_count
from ..runtime.memory import MODEL_ROWS, chunk_size, chunks, column_chunks, require_bytes
from ..runtime.tensors import seeded
from .band import Band, Quantiles
from .mean_response import moments, tamed
from .result import Calibration
from .support import Limits, clamp, ends_of

# The most values that are drawn jointly. Their covariance takes half a gigabyte, and its factor some seconds.
MOST_VALUES = 8192
# The matrices of that size that a kernel, the covariance and its factor hold at once.
_MATRICES = 6
# Shares of each variance that are tried in turn, where rounding has left a covariance indefinite.
_JITTERS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)
# At a noise-free row the variance is all rounding, so this share of the targets' variance gets jitter too.
_LEAST_VARIANCE = 1e-5
# Beyond `MOST_VALUES`: the values in a cell, the anchors of all points, and those that each half adds.
_CELL_VALUES, _FIRST_ANCHORS, _LATER_ANCHORS = 512, 256, 16
# Anchors get this share of their variance as noise, so that every cell factorises them alike.
_ANCHOR_NOISE = 1e-4
# Enough pairs of points to know a mean correlation to about 0.01.
_MOST_PAIRS = 1024


class Source(NamedTuple):
    """The `output` whose covariance draws take, the `points` in its units, and the weight of its noise."""

    output: Output
    points: Points
    noise_weight: float = 1.0

    def take(self, rows: Tensor | slice) -> "Source":
        """The source of some of the points."""
        return self._replace(points=self.points.take(rows))


class Copula:
    """The standard normal scores of B outputs at b independent sets of q = `size` points.

    They are correlated as new observations are under the model, or with `latent` as its function is. The
    first `anchors` points of each set only serve to pass the function's error on to the others.
    """

    def __init__(self, sources: Sequence[Source], size: int, latent: bool = False, anchors: int = 0) -> None:
        self._size, self._roots = size, []
        first = 0
        while first < len(sources):
            output, t = sources[first].output, sources[first].output.joint_outputs
            _require_room(output, size * t, len(sources) // t)
            together = sources[first : first + t]
            runs = chunks(len(sources[first].points.noise), size * max(MODEL_ROWS // size, 1))
            parts = [_root([each.take(rows) for each in together], size, latent, anchors) for rows in runs]
            self._roots.append(parts[0] if len(parts) == 1 else torch.cat(parts))
            first += t

    def root(self) -> Tensor:
        """The lower root (b, qB, qB) of the correlations. Output j at point i has the place iB + j."""
        if len(self._roots) == 1:
            return self._roots[0]
        q, widths = self._size, [root.shape[-1] // self._size for root in self._roots]
        whole = self._roots[0].new_zeros(len(self._roots[0]), q, sum(widths), q, sum(widths))
        for root, t, end in zip(self._roots, widths, accumulate(widths), strict=True):
            whole[:, :, end - t : end, :, end - t : end] = root.view(-1, q, t, q, t)
        return whole.flatten(3).flatten(1, 2)

    def scores(self, normal: Tensor) -> Tensor:
        """The scores (B, bq, S), from independent standard normal numbers of that shape."""
        q, count = self._size, normal.shape[-1]
        blocks = normal.split([root.shape[-1] // q for root in self._roots])
        scores = []
        for root, block in zip(self._roots, blocks, strict=True):
            by_set = block.transpose(0, 1).reshape(len(root), root.shape[-1], count)
            scores.append((root @ by_set).view(-1, len(block), count).transpose(0, 1))
        return scores[0] if len(scores) == 1 else torch.cat(scores)


def draw_scores(scores: Tensor, sources: Sequence[Source], generator: torch.Generator, latent: bool) -> None:
    """Fill `scores` (B, m, S) with S joint draws of the points' normal scores.

    Too many points for one covariance matrix are halved again and again, into cells of near ones. Each part
    draws the function at some anchors, and each cell is drawn exactly, given the anchors of all the parts
    that hold it: the multi-resolution approximation (Katzfuss, 2017). Every score stays standard normal, and
    only what the anchors miss of the correlation between cells is lost.
    """
    (outputs, m, count), t = scores.shape, max(each.output.joint_outputs for each in sources)

    def normal(points: int, columns: int = count) -> Tensor:
        return standard_normal((outputs, points, columns), generator, scores)

    if m * t <= MOST_VALUES:
        copula = Copula(sources, m, latent)
        for some in column_chunks(outputs * m, count):
            scores[..., some] = copula.scores(normal(m, some.stop - some.start))
        return

    def cells(rows: Tensor, anchors: Tensor, shared: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        if len(rows) <= size:
            yield rows, anchors, shared
            return
        added = max((_LATER_ANCHORS if len(anchors) else _FIRST_ANCHORS) // t, 1)
        places = (torch.arange(added, device=rows.device) * 2 + 1) * len(rows) // (2 * added)
        anchors, shared = torch.cat([anchors, rows[places]]), torch.cat([shared, normal(added)], 1)
        for half in rows.tensor_split(2):
            yield from cells(half, anchors, shared)

    size = max(_CELL_VALUES // t, 1)
    order = _order_by_cell(sources[0].points.features.detach(), size)
    for cell, anchors, shared in cells(order, order[:0], normal(0)):
        rows = torch.cat([anchors, cell])
        copula = Copula([each.take(rows) for each in sources], len(rows), latent, len(anchors))
        scores[:, cell] = copula.scores(torch.cat([shared, normal(len(cell))], 1))[:, len(anchors) :]


def _order_by_cell(features: Tensor, size: int) -> Tensor:
    """An order (m,) of the points, halved along the widest column until a part has `size` or fewer."""
    features = features / features.std(0).clamp_min(1e-300)

    def ordered(rows: Tensor) -> Tensor:
        if len(rows) <= size:
            return rows
        part = features[rows]
        halves = rows[part[:, part.std(0).argmax()].argsort(stable=True)].tensor_split(2)
        return torch.cat([ordered(half) for half in halves])

    return ordered(torch.arange(len(features), device=features.device))


def share_within_groups(
    scores: Tensor, sources: Sequence[Source], groups: Tensor, wanted: list[float], generator: torch.Generator
) -> None:
    """Raise each output's mean correlation of `scores` (B, m, S) within the `groups` (m,) to `wanted`.

    A score becomes √ρ · u + √(1 − ρ) · score, with one standard normal u for each group. ρ makes up only what
    the model's own correlation lacks, which is measured on random pairs of points from one group.
    """
    shuffled = torch.randperm(len(groups), generator=generator, device="cpu").to(groups.device)
    pairs = shuffled[groups[shuffled].argsort(stable=True)]
    pairs = torch.stack([pairs[:-1], pairs[1:]], 1)[groups[pairs].diff() == 0]
    if not len(pairs):
        return
    pairs = pairs[:: math.ceil(len(pairs) / _MOST_PAIRS)].flatten()
    with torch.no_grad():
        root = Copula([each.take(pairs) for each in sources], 2).root()
    own = (root[:, : len(sources)] * root[:, len(sources) :]).sum(-1).mean(0)
    share = ((own.new_tensor(wanted) - own) / (1 - own).clamp_min(1e-12)).clamp(0, 1)[:, None, None]
    count = int(groups.max()) + 1
    for some in chunks(scores.shape[-1], chunk_size(len(sources) * len(groups), least=1)):
        common = standard_normal((len(sources), count, some.stop - some.start), generator, scores)
        scores[..., some] = (1 - share).sqrt() * scores[..., some] + share.sqrt() * common[:, groups]


def sources_of(outputs: Sequence[Output], bands: Sequence[Band], points: Sequence[Points]) -> list[Source]:
    """The model behind each band. Outputs that depend on each other need one model, so take the user's."""
    return [
        Source(
            *(band.dependence(output, new) if output.joint_outputs == 1 else (output, new)), band.noise_weight
        )
        for output, band, new in zip(outputs, bands, points, strict=True)
    ]


def generator_for(points: Sequence[Points], seed: int) -> torch.Generator:
    """A generator that the `seed` and the `points` decide together, so other points get other numbers."""
    require_count(seed, "seed", 0)
    # Single precision hides the rounding that differs between devices. The sum turns −0 into 0.
    inputs = points[0].features.detach().cpu().float() + 0.0
    digest = hashlib.sha256(f"{seed} ".encode() + inputs.numpy().tobytes()).digest()
    return seeded(int.from_bytes(digest[:7], "little"))


def standard_normal(shape: tuple[int, ...], generator: torch.Generator, like: Tensor) -> Tensor:
    """Independent numbers, which are the same on any device."""
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


def _root(sources: Sequence[Source], size: int, latent: bool, anchors: int) -> Tensor:
    """A lower root (b, qt, qt) of the correlations, for t outputs that depend on each other."""
    (output, points, _), t = sources[0], len(sources)
    covariance, noise = output.joint(points, size)
    noise = noise + torch.diag_embed(torch.stack([each.points.noise for each in sources], 1))
    variance = covariance.diagonal(dim1=1, dim2=2)
    observed = variance + noise.diagonal(dim1=1, dim2=2).reshape_as(variance)
    weights = noise.new_tensor([0 if latent else each.noise_weight for each in sources]).sqrt()
    added = noise.reshape(-1, size, t, t) * weights.outer(weights)
    if anchors:
        steadying = torch.diag_embed(_ANCHOR_NOISE * variance.reshape(-1, size, t)[:, :anchors].abs())
        added = torch.cat([steadying, added[:, anchors:]], 1)
    covariance = covariance + torch.diag_embed(added.movedim(1, -1), dim1=1, dim2=3).reshape_as(covariance)
    least = _LEAST_VARIANCE * torch.stack([each.output.targets.var() for each in sources]).repeat(size)
    root = _cholesky(covariance, observed.detach().abs() + least)
    return root / root.norm(dim=-1, keepdim=True)


def _cholesky(covariance: Tensor, scale: Tensor) -> Tensor:
    """The lower factors (b, q, q), each with the least jitter that it needs: a multiple of `scale` (b, q)."""
    share = torch.full_like(scale[:, :1], _JITTERS[0])
    for larger in (*_JITTERS[1:], torch.nan):
        root, info = torch.linalg.cholesky_ex(covariance + torch.diag_embed(share * scale))
        if not info.any():
            return root
        share = share.masked_fill(info[:, None] > 0, larger)
    raise FactorisationError(
        "The model's covariance between the new points must be positive semi-definite, but is not, or is not "
        "finite. Check the kernel at those points."
    )


def _require_room(output: Output, values: int, outputs: int) -> None:
    """Refuse too many joint `values`. A batch model evaluates all its `outputs` to give one."""
    remedy = "Take fewer points at a time, or use quantile() for single points."
    if values > MOST_VALUES:
        raise ValueError(
            f"Joint draws take at most {MOST_VALUES:,} values that depend on each other, got {values:,}. "
            + remedy
        )
    if values > MODEL_ROWS:
        needed = 8 * _MATRICES * outputs * values**2
        require_bytes(needed, output.device, f"Drawing {values:,} values jointly", remedy)


class Sets:
    """New observations of B outputs at b independent sets of q = `size` points, in the user's units.

    A draw is the smooth quantile function at the copula's score, so counts are not rounded. The covariance
    within a set is computed only once a draw needs it.
    """

    def __init__(self, outputs: list[Output], result: Calibration, points: list[Points], size: int) -> None:
        self._sources, self._size = sources_of(outputs, result.bands, points), size
        self._with_graph, self._like = torch.is_grad_enabled(), points[0].noise
        ends = self._like.new_tensor(ends_of(result.support))
        self._quantiles = [
            tamed(_quantiles(output, band, new, result.support), result.largest_error(index), ends)
            for index, (output, band, new) in enumerate(zip(outputs, result.bands, points, strict=True))
        ]

    @cached_property
    def _copula(self) -> Copula:
        with torch.set_grad_enabled(self._with_graph):
            return Copula(self._sources, self._size)

    def draw(self, normal: Tensor) -> Tensor:
        """The draws (B, bq, S), from independent standard normal numbers of that shape."""
        scores = self._copula.scores(normal)
        return torch.stack([at(each) for at, each in zip(self._quantiles, scores, strict=True)])

    def moments(self) -> Tensor:
        """The means and the standard deviations (B, bq, 2) of the draws."""
        return torch.stack([moments(at, self._like) for at in self._quantiles])


def _quantiles(output: Output, band: Band, points: Points, support: Limits) -> Quantiles:
    """From scores (m, S) to values in the user's units, for any number of points."""
    runs = output.chunks(points)
    parts = [band.smooth_quantiles(band.curve(output, points.take(r)), points.noise[r]) for r in runs]

    def at(scores: Tensor) -> Tensor:
        scores = scores.expand(len(points.noise), -1)
        values = torch.cat([part(scores[rows]) for part, rows in zip(parts, runs, strict=True)])
        return clamp(output.units.to_user(values), support)

    return at
