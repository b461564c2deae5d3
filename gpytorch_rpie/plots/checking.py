"""The figure of a cross-validation."""

from typing import TYPE_CHECKING

import numpy as np

from ..checking.regions import Column
from ..errors import needs_extra
from .drawing import draw_observations, finish, to_places

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..checking.report import CrossValidation

_MOST_LINES = 12


def cross_validation(check: "CrossValidation", *, output: int = 0) -> "Figure":
    """Both intervals of `cross_validate` around the observations, and their coverage with 95% bars.

    The coverage is that of all rows, and by fifths or categories of one input: that of any weak region, or
    else the one along which it varies most. Of several outputs, `output` says which to draw.

    Returns:
        A new figure with two axes.
    """
    trial, outputs = check._trial, check._trial.y.shape[1]
    if output not in range(outputs):
        raise ValueError(f"output must be from 0 to {outputs - 1}, got {output!r}.")
    with needs_extra("plot"):
        from matplotlib import pyplot
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4), width_ratios=(3, 2), layout="constrained")
    _draw_intervals(left, check, output)
    _draw_coverage(right, check, 0 if trial.joint else output)
    figure.suptitle(check.verdict, fontsize="medium", wrap=True)
    return figure


def _draw_intervals(ax: "Axes", check: "CrossValidation", output: int) -> None:
    y, times = check._trial.y[:, output], check._trial.times
    lower, upper, least, most = (end[:, output] for end in (*check.calibrated._ends, *check.plain._ends))
    rows = np.argsort(times.values if times else least + most, kind="stable")
    rows = rows[~np.isnan(y[rows])]
    places = to_places(times.values[rows], times.axis) if times else np.arange(len(rows))
    ax.vlines(places, lower[rows], upper[rows], alpha=0.35, label="calibrated")
    ax.plot(np.tile(places, 2), np.r_[least[rows], most[rows]], "_", color="C1", markersize=3, label="plain")
    draw_observations(ax, places, y[rows], ((y < lower) | (y > upper))[rows])
    ax.xaxis.label.set(parse_math=False, usetex=False)
    ax.margins(y=0.2)  # room for the legend
    finish(ax, times.name if times else "rows, sorted by the model's prediction", "y", columns=4)


def _draw_coverage(ax: "Axes", check: "CrossValidation", output: int) -> None:
    trial, hits = check._trial, check.calibrated._hits[:, output]
    is_tested = ~np.isnan(hits)

    def parts(column: Column) -> list[tuple[str, np.ndarray]]:
        tested = column._replace(values=np.where(is_tested, column.values, np.nan))
        found = [(words, rows & is_tested) for words, rows in tested.regions(5, overlap=False)]
        found = [(words, rows) for words, rows in found if rows.any()]
        if len(found) > _MOST_LINES:
            return sorted(found, key=lambda part: hits[part[1]].mean())[:_MOST_LINES]
        return found

    def spread(column: Column) -> float:
        return sum(rows.sum() * (hits[rows].mean() - np.nanmean(hits)) ** 2 for _, rows in parts(column))

    region = check.weak_region
    weak = [column for column in trial.columns if region and column.name == region.column]
    column = max(weak or trial.columns, key=spread, default=None)
    lines = [("all rows", is_tested), *(parts(column) if column else [])]
    for shift, label, scored in ((-0.12, "calibrated", check.calibrated), (0.12, "plain", check.plain)):
        shares = [trial.share(np.where(rows, scored._hits[:, output], np.nan)[:, None]) for _, rows in lines]
        bars = np.abs(np.array([share.confidence_interval() for share in shares]).T - np.array(shares))
        ax.errorbar(np.array(shares), np.arange(len(lines)) + shift, xerr=bars, fmt="o", label=label)
    ax.locator_params("x", nbins=6)
    ax.axvline(trial.coverage, color="black", linewidth=1, zorder=0)
    ax.set_yticks(range(len(lines)), [words for words, _ in lines], parse_math=False, usetex=False)
    ax.set_ylim(len(lines) - 0.5, -1.3)  # the legend has a line of its own
    ax.yaxis.label.set(parse_math=False, usetex=False)
    finish(ax, "coverage", column.name if column else "", columns=2)
