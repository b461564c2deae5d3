"""Plots of intervals, residuals and coverage."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.stats
import torch

from .. import metrics
from ..data.series import holds_times
from ..data.tables import is_frame
from ..data.types import ArrayLike, Labels, Table
from ..runtime.arguments import as_tensor, warn_if_reordered
from ..validation.levels import normal_quantile
from .drawing import along, draw_observations, finish, given_or_new, to_array, to_places

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..prediction.base import Predictor
    from ..prediction.calibrated import CalibratedGP


def residual_distribution(
    calibrated: "CalibratedGP", level: float | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The distribution of left-out residuals before and after calibration at `level`, against the normal.

    `level` defaults to the highest. The calibrated curve passes through the marked point.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> x, y = rpie.testfunctions.sample_wing_weight(60)
        >>> calibrated = rpie.calibrate(rpie.KrigingGP(x, y), 0.8, method="jackknife+")
        >>> ax = residual_distribution(calibrated, 0.9)
    """
    level = calibrated.levels[-1] if level is None else level
    row, ax = calibrated.report[level], given_or_new(ax)
    grid = np.linspace(-4, 4, 200)
    ax.plot(grid, scipy.stats.norm.cdf(grid), color="black", linewidth=1, label="standard normal")
    for label, z in (("before", row.residuals_before), ("after", row.residuals)):
        ax.ecdf(to_array(z), label=label)
    ax.plot(normal_quantile(level), level, "o", color="black", label=f"level {level:g}")
    ax.set(xlim=(-4, 4), ylim=(-0.02, 1.02))
    return finish(ax, "standardised left-out residual", "share at or below")


