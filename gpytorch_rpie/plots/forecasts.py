"""Plots of a predictor that was calibrated with `order`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .. import thresholds
from ..data.tables import is_frame
from ..data.types import ArrayLike, InputsLike
from ..prediction.result import Backtest
from ..runtime.arguments import require_count
from .drawing import along, finish, given_or_new, to_array, to_places

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..prediction.calibrated import CalibratedGP


def forecast_fan(
    forecast: "CalibratedGP",
    x: InputsLike,
    coverages: Sequence[float] = (0.5, 0.8, 0.9),
    *,
    data: Sequence[Any] | None = None,
    noise: ArrayLike | None = None,
    output: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The median and nested intervals at the points `x` of one series, past or future, against time.

    `data` is an optional `(x, y)` to draw. Of several outputs, `output` says which to draw.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> t = torch.arange(60.0)
        >>> forecast = rpie.calibrate(rpie.KrigingGP(t[:50], (t[:50] / 5).sin()), 0.9, order=0)
        >>> ax = forecast_fan(forecast, t[40:])
    """
    backtest = _backtest_of(forecast, output)
    if backtest.column is None:
        raise ValueError("A fan needs a time column, got an order of arrival. Use plots.band for one input.")
    times = _times_of(x, backtest)
    if len(np.unique(times)) < len(times):
        raise ValueError("A fan draws one series, but x holds a time twice. Pass the rows of one series.")
    coverages, order = sorted(coverages), times.argsort()
    levels = [0.5, *((1 + side * coverage) / 2 for coverage in coverages for side in (-1, 1))]
    with torch.no_grad():
        quantiles = forecast.quantile(x, levels, noise=noise)
    if quantiles.ndim > 2:
        quantiles = quantiles[:, output] if len(quantiles) == len(times) else quantiles[output]
    median, *ends = to_array(quantiles).reshape(len(times), -1)[order].T

    places, ax = to_places(times[order], backtest.axis), given_or_new(ax)
    (line,) = ax.plot(places, median, label="median")
    for index, coverage in reversed(list(enumerate(coverages))):
        lower, upper = ends[2 * index : 2 * index + 2]
        alpha, label = 0.15 + 0.25 / (index + 1), f"{100 * coverage:g}%"
        ax.fill_between(places, lower, upper, color=line.get_color(), alpha=alpha, linewidth=0, label=label)
    if data is not None:
        at = to_places(_times_of(data[0], backtest), backtest.axis)
        ax.plot(at, to_array(data[1]), ".", color="0.25", markersize=3, label="observed")
    latest = to_places(to_array(backtest.times[-1:]), backtest.axis)[0]
    ax.axvline(latest, color="black", linewidth=1, linestyle=":", label="latest row")
    return _finish(ax, backtest, "y")


