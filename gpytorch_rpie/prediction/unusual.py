"""Warning, once, when many of the points asked for are unlike the left-out ones."""

import scipy.stats
from torch import Tensor

from ..errors import warn
from .band import Evidence

# The share must be at least this large, and this unlikely for points that are exchangeable with the rows.
_MANY, _CHANCE = 0.25, 0.002


class Tally:
    """Counts one predictor's points that lie outside, call by call and over all calls."""

    def __init__(self) -> None:
        self._counts: dict[int, tuple[int, int]] = {}
        self._warned = False

    def add(self, output: int, outside: Tensor, evidence: Evidence) -> None:
        """Count the flags (m,) of one call for one output."""
        if self._warned:
            return
        now, before = (int(outside.sum()), len(outside)), self._counts.get(output, (0, 0))
        self._counts[output] = total = (before[0] + now[0], before[1] + now[1])
        for count, points in (now, total):
            if _too_many(count, points, evidence):
                self._warned = True
                warn(
                    f"{count:,} of {points:,} points asked for lie outside what the left-out residuals "
                    "cover, "
                    f"against {evidence.outside:,} of the {evidence.rows:,} calibration points: between grid "
                    "lines, away from clusters, at a new level or beyond the data. Their coverage is not "
                    "calibrated. Pass groups= that leave out whole levels or clusters, pass holdout= with "
                    "points like these, or add data there. .outside(x) says which points they are."
                )
                return


def _too_many(count: int, points: int, evidence: Evidence) -> bool:
    if count <= max(_MANY, 1.5 * evidence.outside / evidence.rows) * points:
        return False
    # The true share is known only from the rows, so the count is beta-binomial. Above 200 points that
    # uncertainty is nearly all there is.
    tried = min(points, 200)
    inside = evidence.rows - evidence.outside
    return bool(
        scipy.stats.betabinom.sf(count * tried // points - 1, tried, evidence.outside + 1, inside + 1)
        < _CHANCE
    )
