"""Warning, once, when many of the points asked for are unlike the left-out rows."""

from collections.abc import Callable

import scipy.stats
from torch import Tensor

from .. import thresholds
from ..data.tables import Columns
from ..errors import warn
from .band import Evidence


class Tally:
    """Counts one predictor's points that lie outside, call by call and over all calls."""

    def __init__(self) -> None:
        self._counts: dict[int, tuple[int, int]] = {}
        self.has_warned = False

    def add(self, output: int, outside: Tensor, evidence: Evidence, advice: Callable[[], str]) -> None:
        """Count the flags (m,) of one call for one output. `advice` gives the second half of the warning."""
        if self.has_warned:
            return
        now, before = (int(outside.sum()), len(outside)), self._counts.get(output, (0, 0))
        self._counts[output] = total = (before[0] + now[0], before[1] + now[1])
        for count, points in (now, total):
            if _too_many(count, points, evidence):
                self.has_warned = True
                warn(
                    f"{count:,} of {points:,} points asked for lie outside what the left-out residuals "
                    f"cover, against {evidence.outside:,} of the {evidence.rows:,} calibration points, so "
                    f"their coverage is not calibrated. {advice()} .outside(x) marks them."
                )
                return


def advice_for_left_out(rows: Tensor, outside: Tensor, table: Columns | None) -> str:
    """What to do about `outside` points (m, d), of a band that left out the `rows` (n, d)."""
    advice = (
        "They are between grid lines, away from clusters, in a new category or beyond the data. Pass groups= "
        "that leave out whole lines or clusters, pass holdout= with points like these, or add data there."
    )
    later = ((outside > rows.amax(0)).double().mean(0) >= 0.5).nonzero()[:, 0].tolist()
    if table is not None:
        later = [column for column in later if table.names[column] not in table.categories]
        later = [column for column in later if table.is_time(column)] or later
    if not later:
        return advice
    name = later[0] if table is None else table.names[later[0]]
    return (
        f"{advice} Most are past the end of column {name!r}: if that is time, calibrate with order={name!r}."
    )


def _too_many(count: int, points: int, evidence: Evidence) -> bool:
    if count <= thresholds.MANY_OUTSIDE * points:
        return False
    # The true share is known only from the rows, so the count is beta-binomial. Once there are more points
    # than rows, that uncertainty is most of what there is.
    # The rows set the thresholds, so they are never taken to be outside less often than they should be.
    tried, outside = (
        min(points, evidence.rows),
        max(evidence.outside, thresholds.UNUSUAL_SHARE / 2 * evidence.rows),
    )
    chance = scipy.stats.betabinom.sf(
        count * tried // points - 1, tried, outside + 1, evidence.rows - outside + 1
    )
    return bool(chance < thresholds.OUTSIDE_CHANCE)
