"""Vecchia's likelihood: p(y) ≈ Π p(yᵢ | the k nearest rows that come before i), in a random order."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ...adapter.copying.parameters import Values
from ...adapter.exact.priors import log_prior
from ...errors import FactorisationError
from ...estimation.coordinates import Coordinates
from ...estimation.objective import FLOOR
from ...kriging.variant import Warps
from ...runtime.memory import chunks
from ...runtime.tensors import seeded
from ...validation.schemes import Future
from .algebra import Terms, Totals, blocks_at_once
from .blocks import BlockModel, BlockPrior
from .system import earlier_neighbours

# The step of a finite difference. It is long, because a block without noise keeps only a few digits.
_DIFFERENCE = 1e-3


def random_order(model: BlockModel, seed: int) -> Tensor:
    """The rows (n,) in a seeded order that does not depend on how they were given."""
    shuffle = torch.randperm(len(model.order), generator=seeded(seed), device="cpu")
    return model.order[shuffle.to(model.order.device)]


class Conditioning(NamedTuple):
    """Which rows the terms are conditioned on.

    The first k + 1 rows of the order are the `head`, whose density is exact. Each of the `blocks` (T, k + 1)
    holds the neighbours of a later row and then that row, and stands for `weights` (T,) terms.
    """

    head: Tensor
    blocks: Tensor
    weights: Tensor

    @classmethod
    def of(cls, prior: BlockPrior, count: int, order: Tensor, most: float = math.inf) -> "Conditioning":
        """The terms with `count` neighbours under `prior`. There are at `most` so many."""
        size = min(count + 1, len(order))
        edges = _term_edges(size, len(order), most).to(order.device)
        places, place_of = edges[:-1], order.argsort()
        neighbours = earlier_neighbours(prior, size - 1, order, places, Future(place_of).withheld)
        blocks = torch.cat([neighbours, order[places, None]], 1)
        return cls(order[:size], blocks, edges.diff().double())

    def thinned(self, most: int) -> "Conditioning":
        """At `most` so many of the terms, each of which also stands for the terms skipped after it."""
        size = len(self.head)
        edges = _term_edges(size, size + len(self.blocks), most).to(self.head.device) - size
        totals = torch.cat([self.weights.new_zeros(1), self.weights.cumsum(0)])
        return Conditioning(self.head, self.blocks[edges[:-1]], totals[edges].diff())

    def batches(self) -> Iterator[tuple[Tensor, int, Tensor]]:
        """Blocks (B, k + 1), how many of the last rows of each are terms, and their weights (B,)."""
        yield self.head[None], len(self.head), self.weights.new_ones(1)
        for part in chunks(len(self.blocks), blocks_at_once(len(self.head))):
            yield self.blocks[part], 1, self.weights[part]

    def terms(self) -> tuple[Tensor, Tensor]:
        """The row and the weight of each term."""
        ones = self.weights.new_ones(len(self.head))
        return torch.cat([self.head, self.blocks[:, -1]]), torch.cat([ones, self.weights])


def _term_edges(start: int, stop: int, most: float) -> Tensor:
    """Edges that cut the places from `start` to `stop` into at `most` so many runs. Each run has one term.

    Early rows have distant neighbours, and hold all that is known of long distances and of the trend. So
    half of the edges are evenly spaced in the logarithm of the place.
    """
    if stop - start <= most:
        return torch.arange(start, stop + 1, device="cpu")
    steps = torch.linspace(0, 1, int(most) // 2, dtype=torch.float64, device="cpu")
    edges = torch.cat([start + (stop - start) * steps, start * (stop / start) ** steps])
    return edges.round().long().unique()


class Evaluation(NamedTuple):
    """The likelihood at one point.

    Attributes:
        loss: The negative log-likelihood.
        value: The same less the log prior, and less the log Jacobian of any warp.
        gradient: That of `value`.
        beta: The trend's coefficients.
        in_gram: The Γ of `Totals.profile`, which follows from them.
    """

    loss: Tensor
    value: Tensor
    gradient: Tensor
    beta: Tensor
    in_gram: Tensor


class Vecchia:
    """The likelihood of `model` over `coordinates`, with the trend of the basis `F` (n, p) profiled out.

    If `restricted`, the trend is integrated out. With `warps` the last two numbers of a point choose one,
    and the targets are warped by it.
    """

    def __init__(
        self,
        model: BlockModel,
        coordinates: Coordinates | None,
        F: Tensor,
        restricted: bool = False,
        warps: Warps | None = None,
    ) -> None:
        self.model, self.coordinates, self.F, self.warps = model, coordinates, F, warps
        self._restricted, self.size = restricted, 0 if coordinates is None else len(coordinates)

    def values(self, point: Tensor) -> Values:
        """The hyper-parameters at `point`."""
        return {} if self.coordinates is None else self.coordinates.values(point[: self.size])

    def at(self, point: Tensor, conditioning: Conditioning, near: Evaluation | None = None) -> Evaluation:
        """One pass over the terms. Raises `FactorisationError` where there is no likelihood.

        The gradient needs the trend, which is known only after the last term, so all factors are held until
        then. For too many terms to hold, give an evaluation `near` this one, whose trend is used for the
        gradient. That changes little, because a trend and a covariance are orthogonal parameters.
        """
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            prior = BlockPrior(self.model, self.values(point))
            targets, log_slopes = self._targets(point, conditioning)
            extra = -log_slopes @ conditioning.terms()[1] - log_prior(self.model.frozen, prior.values)
        passes: Iterator[_Pass] | list[_Pass] = (
            self._pass(prior, targets.detach(), *batch) for batch in conditioning.batches()
        )
        if near is None:
            passes = list(passes)
            totals = reduce(Totals.plus, (each.terms.totals for each in passes))
        in_gram = near.in_gram if near else totals.profile(len(targets), self._restricted)[2]
        gradient, in_targets = torch.zeros_like(point), torch.zeros_like(targets)
        # Sums grow in place: small tensors that outlived their batch would fragment the heap, by gigabytes.
        gram, log_sd = torch.zeros_like(in_gram), point.new_zeros(())
        for each in passes:
            in_K, in_y = each.terms.slopes(in_gram)
            gram += each.terms.totals.gram
            log_sd += each.terms.totals.log_sd
            in_targets.index_add_(0, each.blocks.flatten(), in_y.flatten())
            gradient += _pull_back(point, (each.K, in_K), (each.mean, -in_y))
        gradient += _pull_back(point, (targets, in_targets), (extra, torch.ones_like(extra)))
        loss, beta, in_gram = Totals(gram, log_sd).profile(len(targets), self._restricted)
        return Evaluation(loss, loss + extra.detach(), gradient, beta, in_gram)

    def information(self, point: Tensor, conditioning: Conditioning) -> Tensor:
        """Fisher's information (P, P) at `point`, by finite differences of every term.

        A normal term with the mean μ and the log sd s has ∂μ ∂μᵀ/sd² + 2 ∂s ∂sᵀ, where −∂μ/sd = ∂z + z ∂s.
        """
        z, log_sd = self._standardised(point, conditioning)
        slopes = point.new_zeros(len(point), 2, len(z))
        for index, step in enumerate(torch.diag(torch.full_like(point, _DIFFERENCE))):
            with suppress(FactorisationError):
                moved_z, moved_log_sd = self._standardised(point + step, conditioning)
                slopes[index, 0] = moved_z - z + z * (moved_log_sd - log_sd)
                slopes[index, 1] = math.sqrt(2) * (moved_log_sd - log_sd)
        slopes = (slopes * conditioning.terms()[1].sqrt() / _DIFFERENCE).flatten(1)
        return slopes @ slopes.T

    @torch.no_grad()
    def _standardised(self, point: Tensor, conditioning: Conditioning) -> tuple[Tensor, Tensor]:
        """Each term's z at the best trend, and its log sd in the units of the targets before any warp."""
        prior = BlockPrior(self.model, self.values(point))
        targets, log_slopes = self._targets(point, conditioning)
        parts = [self._pass(prior, targets, *batch).terms for batch in conditioning.batches()]
        beta = reduce(Totals.plus, (terms.totals for terms in parts)).profile(len(targets), False)[1]
        Z = torch.cat([terms.Z.flatten(0, 1) for terms in parts])
        return Z[:, 0] - Z[:, 1:] @ beta, torch.cat([terms.log_sd.flatten() for terms in parts]) - log_slopes

    def _pass(self, prior: BlockPrior, targets: Tensor, blocks: Tensor, t: int, weights: Tensor) -> "_Pass":
        with torch.enable_grad():
            mean, K = with_noise(prior, blocks)
        columns = torch.cat([(targets[blocks] - mean.detach())[..., None], self.F[blocks]], -1)
        return _Pass(blocks, mean, K, Terms(K.detach(), columns, t, weights))

    def _targets(self, point: Tensor, conditioning: Conditioning) -> tuple[Tensor, Tensor]:
        """The targets (n,) under the warp at `point`, and the log of its slope at the row of each term."""
        rows = conditioning.terms()[0]
        if self.warps is None:
            return self.model.targets, point.new_zeros(len(rows))
        targets, log_slopes = self.warps.apply(point[self.size :], slice(None))
        return targets, log_slopes[rows]


