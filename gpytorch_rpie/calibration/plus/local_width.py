"""A factor g(x) for the width that follows the local size of the errors."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...families.base import Covariances, Output
from ...files.records import Record
from ...kriging.factor import cholesky
from ...kriging.groups import Groups, Residuals, invert
from ...runtime.chunks import chunk_size
from ...runtime.workers import Workers
from ..novelty import Anchors

# Each member is a small GP on √|z| with unit noise. A row gives its kernel's weight on each of: the model's
# own distance, the same at short range, the distance of the inputs, a trend in the inputs, and one in the
# model's log sd. None of these depends on a target, so a row cannot see its own through them.
_MEMBERS = (
    (0.3, 0.0, 0.0, 0.0, 0.0),
    (0.0, 0.0, 0.5, 0.0, 0.0),
    (0.0, 0.1, 0.1, 0.0, 0.02),
    (0.03, 0.0, 0.03, 0.03, 0.01),
)
_SHORT = 0.16
FEWEST_GROUPS = 30
# The least √g, the weight of the log score, and the head start of a constant width in that score.
_FLOOR, _TEMPER, _HEAD_START = 0.3, 0.5, 1.0


@dataclass(frozen=True)
class Measures(Record, kind="measures"):
    """The anchors' `prior` variances, the typical squared distances to them, and the spread of the log sd."""

    prior: Tensor | None
    kernel_unit: float
    input_unit: float
    sd_centre: float
    sd_unit: float

    def similarities(self, distances: Tensor, covariances: Covariances | None) -> list[Tensor]:
        """The first three terms (m, A), each 1 / (1 + squared distance)."""
        inputs = own = torch.add(distances.new_ones(()), distances, alpha=1 / self.input_unit)
        if covariances is not None and self.prior is not None:
            own = torch.add(self.prior / self.kernel_unit, covariances.cross, alpha=-2 / self.kernel_unit)
            own = own.add_(covariances.own[:, None] / self.kernel_unit + 1).clamp_min_(1)
        short = torch.add(own.new_full((), 1 - 1 / _SHORT), own, alpha=1 / _SHORT)
        if own is inputs or own.requires_grad:
            return [own.reciprocal(), short.reciprocal(), inputs.reciprocal()]
        return [own.reciprocal_(), short.reciprocal_(), inputs.reciprocal_()]

    def trends(self, x: Tensor, sd: Tensor) -> list[Tensor]:
        """The bases of the last two terms, from standardised inputs. They are bounded far away."""
        spread = ((sd.log()[:, None] - self.sd_centre) / (2 * self.sd_unit)).tanh()
        return [2 * (x / 2).tanh() / x.shape[1] ** 0.5, 2 * spread]


@dataclass(frozen=True)
class LocalWidth(Record, kind="local width"):
    """log g = Σ shares · (2 log(1 + fit) + offsets), over the members.

    `coefficients` holds a matrix (A or basis, members) for each term.
    """

    measures: Measures
    coefficients: list[Tensor]
    shares: Tensor
    offsets: Tensor

    def at(self, x: Tensor, sd: Tensor, distances: Tensor, covariances: Covariances | None) -> Tensor:
        """g (m,) at standardised inputs `x` with the model's `sd`, from their relations to the anchors."""
        terms = [*self.measures.similarities(distances, covariances), *self.measures.trends(x, sd)]
        fits = torch.stack([term @ part for term, part in zip(terms, self.coefficients, strict=True)]).sum(0)
        return ((_log_width(fits) + self.offsets) @ self.shares).exp()


def fit_local_width(
    output: Output, corrected: Residuals, anchors: Anchors, workers: Workers
) -> tuple[Tensor, LocalWidth | None]:
    """The cross-fitted g (n,) and the model for new points; ones and `None` where it does not help.

    The members, and a constant width, are averaged by their Laplace log score on all other groups.
    """
    size, labels = corrected.z.abs(), output.groups.labels
    fits, measures, coefficients = member_fits(output, corrected, anchors, workers)
    log_g = torch.cat([torch.zeros_like(fits[:1]), _log_width(fits)])
    offsets = (size / log_g.exp()).mean(1, keepdim=True).log()
    log_g = log_g + offsets
    losses = log_g + size / log_g.exp()
    totals = losses.sum(1, keepdim=True)
    totals[0] -= _HEAD_START
    own_loss = losses.new_zeros(len(losses), output.groups.count).index_add(1, labels, losses)[:, labels]
    blend = (torch.softmax(-_TEMPER * (totals - own_loss), 0) * log_g).sum(0)
    if not (blend + size / blend.exp()).sum() < totals[0]:
        return torch.ones_like(size), None
    shares = torch.softmax(-_TEMPER * totals, 0)[1:, 0]
    return (blend - offsets[0]).exp(), LocalWidth(
        measures, coefficients, shares, (offsets - offsets[0])[1:, 0]
    )


