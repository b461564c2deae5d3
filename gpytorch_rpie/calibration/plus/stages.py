"""What the stages before the quantiles have found."""

from typing import NamedTuple

from ...families.base import Correction
from ...kriging.groups import Residuals
from .band import ChosenModel


class Stages(NamedTuple):
    """The results of the stages, from which a band and its report are made.

    Attributes:
        chosen: The model that the bounds come from.
        correction: Its corrected left-out residuals.
        residuals: The same, with each standard deviation multiplied by the local width.
        loss_ratio: The left-out loss of a warped model over that of the user's, or 1.
        finite_sample: Whether quantiles allow for the number of residuals.
        searched: Whether other λ could be tried.
        notes: What each stage has to say.
    """

    chosen: ChosenModel
    correction: Correction
    residuals: Residuals
    loss_ratio: float
    finite_sample: bool
    searched: bool
    notes: list[str | None]