class _Pass(NamedTuple):
    """A batch of `blocks`: their prior `mean` and `K`, with graphs, and their factors."""

    blocks: Tensor
    mean: Tensor
    K: Tensor
    terms: Terms


def with_noise(prior: BlockPrior, blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (B, s) and the covariance (B, s, s) of the observations in `blocks` (B, s) of rows."""
    mean, signal, noise = prior.of_rows(blocks)
    return mean, _WithNoise.apply(signal, noise)


class _WithNoise(torch.autograd.Function):
    """K from the signal and the noise, with the least jitter. Autograd would copy K twice for a diagonal."""

    @staticmethod
    def forward(context: object, signal: Tensor, noise: Tensor) -> Tensor:
        K = signal.clone(memory_format=torch.contiguous_format)
        K.diagonal(dim1=1, dim2=2).mul_(1 + FLOOR).add_(noise)
        return K

    @staticmethod
    def backward(context: object, in_K: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        in_noise = in_K.diagonal(dim1=1, dim2=2).clone()
        in_K.diagonal(dim1=1, dim2=2).mul_(1 + FLOOR)
        return in_K, in_noise


def _pull_back(point: Tensor, *pairs: tuple[Tensor, Tensor]) -> Tensor:
    """The gradient in `point`, from pairs of a result and the gradient in that result."""
    live = [pair for pair in pairs if pair[0].requires_grad]
    if not live:
        return torch.zeros_like(point)
    results, slopes = zip(*live, strict=True)
    return torch.autograd.grad(results, point, slopes, retain_graph=True, materialize_grads=True)[0]