def member_fits(
    output: Output, corrected: Residuals, anchors: Anchors, workers: Workers
) -> tuple[Tensor, Measures, list[Tensor]]:
    """Each member's fit (members, n) at every row as at a new point, and what new points need.

    Row i must have no say in its own fit. So its group is left out of the small GP, and also out of the
    residuals that the small GP sees, because a neighbour's residual would otherwise reveal it.
    """
    rows, labels, sd = anchors.rows, output.groups.labels, output.left_out().sd
    covariances, x = output.covariances(rows), anchors.standardise(output.features)
    measures = _measure(output, anchors, covariances)
    bases = measures.trends(x, sd)

    def terms(some: Tensor) -> list[Tensor]:
        own = None if covariances is None else Covariances(*(part[some] for part in covariances))
        near = measures.similarities(anchors.distances(output.features[some]), own)
        return [*near, *(basis[some] @ basis[rows].T for basis in bases)]

    among, own_terms, honest = Groups(labels[rows]), terms(rows), _honest_targets(output, corrected, rows)
    roots = corrected.z[rows].abs().sqrt()
    targets = roots / roots.mean() - 1

    def invert_member(weights: tuple[float, ...]) -> Tensor:
        return torch.cholesky_inverse(
            cholesky(_kernel(weights, own_terms) + torch.diag(torch.ones_like(targets)))
        )

    inverses = workers.map(invert_member, _MEMBERS, output.device)
    fits = sd.new_zeros(len(_MEMBERS), output.n)
    for fit, inverse in zip(fits, inverses, strict=True):
        for group, block in zip(among.buckets, among.blocks(inverse), strict=True):
            seen = (
                targets * (labels[rows[group], None] != labels[rows])
                if honest is None
                else honest[rows[group]]
            )
            fit[rows[group]] = ((-invert(block) @ inverse[group]) * seen).sum(-1)
    solved = torch.stack([inverse @ targets for inverse in inverses], 1)
    others = torch.ones_like(labels, dtype=torch.bool).index_fill(0, rows, False).nonzero()[:, 0]
    for some in others.split(chunk_size(len(rows))) if len(others) else ():
        some_terms = terms(some)
        for fit, weights, inverse, shared in zip(fits, _MEMBERS, inverses, solved.T, strict=True):
            k = _kernel(weights, some_terms)
            fit[some] = k @ shared if honest is None else (k * (honest[some] @ inverse)).sum(1)
    coefficients = [solved * weight for weight in sd.new_tensor(_MEMBERS).T]
    coefficients[3:] = [basis[rows].T @ part for basis, part in zip(bases, coefficients[3:], strict=True)]
    return fits, measures, coefficients


def _kernel(weights: tuple[float, ...], terms: list[Tensor]) -> Tensor:
    total = torch.zeros_like(terms[0])
    for weight, term in zip(weights, terms, strict=True):
        if weight:
            total.add_(term, alpha=weight)
    return total


def _log_width(fits: Tensor) -> Tensor:
    return 2 * (1 + fits).clamp_min(_FLOOR).log()


def _measure(output: Output, anchors: Anchors, covariances: Covariances | None) -> Measures:
    """Units in which the squared distance between two rows is 2 on average."""
    prior, log_sd = None, output.left_out().sd.log()
    kernel_unit = input_unit = anchors.inputs.var(0).sum().clamp_min(1e-300)
    if covariances is not None:
        prior = covariances.own[anchors.rows]
        kernel_unit = (prior.mean() - covariances.cross[anchors.rows].mean()).maximum(1e-9 * prior.mean())
    figures = torch.stack([kernel_unit + 1e-300, input_unit, log_sd.mean(), log_sd.std().clamp_min(1e-4)])
    return Measures(prior, *figures.tolist())


def _honest_targets(output: Output, corrected: Residuals, rows: Tensor) -> Tensor | None:
    """(n, A): the small GPs' targets at the anchors, if the group of each row had never been in the data."""
    plain, twice, labels = output.left_out(), output.left_out_twice(rows), output.groups.labels
    if twice is None:
        return None
    shift, ratio = (corrected.error - plain.error)[rows], (corrected.sd / plain.sd)[rows]
    roots = (twice.error + shift).div_(twice.sd).div_(ratio).abs_().sqrt_()
    unknown = (labels[:, None] == labels[rows]) | ~roots.isfinite()
    level = roots.masked_fill_(unknown, 0).sum(1, keepdim=True) / (~unknown).sum(1, keepdim=True)
    return roots.div_(level).sub_(1).masked_fill_(unknown, 0).nan_to_num_(0, 0, 0)