def wasserstein_curve(
    calibrated: "CalibratedGP", level: float | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """W₂²(λ) with its minimum, for `level` or for every level, from `method="rpie"`. Gaps have no root.

    Returns:
        The axes that were drawn on.

    References:
        Acharki, Bertoncello and Garnier (2023), Computational Statistics & Data Analysis 178, 107597.
    """
    report = calibrated.report
    rows = {a: report[a] for a in (calibrated.levels if level is None else [level])}
    rows = {a: row for a, row in rows.items() if row.wasserstein_curve is not None}
    if not rows:
        raise ValueError(
            'The W₂² curve needs method="rpie", one output and a level other than 0.5, got '
            f"{report.method!r} at levels {calibrated.levels}."
        )
    ax = given_or_new(ax)
    for a, row in rows.items():
        factors, cost = to_array(row.wasserstein_curve).reshape(2, -1)
        (line,) = ax.loglog(factors, np.where(np.isfinite(cost), cost, np.nan), label=f"level {a:g}")
        label = f"minimum, λ = {row.lengthscale_factor:.3g}"
        ax.plot(row.lengthscale_factor, row.wasserstein, "o", color=line.get_color(), label=label)
    low, high = ax.get_xlim()
    steps = (1, 3) if high > 20 * low else (1, 1.5, 2, 3, 5, 7)
    ticks = [
        step * 10.0**power for power in range(-2, 3) for step in steps if low <= step * 10.0**power <= high
    ]
    ax.set_xticks(ticks, [f"{t:g}" for t in ticks])
    ax.set_xticks([], minor=True)
    return finish(ax, "lengthscale factor λ", "W₂² to the fitted model")


def sorted_intervals(y: ArrayLike, lower: ArrayLike, upper: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """Intervals (m,) against the truth, sorted by their centres, with the misses marked.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> ax = sorted_intervals([1, 5], [0, 1], [2, 4])
    """
    covered = metrics.coverage(y, lower, upper)
    order = np.argsort(to_array(lower) + to_array(upper))
    y, lower, upper = (to_array(part)[order] for part in (y, lower, upper))
    rank, ax = np.arange(len(y)), given_or_new(ax)
    ax.fill_between(rank, lower, upper, step="mid", alpha=0.35, linewidth=0, label="interval")
    draw_observations(ax, rank, y, (y < lower) | (y > upper))
    ax.set_title(f"covers {covered}")
    return finish(ax, "points, sorted by the centre of their interval", "y")


def calibration_curve(
    y: ArrayLike,
    intervals: Mapping[float, Sequence[ArrayLike]],
    *,
    label: str = "observed",
    ax: "Axes | None" = None,
) -> "Axes":
    """Observed against nominal coverage, with 95% bars. `intervals` maps a coverage to (lower, upper).

    Returns:
        The axes that were drawn on.

    Examples:
        >>> ax = calibration_curve([1, 5], {0.5: ([0, 1], [2, 4]), 0.9: ([0, 0], [3, 6])})
    """
    nominal = sorted(intervals)
    observed = [metrics.coverage(y, *intervals[share]) for share in nominal]
    bars = np.abs(np.array([share.confidence_interval() for share in observed]).T - np.array(observed))
    ax = given_or_new(ax)
    if not ax.lines:
        ax.axline((nominal[0], nominal[0]), slope=1, color="black", linewidth=1, label="ideal")
    ax.errorbar(nominal, np.array(observed), yerr=bars, marker="o", capsize=3, label=label)
    return finish(ax, "nominal coverage", "observed coverage")


def band(
    predictor: "Predictor",
    x: ArrayLike | Table,
    coverage: float | None = None,
    *,
    data: Sequence[ArrayLike] | None = None,
    noise: ArrayLike | None = None,
    output: int | None = None,
    latent: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """The prediction and its band over the (m,) values `x` of a model's only input, which may be dates.

    `data` is an optional `(x, y)` to draw, with the points outside the band marked. Of several outputs,
    `output` says which to draw. `latent` adds the band on the mean response, inside the first.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> days = np.arange("2024-03-01", "2024-04-01", dtype="datetime64[D]")
        >>> y = np.sin(np.arange(31) / 5)
        >>> calibrated = rpie.calibrate(rpie.KrigingGP(days, y), 0.8, method="jackknife+")
        >>> ax = band(calibrated, days, data=(days, y))
    """
    grid, axis = along(x)
    x, order = x if axis or is_frame(x) else as_tensor(x, "x"), np.argsort(grid)
    with torch.no_grad():
        curves = [*predictor.interval(x, coverage, noise=noise), predictor.predict(x)]
        curves += predictor.interval(x, coverage, latent=True) if latent else []
    if curves[0].ndim > 1:
        if output is None:
            raise ValueError(f"The model gives the shape {tuple(curves[0].shape)}. Choose one with output=.")
        curves = [curve[:, output] if len(curve) == len(grid) else curve[output] for curve in curves]
    lower, upper, centre, *inner = (to_array(curve)[order] for curve in curves)
    grid, ax = grid[order], given_or_new(ax)
    places = to_places(grid, axis)
    ax.fill_between(places, lower, upper, alpha=0.35, linewidth=0, label="interval")
    if inner:
        ax.fill_between(places, inner[0], inner[1], alpha=0.5, linewidth=0, label="mean response")
    ax.plot(places, centre, label="prediction")
    if data is not None:
        warn_if_reordered({"The x of data": data[0], "its y": data[1]})
        at, y = along(data[0], axis)[0], to_array(data[1])
        missed = (y < np.interp(at, grid, lower)) | (y > np.interp(at, grid, upper))
        draw_observations(ax, to_places(at, axis), y, missed)
    return finish(ax, "x", "y")


def pit_histogram(levels: ArrayLike, *, bins: int = 10, ax: "Axes | None" = None) -> "Axes":
    """A histogram of `predictor.cdf(x, y)` on new points, which is flat if every level is calibrated.

    A U shape means bounds that are too narrow, a hump too wide, and a slope a bias. Each bar of a calibrated
    predictor stays in the grey band 95% of the time.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> ax = pit_histogram(np.linspace(0, 1, 50))
    """
    values, ax = to_array(levels), given_or_new(ax)
    if not len(values) or not ((values >= 0) & (values <= 1)).all():
        raise ValueError(
            "pit_histogram needs levels from 0 to 1, and at least one. Pass predictor.cdf(x, y)."
        )
    low, high = np.array(scipy.stats.binom.interval(0.95, len(values), 1 / bins)) * bins / len(values)
    ax.axhspan(low, high, color="0.85", zorder=0, label="calibrated")
    ax.hist(values, bins, range=(0, 1), density=True, alpha=0.6, rwidth=0.9, label="observed")
    return finish(ax, "level of the observation", "density")


def coverage_along(
    x: Labels,
    y: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    coverage: float = 0.9,
    *,
    bins: int = 8,
    name: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The coverage, with 95% bars, along one input `x` (m,): by label, or in `bins` of equal counts.

    Text is a label, and so are numbers or dates with at most `bins` values. `name` labels the axis.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> ax = coverage_along(["north", "south"], [1, 5], [0, 1], [2, 4], name="site")
    """
    name, ax = str(getattr(x, "name", None) or "input") if name is None else name, given_or_new(ax)
    warn_if_reordered({"x": x, "y": y})
    values = to_array(x) if isinstance(x, torch.Tensor) else np.asarray(x).squeeze()
    axis = None
    if holds_times(values):
        values, axis = along(values)
    is_text = values.dtype.kind in "OUS"
    if not is_text and len(np.unique(values)) > bins:
        which = np.searchsorted(np.quantile(values, np.arange(1, bins) / bins), values)
        values = np.array([np.median(values[which == k]) if k in which else 0 for k in range(bins)])[which]
    labels = values.astype(str) if is_text else values
    shares = dict(sorted(metrics.coverage_by_label(y, lower, upper, labels).items()))
    observed = np.array(list(shares.values()))
    bars = np.abs(np.array([share.confidence_interval() for share in shares.values()]).T - observed)
    places = np.arange(len(shares)) if is_text else to_places(np.array(list(shares)), axis)
    ax.axhline(coverage, color="black", linewidth=1, label="nominal")
    ax.errorbar(places, observed, yerr=bars, fmt="o", capsize=3, label="observed")
    if is_text:
        ax.set_xticks(places, list(map(str, shares)), parse_math=False, usetex=False)
    ax.xaxis.label.set(parse_math=False, usetex=False)
    return finish(ax, name, "coverage")
