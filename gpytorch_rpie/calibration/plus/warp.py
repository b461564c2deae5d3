"""The first stage: a refit to warped targets, where that predicts better."""

from typing import NamedTuple

from ...families.base import Output, Refittable
from ...kriging.variant import Variant
from ..calibrator import Goal
from .choice import loss_ratio

# The screen must promise this much log-likelihood, and this much more for each row.
_LEAST_GAIN, _GAIN_A_ROW = 3.0, 0.005
_FEWEST_GROUPS = 25
_FEWEST_VALUES = 5


class Choice(NamedTuple):
    """The warped `model`, if it should be used, its left-out loss over the fitted one's, and a `note`."""

    note: str
    model: Variant | None = None
    ratio: float = 1.0


def choose_warp(output: Output, goal: Goal, corrected: bool) -> Choice:
    """Screen, refit and compare."""
    if not isinstance(output, Refittable):
        return Choice("No warp: this kind of model cannot be refitted.")
    obstacle = output.obstacle_to_warp()
    if output.groups.count < _FEWEST_GROUPS or len(output.targets.unique()) < _FEWEST_VALUES:
        obstacle = f"it needs {_FEWEST_GROUPS} points or groups, and {_FEWEST_VALUES} different targets"
    if obstacle:
        return Choice(f"No warp: {obstacle}.")
    sample = output.sample(goal.seed)
    assert isinstance(sample, Refittable)
    warped = sample.fit_warp(_LEAST_GAIN + _GAIN_A_ROW * sample.n)
    # The screen is evidence too, so only a small sample must win by a margin.
    ratio = None if warped is None else loss_ratio(output, warped, goal, 25 / output.n, corrected)
    if warped is None or ratio is None:
        return Choice("A warp of the targets did not help.")
    return Choice(
        f"The bounds come from a refit to warped targets: {warped.warp}, in the model's units.", warped, ratio
    )
