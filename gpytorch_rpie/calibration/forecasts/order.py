"""Reading `order`, `horizon` and `window`, and putting a family's rows in that order."""

import math
from dataclasses import replace
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.dates import TimeAxis
from ...data.series import read_labels, read_series
from ...data.tables import Columns
from ...errors import warn
from ...families.base import Family, Forecastable, Need, Output, Updatable
from ...families.data_warnings import warn_about_repeats
from ...families.updated import Updated, updatable
from ...runtime.arguments import require_count, require_finite
from ...validation.leads import Leads, Order
from ..arguments import names_a_column, read_column
from ..calibrator import Solution
from .band import ForecastBand


def check_ordered_options(order: Any, horizon: Any, window: Any, **others: Any) -> None:
    """Raise unless the options go together. `others` are those that only unordered rows can have."""
    if order is None:
        for name, given in (("horizon", horizon), ("window", window)):
            if given is not None:
                raise ValueError(f"{name}= is for ordered rows. Pass order= too, or leave it out.")
        return
    if window is not None:
        require_count(window, "window", 3)
    if horizon is not None and not names_a_column(order):
        raise ValueError(
            "horizon= needs order= to be the name or the number of a time column, got an order of arrival. "
            "There every new point comes next, so leave horizon out."
        )
    remedies = {
        "groups": "Rows at one time are left out together already, so leave groups out.",
        "scheme": "An order is a scheme already, so leave one of the two out.",
        "holdout": "Leave holdout out, and give those rows to update() if they are later.",
        "joint": "Leave joint out. Each of t outputs at a coverage of 1 − 0.1/t gives a box for at least "
        "90%.",
    }
    for name, given in others.items():
        if given is not None and given is not False:
            raise ValueError(f"{name}= does not go with order=. {remedies[name]}")


def order_needs(order: Any, window: int | None) -> list[Need]:
    """What `order` and `window` need of each output."""
    needs = []
    if order is not None:
        remedy = (
            "Use an exact GP, with num_neighbors= if it is large. Or leave order out, and pass the latest "
            "rows as holdout= after training without them."
        )
        needs.append(Need(Forecastable, "order=", remedy))
    if window is not None:
        remedy = "Leave window out, or build a dense model with one output from the latest rows."
        needs.append(Need(Updatable, "window=, which keeps the cost of update() fixed,", remedy))
    return needs


def read_orders(order: Any, horizon: Any, window: int | None, family: Family) -> list[Order]:
    """The order of each output's rows."""
    for need in order_needs(order, window):
        need.require(family.outputs)
    if names_a_column(order):
        return [_by_column(order, horizon, window, family, index) for index in range(len(family.outputs))]
    arrivals, orders = read_arrivals(order), []
    by_point = family.by_point([output.targets for output in family.outputs])
    for output, points in zip(family.outputs, by_point, strict=True):
        if len(arrivals) != len(points):
            raise ValueError(
                f"order must have shape ({len(points)},), one value a row, got ({len(arrivals)},)."
            )
        ranks = arrivals.to(output.device)[output.positions].unique(return_inverse=True)[1]
        orders.append(Order(ranks.double(), None, Leads.next_row(), window))
    return orders


def warn_if_arrival_is_time(order: Order, features: Tensor, table: Columns | None) -> None:
    """Warn if an order of arrival ranks the rows as one of their `features` does, which is then the time."""
    if order.column is not None:
        return
    ordered, rows = order.times.sort()
    same = features[rows].diff(dim=0).sign() == ordered.diff().sign()[:, None]
    columns = same.all(0).nonzero().flatten().tolist()
    if columns:
        column = table.names[columns[0]] if table else columns[0]
        warn(
            "order holds values, so it is an order of arrival, and every new point is calibrated as the "
            f"next row. But it follows the input column {column!r}. If that is time, pass order={column!r}, "
            "which gives each lead its own band."
        )


def read_arrivals(order: Any) -> Tensor:
    """Checked numbers (n,) that increase with the order of arrival, from numbers or dates."""
    if not isinstance(order, Tensor) and np.ndim(order) == 1:
        series = read_series(order, "order")
        if series.times is not None:
            return torch.from_numpy(TimeAxis.of(series.times).days(series.times, "order"))
        if series.is_text:
            raise TypeError(
                f"order must hold numbers or dates, got text such as {series.values[0].item()!r}."
            )
        return read_labels(order, "order")
    if not isinstance(order, Tensor) or order.ndim != 1:
        got = f"the shape {tuple(np.shape(order))}" if hasattr(order, "shape") else repr(order)
        raise TypeError(
            "order must be the name or the number of a time column, or one value a row in the shape (n,), "
            f"got {got}."
        )
    require_finite(order, "order", 0)
    return order.detach()


