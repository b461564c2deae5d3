"""Putting a family's rows in the order of time, and keeping only the latest."""

from dataclasses import replace

import torch

from ..families.base import Family, Output
from ..families.data_warnings import warn_about_repeats
from ..families.updated import Updated, updatable
from ..validation.leads import Order
from .calibrator import Solution
from .forecasts.band import ForecastBand
from .forecasts.method import in_sequence


def sort_rows(family: Family, orders: list[Order], seed: int) -> tuple[Family, list[Order]]:
    """`family` with its rows in order, so that one factor serves every forecast, and their `orders`."""
    warn_about_repeats(family.outputs[0], orders[0].times)
    family.warn_about_model()
    orders = [_split_first_batch(*pair, seed) for pair in zip(family.outputs, orders, strict=True)]
    outputs = updatable(family.outputs)
    if outputs is None:
        return family, orders
    sequences = [in_sequence(*pair, seed) for pair in zip(outputs, orders, strict=True)]
    moved = [
        output.on_rows(output.rows().take(rows)) for output, rows in zip(outputs, sequences, strict=True)
    ]
    return Updated(family, moved), [
        order._replace(times=order.times[rows]) for order, rows in zip(orders, sequences, strict=True)
    ]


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
