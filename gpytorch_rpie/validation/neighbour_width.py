"""A factor g(x) for the width, from the size of the errors among a point's nearest neighbours."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import thresholds
from ..files.format import Record
from ..kriging.factor import Prediction
from ..kriging.left_out import Groups, Residuals
from .schemes import LeaveOut
from .widths import Anchors, ValidatedRows, Width, WidthModel

# This share of the mean |z| is added to every size, so that exact ties have a logarithm. Saved bands depend
# on this value.
_FLOOR = 0.1
# Newton's method needs about six steps on this convex loss.
_STEPS = 12


@dataclass(frozen=True)
class NeighbourWidth(Record, kind="neighbour width"):
    """log g is linear in the logarithms of the neighbours' error sizes, in log sd, and in the inputs.

    The sizes are over their typical value `unit`, and log sd is taken from `sd_centre` in `sd_unit`s.

    Neighbours tell how rough the target is between neighbours, and nothing of the error across a gap. So g
    applies to a latent variance up to `most_latent`, which few rows exceeded, and not to any beyond that.
    """

    unit: float
    sd_centre: float
    sd_unit: float
    most_latent: float
    coefficients: Tensor

    def at(self, x: Tensor, prediction: Prediction, distances: Tensor) -> Tensor:
        """g (m,) at standardised inputs `x`, from the model's `prediction` there. It needs no `distances`."""
        assert prediction.local_sizes is not None
        log_g = self.basis(x, prediction.sd, prediction.local_sizes) @ self.coefficients
        return self.faded(log_g, prediction.latent, prediction.sd)

    def basis(self, x: Tensor, sd: Tensor, local_sizes: Tensor) -> Tensor:
        """The terms (m, P) of log g. Those of the inputs and of the sd are bounded far away."""
        trends = torch.cat([x, (sd.log()[:, None] - self.sd_centre) / self.sd_unit], 1)
        sizes = (local_sizes / self.unit + _FLOOR).log()
        return torch.cat([torch.ones_like(sd[:, None]), sizes, 2 * (trends / 2).tanh()], 1)

    def faded(self, log_g: Tensor, latent: Tensor, sd: Tensor) -> Tensor:
        """g (m,), once the share of the variance that is beyond `most_latent` has been left as it is."""
        beyond = (latent - self.most_latent).clamp_min(0) / sd.square()
        return (beyond + (1 - beyond) * (2 * log_g).exp()).sqrt()


class NeighbourWidthModel(WidthModel):
    """For an output that knows the `local_sizes` (n, c) of the errors around each row.

    The coefficients minimise the Laplace log score of the residuals, Σ log g + |z|/g, and each row's own g
    has those of the other folds. A row's local sizes are computed without its group, as for a new point.
    """

    def __init__(self, output: ValidatedRows, local_sizes: Tensor) -> None:
        super().__init__(output)
        self._local_sizes, self.far_share = local_sizes, thresholds.FAR_SHARE

    def anchors(self, seed: int) -> Anchors:
        """Single rows. This width needs no whole groups, and three could hold most of a million rows."""
        output = self._output
        if output.groups.count == output.n:
            return super().anchors(seed)
        singles = Groups(torch.arange(output.n, device=output.targets.device))
        return Anchors.of(output.features, LeaveOut(singles, output.features, output.targets), seed)

    def _fit(self, residuals: Residuals, anchors: Anchors, seed: int) -> Width:
        output, local_sizes = self._output, self._local_sizes
        sd, size = output.left_out().sd, residuals.z.abs()
        latent = sd.square() - output.noise()
        size = size.clamp_max(_quantile(size, 1 - thresholds.CLIPPED_SHARE))
        size = (size / size.mean().clamp_min(1e-300) + _FLOOR) / (1 + _FLOOR)
        figures = [
            _quantile(local_sizes[:, -1], 0.5).maximum(_FLOOR * local_sizes[:, -1].mean()) + 1e-300,
            sd.log().mean(),
            sd.log().std().clamp_min(1e-4),
            thresholds.OUTSIDE_FACTOR * _quantile(latent, 1 - thresholds.UNUSUAL_SHARE / 2),
        ]
        unit, sd_centre, sd_unit, most_latent = torch.stack(figures).tolist()
        width = NeighbourWidth(unit, sd_centre, sd_unit, most_latent, coefficients=size[:0])
        basis = width.basis(anchors.standardise(output.features), sd, local_sizes)
        coefficients = basis.new_zeros(basis.shape[1])
        for _ in range(_STEPS):
            coefficients = _step(coefficients, basis, size)
        log_g = torch.zeros_like(size)
        for fold in output.scheme.folds(seed):
            log_g[fold] = basis[fold] @ _step(coefficients, basis[~fold], size[~fold])
        note = "The width follows the local error of each point's neighbours."
        return Width(width.faded(log_g, latent, sd), replace(width, coefficients=coefficients), note)


def _step(coefficients: Tensor, basis: Tensor, size: Tensor) -> Tensor:
    """A step of Newton's method. The curvature is kept above its mean, so that no step overshoots."""
    ratio = size / (basis @ coefficients).exp()
    ridge = torch.full_like(coefficients, thresholds.WIDTH_RIDGE)
    curvature = (basis.T * (1 + ratio) / 2) @ basis + torch.diag(ridge)
    return coefficients + torch.linalg.solve(curvature, basis.T @ (ratio - 1) - ridge * coefficients)


def _quantile(values: Tensor, share: float) -> Tensor:
    return values.sort().values[int(share * (len(values) - 1))]
