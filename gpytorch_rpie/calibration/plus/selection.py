"""The two stages that may replace the user's model by a private one: the warp, and else the search."""

from typing import NamedTuple

from ...families.base import Output
from ...kriging.variant import Variant
from ..calibrator import Goal
from .choice import Choice
from .search import choose_rescaling
from .warp import choose_warp


class Selection(NamedTuple):
    """The `model` for the bounds, a warped one's left-out loss over the user's or else 1, and `notes`."""

    model: Variant
    loss_ratio: float
    notes: list[str | None]


def select_model(output: Output, goal: Goal, *, warp: bool, search: bool, corrected: bool) -> Selection:
    """A warped model has been refitted as a whole, so only without one is there a search."""
    warped = choose_warp(output, goal, corrected) if warp else Choice()
    rescaled = choose_rescaling(output, goal) if search and not warped.model else Choice()
    model = warped.model or rescaled.model or Variant()
    return Selection(model, warped.loss_ratio, [warped.note, rescaled.note])
