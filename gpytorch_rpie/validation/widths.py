"""Models of a factor g(x) on the width, which follows the local size of the errors.

By default g comes from a small GP on √|z| at the anchors. The root makes those values nearly normal (Cressie
and Hawkins, 1980). Its kernel is a constant times the sum of two similarities, 1 / (1 + squared distance): in
the model's own kernel, and in the standardised inputs. Neither depends on a target, so a row cannot see its
own target through them. How strongly g follows that GP is the only thing that is fitted.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .. import thresholds
from ..files.format import Record
from ..kriging.factor import Covariances, Prediction, cholesky
from ..kriging.left_out import Groups, Residuals, invert
from ..kriging.stationary import squared_distances
from ..runtime.memory import chunk_size
from .schemes import LeaveOut

# The powers of g that are tried, from a constant width to twice as much variation as the small GP sees.
_POWERS = [eighths / 8 for eighths in range(17)]


class ValidatedRows(Protocol):
    """What a width model reads of an `Output`, which documents each member."""

    n: int
    features: Tensor
    targets: Tensor
    groups: Groups
    scheme: LeaveOut

    def left_out(self) -> Residuals: ...
    def left_out_twice(self, anchors: Tensor) -> Residuals | None: ...
    def covariances(self, anchors: Tensor) -> Covariances | None: ...
    def noise(self) -> Tensor: ...


@dataclass(frozen=True)
class Anchors(Record, kind="anchors"):
    """Some `rows` (A,), as a rule in whole groups, and their `inputs` (A, d) as (x − centre) · scale."""

    rows: Tensor
    inputs: Tensor
    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, x: Tensor, scheme: LeaveOut, seed: int) -> "Anchors":
        """Up to `SAMPLE_ROWS` of the rows `x` (n, d), which the `scheme` draws at random."""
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


class LocalWidth(Protocol):
    """A fitted g."""

    def at(self, x: Tensor, prediction: Prediction, distances: Tensor) -> Tensor:
        """g (m,), from the standardised inputs `x`, the `prediction` there and the `distances` to anchors."""


class Width(NamedTuple):
    """The cross-fitted `factors` g (n,), the `function` g for new points if there is any, and a `note`."""

    factors: Tensor
    function: LocalWidth | None = None
    note: str | None = None


class WidthModel:
    """How the local width of `output` is learned, and which points count as far from its rows.

    Attributes:
        far_share: A point is far from the anchors only if at most this share of the rows is as far.
    """

    far_share = 1.0

    def __init__(self, output: ValidatedRows) -> None:
        self._output = output

    def anchors(self, seed: int) -> Anchors:
        """The sample of the rows against which a new point is measured."""
        return Anchors.of(self._output.features, self._output.scheme, seed)

    def constant(self, note: str | None = None) -> Width:
        """g = 1."""
        return Width(torch.ones_like(self._output.targets), None, note)

    def choose(self, residuals: Residuals, anchors: Anchors, seed: int) -> Width:
        """The local width, if it improves the left-out log score of `residuals`."""
        if min(self._output.groups.count, len(anchors.rows)) < thresholds.FEW_ROWS:
            return self.constant(f"No local width: it needs {thresholds.FEW_ROWS} points or groups.")
        width, sizes = self._fit(residuals, anchors, seed), residuals.z.abs()
        gain = _laplace_loss(sizes, torch.ones_like(sizes)) - _laplace_loss(sizes, width.factors)
        # Akaike's criterion asks a gain of 1 for one more choice.
        return width if gain > 1 or width.function is None else self.constant("A local width did not help.")

    def _fit(self, residuals: Residuals, anchors: Anchors, seed: int) -> Width:
        if self._output.scheme.rule is not None:  # only whole groups can be left out of the small GP
            return self.constant("No local width: under a scheme, it would see each row's own target.")
        function, factors = fit_local_width(self._output, residuals, anchors)
        power, count = best_power(residuals.z.abs(), factors), len(anchors.rows)
        source = f", learned from a subset of {count:,} points" if count < self._output.n else ""
        return Width(
            factors**power, replace(function, power=power), f"The width follows the local error{source}."
        )


def fit_local_width(
    output: ValidatedRows, residuals: Residuals, anchors: Anchors
) -> tuple[AnchorWidth, Tensor]:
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
    for some in torch.arange(output.n, device=residuals.sd.device).split(chunk_size(len(rows))):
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


def _values_without_each_row(output: ValidatedRows, residuals: Residuals, rows: Tensor) -> Tensor | None:
    """(n, A): the small GP's values at the anchor `rows`, if each row's group had never been in the data."""
    plain, twice = output.left_out(), output.left_out_twice(rows)
    if twice is None:
        return None
    shift, ratio = (residuals.error - plain.error)[rows], (residuals.sd / plain.sd)[rows]
    roots = (twice.error + shift).div_(twice.sd).div_(ratio).abs_().sqrt_()
    everyone = torch.arange(output.n, device=residuals.sd.device)
    unknown = output.scheme.withheld(everyone[:, None], rows) | ~roots.isfinite()
    mean = roots.masked_fill_(unknown, 0).sum(1, keepdim=True) / (~unknown).sum(1, keepdim=True)
    return roots.div_(mean).sub_(1).masked_fill_(unknown, 0).nan_to_num_(0, 0, 0)
