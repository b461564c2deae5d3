"""The figures that the callback logs."""

from collections.abc import Sequence

import torch

from .. import metrics
from ..data.types import ArrayLike, InputsLike
from ..prediction.base import Interval
from ..prediction.calibrated import CalibratedGP
from ..validation.levels import tails

# For each name, the sum over points and their number, so that batches and ranks can be pooled.
Sums = dict[str, tuple[float, int]]


def left_out_scores(calibrated: CalibratedGP) -> Sums:
    """Coverage, width and interval score on the left-out training points."""
    sums: Sums = {}
    report = calibrated.report
    for coverage in calibrated.coverages:
        y, interval = calibrated.train_y, calibrated.loo_interval(coverage)
        sums |= _interval_sums(calibrated, "loo", coverage, y, interval)
        low, high = (
            torch.as_tensor(report[level].loo_coverage, device="cpu").mean().item()
            for level in tails(coverage)
        )
        sums[_name(calibrated, "loo", "coverage", coverage)] = (high - low, 1)  # the cross-fitted estimate
    return sums


def batch_scores(
    calibrated: CalibratedGP, stage: str, x: InputsLike, y: torch.Tensor, noise: ArrayLike | None = None
) -> Sums:
    """The scores of both intervals on one batch of new points."""
    sums: Sums = {}
    for coverage in calibrated.coverages:
        interval = calibrated.interval(x, coverage, noise=noise)
        truth = y[..., 0] if y.shape == (*interval.lower.shape, 1) else y
        sums |= _interval_sums(calibrated, stage, coverage, truth, interval)
    return sums


def pooled(parts: Sequence[Sums]) -> dict[str, float]:
    """The mean of each figure over all the points of `parts`."""
    means = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        totals, counts = zip(*(part[name] for part in parts if name in part), strict=True)
        means[name] = sum(totals) / sum(counts)
    return means


def _interval_sums(
    calibrated: CalibratedGP,
    stage: str,
    coverage: float,
    y: torch.Tensor | list[torch.Tensor],
    interval: Interval,
) -> Sums:
    # A model list may have rows of its own for each output, and a target may be missing.
    y, lower, upper = (torch.cat(part) if isinstance(part, list) else part for part in (y, *interval))
    if y.shape == lower.shape:
        y, lower, upper = (part[~y.isnan().to(part.device)] for part in (y, lower, upper))
    means = {
        "coverage": metrics.coverage(y, lower, upper),
        "width": metrics.mean_width(lower, upper),
        "interval_score": metrics.interval_score(y, lower, upper, coverage),
    }
    count = y.numel()
    return {_name(calibrated, stage, what, coverage): (mean * count, count) for what, mean in means.items()}


def _name(calibrated: CalibratedGP, stage: str, what: str, coverage: float) -> str:
    return f"{stage}_{what}_{100 * coverage:g}" if len(calibrated.coverages) > 1 else f"{stage}_{what}"
