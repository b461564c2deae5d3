"""What cross-validation found: both intervals' figures, the gain, and a verdict."""

from typing import NamedTuple

import numpy as np
import scipy.stats
from torch import Tensor

from ..metrics import Coverage
from ..prediction.report import Printable
from .regions import Column, find_weak_region

# The rows also trained the other folds' models, which a jackknife of their scores does not see. Without this
# factor on its length, the gain's 95% interval holds the truth about 80% of the time.
_FOR_TRAINING = 1.5


class Trial(NamedTuple):
    """The rows on which both intervals are scored.

    Attributes:
        y: The targets (n, t), with NaN for any that is missing or was not tested.
        groups: Labels (n,) of rows that may miss together: the user's groups, or stretches of time.
        times: The rows' times (n,) in a backtest.
        coverage: The nominal coverage, of a box around all outputs if `joint`.
    """

    y: np.ndarray
    columns: list[Column]
    groups: np.ndarray
    times: Column | None
    coverage: float
    joint: bool

    def share(self, hits: np.ndarray) -> Coverage:
        """The share of ones among the `hits` (n, k) that are not NaN."""
        rows, outputs = np.nonzero(~np.isnan(hits))
        return Coverage.of(hits[rows, outputs], self.groups[rows])


class ScoredInterval:
    """One interval at each row, from a model that never saw that row.

    Attributes:
        lower: The lower ends, in the order and the shape of `y`. They are NaN where a row was not tested.
        upper: The upper ends.
        coverage: The share of values inside, or of whole rows for a joint box, with its confidence interval.
        mean_width: In the units of `y`, over all outputs.
        interval_score: The same for `metrics.interval_score`. A box is scored at Bonferroni's level.
    """

    def __init__(self, trial: Trial, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper, y = lower, upper, trial.y
        low, high = self._ends = [end.cpu().double().numpy().reshape(y.shape) for end in (lower, upper)]
        miss, is_tested = np.maximum(low - y, 0) + np.maximum(y - high, 0), ~np.isnan(y)
        hits = np.where(is_tested, miss == 0, np.nan)
        self._hits = hits.min(1, keepdims=True) if trial.joint else hits
        self._widths = np.where(is_tested, high - low, np.nan)
        self._scores = self._widths + 2 / (1 - trial.coverage) * (y.shape[1] if trial.joint else 1) * miss
        self.coverage = trial.share(self._hits)
        self.mean_width = float(np.nanmean(self._widths))
        self.interval_score = float(np.nanmean(self._scores))


class CrossValidation(Printable):
    """The result of `cross_validate`, which prints as a report, also in a notebook.

    Attributes:
        calibrated: The calibrated interval.
        plain: The model's own Gaussian interval. Beside a joint box it is Bonferroni's box.
        fold: The fold (n,) of each row, from 0. The earlier half of ordered rows has −1.
        gain: 1 − calibrated score / plain score, with a geometric mean over outputs.
        gain_interval: Its 95% confidence interval, which runs short for a series, few groups or few rows.
        weak_region: Where the calibrated interval covers too little, or `None` if no range or category of
            one input does so beyond chance.
        verdict: The report's last sentence.
    """

    def __init__(self, trial: Trial, ends: Tensor, fold: np.ndarray) -> None:
        self._trial, self.fold = trial, fold
        self.calibrated, self.plain = ScoredInterval(trial, *ends[:2]), ScoredInterval(trial, *ends[2:])
        self.gain, self.gain_interval = _gain(self.calibrated._scores, self.plain._scores, trial.groups)
        hits = self.calibrated._hits
        self.weak_region = find_weak_region(trial.columns, hits, trial.groups, trial.coverage)
        held, remedy = self._whether_held()
        self.verdict = f"{held}, and {self._whether_helped()}{remedy and '; '}{remedy}."
        low, high = self.gain_interval
        interval = "with no confidence interval" if np.isnan(low) else f"95% CI {low:.1%} to {high:.1%}"
        self.notes = [f"Gain in score: {self.gain:.1%} ({interval}).", self._about_region(), self.verdict]

    def _title(self) -> str:
        trial, tested = self._trial, (~np.isnan(self._trial.y)).any(1)
        kind, groups = "Backtest" if trial.times else "Cross-validation", len(np.unique(trial.groups))
        rows = f"{tested.sum():,}" + f" of {len(tested):,}" * (not tested.all()) + " rows"
        rows += f" in {groups:,} groups" * (not trial.times and groups < len(tested))
        interval = f"{100 * trial.coverage:g}% {'box' if trial.joint else 'interval'}"
        return f"{kind} of the {interval} on {rows}, with {self.fold.max() + 1} folds"

    def _tables(self) -> list[list[list[str]]]:
        trial, outputs = self._trial, self._trial.y.shape[1]
        table = [["interval", "coverage", "mean width", "interval score"]]
        for j in range(outputs):
            for name, each in (("calibrated", self.calibrated), ("plain", self.plain)):
                coverage = each.coverage if trial.joint else trial.share(each._hits[:, [j]])
                means = (np.nanmean(part[:, j]) for part in (each._widths, each._scores))
                sizes = [f"{mean:,.0f}" if mean >= 100 else f"{mean:#.3g}" for mean in means]
                table.append([f"output {j}, " * (outputs > 1) + name, repr(coverage), *sizes])
        return [table]

    def _about_region(self) -> str:
        region = self.weak_region
        if region is None:
            return "No range or category of an input is weak beyond chance."
        output = f" for output {region.output}" * (self.calibrated._hits.shape[1] > 1)
        share = f"{float(region.coverage):.0%} of {region.coverage.count:,} rows"
        return f"The bounds are weakest{output} where {region.column} is {region.words}: {share}."

    def _whether_held(self) -> tuple[str, str]:
        """The first part of the verdict, and any remedy. Each output must hold by itself."""
        trial, hits = self._trial, self.calibrated._hits
        shares = [trial.share(each[:, None]) for each in hits.T]
        lows, highs = np.array([share.confidence_interval(1 - 0.05 / len(shares)) for share in shares]).T
        if highs.min() < trial.coverage:
            output = f" for output {highs.argmin()}" * (len(shares) > 1)
            remedy = "a kernel that follows the series" if trial.times else "holdout="
            return f"The bounds did not hold{output}", f"try {remedy}"
        if self.weak_region is not None:
            return "The bounds did not hold everywhere", "try strata= with a column that marks that region"
        if 1 - lows.min() > 2 * (1 - trial.coverage):  # twice the promised misses cannot be ruled out
            is_grouped = not trial.times and len(np.unique(trial.groups)) < len(hits)
            return "It is open whether the bounds hold", f"try more {'groups' if is_grouped else 'rows'}"
        return "The bounds held" + " with room to spare" * bool(lows.min() > trial.coverage), ""

    def _whether_helped(self) -> str:
        low, high = self.gain_interval
        if high < 0:
            return "calibrating cost some score, so keep the plain interval if it covers enough"
        return "calibrating helped" if low > 0 else "calibrating made no clear difference to the score"


def _gain(calibrated: np.ndarray, plain: np.ndarray, groups: np.ndarray) -> tuple[float, tuple[float, float]]:
    """1 − the ratio of two sums of scores (n, t), and a 95% interval by a jackknife of its log."""
    is_tested = ~np.isnan(calibrated).all(1)
    labels, place = np.unique(groups[is_tested], return_inverse=True)
    sums, count = np.zeros((len(labels), 2, calibrated.shape[1])), len(labels)
    scores = np.stack([calibrated, plain], 1)[is_tested]
    np.add.at(sums, place, np.where(np.isnan(scores), 0, scores))
    with np.errstate(all="ignore"):  # a score of zero or infinity leaves the interval NaN
        logs = np.log([sums.sum(0), *(sums.sum(0) - sums)])
        ratios = (logs[:, 0] - logs[:, 1]).mean(1)
        half = _FOR_TRAINING * scipy.stats.t.ppf(0.975, count - 1) * np.sqrt((count - 1) * ratios[1:].var())
        gain, low, high = (1 - np.exp(ratios[0] + np.array([0, half, -half]))).tolist()
    return gain, (low, high)
