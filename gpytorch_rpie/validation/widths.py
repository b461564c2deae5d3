"""Models of a factor g(x) on the width, which follows the local size of the errors."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import thresholds
from ..calibration.calibrator import Goal
from ..families.base import Covariances, Output, Prediction
from ..files.format import Record
from ..kriging.factor import cholesky
from ..kriging.left_out import Groups, Residuals, invert
from ..kriging.stationary import squared_distances
from ..runtime.memory import chunk_size
from .neighbour_width import NeighbourWidth, fit_neighbour_width
from .quantiles import stratum_sizes
from .schemes import LeaveOut

# The powers of g that are tried, from a constant width to twice as much variation as the small GP sees.
_POWERS = [eighths / 8 for eighths in range(17)]


@dataclass(frozen=True)
class Anchors(Record, kind="anchors"):
    """Some `rows` (A,), as a rule in whole groups, and their `inputs` (A, d) as (x − centre) · scale."""

    rows: Tensor
    inputs: Tensor
    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, output: Output, seed: int) -> "Anchors":
        """Up to `SAMPLE_ROWS` random rows of `output`."""
        x, scheme = output.features, output.scheme
        if output.groups.count < output.n and output.local_sizes() is not None:
            # Its width needs no whole groups, and three of them could hold most of a million rows.
            scheme = LeaveOut(Groups(torch.arange(output.n, device=output.device)), x, output.targets)
        rows = scheme.sample(thresholds.SAMPLE_ROWS, seed)
        centre, spread = x.mean(0), x.std(0)
        scale = spread.reciprocal().where(spread > 1e-12 * centre.abs(), 0)  # a constant column counts for 0
        return cls(rows, (x[rows] - centre) * scale, centre, scale)

    def standardise(self, features: Tensor) -> Tensor:
        """(m, d) features in standard deviations from the centre."""
        return (features - self.centre) * self.scale

    def distances(self, features: Tensor) -> Tensor:
        """The squared distances (m, A) from `features`."""
        return squared_distances(self.standardise(features), self.inputs)


@dataclass(frozen=True)
class WidthKernel(Record, kind="width kernel"):
    """The kernel of the small GP. In each unit, the squared distance between two rows is 2 on average.

    `prior` (A,) holds the anchors' prior variances, if the model has a kernel.
    """

    prior: Tensor | None
    kernel_unit: float
    input_unit: float
    amplitude: float

    @classmethod
    def of(cls, anchors: Anchors, covariances: Covariances | None) -> "WidthKernel":
        """The kernel, from the `covariances` of all rows with the `anchors`."""
        prior = None
        kernel_unit = input_unit = anchors.inputs.var(0).sum()
        if covariances is not None:
            prior = covariances.own[anchors.rows]
            kernel_unit = (prior.mean() - covariances.cross[anchors.rows].mean()).maximum(1e-9 * prior.mean())
        kernel_unit, input_unit = torch.stack([kernel_unit, input_unit]).clamp_min(1e-300).tolist()
        return cls(prior, kernel_unit, input_unit, thresholds.WIDTH_AMPLITUDE)

    def __call__(self, distances: Tensor, covariances: Covariances | None) -> Tensor:
        """(m, A), from the squared `distances` of m points to the anchors, and their `covariances`."""
        # In place, because fresh matrices of this size cost more than the arithmetic.
        in_inputs = in_kernel = (distances / self.input_unit).add_(1).reciprocal_()
        if covariances is not None and self.prior is not None:
            squares = (covariances.own[:, None] + self.prior).add_(covariances.cross, alpha=-2)
            in_kernel = squares.clamp_min_(0).div_(self.kernel_unit).add_(1).reciprocal_()
        return (in_inputs + in_kernel).mul_(self.amplitude)


@dataclass(frozen=True)
class AnchorWidth(Record, kind="local factor"):
    """g = max(1 + k·`coefficients`, `floor`)^(2·`power`), for the `kernel` k of a point and the anchors."""

    kernel: WidthKernel
    coefficients: Tensor
    floor: float
    power: float

    def at(self, x: Tensor, prediction: Prediction, distances: Tensor) -> Tensor:
        """g (m,), from the model's `prediction` at the standardised inputs `x`, and their `distances`."""
        return self.from_fit(self.kernel(distances, prediction.covariances) @ self.coefficients)

    def from_fit(self, fit: Tensor) -> Tensor:
        """g, from the mean of the small GP."""
        return (1 + fit).clamp_min(self.floor) ** (2 * self.power)


# A model of g. A family that knows the errors of each point's neighbours gets the second kind.
LocalWidth = AnchorWidth | NeighbourWidth


class Width(NamedTuple):
    """The cross-fitted `factors` g (n,), the `model` of g for new points if there is one, and a `note`."""

    factors: Tensor
    model: LocalWidth | None = None
    note: str | None = None


def constant_width(output: Output, note: str | None = None) -> Width:
    """g = 1."""
    return Width(torch.ones_like(output.targets), None, note)


