"""What the report says of a forecast band. Nothing here changes a bound."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ... import thresholds
from ...families.base import Forecastable
from ...kriging.groups import Residuals
from ...prediction.summary import LevelSummary, Summary
from ...validation.leads import Order
from ...validation.quantiles import Multipliers
from ...validation.ranks import normal_scores, outer_share, too_few
from ...validation.schemes import Future
from ..calibrator import Goal, describe_level
from ..strata import describe_strata
from .band import ForecastBand
from .errors import PastForecasts
from .model import PrivateModel


class Findings(NamedTuple):
    """The private `model`, the `inflation` of its errors for fitted hyper-parameters, and what to report."""

    model: PrivateModel
    inflation: float
    parts: dict[str, str | bool | None]
    notes: list[str | None]
    cautions: list[str | None]


def describe_forecasts(
    output: Forecastable,
    band: ForecastBand,
    findings: Findings,
    past: PastForecasts,
    scales: Tensor,
    goal: Goal,
) -> Summary:
    """The summary of every level at the first lead, whose forecasts had the running `scales` (n,).

    Rows are listed in the user's order. One that had no forecast gets the range of the targets as its bounds.
    """
    assert goal.order is not None
    tracker, model, order = band.tracker, findings.model, goal.order
    first_lead = Multipliers.smooth(tracker.scores, tracker.quantiles[:1])
    scales = scales.nan_to_num(scales.nanmean().item())
    multipliers = scales[:, None] * first_lead.at(normal_scores(goal.levels, scales))
    mean, sd, z = (part[:, 0] for part in past)
    before = output.validate(Future(order.times))
    rows = output.positions.argsort()
    judged = rows[(~z.isnan() & before.z.isfinite())[rows]]
    scored = judged[z[judged].isfinite()]

    def describe(level: float, multiplier: Tensor) -> LevelSummary:
        sound = output.targets[~model.is_dropped(output)]
        bound = model.to_model(mean + multiplier * sd).nan_to_num(
            (sound.min() if level < 0.5 else sound.max()).item()
        )
        summary = describe_level(
            Residuals((z * sd)[scored], sd[scored]), level, multiplier[scored].mean().item()
        )
        return replace(
            summary,
            excess=(output.targets - bound)[rows],
            loo_coverage=(z <= multiplier)[judged].double().mean().item(),
            stretch=model.variant.stretch,
            variance=model.variant.variance,
        )

    bounds = list(map(describe, goal.levels, multipliers.T))
    strata = []
    if goal.strata is not None:
        of_rows = goal.strata.of(output.features)[rows]
        borrows = (torch.bincount(of_rows, minlength=len(goal.strata)) < thresholds.FEW_ROWS).tolist()
        strata = describe_strata(
            goal.strata, of_rows, Residuals(*(part[rows] for part in before)), goal.levels, bounds, borrows
        )
    cautions = [
        *findings.cautions,
        _caution_about_horizon(order),
        *(too_few(outer_share(level), band.rows, level, "rows with a past") for level in goal.levels),
    ]
    return Summary(
        bounds,
        before.z[judged],
        findings.parts,
        list(filter(None, [_note_on_order(order), *findings.notes])),
        list(filter(None, cautions)),
        strata,
        sorted(output.positions[model.is_dropped(output)].tolist()),
    )


def _note_on_order(order: Order) -> str:
    if order.column is None:
        return "Each row was predicted from those that arrived before it."
    steps = order.leads.horizon / order.leads.values[0]
    return f"Each row was forecast from its past, up to {steps:.3g} steps ahead. The table is for one step."


def _caution_about_horizon(order: Order) -> str | None:
    horizons = (order.times.max() - order.times.min()).item() / order.leads.horizon
    if order.column is None or horizons >= thresholds.HORIZONS_IN_SPAN / 2:
        return None
    return (
        f"The rows span only {horizons:.2g} times the horizon, so the bounds at long leads rest on very few "
        "separate errors. Pass a shorter horizon=, or add earlier rows."
    )
