"""Warnings about models whose left-out residuals are valid but misleading."""

import torch

from ..adapter.layout import take_rows
from ..adapter.problem import Problem
from ..errors import warn
from .base import Output

_MANY_REPEATS = 0.1
_UNCORRELATED = 0.02
_FEWEST_GROUPS = 4


def warn_about_twins(output: Output) -> None:
    """Warn about repeated inputs."""
    n = output.n
    place = torch.unique(output.features, dim=0, return_inverse=True)[1]
    # Repeats inside one group are left out together, and so do no harm.
    repeats = len(torch.unique(place * n + output.groups.labels)) - len(torch.unique(place))
    if repeats >= _MANY_REPEATS * n:
        warn(
            f"{repeats} of {n} training inputs repeat another. Such twins flatter leave-one-out, so bounds "
            "at new inputs may be too narrow. Pass groups= with one label for each distinct input."
        )


def warn_about_scales(problem: Problem) -> None:
    """Warn about a covariance that is nearly diagonal."""
    frozen, n = problem.frozen, problem.n
    place = torch.unique(problem.features, dim=0, return_inverse=True)[1]
    rows = torch.arange(0, n, max(1, n // 32), device=frozen.device)
    prior = frozen.new_prior(take_rows(frozen.inputs, rows), {})
    correlation = prior.cross.abs() / prior.variance[..., None]
    nearest = correlation.masked_fill(place[rows, None] == place, 0).amax(-1)
    if problem.has_lengthscale and (nearest.median(-1).values < _UNCORRELATED).any():
        warn(
            "The model looks untrained, or its inputs unscaled: most training points are uncorrelated with "
            "all others, so it predicts little but its mean. Scale the inputs and train it, or call fit()."
        )


def warn_about_groups(output: Output) -> None:
    """Warn if so much is left out at once that the residuals say little about the whole model."""
    largest = output.groups.buckets[-1].shape[1]
    if largest > 1 and (largest > output.n / 2 or output.groups.count < _FEWEST_GROUPS):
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
