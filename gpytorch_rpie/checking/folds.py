"""Sharing rows out among folds, and what one fold's model predicts for the rows that it never saw."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.dates import in_days
from ..data.tables import has_names
from ..errors import UnsupportedModelError, warn
from ..prediction.calibrated import CalibratedGP
from ..prediction.points import read_points
from ..runtime.arguments import as_tensor
from ..validation.levels import normal_scores
from .regions import Column, has_several_inputs

# The share of a step by which rounding may have moved a time.
_ROUNDING = 0.01


class Observed(NamedTuple):
    """Observations in the types that the user gave. `noise` is `None`, a number, or one value a row."""

    x: Any
    y: Any
    noise: Any

    def take(self, rows: np.ndarray) -> "Observed":
        """A copy of some of the rows."""
        noise = take(self.noise, rows) if np.ndim(self.noise) else self.noise
        return Observed(take(self.x, rows), take(self.y, rows), noise)


def take(values: Any, rows: np.ndarray) -> Any:
    """Some `rows` of a tensor, an array, a list, any kind of table or a tuple of inputs, in the same type."""
    if isinstance(values, Tensor):
        return values[torch.from_numpy(rows).to(values.device)]
    if isinstance(values, Mapping):
        return {name: take(column, rows) for name, column in values.items()}
    if has_several_inputs(values):
        return tuple(take(part, rows) for part in values)
    if isinstance(values, Sequence):
        return [values[row] for row in rows]
    is_indexed = isinstance(values, np.ndarray) or not hasattr(values, "take")
    return values[rows] if is_indexed else values.take(rows)


def shuffled_folds(groups: np.ndarray, count: int, seed: int) -> np.ndarray:
    """The fold (n,) of each row. The `groups` (n,), numbered from 0, are dealt out whole, by size."""
    sizes = np.bincount(groups)
    if len(sizes) < count:
        raise ValueError(f"{count} folds need as many rows or groups, got {len(sizes)}. Pass fewer folds.")
    shuffled = np.random.default_rng(seed).permutation(len(sizes))
    dealt = shuffled[np.argsort(-sizes[shuffled], kind="stable")]
    return (dealt.argsort() % count)[groups]


def ordered_folds(times: np.ndarray, count: int) -> np.ndarray:
    """The fold (n,) of each row: −1 in the earlier half, then `count` stretches. Ties stay together."""
    later = np.unique(times[times > np.sort(times)[(len(times) - 1) // 2]])
    if len(later) < count:
        raise ValueError(
            f"{count} folds need as many different times in the later half of the rows, got {len(later)}. "
            "Pass fewer folds."
        )
    return np.searchsorted([stretch[0] for stretch in np.array_split(later, count)], times, "right") - 1


@torch.no_grad()
def both_intervals(predictor: CalibratedGP, new: Observed, plain_levels: Sequence[float]) -> Tensor:
    """(4, m, t): the calibrated interval's ends, and the model's Gaussian quantiles at `plain_levels`."""
    family, noise = predictor._family, _as_predicted(predictor, new.noise)
    calibrated = torch.stack(tuple(predictor.interval(new.x, noise=noise)))
    points, shape = read_points(family, new.x, noise)
    plain = []
    for output, each in zip(family.outputs, points, strict=True):
        scores = normal_scores(list(plain_levels), each.noise).T
        predictions = (output.predict(each.take(rows)) for rows in output.chunks(each))
        plain.append(output.units.to_user(torch.cat([p.mean + scores * p.sd for p in predictions], 1)))
    ends = torch.stack([predictor._present(end, shape) for end in torch.stack(plain, 1)])
    ends = torch.cat([calibrated, ends])
    return (ends.movedim(-1, 1) if family.layout.leading else ends).reshape(4, shape.numel(), -1)


def forecasts(
    predictor: CalibratedGP, data: Observed, later: np.ndarray, order: Column | None, horizon: Any
) -> Iterator[tuple[CalibratedGP, np.ndarray]]:
    """Each run of the `later` rows that one forecast reaches, with a predictor that has seen all rows before.

    A row after a gap beyond the horizon is learned from, but is in no run. Without an `order` all are one.
    """
    if order is None:
        yield predictor, later
        return
    backtest, times = predictor.report.backtests[0], order.values
    if backtest.name not in (None, order.name) and has_names(data.x):
        raise ValueError(f"order= is {order.name!r} in x, but {backtest.name!r} in the model. Pass its name.")
    if horizon is None:
        reach = backtest.leads[-1]
    else:
        reach = float(horizon) if backtest.axis is None else in_days(horizon)
    reach += _ROUNDING * backtest.leads[0]
    while len(later):
        first = times[later].min()
        last = times[times < first].max() + reach
        is_next = times[later] <= max(first, last)
        run, later = later[is_next], later[~is_next]
        if first <= last:
            yield predictor, run
        if len(later):
            x, y, noise = data.take(run)
            try:
                predictor = predictor.update(
                    x, _as_predicted(predictor, y), noise=_as_predicted(predictor, noise)
                )
            except UnsupportedModelError:
                warn("This model has no update(), so a fold tests only its first forecast. Pass more folds.")
                return


def _as_predicted(predictor: CalibratedGP, values: Any) -> Any:
    """Values (m, ...) in the shape of a prediction, in which a batch model has its rows last."""
    if values is None or np.ndim(values) < 2 or not predictor._family.layout.leading:
        return values
    return as_tensor(values, "y and noise").movedim(0, -1)
