"""Which strata an output gets, and the search for a column that should have been among them."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from .. import thresholds
from ..adapter.layout import Layout
from ..data.gaps import is_gap
from ..data.tables import Columns
from ..families.base import Family, Output
from ..metrics import Coverage
from ..validation.levels import watched_levels
from .arguments import names_a_column, read_column
from .calibrator import Goal, Solution
from .rows import CrossedStrata, GapStrata, Strata

_MOST_STRATA = 200


def listed(strata: object) -> list[Any]:
    """The items of the argument `strata`, which may be one item or `None`."""
    return [] if strata is None else list(strata) if isinstance(strata, (list, tuple)) else [strata]


def read_strata(strata: Any, family: Family, output: Output) -> Strata | None:
    """The strata of one output: the combinations of the columns in `strata`, or else of the default ones.

    If the model imputes, each of those is divided further by the gaps.
    """
    layout, x = family.layout.of_output(family.outputs.index(output)), output.features
    for item in listed(strata):
        if not names_a_column(item):
            raise TypeError(
                "strata must be the number or the name of an input column, or a list of them, got "
                f"{type(item).__name__}. New points need their label too, so make it an input."
            )
    columns = [read_column(item, "strata", family, output) for item in listed(strata)]
    if len(set(columns)) < len(columns):
        raise ValueError(
            "strata must list each input column once, but repeats one. Pass the columns' names or numbers, "
            "and not a label for each row."
        )
    if strata is None:
        columns = _default_columns(output, layout.fidelities)
    elif columns:
        _require_few_strata(x[:, columns], strata)
    parts = [_strata_of_column(x, column, layout) for column in columns]
    if layout.fills is not None:
        # A column among the strata has a stratum for its gaps already.
        parts.append(_strata_of_gaps(output, layout.fills, columns, layout.table))
    return reduce(partial(CrossedStrata.among, x), parts) if parts else None


def _default_columns(output: Output, fidelities: Sequence[int]) -> list[int]:
    """Any task column, and each fidelity column that leaves few strata. A continuous fidelity has none."""
    columns = [] if output.task_column is None else [output.task_column]
    for column in fidelities:
        count = len(output.features[:, [*columns, column]].unique(dim=0))
        if 1 < count <= min(output.n / thresholds.STRATUM_ROWS, thresholds.DISCRETE_VALUES):
            columns.append(column)
    return columns


def _require_few_strata(labels: Tensor, strata: object) -> None:
    (n, width), count = labels.shape, len(labels.unique(dim=0))
    most = min(n // 2, _MOST_STRATA)
    if count > most:
        found = f"column {strata!r} has" if width == 1 else f"the columns {strata!r} together have"
        raise ValueError(
            f"strata must be a column of at most {_MOST_STRATA} labels, with two rows a label on average, "
            f"but {found} {count:,} values in {n:,} rows. Bin it into at most {most}, or choose another."
        )


def _strata_of_column(features: Tensor, column: int, layout: Layout) -> Strata:
    values = features[:, column].unique()
    return Strata(column, values, labels=[layout.label(column, value) for value in values.tolist()])


def _strata_of_gaps(output: Output, fills: list[float], ignored: list[int], table: Columns | None) -> Strata:
    """One stratum for complete rows, one for each column with many gaps, and one for the rarer gaps.

    A row with several gaps goes with the column whose gaps come with the largest errors. A gap in a column
    that had none has a key that no row has, and so belongs to no stratum.
    """
    gaps, sizes = is_gap(output.features, fills), output.left_out().z.abs()
    gaps[:, ignored] = False
    counts, width = gaps.sum(0), len(fills)
    ranks = torch.ones_like(output.features[0]).where(counts > 0, width + 2)
    ranks[ignored] = 0
    names, is_left = {0: "no gap", 1: "rare gaps"}, torch.ones_like(gaps[:, 0])
    mean_sizes = sizes @ gaps.double() / counts.clamp_min(1)
    for place, j in enumerate(mean_sizes.argsort(descending=True, stable=True).tolist()):
        if (gaps[:, j] & is_left).sum() >= thresholds.STRATUM_ROWS:
            ranks[j], is_left = width + 1 - place, is_left & ~gaps[:, j]
            names[width + 1 - place] = f"gap in {table.names[j] if table else f'column {j}'}"
    keys = (gaps * ranks).amax(1).unique()
    labels = [names[int(key)] for key in keys.tolist()]
    return GapStrata(int((counts > 0).long().argmax()), keys, fills, ranks, labels=labels)


def naming_uneven_columns(solution: Solution, output: Output, goal: Goal) -> Solution:
    """`solution` with a note on each discrete column whose values' coverage differs beyond chance.

    The coverage is that of the left-out rows, between the outermost levels. Each value is tested against all
    other rows by Fisher's exact test, with Bonferroni's rule over all values of all columns. Rows in groups
    count as the fewer independent rows that they are worth.
    """
    present = [] if goal.strata is None else goal.strata.columns
    ordered = output.features.sort(0).values
    counts = ((ordered.diff(dim=0) > 0).sum(0) + 1).tolist()
    most = min(output.n / thresholds.STRATUM_ROWS, thresholds.DISCRETE_VALUES)
    columns = [j for j, count in enumerate(counts) if 1 < count <= most and j not in present]
    bounds = solution.summary.bounds
    if not columns or len(bounds[0].excess) != output.n:
        return solution
    lower, upper = watched_levels(goal.levels, [])
    is_missed = (bounds[0].excess < 0) & bool(lower) | (bounds[-1].excess > 0) & bool(upper)
    hits, x = ~is_missed.cpu().numpy(), output.features.cpu().numpy()
    worth = (Coverage.of(hits, output.groups.labels.cpu().numpy()).effective_count or output.n) / output.n
    chance, notes = thresholds.UNEVEN_CHANCE / sum(counts[j] - (counts[j] == 2) for j in columns), []
    for column in columns:
        values, place, rows = np.unique(x[:, column], return_inverse=True, return_counts=True)
        covered = np.bincount(place, hits)
        if _fisher(worth * rows, worth * (rows - covered)) < chance:
            notes.append(_about_uneven(column, values, covered / rows, present, goal.columns))
    return solution._replace(summary=solution.summary.saying(notes, []))


def _fisher(rows: np.ndarray, misses: np.ndarray) -> float:
    """The least two-sided p-value of the `misses` (K,) among each value's `rows` (K,), against the others."""
    rows, misses = rows.round(), misses.round()
    margins = (rows.sum(), misses.sum(), rows)
    # The probabilities are summed here, as SciPy's own tails are slow for many rows.
    counts = np.arange(misses.sum() + 1)[:, None]
    each = np.exp(scipy.stats.hypergeom.logpmf(counts, *margins))
    return 2 * float(min((each * tail).sum(0).min() for tail in (counts <= misses, counts >= misses)))


def _about_uneven(
    column: int, values: np.ndarray, shares: np.ndarray, present: list[int], table: Columns | None
) -> str:
    names = [table.names[j] if table else j for j in (*present, column)]
    worst, best = (
        f"{shares[k]:.0%} at {table.label(column, values[k]) if table else format(values[k], 'g')}"
        for k in (shares.argmin(), shares.argmax())
    )
    return (
        f"Coverage differs beyond chance between the values of column {names[-1]!r}, from {worst} to {best}. "
        f"Pass strata={names if present else names[0]!r} to cover each."
    )