def _by_column(given: int | str, horizon: Any, window: int | None, family: Family, index: int) -> Order:
    output, table = family.outputs[index], family.layout.table_of(index)
    column = read_column(given, "order", family, output)
    if column == output.task_column or (table is not None and table.names[column] in table.categories):
        raise ValueError(
            f"order must be a column of numbers or dates, but {given!r} holds categories. Convert it, as "
            "with pandas.to_datetime, and build the model again."
        )
    times = output.features[:, column].contiguous()
    held = times.sort().values[-(window or output.n) :].unique_consecutive()
    if len(held) < 2:
        raise ValueError(
            f"order needs rows at two or more times, but {'the window has' if window else 'all rows have'} "
            f"one value in column {given!r}. Name the time column, or use a longer window."
        )
    length = None if horizon is None else _read_horizon(horizon, table, column)
    span = (held[-1] - held[0]).item()
    if length is not None and length + span == length:
        raise ValueError(
            f"horizon must be a lead that the rows can test, but they span {span:g} and it is {length:g}. "
            f"Pass at most {span:g}."
        )
    leads = Leads.up_to(length, held)
    if window is not None and window < output.n and leads.horizon >= span:
        raise ValueError(
            f"The window must be longer than the horizon, but its {window} rows span "
            f"{span:g} and the horizon is {leads.horizon:g}. Use a longer window."
        )
    return Order(times, column, leads, window)


def _read_horizon(horizon: Any, table: Columns | None, column: int) -> float:
    is_dated = table is not None and table.is_time(column)
    if isinstance(horizon, (timedelta, np.timedelta64)):
        if table is None or not is_dated:
            raise TypeError(
                f"horizon must be a number in the units of a column without dates, got {horizon!r}."
            )
        length = table.from_duration(column, horizon)
    elif is_dated:
        raise TypeError(
            "horizon must be a length of time for a column of dates, such as timedelta(hours=12), got "
            f"{horizon!r}."
        )
    elif isinstance(horizon, (Real, Tensor)) and not isinstance(horizon, bool):
        length = float(horizon)
    else:
        raise TypeError(f"horizon must be a number in the units of the time column, got {horizon!r}.")
    if not 0 < length < math.inf:
        raise ValueError(f"horizon must be positive and finite, got {horizon!r}.")
    return length


def in_sequence(output: Output, order: Order, seed: int) -> Tensor:
    """The rows (n,) in the order of time. A seeded shuffle breaks ties, not the table's order."""
    shuffled = output.scheme.shuffle(seed).argsort(stable=True)
    return shuffled[order.times[shuffled].argsort(stable=True)]


def sort_rows(family: Family, orders: list[Order], seed: int) -> tuple[Family, list[Order]]:
    """`family` with its rows in order, so that one factor serves every forecast, and their `orders`."""
    warn_about_repeats(family.outputs[0], orders[0].times, family.layout.fills)
    family.warn_about_model()
    orders = [_split_first_batch(*pair, seed) for pair in zip(family.outputs, orders, strict=True)]
    outputs = updatable(family.outputs)
    if outputs is None:
        return family, orders
    moved, sorted_orders = [], []
    for output, order in zip(outputs, orders, strict=True):
        rows = in_sequence(output, order, seed)
        moved.append(output.on_rows(output.rows().take(rows)))
        sorted_orders.append(order._replace(times=order.times[rows]))
    return Updated(family, moved), sorted_orders


def _split_first_batch(output: Output, order: Order, seed: int) -> Order:
    """The rows that arrived first, such as an initial design, have no past. They take a random order.

    Those that share an input stay together, since one would flatter the forecast of the other.
    """
    if order.column is not None:
        return order
    places, first = in_sequence(output, order, seed).argsort(), order.times == 0
    inputs = output.features.unique(dim=0, return_inverse=True)[1]
    places = places.scatter_reduce(0, inputs, places, "amin", include_self=False)[inputs]
    times = torch.where(first, places, order.times + first.sum() - 1)
    return order._replace(times=times.unique(return_inverse=True)[1].double())


def keep_latest(family: Family, solutions: list[Solution], window: int) -> tuple[Family, list[Solution]]:
    """The sorted `family` with only `window` rows in each output, and its `solutions` for those."""
    outputs, moved = [], []
    for output, solution in zip(updatable(family.outputs) or (), solutions, strict=True):
        band = solution.band
        assert isinstance(band, ForecastBand)
        outputs.append(output.on_rows(output.rows().take(slice(-window, None))))
        moved.append(solution._replace(band=replace(band, model=band.model.moved(output, outputs[-1]))))
    return Updated(family, outputs), moved
