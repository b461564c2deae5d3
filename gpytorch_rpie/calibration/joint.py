"""Errors that come together: a box that holds all outputs at once, and the error that a group shares."""

import torch
from torch import Tensor

from ..errors import UnsupportedModelError
from ..families.base import Family, Output
from ..prediction.result import Box
from ..validation.levels import too_few
from .calibrator import Goal, Solution
from .holdout import Holdout, holdout_scores
from .rows import CalibrationRows


def check_joint(family: Family, coverages: list[float], has_holdout: bool) -> None:
    """Raise unless the family has whole points to calibrate a box on."""
    if len(family.outputs) < 2:
        raise ValueError(
            "joint=True needs a model that gives several outputs at each training point, "
            "and this one has one "
            "value a row. Leave it out; for t tasks, coverage 1 − (1 − c)/t gives a Bonferroni box."
        )
    if not coverages:
        raise ValueError("joint=True needs coverage=, because a box has no one-sided quantiles.")
    inputs = family.by_point([output.features.sum(1) for output in family.outputs])
    same = all(
        len(x) == len(inputs[0]) and (x.isclose(inputs[0]) | (x + inputs[0]).isnan()).all() for x in inputs
    )
    if not same and not has_holdout:
        raise UnsupportedModelError(
            "joint=True needs the outputs to share their training inputs. Pass holdout=(x, "
            "y) with all outputs, "
            "or ask for coverage 1 − (1 − c)/t, which gives a Bonferroni box."
        )


def fit_box(
    family: Family,
    solutions: list[Solution],
    unseen: list[Holdout] | None,
    goals: list[Goal],
    coverages: list[float],
) -> Box:
    """The box from each point's greatest normal score over its outputs. Any holdout step comes after."""
    if any(
        solution.band.only_levels is not None or (solution.z is None and unseen is None)
        for solution in solutions
    ):
        raise UnsupportedModelError('joint=True needs a method that has every level. Use method="rpie+".')
    independence = 1.0
    if unseen is not None:
        triples = zip(family.outputs, solutions, unseen, strict=True)
        columns = [
            holdout_scores(output, solution.band, holdout.fresh_for(solution))[0]
            for output, solution, holdout in triples
        ]
    else:
        rows = list(map(_rows_of, family.outputs, solutions, goals))
        columns = family.by_point([_cross_fitted(each, goals[0].seed) for each in rows])
        independence = min(each.independence for each in rows)
    scores = torch.stack(columns).abs().amax(0)
    scores = scores[~scores.isnan()].sort().values
    complaint = too_few(max(coverages), len(scores), max(coverages), "points with all their outputs")
    if complaint:
        raise ValueError(f"For a joint box: {complaint}")
    return Box(scores, None, independence)


def _rows_of(output: Output, solution: Solution, goal: Goal) -> CalibrationRows:
    return CalibrationRows(output, output.left_out().z if solution.z is None else solution.z, goal.strata)


def _cross_fitted(rows: CalibrationRows, seed: int) -> Tensor:
    """Each row's normal score (n,) under the quantile function of the other folds.

    A row's own rank would not do: each of the box's 2t faces would pass through a row, and cover too few.
    """
    scores = torch.full_like(rows.z, torch.nan)
    for fold, z, quantiles in rows.folds(seed):
        scores[fold] = quantiles.invert(z[None])[0]
    return scores


def measure_groups(
    outputs: list[Output], solutions: list[Solution], goals: list[Goal]
) -> tuple[list[float] | None, list[Solution]]:
    """Each output's correlation of two left-out errors in one group, and the solutions with a note on it."""
    correlations, noted = [], []
    for output, solution, goal in zip(outputs, solutions, goals, strict=True):
        correlation = _rows_of(output, solution, goal).group_correlation()
        if correlation is None or solution.band.only_levels is not None:
            return None, solutions
        note = (
            f"Errors within a new group have a correlation of about {correlation:.2f}. For its total, "
            "pass groups= to sample."
        )
        correlations.append(correlation)
        noted.append(solution._replace(summary=solution.summary.saying([note], [])))
    return correlations, noted
