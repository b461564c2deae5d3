"""What a file holds of an exact GP, for every family that reads one: its frozen model, trend and groups."""

import torch
from torch.nn import Module

from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.problem import Problem, rebuild_problems
from ..adapter.exact.snapshot import restore, snapshot
from ..adapter.exact.trend import Trend, TrendSpec
from ..errors import FileFormatError
from ..files.format import State
from ..kriging.left_out import Groups


def state_of(frozen: FrozenModel, trend: Trend, groups: Groups, jitters: list[float]) -> State:
    """The state of a frozen model. A few rows of the trend's basis will tell if another function is given."""
    return {
        "model": snapshot(frozen),
        "trend": None if callable(trend.spec) else trend.spec,
        "trend_rows": trend.F[:, :8],
        "groups": groups.labels,
        "jitter": jitters,
    }


def saved_trend(state: State, given: TrendSpec | None) -> TrendSpec:
    """The `trend` argument of a saved state. A function has to be `given` again."""
    if not (spec := state["trend"] or given):
        raise FileFormatError("This calibration used a trend function. Pass the same function as trend=.")
    return spec


def require_same_trend(state: State, trend: Trend) -> None:
    """Raise unless `trend` spans what the saved trend did."""
    rows, saved = trend.F[:, :8], state["trend_rows"]
    tolerance = 1e-6 / trend.F.shape[1]
    if rows.shape[1:] != saved.shape[-2:] or not torch.allclose(
        rows @ rows.mT, saved @ saved.mT, atol=tolerance
    ):
        raise FileFormatError("The trend differs from the saved trend. Pass the same function as trend=.")


def restore_problems(
    state: State, model: Module, trend: TrendSpec | None, device: torch.device
) -> list[Problem]:
    """The inverse of `state_of`, for dense algebra."""
    frozen = restore(state["model"], model, device)
    problems = rebuild_problems(frozen, saved_trend(state, trend), state["groups"], state["jitter"])
    require_same_trend(state, problems[0].trend)
    return problems
