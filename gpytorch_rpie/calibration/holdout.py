"""The split-conformal step on a holdout, and the calibration of a model that has only a holdout."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import thresholds
from ..errors import UnsupportedModelError, warn
from ..families.base import Family, Output, Points, Request, View
from ..kriging.left_out import Residuals
from ..prediction.band import Band, BandAround, Curve, Evidence, score_of
from ..prediction.points import read_points
from ..prediction.result import Summary
from ..runtime.arguments import require_finite
from ..runtime.tensors import seeded
from ..validation.levels import (
    conformal_ranks,
    is_enough,
    normal_quantile,
    normal_scores,
    outer_share,
    too_few,
)
from ..validation.widths import Anchors, LocalWidth, Width
from .calibrator import Calibrator, Goal, Solution, describe_level
from .novelty import NoveltyCheck, describe_design, fit_novelty_check
from .plus.method import RPIEPlus
from .rows import CalibrationRows, Strata, strata_of
from .strata import naming_uneven_columns

# The report gives the mean shift over this many holdout points.
_REPORTED = 256
_ONLY_HOLDOUT = "No row can be left out of this model, so its bounds rest on the holdout alone"


class Holdout(NamedTuple):
    """One output's unseen `points`, and their `targets` (m,) in the model's units."""

    points: Points
    targets: Tensor

    def fresh_for(self, solution: Solution) -> "Holdout":
        """The points whose targets the band of `solution` has not seen. Only they can give a guarantee."""
        rows = solution.fresh
        return self if rows is None else Holdout(self.points.take(rows), self.targets[rows])


def read_holdout(holdout: tuple[object, ...], family: Family, levels: list[float]) -> list[Holdout]:
    """Check the user's `(x, y)` or `(x, y, noise)` before any long work."""
    x, y, noise = (*holdout, None)[:3]
    points, shape = read_points(family, x, noise, "The holdout's x", "holdout=(x, y, noise)")
    given = family.layout.read_values(y, shape, "The holdout's y")
    targets = torch.stack(
        [output.units.to_model(row) for output, row in zip(family.outputs, given, strict=True)]
    )
    require_finite(targets, "The holdout's y, after the model's outcome transform,", -1)
    for level in levels:
        complaint = too_few(outer_share(level), shape.numel(), level, "holdout points")
        if complaint:
            raise ValueError(complaint)
    unseen = [Holdout(*pair) for pair in zip(points, targets, strict=True)]
    if not family.is_held_out:
        _warn_if_seen(family.outputs[0], unseen[0])
    return unseen


def _warn_if_seen(output: Output, holdout: Holdout) -> None:
    old = torch.column_stack([output.features, output.targets]).float()
    new = torch.column_stack([holdout.points.features, holdout.targets]).float()
    fresh = len(torch.unique(torch.cat([old, new]), dim=0)) - len(torch.unique(old, dim=0))
    if fresh < len(torch.unique(new, dim=0)) / 2:
        warn("Most holdout points are training points, so the bounds will be too narrow. Use unseen ones.")


@dataclass(frozen=True)
class HoldoutBand(BandAround, kind="holdout"):
    """The `inner` band, read at the levels that split conformal prediction gives on the holdout.

    Its quantiles are nested, so each level keeps the split-conformal guarantee and none cross. `scores` holds
    the sorted scores of all points, then the scores in each of the `strata`, or `None` for too few.
    """

    scores: list[Tensor | None]
    strata: Strata | None
    seen: Evidence

    @property
    def evidence(self) -> Evidence:
        return self.seen

    @property
    def is_rough(self) -> bool:
        return True

    def without_errors(self) -> Band:
        # The holdout's scores hold its own gross errors, and fit only the band that allows for them.
        clean = self.inner.without_errors()
        return self if clean is self.inner else clean

    def curve(self, output: Output, points: Points) -> Curve:
        inner = self.inner.curve(output, points)
        rows = None if self.strata is None else self.strata.of(points.features)[:, None]

        def at(scores: Tensor) -> Tensor:
            pooled, *by_stratum = self.scores
            assert pooled is not None
            moved = _conformal_scores(pooled, scores)
            for stratum, ordered in enumerate(by_stratum):
                if ordered is not None and rows is not None:
                    moved = _conformal_scores(ordered, scores).where(rows == stratum, moved)
            return inner.continuous(moved)

        return Curve(at, inner.outside)