def coverage_by_lead(
    forecast: "CalibratedGP", *, output: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The share of the latest rows that each lead's forecast covered, at the widest calibrated coverage.

    Rows that came through `update` are drawn apart from those that the band was fitted to.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> t = torch.arange(50.0)
        >>> ax = coverage_by_lead(rpie.calibrate(rpie.KrigingGP(t, (t / 5).sin()), 0.9, order=0))
    """
    backtest, ax = _backtest_of(forecast, output), given_or_new(ax)
    unit, size = backtest.unit_of(backtest.leads[0])
    leads = np.array(backtest.leads) / size
    first_new = len(backtest.times) - backtest.updates
    ax.axhline(backtest.coverage, color="black", linewidth=1, label="nominal")
    for name, rows in (("calibration rows", slice(first_new)), ("new rows", slice(first_new, None))):
        if len(backtest.covered[rows]):
            ax.plot(leads, to_array(backtest.covered[rows].nanmean(0)), marker="o", label=name)
    ax.set_ylim(min(ax.get_ylim()[0], backtest.coverage - 0.1), 1)
    return finish(ax, f"lead in {unit}" if unit else "lead", "coverage")


def coverage_over_time(
    forecast: "CalibratedGP", *, rows: int = 100, output: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The coverage over each run of so many `rows`, at the first and the last lead.

    With independent misses it stays in the grey band about 95% of the time. Those at long leads come in runs.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> t = torch.arange(50.0)
        >>> ax = coverage_over_time(rpie.calibrate(rpie.KrigingGP(t, (t / 5).sin()), 0.9, order=0), rows=20)
    """
    require_count(rows, "rows", 1)
    backtest, ax = _backtest_of(forecast, output), given_or_new(ax)
    rows, nominal = min(rows, len(backtest.times)), backtest.coverage
    shares = backtest.covered.cpu().unfold(0, rows, 1).nanmean(-1).numpy()
    places = to_places(to_array(backtest.times), backtest.axis)
    spread = 2 * (nominal * (1 - nominal) / rows) ** 0.5
    ax.axhspan(nominal - spread, min(nominal + spread, 1), color="0.85", zorder=0, label="nominal")
    ax.plot(places[rows - 1 :], shares[:, 0], label="first lead")
    if len(backtest.leads) > 1:
        ax.plot(places[rows - 1 :], shares[:, -1], label="last lead")
    if 0 < backtest.updates < len(places):
        first_new = places[-backtest.updates]
        ax.axvline(first_new, color="black", linewidth=1, linestyle=":", label="first new row")
    return _finish(ax, backtest, f"coverage of the last {rows} rows")


def error_autocorrelation(
    forecast: "CalibratedGP", *, output: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The autocorrelation of the model's own one-step errors, against the lag. It needs evenly spaced rows.

    A right model's stays near zero. A peak is a period that the kernel lacks.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> model = rpie.KrigingGP(torch.arange(70.0), torch.arange(70.0) % 7)
        >>> ax = error_autocorrelation(rpie.calibrate(model, 0.9, order=0))
    """
    backtest = _backtest_of(forecast, output)
    if backtest.autocorrelation is None:
        raise ValueError(
            f"This plot needs errors at {thresholds.FEW_ROWS} or more even steps, but the predictor holds "
            'none. Calibrate on that many, with a time column as order= and method="rpie+".'
        )
    values, ax = to_array(backtest.autocorrelation), given_or_new(ax)
    unit, size = backtest.unit_of((backtest.period or 0) / 2 or backtest.leads[0])
    spread = 2 / (2 * len(values)) ** 0.5  # there are half as many lags as steps
    ax.axhspan(-spread, spread, color="0.85", zorder=0, label="chance")
    ax.vlines(np.arange(1, len(values) + 1) * backtest.leads[0] / size, 0, values, label="errors")
    if backtest.period:
        ax.axvline(backtest.period / size, color="black", linewidth=1, linestyle=":", label="period")
    ax.margins(y=0.4)  # room for the legend
    return finish(ax, f"lag in {unit}" if unit else "lag", "autocorrelation")


def _backtest_of(forecast: "CalibratedGP", output: int | None) -> Backtest:
    backtests = forecast.report.backtests
    if not backtests:
        raise ValueError("This plot needs a predictor of ordered rows. Calibrate with order=.")
    if output is None and len(backtests) > 1:
        raise ValueError(f"The model has {len(backtests)} outputs. Choose one with output=.")
    return backtests[output or 0]


def _times_of(x: Any, backtest: Backtest) -> np.ndarray:
    """The time column (m,) of the points `x`, as numbers."""
    if is_frame(x) and backtest.name is not None:
        x = next(x[name] for name in getattr(x, "column_names", x.columns) if str(name) == backtest.name)
    elif np.ndim(x) > 1:
        x = (x if isinstance(x, torch.Tensor) else np.asarray(x))[:, backtest.column]
    return along(x, backtest.axis)[0]


def _finish(ax: "Axes", backtest: Backtest, ylabel: str) -> "Axes":
    ax.xaxis.label.set(parse_math=False, usetex=False)  # the column's name is the user's
    ax.margins(y=0.3)  # room for the legend
    xlabel = backtest.name or ("order of arrival" if backtest.column is None else "time")
    return finish(ax, xlabel, ylabel, columns=2)
