"""The start of the holdout step for a model that has no left-out residuals."""

from dataclasses import dataclass

from ...families.base import Output, Points
from ...prediction.band import Band, Curve, Evidence
from ...prediction.summary import Summary
from ...validation.ranks import normal_quantile
from ..calibrator import Calibrator, Goal, Solution, describe_level
from ..novelty import NoveltyCheck, describe_design, fit_novelty_check


@dataclass(frozen=True)
class NormalBand(Band, kind="normal"):
    """mean + Φ⁻¹(level) · sd, from the model's own predictive distribution."""

    novelty: NoveltyCheck

    @property
    def evidence(self) -> Evidence:
        return self.novelty.evidence

    def curve(self, output: Output, points: Points) -> Curve:
        prediction = output.predict(points)
        outside = self.novelty.at(points.features, prediction).outside
        return Curve(lambda scores: prediction.mean[:, None] + scores * prediction.sd[:, None], outside)


class OwnDistribution(Calibrator):
    """Gives the model's normal band. It reads no holdout target, so the conformal step stays valid."""

    name = "holdout"

    @property
    def stratifies(self) -> bool:
        return True  # the holdout step does

    def solve(self, output: Output, goal: Goal) -> Solution:
        residuals, novelty = output.left_out(), fit_novelty_check(output, goal.seed)
        notes = describe_design(output, novelty, goal)
        bounds = [describe_level(residuals, level, normal_quantile(level)) for level in goal.levels]
        return Solution(NormalBand(novelty), Summary(bounds, residuals.z, notes=notes))
