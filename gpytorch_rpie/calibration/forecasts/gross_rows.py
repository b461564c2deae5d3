"""Telling a gross error in a series from a lasting change of level: after an error the series comes back."""

import torch
from torch import Tensor

from ... import thresholds
from ...errors import FactorisationError
from ...families.base import Cleanable, Output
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
        return Screening(
            found._replace(rows=spikes), output.refit_without(spikes, goal.seed) if len(spikes) else None
        )
    except FactorisationError:
        return Screening(found._replace(rows=spikes))


def _spikes(targets: Tensor, times: Tensor, strata: Tensor, suspects: Tensor) -> Tensor:
    """Those `suspects` that are further from the sound rows before and after them than these are apart.

    At a change of level those two rows differ by the change. Suspects at the end of a series have no row
    after them. One alone is an error until the next row tells, and several are a change.
    """
    is_suspect = torch.zeros_like(targets, dtype=torch.bool).index_fill(0, suspects, True)
    kept = []
    for row in suspects.tolist():
        is_sound, gap = (strata == strata[row]) & ~is_suspect, times - times[row]
        earlier, later = (
            gap.masked_fill(~is_sound | (gap > 0), -torch.inf),
            gap.masked_fill(~is_sound | (gap < 0), torch.inf),
        )
        if later.min().isinf():
            kept.append(bool(((strata == strata[row]) & (gap > earlier.max())).sum() == 1))
            continue
        around = targets[
            torch.stack([earlier.argmax() if earlier.max().isfinite() else later.argmin(), later.argmin()])
        ]
        kept.append(bool((targets[row] - around).abs().min() > around.diff().abs()))
    return suspects[suspects.new_tensor(kept).bool()]


def judge_last_row(
    output: Output, is_dropped: Tensor, same_stratum: Tensor, error: float
) -> tuple[Tensor, str | None]:
    """Which rows (n,) to set aside now that the last has come, and a warning if that changes anything.

    Nothing changes unless its one-step `error`, over the running scale, is far out. A row far beyond the
    range so far is held back. A second one makes both a change of level. If the series soon comes back, the
    whole run was an outage, and is set aside.
    """
    rows = same_stratum.nonzero()[:, 0]
    if not abs(error) > thresholds.FAR_OUT or len(rows) < 3:
        return is_dropped, None
    targets, dropped = output.targets[rows], is_dropped.clone()
    deviations = targets - targets.sort().values[len(rows) // 2]
    value, run = output.units.to_user(targets[-1]).item(), _last_run(deviations, is_dropped[rows])
    if run == 1:
        dropped[-1] = True
        return dropped, (
            f"The new target {value:g} looks like a gross error. It counts as a miss, and the bounds do not "
            f"rest on it unless the next row confirms it. {_PREDICT_IS_SPOILED}"
        )
    if run == 2:
        dropped[rows[-2]] = False
        return dropped, (
            f"The new target {value:g} is far from the earlier ones, as was the one before it, so both are "
            "taken for a change of level. If it lasts, train the model again."
        )
    outage = rows[:-1][len(rows) - 1 - _last_run(deviations[:-1], is_dropped[rows[:-1]]) :]
    if run or is_dropped[outage].all():
        return is_dropped, None
    return dropped.index_fill(0, outage, True), (
        f"The series has come back after {len(outage)} targets far from the others, so those are set aside "
        f"as gross errors. {_PREDICT_IS_SPOILED}"
    )


def _last_run(deviations: Tensor, is_dropped: Tensor) -> int:
    """How many of the last rows lie on one side, far beyond the range of all sound rows before them."""
    most = max(int(thresholds.MOST_ERRORS * len(deviations)), min(2, len(deviations) - 2), 0)
    nearest = (deviations * deviations[-1].sign()).flip(0)[:most].cummin(0).values
    range_before = deviations.abs().masked_fill(is_dropped, 0).cummax(0).values.flip(0)[1 : most + 1]
    lengths = (nearest > thresholds.BEYOND_RANGE * range_before).nonzero()[:, 0]
    return int(lengths[-1]) + 1 if len(lengths) else 0
