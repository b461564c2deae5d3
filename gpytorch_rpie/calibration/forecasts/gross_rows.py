"""Telling a gross error in a series from a lasting change of level: after an error the series comes back."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...errors import FactorisationError
from ...families.base import Cleanable, Output
from ...files.format import Record
from ...prediction.updating import run_beyond_range
from ..calibrator import Goal
from ..gross_errors import Finding
from ..private_model import Screening, set_errors_aside
from ..rows import strata_of

_PREDICT_IS_SPOILED = (
    ".predict is still your own model's, which a wrong value spoils: use .quantile(x, 0.5) in its place."
)


def screen_ordered_rows(output: Output, goal: Goal) -> Screening:
    """The default's gross errors, less the rows that begin a new level or that may be an optimiser's peak."""
    assert goal.order is not None
    has_time = goal.order.column is not None
    screening = set_errors_aside(output, goal, clusters_are_real=not has_time)
    if screening.cleaning is None:
        return screening
    assert isinstance(output, Cleanable)
    found = screening.found
    if not has_time:
        return Screening(Finding(found.rows[:0], kept=found.rows)) if found.may_be_real else screening
    spikes = _spikes(output.targets, goal.order.times, strata_of(goal.strata, output.features), found.rows)
    if len(spikes) == len(found.rows):
        return screening
    try:
        cleaning = output.refit_without(spikes, goal.seed) if len(spikes) else None
    except FactorisationError:
        cleaning = None
    return Screening(found._replace(rows=spikes), cleaning)


def _spikes(targets: Tensor, times: Tensor, strata: Tensor, suspects: Tensor) -> Tensor:
    """Those `suspects` that are further from the sound rows before and after them than these are apart.

    At a change of level those two rows differ by the change. Suspects at the end of a series have no row
    after them. One alone is an error until the next row tells, and several are a change.
    """
    is_suspect = torch.zeros_like(targets, dtype=torch.bool).index_fill(0, suspects, True)
    kept = []
    for row in suspects.tolist():
        is_sound, gap = (strata == strata[row]) & ~is_suspect, times - times[row]
        earlier = gap.masked_fill(~is_sound | (gap > 0), -torch.inf)
        later = gap.masked_fill(~is_sound | (gap < 0), torch.inf)
        if later.min().isinf():
            kept.append(bool(((strata == strata[row]) & (gap > earlier.max())).sum() == 1))
            continue
        before = earlier.argmax() if earlier.max().isfinite() else later.argmin()
        around = targets[torch.stack([before, later.argmin()])]
        kept.append(bool((targets[row] - around).abs().min() > around.diff().abs()))
    return suspects[suspects.new_tensor(kept).bool()]


@dataclass(frozen=True)
class Anomaly(Record, kind="anomaly"):
    """A new row far outside its band, at this `position` among the rows.

    Its `side` is 1 above the band, and −1 below.
    """

    position: int
    time: float
    stratum: int
    side: int

    def confirms(self, earlier: list["Anomaly"], times: Tensor) -> list[int]:
        """The positions of those `earlier` anomalies that make a lasting change together with this one.

        They are on its side: at the last of its series' earlier `times`, or one and two equal gaps before it.
        """
        alike = [each for each in earlier if (each.stratum, each.side) == (self.stratum, self.side)]
        gaps = self.time - times.new_tensor([each.time for each in alike])
        step = self.time - times.masked_fill(times >= self.time, -torch.inf).max()
        is_double = ((gaps[:, None] - 2 * gaps).abs() < step / 2) & (gaps > 0)
        found = (gaps == step) | is_double.any(0) | is_double.any(1)
        return [each.position for each, is_found in zip(alike, found.tolist(), strict=True) if is_found]


def judge_last_row(
    output: Output, is_dropped: Tensor, same_stratum: Tensor, confirmed: list[int]
) -> tuple[Tensor, str | None]:
    """Which rows (n,) to set aside now that the last is far outside its band, and any warning.

    It is held back, unless it has `confirmed` anomalies at earlier positions: then all are taken in. If it
    ends a short run far beyond the range of the series, that run was an outage, and is set aside.
    """
    rows, value = same_stratum.nonzero()[:-1, 0], output.units.to_user(output.targets[-1]).item()
    targets = output.targets[same_stratum]
    outage = rows[len(rows) - run_beyond_range(targets[:-1], is_dropped[rows]) :]
    if not is_dropped[outage].all() and not run_beyond_range(targets, is_dropped[same_stratum]):
        return is_dropped.index_fill(0, outage, True), (
            f"The series has come back after {len(outage)} targets far from the others, so those are set "
            f"aside as gross errors. {_PREDICT_IS_SPOILED}"
        )
    if not confirmed:
        return is_dropped | (output.positions == output.positions[-1]), (
            f"The new target {value:g} is far outside its band: an anomaly or a gross error. It counts as a "
            f"miss, and the bounds do not rest on it unless later rows confirm it. {_PREDICT_IS_SPOILED}"
        )
    is_back = is_dropped & torch.isin(output.positions, output.positions.new_tensor(confirmed))
    return is_dropped & ~is_back, (
        f"The new target {value:g} is far outside its band, as earlier ones were, so they are taken for a "
        "change of level or of season. If it lasts, train the model again."
    )
