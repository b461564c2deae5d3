"""A last check that the model's predictions are in the units of the targets that calibrate it.

Calibration would absorb any offset or factor, and give bounds that cover those targets and no others.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import thresholds
from ..errors import warn
from ..families.base import Output
from .conformal.holdout import Holdout

# Enough points for a median to a tenth of a standard deviation.
_MOST_POINTS = 256
# The interquartile range of the standard normal distribution.
_NORMAL_IQR = 1.349


def warn_if_off(outputs: Sequence[Output], holdouts: Sequence[Holdout] | None, holds_its_rows: bool) -> None:
    """Warn once if predictions are grossly off centre or off scale, on the outputs' rows or on a holdout.

    With `holds_its_rows` the outputs' targets are the model's own, so their spread is one that it has seen.
    """
    for index, output in enumerate(outputs):
        targets, (error, sd) = output.targets, output.left_out()
        seen = targets.std().item() if holds_its_rows else 0.0
        rows, fault = "its calibration rows", _fault(targets, targets - error, sd, targets, seen)
        if fault is None and holdouts is not None:
            points, unseen = holdouts[index]
            some = slice(None, None, -(-len(unseen) // _MOST_POINTS))
            prediction = output.predict(points.take(some))
            rows, fault = "the holdout", _fault(unseen[some], prediction.mean, prediction.sd, targets, seen)
        if fault is not None:
            which = f" of output {index}" if len(outputs) > 1 else ""
            warn(
                f"The model's predictions{which} on {rows} are {fault}. Give data= and holdout= in the "
                "units in which the model predicts, without its own transforms applied. If they are, "
                "standardise the targets and train it again."
            )
            return


def _fault(targets: Tensor, mean: Tensor, sd: Tensor, training: Tensor, seen: float) -> str | None:
    """What is wrong with predictions of `targets`, if anything.

    A few gross errors among the targets must not count. Nor must their pull on a model that was fitted to
    them, which leaves its errors centred on average and smaller than the spread of the `training` targets.
    """
    if len(targets) < thresholds.SPREAD_ROWS:
        return None
    (targets, mean, sd), training = torch.stack([targets, mean, sd]).cpu(), training.cpu()
    error, spread, training_spread = targets - mean, targets.std().item(), training.std().item()
    if training_spread > thresholds.DOMINATED_SPREAD * _robust_sd(training):
        spread = max(spread, training_spread)
    offset = min(abs(_quartiles(error)[1]), abs(error.mean().item()))
    if offset > max(
        thresholds.OFFSET_SCATTERS * _robust_sd(error),
        thresholds.OFFSET_SPREADS * max(spread, training_spread),
    ):
        return f"off centre, by {offset / max(spread, training_spread, 1e-300):.2g} times the targets' spread"
    varied = _robust_sd(mean)
    if varied > thresholds.TOO_VARIED * spread > 0:
        return f"off scale: they vary {varied / spread:.2g} times as much as the targets"
    expected = max((mean.var() + sd.square().mean()).sqrt().item(), seen)
    if _robust_sd(targets) > thresholds.TOO_STEADY * expected:
        return f"off scale: the targets vary {_robust_sd(targets) / expected:.2g} times as much as it expects"
    return None


def _quartiles(values: Tensor) -> list[float]:
    ordered, last = values.sort().values, len(values) - 1
    return torch.stack([ordered[round(last * share)] for share in (0.25, 0.5, 0.75)]).tolist()


def _robust_sd(values: Tensor) -> float:
    low, _, high = _quartiles(values)
    return (high - low) / _NORMAL_IQR
