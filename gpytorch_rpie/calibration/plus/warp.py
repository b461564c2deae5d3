"""The stage that refits a private model to warped targets, where that predicts better."""

from ... import thresholds
from ...families.base import Output, Warpable
from ..calibrator import Goal
from .choice import Choice, least_gain, winning_ratio


def choose_warp(output: Output, goal: Goal, corrected: bool) -> Choice:
    """Screen the warps by their likelihood, refit with the best, and compare its left-out loss."""
    if not isinstance(output, Warpable):
        return Choice(note="No warp: this kind of model cannot be refitted.")
    if obstacle := output.obstacle_to_warp():
        return Choice(note=f"No warp: {obstacle}.")
    if min(output.groups.count, len(output.targets.unique())) < thresholds.WARP_VALUES:
        return Choice(
            note=f"No warp: it needs {thresholds.WARP_VALUES} groups, and as many different targets."
        )
    sample = output.sample(goal.seed)
    warped = sample.fit_warp(least_gain(sample.n))
    ratio = None if warped is None else winning_ratio(output, warped, goal, corrected)
    if warped is None or ratio is None:
        return Choice(note="A warp of the targets did not help.")
    note = f"The bounds come from a refit to warped targets: {warped.warp}, in the model's units."
    return Choice(warped, note, ratio)
