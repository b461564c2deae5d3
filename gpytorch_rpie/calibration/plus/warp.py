"""The first stage: a refit to warped targets, where that predicts better."""

from ...families.base import Output, Refittable
from ...kriging.variant import Variant
from ..calibrator import Goal
from .choice import beats_fitted

# The screen must promise this much log-likelihood, and this much more for each row.
_LEAST_GAIN, _GAIN_A_ROW = 3.0, 0.005
_FEWEST_GROUPS = 25
_FEWEST_VALUES = 5


def choose_warp(output: Output, goal: Goal, corrected: bool) -> tuple[Variant | None, str]:
    """The warped model if it should be used, and what the report says of it."""
    if not isinstance(output, Refittable):
        return None, "No warp: this kind of model cannot be refitted."
    obstacle = output.obstacle_to_warp()
    if output.groups.count < _FEWEST_GROUPS or len(output.targets.unique()) < _FEWEST_VALUES:
        obstacle = f"it needs {_FEWEST_GROUPS} points or groups, and {_FEWEST_VALUES} different targets"
    if obstacle:
        return None, f"No warp: {obstacle}."
    sample = output.sample(goal.seed)
    assert isinstance(sample, Refittable)
    warped = sample.fit_warp(_LEAST_GAIN + _GAIN_A_ROW * sample.n)
    if warped is None or not beats_fitted(output, warped, goal, 0.5 + 30 / output.n, corrected):
        return None, "A warp of the targets did not help."
    return warped, f"The bounds come from a refit to warped targets: {warped.warp}, in the model's units."
