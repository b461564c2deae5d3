"""Warnings about models whose left-out residuals are valid but misleading."""

from contextlib import suppress

import torch
from torch import Tensor

from .. import thresholds
from ..adapter.exact.scales import typical_lengthscales
from ..adapter.layout import take_rows
from ..errors import FactorisationError, warn
from ..kriging.variant import Variant
from .base import Output
from .system import System


def warn_about_rounding(output: Output) -> bool:
    """Warn if float32 has made distinct inputs equal, and say whether it has."""
    rounded = _rounded_column(output.features)
    if rounded is not None:
        column = output.features[:, rounded]
        warn(
            f"Input column {rounded} has lost its precision: float32 is so coarse near "
            f"{column[0].item():.3g} that its {output.n} values fall on {len(column.unique())}. Subtract a "
            "starting value before converting it, or keep it in float64."
        )
    return rounded is not None


def warn_about_repeats(output: Output) -> None:
    """Warn about repeated inputs, or about the rounding that made them so."""
    if warn_about_rounding(output):
        return
    n = output.n
    place = torch.unique(output.features, dim=0, return_inverse=True)[1]
    # Repeats inside one group are left out together, and so do no harm.
    repeats = len(torch.unique(place * n + output.groups.labels)) - len(torch.unique(place))
    if repeats >= thresholds.MANY_REPEATS * n:
        warn(
            f"{repeats} of {n} training inputs repeat another. Such twins flatter leave-one-out, so bounds "
            "at new inputs may be too narrow. Pass groups= with one label for each distinct input."
        )


def _rounded_column(features: Tensor) -> int | None:
    """A column with many repeats, whose distinct values are often next to each other in float32."""
    ordered = features.cpu().sort(0).values
    gaps, single = ordered.diff(dim=0), ordered.float()
    step = (torch.nextafter(single, single.new_tensor(torch.inf)) - single)[:-1].double()
    # Where the step is 1, neighbours are just consecutive whole numbers.
    adjacent, repeats = ((gaps == step) & (step != 1)).sum(0), (gaps == 0).sum(0)
    is_rounded = (single == ordered).all(0) & (repeats >= thresholds.MANY_REPEATS * len(ordered))
    is_rounded &= adjacent > thresholds.MANY_REPEATS * (len(gaps) - repeats)
    return int(is_rounded.nonzero()[0]) if is_rounded.any() else None


def warn_about_scales(system: System) -> None:
    """Warn about a covariance that is nearly diagonal."""
    problem = system.problem
    frozen, n = problem.frozen, problem.n
    place = torch.unique(problem.features, dim=0, return_inverse=True)[1]
    rows = torch.arange(0, n, max(1, n // 32), device=frozen.device)
    prior = frozen.new_prior(take_rows(frozen.inputs, rows), {})
    correlation = prior.cross.abs() / prior.variance[..., None]
    nearest = correlation.masked_fill(place[rows, None] == place, 0).amax(-1)
    if (
        problem.has_lengthscale
        and (nearest.sort(-1).values[..., (len(rows) - 1) // 2] < thresholds.UNCORRELATED).any()
        and _misses_structure(system)
    ):
        warn(
            "The model looks untrained, or its inputs unscaled: most training points are uncorrelated with "
            "all others, so it predicts little but its mean. Scale the inputs and train it, or call fit()."
        )


def _misses_structure(system: System) -> bool:
    """Whether lengthscales that suit the inputs fit clearly better. On pure noise none do."""
    sample, typical = system.sample(0), typical_lengthscales(system.problem.frozen)
    for factor in (0.1, 0.3, 1.0):
        with suppress(FactorisationError):
            other = sample.variant(Variant(factor, values=typical)).factor()
            if other.profile_loss() < sample.factor().profile_loss() - thresholds.CLEAR_GAIN:
                return True
    return False


def warn_about_groups(output: Output) -> None:
    """Warn if so much is left out at once that the residuals say little about the whole model."""
    largest = output.groups.buckets[-1].shape[1]
    if largest > 1 and (largest > output.n / 2 or output.groups.count < thresholds.FEWEST_GROUPS):
        warn(
            f"There are {output.groups.count} groups, and the largest holds {largest} of {output.n} "
            "rows. That says little about new groups, so the bounds may be far off. Use more, smaller groups."
        )


def warn_about_jitter(jitter: float) -> None:
    """Say that the covariance needed help to be factorised."""
    if jitter:
        warn(
            f"The covariance matrix is singular, so {jitter:g} of the prior variance was added to its "
            "diagonal. To avoid that, remove repeated inputs or give the model some noise."
        )
