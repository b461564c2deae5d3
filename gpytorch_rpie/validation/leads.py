"""The order of the rows, and the leads at which their forecasts are validated."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import thresholds
from ..files.format import Record
from ..runtime.tensors import median

# The share of a step by which rounding may have moved a time.
_ROUNDING = 0.01


@dataclass(frozen=True)
class Leads(Record, kind="leads"):
    """K increasing leads, `values`, up to the `horizon`.

    A forecast counts for lead k if its own lead is from `edges`[k] to below `edges`[k + 1]. So rows at any
    spacing can be validated, and evenly spaced ones are validated at exactly these leads.
    """

    values: list[float]
    edges: list[float]
    horizon: float

    @classmethod
    def next_row(cls) -> "Leads":
        """The one lead of rows in their order of arrival."""
        return cls([1.0], [0.0, 1.5], 1.0)

    @classmethod
    def up_to(cls, horizon: float | None, times: Tensor) -> "Leads":
        """Whole steps of the median gap between the distinct, sorted `times`. Many steps are thinned out."""
        gaps = times.diff()
        step, most = median(gaps).item(), thresholds.MOST_LEADS
        if horizon is None:
            count = max(min(most, len(times) // thresholds.HORIZONS_IN_SPAN), 1)
            horizon = count * max(step, gaps.mean().item())
        last = max(math.ceil(horizon / step - _ROUNDING), 1)
        # Geometric, since the errors of far leads are alike, but never closer than one step.
        steps = [1]
        for left in range(most - 1, 0, -1):
            if steps[-1] < last:
                steps.append(max(round(steps[-1] * (last / steps[-1]) ** (1 / left)), steps[-1] + 1))
        beyond = 2 * last - (steps[-2] if len(steps) > 1 else 0)
        edges = [0.0, *((count - 0.5) * step for count in (*steps[1:], beyond))]
        return cls([count * step for count in steps], edges, horizon)

    def __len__(self) -> int:
        return len(self.values)

    def exceeded_by(self, leads: Tensor) -> Tensor:
        """Whether each of `leads` is beyond the horizon."""
        return leads > self.horizon + _ROUNDING * self.values[0]

    def origins(self, times: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
        """The origin (m, K) of each lead's forecast of `times` (m,), and whether there is one at that lead.

        An origin is a place in the distinct, sorted times `earlier`, or −1 before the first.
        """
        edges = times.new_tensor(self.edges)
        counts = torch.searchsorted(earlier, times[:, None] - edges, right=True)
        counts = counts.minimum(torch.searchsorted(earlier, times[:, None].contiguous()))
        return counts[:, :-1] - 1, counts[:, :-1] > counts[:, 1:]

    def between(self, leads: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The two neighbours (m,) of each of `leads` among the values, and its share of the way between."""
        values = leads.new_tensor(self.values)
        leads = leads.clamp(self.values[0], self.values[-1])
        above = torch.searchsorted(values, leads.detach().contiguous())
        below = (above - 1).clamp_min(0)
        gap = (values[above] - values[below]).clamp_min(self.values[0])
        return below, above, (leads - values[below]) / gap


class Order(NamedTuple):
    """The `times` (n,) of an output's rows, with the `leads` to validate and any `window` of rows to keep.

    They are the input `column`, or without one the ranks 0, 1, 2 and so on of the rows' arrival.
    """

    times: Tensor
    column: int | None
    leads: Leads
    window: int | None = None
