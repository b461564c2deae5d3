"""The forecasts of the rows that calibrate a band, and what the report says of them."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ... import thresholds
from ...families.base import Cleanable, Forecastable
from ...kriging.left_out import Residuals
from ...prediction.result import LevelSummary, Summary
from ...validation.leads import Order
from ...validation.levels import normal_scores, outer_share, too_few
from ...validation.quantiles import Multipliers
from ...validation.schemes import Future
from ..calibrator import Goal, describe_level
from ..private_model import ModelChoice
from ..rows import describe_strata
from .band import ForecastBand

_MANY_PARAMETERS = (
    "The model has many trained parameters for its rows, so the bounds may be too narrow at first. Use a "
    "model with fewer, or give new rows to update(), which widens bounds that miss."
)


class PastForecasts(NamedTuple):
    """Each of n rows, forecast at each of K leads by the private model and in its units.

    Attributes:
        mean: (n, K), NaN where the past is too short.
        sd: (n, K). It is NaN for a row that is set aside too.
        z: (n, K). It is ±∞ for a row that is set aside.
        inflation: The factor in z that allows for fitted hyper-parameters.
    """

    mean: Tensor
    sd: Tensor
    z: Tensor
    inflation: Tensor


def past_forecasts(output: Forecastable, choice: ModelChoice, order: Order) -> PastForecasts:
    """Validate every row of `output` from the earlier rows that the private model keeps."""
    model = choice.model
    private, is_dropped = model.of(output), model.is_dropped(output)
    # Fitted hyper-parameters flatter a row's forecast about as much as its left-out prediction.
    corrected, plain = (each.z.abs().mean() for each in (choice.correction.residuals, private.left_out()))
    inflation = (corrected / plain).nan_to_num(1).clamp_min(1)
    by_lead = [private.validate(Future(order.times[~is_dropped], edge)) for edge in order.leads.edges[:-1]]
    kept = Residuals(*(torch.stack(part, 1) for part in zip(*by_lead, strict=True)))
    mean, sd, z = kept.sd.new_full((3, output.n, len(order.leads)), torch.nan)
    mean[~is_dropped] = private.targets[:, None] - kept.error
    sd[~is_dropped], z[~is_dropped] = kept.sd, kept.z
    if model.cleaning is not None:
        assert isinstance(output, Cleanable)
        rows = model.cleaning.dropped
        centre = private.mean(model.points(output.points_at(rows)))
        z[rows] = ((model.from_model(output.targets[rows]) - centre) * torch.inf)[:, None]
    return PastForecasts(mean, sd, inflation * z, inflation)


def describe_forecasts(
    output: Forecastable,
    band: ForecastBand,
    choice: ModelChoice,
    past: PastForecasts,
    scales: Tensor,
    goal: Goal,
) -> Summary:
    """The summary of every level at the first lead, whose forecasts had the running `scales` (n,).

    Rows are listed in the user's order. One that had no forecast gets the range of the targets as its bounds.
    """
    assert goal.order is not None
    tracker, model, order = band.tracker, choice.model, goal.order
    first_lead = Multipliers.smooth(tracker.scores, tracker.quantiles[:1])
    scales = scales.nan_to_num(scales.nanmean().item())
    multipliers = scales[:, None] * first_lead.at(normal_scores(goal.levels, scales))
    mean, sd, z = (part[:, 0] for part in (past.mean, past.sd, past.z))
    before = output.validate(Future(order.times))
    shift, scale = band.balance.affine(output.features) if band.balance else (0, 1)
    rows = output.positions.argsort()
    judged = rows[(~z.isnan() & before.z.isfinite())[rows]]
    scored = judged[z[judged].isfinite()]

    def describe(level: float, multiplier: Tensor) -> LevelSummary:
        sound = output.targets[~model.is_dropped(output)]
        extreme = sound.min() if level < 0.5 else sound.max()
        bound = ((model.to_model(mean + multiplier * sd) - shift) / scale).nan_to_num(extreme.item())
        residuals = Residuals((z * sd)[scored], sd[scored])
        summary = describe_level(residuals, level, multiplier[scored].mean().item())
        return replace(
            summary,
            excess=(output.targets - bound)[rows],
            loo_coverage=(z <= multiplier)[judged].double().mean().item(),
            stretch=model.variant.stretch,
            variance=model.variant.variance,
        )

    bounds = list(map(describe, goal.levels, multipliers.T))
    strata = describe_strata(goal.strata, output.features[rows], before.z[rows], goal.levels, bounds)
    cautions = [
        choice.correction.caution and _MANY_PARAMETERS,
        _caution_about_horizon(order),
        *(too_few(outer_share(level), band.rows, level, "rows with a past") for level in goal.levels),
    ]
    parts = choice.summary.parts | {"local_width": tracker.follows_errors}
    summary = replace(choice.summary, bounds=bounds, z_before=before.z[judged], parts=parts, strata=strata)
    notes = ["The bounds come from a private model of the strata on one scale."] * bool(band.balance)
    return replace(summary, notes=[_note_on_order(order), *summary.notes]).saying(notes, cautions)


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