def _conformal_scores(ordered: Tensor, scores: Tensor) -> Tensor:
    """The order statistic ⌈a(m + 1)⌉ of each level a, counted from its own end; beyond the last, a line."""
    m = len(ordered)
    rank = conformal_ranks(torch.special.ndtr(scores.abs()), m).long()
    beyond = (scores.abs() - normal_quantile(m / (m + 1))).clamp_min(0) * (rank > m)
    rank = rank.clamp_max(m)
    return (ordered[rank - 1] + beyond).where(scores >= 0, ordered[m - rank] - beyond)


def holdout_scores(output: Output, band: Band, holdout: Holdout) -> tuple[Tensor, int]:
    """The normal score (m,) whose quantile equals each target, and how many points are outside."""
    scores, outside = [], 0
    for rows in output.chunks(holdout.points):
        curve = band.curve(output, holdout.points.take(rows))
        scores.append(score_of(curve.continuous, holdout.targets[rows]))
        outside += 0 if curve.outside is None else int(curve.outside.sum())
    return band.spread_ties(torch.cat(scores), holdout.targets), outside


def conformalise_each(
    family: Family, solutions: list[Solution], holdouts: list[Holdout], goals: list[Goal]
) -> list[Solution]:
    """Each output's solution after the conformal step on its holdout."""
    results = []
    for output, solution, holdout, goal in zip(family.outputs, solutions, holdouts, goals, strict=True):
        moved = conformalise(output, solution, holdout.fresh_for(solution), goal)
        results.append(described_on_holdout(output, moved, holdout, goal) if family.is_held_out else moved)
    return results


def conformalise(output: Output, solution: Solution, holdout: Holdout, goal: Goal) -> Solution:
    """Move each bound to its split-conformal rank, so that it holds with at least its level."""
    band, summary = solution.band, solution.summary
    scores, outside = holdout_scores(output, band, holdout)
    tables: list[Tensor | None] = [scores.sort().values]
    cautions = list(summary.cautions)
    if goal.strata is not None:
        rows, short = goal.strata.of(holdout.points.features), []
        for stratum in range(len(goal.strata)):
            ordered = scores[rows == stratum].sort().values
            enough = is_enough(len(ordered), goal.levels)
            tables.append(ordered if enough else None)
            if not enough:
                short.append(goal.strata.label(stratum))
        if short:
            cautions.append(
                f"The holdout has too few points in the strata {', '.join(short)}, so for them its guarantee "
                "holds only on average over all strata. Add holdout points there."
            )
    moved = HoldoutBand(band, tables, goal.strata, Evidence(len(scores), outside))
    few, levels = holdout.points.take(slice(_REPORTED)), normal_scores(goal.levels, scores)
    change = moved.curve(output, few).at(levels) - band.curve(output, few).at(levels)
    shifts = (change / output.predict(few).sd[:, None]).mean(0).tolist()
    return Solution(moved, _with_shifts(replace(summary, cautions=cautions), shifts, len(scores)), scores)


def _with_shifts(summary: Summary, shifts: list[float], count: int) -> Summary:
    levels = [replace(bound, shift=shift) for bound, shift in zip(summary.bounds, shifts, strict=True)]
    note = f"{count:,} holdout points moved the bounds by {', '.join(f'{s:+.2f}' for s in shifts)} sd."
    return replace(summary, bounds=levels, notes=[*summary.notes, note])


@dataclass(frozen=True)
class NormalBand(Band, kind="normal"):
    """mean + Φ⁻¹(level) · g(x) · sd, from the model's own predictive distribution.

    g is 1, or a local `width` that was learned at the `anchors`. At an unusual point it is at least 1.
    """

    novelty: NoveltyCheck
    width: LocalWidth | None = None
    anchors: Anchors | None = None

    @property
    def evidence(self) -> Evidence:
        return self.novelty.evidence

    def curve(self, output: Output, points: Points) -> Curve:
        anchors, x = self.anchors, points.features
        prediction = output.predict(points, None if anchors is None else anchors.rows)
        novelty, sd = self.novelty.at(x, prediction), prediction.sd
        if self.width is not None and anchors is not None:
            g = self.width.at(anchors.standardise(x), prediction, anchors.distances(x))
            sd = sd * g.lerp(g.clamp_min(1), novelty.unusual)
        return Curve(lambda scores: prediction.mean[:, None] + scores * sd[:, None], novelty.outside)


