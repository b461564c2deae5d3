"""What a calibrator is given, and what it gives back."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple

from torch import Tensor

from ..data.tables import Columns
from ..families.base import Output
from ..kriging.left_out import Residuals
from ..prediction.band import Band
from ..prediction.result import LevelSummary, Summary
from ..runtime.workers import Workers
from ..validation.leads import Order
from ..validation.levels import normal_quantile
from .rows import Strata


class Goal(NamedTuple):
    """What the user asked for. `central` says that only two-sided intervals were.

    `columns` names the inputs, if they came from a data frame. `is_doubted` says that the model's family has
    a reason to distrust its left-out residuals.
    """

    levels: list[float]
    central: bool
    seed: int
    has_holdout: bool
    workers: Workers
    strata: Strata | None = None
    order: Order | None = None
    columns: Columns | None = None
    is_doubted: bool = False


class Solution(NamedTuple):
    """The calibration of one output. A joint box needs the residuals `z` (n,) behind its quantiles.

    If the band has learned from a part of the holdout, `fresh` holds the positions of the other points.
    """

    band: Band
    summary: Summary
    z: Tensor | None = None
    fresh: Tensor | None = None

    def with_cautions(self, *cautions: str | None) -> "Solution":
        """The solution with more cautions, which come first. Each `None` is dropped."""
        everything = [*filter(None, cautions), *self.summary.cautions]
        return self._replace(summary=replace(self.summary, cautions=everything))


class Calibrator(ABC):
    """A way to turn an output's left-out residuals into a band.

    Attributes:
        name: What the report calls the method.
        needs: The ability that an output must have.
    """

    name: ClassVar[str]
    needs: ClassVar[type[Output]] = Output

    @property
    def stratifies(self) -> bool:
        """Whether `solve` sees to `goal.strata`. If not, it is run on the rows of each stratum."""
        return False

    @property
    def sees_to_gross_errors(self) -> bool:
        """Whether `solve` deals with gross errors in the targets. If not, `calibrate` warns of them."""
        return False

    def matrices(self, n: int) -> float:
        """The most n×n matrices that `solve` holds at once, for a dense model."""
        return 3.5

    @abstractmethod
    def solve(self, output: Output, goal: Goal) -> Solution:
        """Calibrate every level of `goal`."""


def describe_level(residuals: Residuals, level: float, multiplier: float) -> LevelSummary:
    """The summary of the bound mean + `multiplier` · sd, on the rows of `residuals`."""
    z, q = residuals.z, normal_quantile(level)
    # The factor on K that turns the normal quantile into the multiplier; 1 where only a shift can.
    scale = (multiplier / q) ** 2 if multiplier * q > 0 else 1.0
    beyond, below = z - multiplier, (z <= multiplier).double().mean().item()
    return LevelSummary(q + beyond / scale**0.5, beyond * residuals.sd, multiplier, below, scale=scale)
