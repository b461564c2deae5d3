"""Telling a gross error in a series from a lasting change of level, which the next row confirms."""

from typing import NamedTuple

import torch
from torch import Tensor

from ... import thresholds
from ...errors import FactorisationError
from ...families.base import Cleanable, Output
from ...kriging.variant import Cleaning
from ...prediction.learning import is_beyond_range
from ...validation.leads import Order
from ..gross_errors import Finding, caution_about, name_rows
from ..plus.outliers import set_errors_aside

_PREDICT_IS_SPOILED = (
    ".predict is still your own model's, which a wrong value spoils: use .quantile(x, 0.5) in its place."
)


class Screened(NamedTuple):
    """The `cleaning` that sets the errors aside, if there are any, and what to warn of."""

    cleaning: Cleaning | None
    caution: str | None


def screen_ordered_rows(output: Output, order: Order, strata: Tensor, seed: int) -> Screened:
    """The default's gross errors, less those that begin a new level or that may be an optimiser's peak."""
    found, errors = set_errors_aside(output, seed)
    if errors is None:
        return Screened(None, caution_about(output, found))
    assert isinstance(output, Cleanable)
    cleaning, dropped = errors.cleaning, errors.cleaning.dropped
    if order.column is None and errors.may_be_real:
        return Screened(
            None,
            f"{name_rows(output, dropped)} They may be a real peak, so they are kept, and the bounds may be "
            "far too wide. If they are wrong, drop them and train again.",
        )
    spikes = dropped if order.column is None else _spikes(output.targets, order.times, strata, dropped)
    if not len(spikes):
        return Screened(None, None)
    if len(spikes) < len(dropped):
        try:
            cleaning = output.refit_without(spikes, seed)
        except FactorisationError:
            return Screened(None, caution_about(output, Finding(spikes)))
    return Screened(
        cleaning,
        f"{name_rows(output, spikes)} The bounds come from a private model that was fitted without them, and "
        f"they count as misses. {_PREDICT_IS_SPOILED} If the values are real, pass "
        "method=RPIEPlus(outliers=False).",
    )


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

    A row is held back if its one-step `error`, over the running scale, is far out and its target is far
    beyond the range so far. If the row before it was held back on the same side, the level has changed.
    """
    targets, last = output.targets, output.n - 1
    earlier = same_stratum[:last].nonzero()[:, 0]
    sound = targets[earlier[~is_dropped[earlier]]]
    if not (abs(error) > thresholds.FAR_OUT and len(sound) > 1 and is_beyond_range(targets[last], sound)):
        return is_dropped, None
    dropped, previous, centre = is_dropped.clone(), earlier[-1], sound.mean()
    value = output.units.to_user(targets[last]).item()
    if is_dropped[previous] and (targets[previous] - centre) * (targets[last] - centre) > 0:
        dropped[previous] = False
        return dropped, (
            f"The new target {value:g} is far from the earlier ones, as was the one before it, so both are "
            "taken for a change of level. If they are wrong, update an earlier predictor without them. Else "
            "train again."
        )
    dropped[last] = True
    return dropped, (
        f"The new target {value:g} looks like a gross error. It counts as a miss, and the bounds do not rest "
        f"on it unless the next row confirms it. {_PREDICT_IS_SPOILED}"
    )