def split_holdout(output: Output, goal: Goal) -> tuple[Tensor, Tensor] | None:
    """The rows of a held-out `output` to learn from, and the others, to conformalise on.

    The first part is a random half, or `SAMPLE_ROWS` if that is less. There is no split if it would be too
    small, or would cost any stratum the points that the levels need. No target has a say in this.
    """
    size = min(output.n // 2, thresholds.SAMPLE_ROWS)
    order = torch.randperm(output.n, generator=seeded(goal.seed), device="cpu").to(output.device)
    learning, fresh = order[:size].sort().values, order[size:].sort().values
    strata = strata_of(goal.strata, output.features)
    counts = [(output.n, len(fresh))]
    counts += zip(
        strata.bincount().tolist(), strata[fresh].bincount(minlength=output.n).tolist(), strict=False
    )
    is_too_costly = any(
        is_enough(before, goal.levels) and not is_enough(after, goal.levels) for before, after in counts
    )
    return None if size < thresholds.LEARNING_ROWS or is_too_costly else (learning, fresh)


@dataclass(frozen=True)
class OwnDistribution(Calibrator):
    """Gives the model's normal band, with any `local_width` from the first part of `split_holdout`.

    It reads no target of the second part, so the conformal step stays valid there.
    """

    name = "holdout"
    local_width: bool = True

    @property
    def stratifies(self) -> bool:
        return True  # the holdout step does

    def solve(self, output: Output, goal: Goal) -> Solution:
        residuals, novelty = output.left_out(), fit_novelty_check(output, goal.seed)
        notes = describe_design(output, novelty, goal)
        bounds = [describe_level(residuals, level, normal_quantile(level)) for level in goal.levels]
        summary = Summary(bounds, residuals.z, notes=notes)
        parts = split_holdout(output, goal) if self.local_width else None
        if parts is None:
            note = "No local width: the holdout has too few points to spare." if self.local_width else None
            return Solution(NormalBand(novelty), summary.saying([note], []))
        learning, fresh = parts
        width, anchors = _learn_width(output, learning, goal)
        band = NormalBand(novelty, width.function, anchors if width.function else None)
        note = f"{len(learning):,} holdout points were set aside to learn a local width from."
        return Solution(band, summary.saying([note, width.note], []), fresh=fresh)


def _learn_width(output: Output, rows: Tensor, goal: Goal) -> tuple[Width, Anchors]:
    """The local width from some `rows` of the holdout, and its anchors, numbered among all rows."""
    part = View(output, rows)
    model, (error, sd) = part.width_model(), part.left_out()
    anchors, scales = model.anchors(goal.seed), CalibrationRows(part, error / sd, goal.strata).scales
    width = model.choose(Residuals(error, sd * scales), anchors, goal.seed)
    return width, replace(anchors, rows=rows[anchors.rows])


def holdout_calibrator(asked: Calibrator, request: Request) -> Calibrator:
    """The calibrator that runs in place of the `asked` one. It says which options then have no effect."""
    if asked.needs is not Output and not isinstance(asked, RPIEPlus):
        raise UnsupportedModelError(
            f'{_ONLY_HOLDOUT}, and method="{asked.name}" cannot run. Leave method out.'
        )
    is_even = asked == RPIEPlus(local_width=False)
    given = {
        "method=": asked != RPIEPlus() and not is_even,
        "groups=": request.groups is not None,
        "trend=": request.trend not in ("auto", "none"),
    }
    unused = [name for name, is_given in given.items() if is_given]
    if unused:
        groups = " For new groups, make the holdout of whole unseen ones." if given["groups="] else ""
        warn(f"{_ONLY_HOLDOUT}, and {' and '.join(unused)} can have no effect. Leave that out.{groups}")
    return OwnDistribution(local_width=not is_even)


def described_on_holdout(output: Output, solution: Solution, holdout: Holdout, goal: Goal) -> Solution:
    """`solution`, whose summary now describes the final bounds. The output's rows are the holdout's."""
    scores, points = normal_scores(goal.levels, holdout.targets), holdout.points
    bounds = torch.cat(
        [solution.band.curve(output, points.take(rows)).at(scores) for rows in output.chunks(points)]
    )
    residuals = output.left_out()
    described = []
    for level, before, bound in zip(goal.levels, solution.summary.bounds, bounds.T, strict=True):
        excess = holdout.targets - bound
        after = describe_level(residuals, level, before.multiplier + before.shift)
        below = (excess <= 0).double().mean().item()
        described.append(replace(after, excess=excess, loo_coverage=below, shift=before.shift))
    solution = solution._replace(summary=replace(solution.summary, bounds=described))
    return naming_uneven_columns(solution, output, goal)
