"""What all plots share: reading values and dates, and finishing the axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..data.dates import TimeAxis
from ..data.series import holds_times, read_series
from ..errors import needs_extra
from ..runtime.arguments import as_tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MISS = "tab:red"


def along(x: Any, axis: TimeAxis | None = None) -> tuple[np.ndarray, TimeAxis | None]:
    """One input as numbers (m,). Times become days on `axis`, or on a new axis, which is returned too."""
    column = x if isinstance(x, torch.Tensor) else np.asarray(x)
    if column.ndim == 0 or np.prod(column.shape) != len(column):
        raise ValueError(f"x must be one input, of shape (m,) or (m, 1), got {tuple(column.shape)}.")
    column = column.reshape(-1)
    times = read_series(column, "x").times if holds_times(column) else None
    if times is None:
        return to_array(column), axis
    axis = axis or TimeAxis.of(times)
    return axis.days(times, "x"), axis


def to_places(values: np.ndarray, axis: TimeAxis | None) -> np.ndarray:
    """What to draw for the result of `along`. Matplotlib has an axis for dates, but none for durations."""
    return values if axis is None or axis.kind == "duration" else axis.times(values)


def to_array(values: object) -> np.ndarray:
    """Any numbers, as one flat array."""
    if isinstance(values, list) and values and isinstance(values[0], torch.Tensor):
        return np.concatenate([to_array(part) for part in values])  # outputs with rows of their own
    return as_tensor(values, "The values to plot").detach().cpu().double().flatten().numpy()


def given_or_new(ax: "Axes | None") -> "Axes":
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    with needs_extra("plot"):
        from matplotlib import pyplot
    return pyplot.subplots(layout="constrained")[1]


def draw_observations(ax: "Axes", x: np.ndarray, y: np.ndarray, missed: np.ndarray) -> None:
    ax.plot(x[~missed], y[~missed], ".", color="0.25", markersize=3, label="covered")
    ax.plot(x[missed], y[missed], "x", color=_MISS, markersize=4, label="missed")


def finish(ax: "Axes", xlabel: str, ylabel: str, columns: int = 1) -> "Axes":
    """Label the axes, and add a legend in so many `columns`."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    from matplotlib import dates

    locator = ax.xaxis.get_major_locator()
    if isinstance(locator, dates.AutoDateLocator):  # whole dates would overlap
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    for text in ax.legend(ncols=columns).get_texts():
        text.set_parse_math(False)  # a label may be the user's
    return ax
