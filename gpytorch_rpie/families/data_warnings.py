"""Warnings about models whose left-out residuals are valid but misleading."""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from .. import thresholds
from ..adapter.exact.priors import lengthscale_range, typical_lengthscales, typical_values
from ..adapter.exact.problem import Problem, on_data
from ..adapter.layout import take_rows
from ..data.gaps import is_gap
from ..errors import FactorisationError, warn
from ..estimation.dense import refit_afresh
from ..kriging.variant import Variant
from ..runtime.arguments import list_rows
from ..runtime.tensors import first_with_label
from .base import Output
from .system import System

# So many rows show whether most are correlated with another.
PROBED_ROWS = 32
# A known noise below this share of the mean noise is a zero, which a library may have rounded up.
_NIL = 0.01


def warn_about_repeats(output: Output, times: Tensor | None = None, fills: list[float] | None = None) -> None:
    """Warn about repeated inputs, or about the rounding that made them so. Ordered rows have `times` (n,).

    A row that holds one of the `fills` is no twin: its real input is not known.
    """
    n, rounded = output.n, _rounded_column(output.features)
    if rounded is not None:
        column = output.features[:, rounded]
        warn(
            f"Input column {rounded} has lost its precision: float32 is so coarse near "
            f"{column[0].item():.3g} that its {n} values fall on {len(column.unique())}. Subtract a "
            "starting value before converting it, or keep it in float64."
        )
        return
    x = output.features
    if fills is not None:
        x = torch.column_stack([x, is_gap(x, fills).any(1) * (output.positions + 1)])
    place = torch.unique(x, dim=0, return_inverse=True)[1]
    # Repeats inside one group, or at one time, are left out together, and so do no harm.
    labels = output.groups.labels if times is None else times.unique(return_inverse=True)[1]
    if output.scheme.rule is not None:
        rows = torch.arange(n, device=output.device)
        first = first_with_label(place)
        labels = labels[first].where(output.scheme.withheld(rows, first), labels)
    repeats = len(torch.unique(place * n + labels)) - len(torch.unique(place))
    if repeats >= thresholds.MANY_REPEATS * n:
        remedy = "groups= with one label" if times is None else "order= with one value"
        warn(
            f"{repeats} of {n} training inputs repeat another. Such twins flatter leave-one-out, so bounds "
            f"at new inputs may be too narrow. Pass {remedy} for each distinct input."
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
    """Warn if the lengthscales are far too short or far too long for the inputs."""
    problem = system.problem
    if not problem.has_lengthscale:
        return
    if _is_uncorrelated(problem):
        symptom = "most training points are uncorrelated with all others, so it predicts little but its mean"
    elif lengthscale_range(problem.frozen, {})[1] > 2**thresholds.SEARCH_STEPS:
        symptom = "a lengthscale is far longer than its inputs' range, so it misses how the targets vary"
    else:
        return
    if _misses_structure(system):
        warn(
            f"The model looks untrained, or its inputs unscaled: {symptom}. Scale the inputs and train it, "
            "or call fit()."
        )


def _is_uncorrelated(problem: Problem) -> bool:
    """Whether most rows are all but independent of every row at another input."""
    frozen, n = problem.frozen, problem.n
    place = torch.unique(problem.features, dim=0, return_inverse=True)[1]
    rows = torch.arange(0, n, max(1, n // PROBED_ROWS), device=frozen.device)
    prior = frozen.new_prior(take_rows(frozen.inputs, rows), {})
    correlation = prior.cross.abs() / prior.variance[..., None]
    nearest = correlation.masked_fill(place[rows, None] == place, 0).amax(-1)
    return bool((nearest.sort(-1).values[..., (len(rows) - 1) // 2] < thresholds.UNCORRELATED).any())


def _misses_structure(system: System) -> bool:
    """Whether lengthscales that suit the inputs fit clearly better. On pure noise none do.

    Training at a useless lengthscale drives the signal's variance to zero, so typical values are tried too.
    """
    sample, frozen = system.sample(0), system.problem.frozen
    for values, factor in product((typical_lengthscales(frozen), typical_values(frozen)), (0.1, 0.3, 1.0)):
        with suppress(FactorisationError):
            other = sample.variant(Variant(factor, values=values)).factor()
            if other.profile_loss() < sample.factor().profile_loss() - thresholds.CLEAR_GAIN:
                return True
    return False


def warn_about_zero_noise(system: System) -> None:
    """Warn if some rows were given no noise, and are clearly likelier with the noise of the other rows.

    The model has bent itself to pass through those rows, so both readings are fitted afresh.
    """
    problem = system.problem
    if problem.frozen.known_noise is None:
        return
    rows = problem.observed()
    is_zero = rows.noise <= (thresholds.NO_NOISE * rows.targets.var()).minimum(_NIL * rows.noise.mean())
    if is_zero.all() or not is_zero.any() or system.parameters.coordinates is None:
        return
    mended = replace(rows, noise=rows.noise.where(~is_zero, rows.noise[~is_zero].mean()))
    sample = problem.scheme.sample(thresholds.SAMPLE_ROWS, 0)
    with suppress(FactorisationError):
        given, other = (
            refit_afresh(each.on(sample)).value
            for each in (problem, on_data(problem, mended, problem.F, problem.scheme))
        )
        if given - other > 2 * thresholds.CLEAR_GAIN:  # twice, as the other rows' noise is an estimate too
            warn(
                f"The known noise is zero in {list_rows(is_zero)}, but the residuals say that those rows "
                "are noisy too, so the model bends to pass through them. A standard error from one reading "
                "is 0. Give each row the pooled variance of a reading, over its number of readings."
            )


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
