"""Coverage in each stratum for a method that knows no strata: it is run on each stratum's rows."""

from dataclasses import dataclass, replace

from torch import Tensor

from ..errors import CalibrationError
from ..families.base import Need, Output, Points, Resampleable
from ..prediction.band import Band, Curve, Evidence
from ..runtime.branches import rows_needing, with_rows
from ..validation.levels import is_enough
from .calibrator import Calibrator, Goal, Solution
from .rows import Strata, describe_strata


@dataclass(frozen=True)
class StratumBands(Band, kind="by stratum"):
    """A band for each stratum, with the `pooled` band in place of `None`. A new stratum gets the widest."""

    strata: Strata
    bands: list[Band | None]
    pooled: Band

    @property
    def evidence(self) -> Evidence | None:
        return self.pooled.evidence

    @property
    def only_levels(self) -> list[float] | None:
        return self.pooled.only_levels

    @property
    def is_rough(self) -> bool:
        return self.pooled.is_rough

    def curve(self, output: Output, points: Points) -> Curve:
        assert isinstance(output, Resampleable)
        pooled, rows = self.pooled.curve(output, points), self.strata.of(output.features)
        strata = self.strata.of(points.features)
        unseen, parts = strata == len(self.strata), []
        for stratum, band in enumerate(self.bands):
            is_member = strata == stratum
            if band is not None and (some := rows_needing(is_member | unseen)) is not None:
                parts.append(
                    (some, is_member[some, None], band.curve(output.only(rows == stratum), points.take(some)))
                )

        def at(scores: Tensor, smooth: bool = False) -> Tensor:
            bounds = (pooled.continuous if smooth else pooled.at)(scores)
            for some, is_member, curve in parts:
                their_scores = scores if len(scores) == 1 else scores[some]
                theirs = (curve.continuous if smooth else curve.at)(their_scores)
                widest = theirs.maximum(bounds[some]).where(their_scores > 0, theirs.minimum(bounds[some]))
                others = widest.where(unseen[some, None], bounds[some])
                bounds = with_rows(bounds, some, theirs.where(is_member, others))
            return bounds

        outside = unseen if pooled.outside is None else unseen | pooled.outside
        return Curve(at, outside, lambda scores: at(scores, smooth=True))


def strata_need(calibrator: Calibrator) -> Need:
    """What a method that knows no strata needs of an output, to be run on each stratum."""
    return Need(Resampleable, f'Covering strata by method="{calibrator.name}"', 'Use method="rpie+".')


def solve_by_stratum(calibrator: Calibrator, output: Output, goal: Goal) -> Solution:
    """The solution in which each stratum with enough rows for the levels has its own band."""
    strata, goal = goal.strata, goal._replace(strata=None)
    strata_need(calibrator).require([output])
    assert strata is not None and isinstance(output, Resampleable)
    pooled, rows = calibrator.solve(output, goal), strata.of(output.features)
    bands: list[Band | None] = []
    excess, cautions = (
        [bound.excess.clone() for bound in pooled.summary.bounds],
        list(pooled.summary.cautions),
    )
    for stratum in range(len(strata)):
        members, solution = rows == stratum, None
        if is_enough(int(members.sum()), goal.levels):
            try:
                solution = calibrator.solve(output.only(members), goal)
            except CalibrationError as error:
                cautions.append(
                    f"Stratum {strata.label(stratum)} has the bounds of all rows, and may not be covered. "
                    f"{error}"
                )
        bands.append(None if solution is None else solution.band)
        for whole, bound in zip(excess, solution.summary.bounds if solution else (), strict=False):
            whole[members] = bound.excess
    bounds = [
        replace(bound, excess=column) for bound, column in zip(pooled.summary.bounds, excess, strict=True)
    ]
    described = describe_strata(
        strata, output.features, output.left_out().z, goal.levels, bounds, [band is None for band in bands]
    )
    summary = replace(pooled.summary, bounds=bounds, strata=described, cautions=cautions)
    return Solution(StratumBands(strata, bands, pooled.band), summary)