def choose_width(output: Output, residuals: Residuals, anchors: Anchors, goal: Goal) -> Width:
    """The local width, if it improves the left-out log score of `residuals`."""
    if min(output.groups.count, len(anchors.rows)) < thresholds.FEW_ROWS:
        return constant_width(output, f"No local width: it needs {thresholds.FEW_ROWS} points or groups.")
    if goal.strata is not None:  # the strata get quantiles of their own, so g need not tell them apart
        strata = goal.strata.of(output.features)
        scales = stratum_sizes(residuals.z, strata, len(goal.strata))[0]
        residuals = residuals._replace(sd=residuals.sd * scales[strata])
    sizes = residuals.z.abs()
    model: LocalWidth
    if (local_sizes := output.local_sizes()) is not None:
        model, factors = fit_neighbour_width(output, residuals, local_sizes, anchors, goal.seed)
        source = " of each point's neighbours"
    else:
        model, factors = fit_local_width(output, residuals, anchors)
        power = best_power(sizes, factors)
        model, factors = replace(model, power=power), factors**power
        count = len(anchors.rows)
        source = f", learned from a subset of {count:,} points" if count < output.n else ""
    gain = _laplace_loss(sizes, torch.ones_like(sizes)) - _laplace_loss(sizes, factors)
    if not gain > 1:  # what Akaike's criterion asks of one more choice
        return constant_width(output, "A local width did not help.")
    return Width(factors, model, f"The width follows the local error{source}.")


def fit_local_width(output: Output, residuals: Residuals, anchors: Anchors) -> tuple[AnchorWidth, Tensor]:
    """The model of g for new points, and g (n,) at every row as if it were a new point.

    A row must have no say in its own g. So its group is left out of the small GP, and also out of the
    residuals that the small GP sees, because a neighbour's residual would otherwise reveal it.
    """
    rows, covariances = anchors.rows, output.covariances(anchors.rows)
    kernel = WidthKernel.of(anchors, covariances)

    def kernel_at(some: Tensor) -> Tensor:
        part = None if covariances is None else Covariances(covariances.cross[some], covariances.own[some])
        return kernel(anchors.distances(output.features[some]), part)

    roots = residuals.z[rows].abs().sqrt()
    values = roots / roots.mean() - 1
    inverse = torch.cholesky_inverse(cholesky(kernel_at(rows) + torch.diag(torch.ones_like(values))))
    model = AnchorWidth(kernel, inverse @ values, thresholds.LEAST_WIDTH**0.5, power=1.0)
    blind_values = _values_without_each_row(output, residuals, rows)

    fits = torch.empty_like(output.targets)
    for some in torch.arange(output.n, device=output.device).split(chunk_size(len(rows))):
        weights = model.coefficients if blind_values is None else blind_values[some] @ inverse
        fits[some] = (kernel_at(some) * weights).sum(1)
    among_anchors = Groups(output.groups.labels[rows])
    for group, block in zip(among_anchors.buckets, among_anchors.blocks(inverse), strict=True):
        seen = values if blind_values is None else blind_values[rows[group]]
        seen = seen * ~output.scheme.withheld(rows[group, None], rows)
        fits[rows[group]] = (-invert(block) @ inverse[group] * seen).sum(-1)
    return model, model.from_fit(fits)


def best_power(sizes: Tensor, factors: Tensor) -> float:
    """The power of the `factors` (n,) that best fits the `sizes` (n,) of the residuals.

    The small GP smooths alike on all data. A power below 1 damps it where it follows noise, and one above 1
    restores the contrast that it smooths away, as at the edge of a region where a simulator fails.
    """
    losses = torch.stack([_laplace_loss(sizes, factors**power) for power in _POWERS])
    return _POWERS[int(losses.argmin())]


def _laplace_loss(sizes: Tensor, factors: Tensor) -> Tensor:
    """The negative log-likelihood of Laplace errors with the best multiple of `factors` as their scale."""
    return factors.log().sum() + len(sizes) * (sizes / factors).mean().log()


def _values_without_each_row(output: Output, residuals: Residuals, rows: Tensor) -> Tensor | None:
    """(n, A): the small GP's values at the anchor `rows`, if each row's group had never been in the data."""
    plain, twice = output.left_out(), output.left_out_twice(rows)
    if twice is None:
        return None
    shift, ratio = (residuals.error - plain.error)[rows], (residuals.sd / plain.sd)[rows]
    roots = (twice.error + shift).div_(twice.sd).div_(ratio).abs_().sqrt_()
    everyone = torch.arange(output.n, device=output.device)
    unknown = output.scheme.withheld(everyone[:, None], rows) | ~roots.isfinite()
    mean = roots.masked_fill_(unknown, 0).sum(1, keepdim=True) / (~unknown).sum(1, keepdim=True)
    return roots.div_(mean).sub_(1).masked_fill_(unknown, 0).nan_to_num_(0, 0, 0)
