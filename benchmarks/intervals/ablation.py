"""What each stage, rule and threshold of the default buys: python benchmarks ablation FOLDER [PART ...]

stages      switches off each stage
rules       switches off each special rule within a stage
thresholds  halves and doubles each threshold that gpytorch_rpie/thresholds.py marks with "ablation"

Each change is tried on the sets of problems where it can act, and compared with the default on the same
models. Coverage is at 90%. Score and width are geometric means, over the default's.
"""

import argparse
import contextlib
import time
import types
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import dirty
import numpy as np
import problems
import stress
import torch
from common import add_job_arguments, print_table, run_jobs
from protocol import SECOND_SUITE, SUITE, split

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics, thresholds
from gpytorch_rpie.calibration import gross_errors, private_model
from gpytorch_rpie.calibration.plus import band
from gpytorch_rpie.estimation import correction
from gpytorch_rpie.validation import quantiles

# For each set: its kinds of problem, and how many of each.
SETS = {
    "random": (["random"], 80),
    "tables": (SUITE + SECOND_SUITE, 1),
    "hasty": (SUITE + SECOND_SUITE, 1),
    "large": (["airfoil", "power_plant", "unconv_synthetic", "diamonds", "protein"], 1),
    "shifted": (problems.SYNTHETIC + problems.REAL[:2], 2),
    "errors": (dirty.KINDS, 8),
    "extremes": (dirty.EXTREMES, 50),
    "strata": (["strata"], 30),
}


class Change(NamedTuple):
    """`options` of `RPIEPlus`, or a `patch` of one name. It acts only if the threshold `needs` is read."""

    sets: str
    options: dict | None = None
    patch: tuple | None = None
    needs: str | None = None


def setting(sets, name, value):
    return Change(sets, patch=(thresholds, name, value), needs=name)


def without_floor(bounds, floor, weight, scores):
    return bounds


def without_student():
    return types.SimpleNamespace(**vars(thresholds) | {"FEW_ROWS": 0})


STAGES = {
    "gross errors": Change("random tables errors", {"outliers": False}, needs="GAP_CHANCE"),
    "the warp": Change("random tables", {"warp": False}),
    "pooling": Change("random", {"pooling": False}),
    "the search": Change("random hasty", {"search": False}),
    "the Newton step": setting("random tables", "NEWTON_RADIUS", 1e-12),
    "the margin": Change("random tables", patch=(correction, "margin", lambda count, n: 1)),
    "the local width": Change("random tables", {"local_width": False}, needs="WIDTH_AMPLITUDE"),
    "Student's t": Change("random", patch=(quantiles, "thresholds", without_student())),
    "the floor": Change("random shifted", patch=(band, "floored", without_floor)),
}
GROSS = "errors extremes"
RULES = {
    "the gap test": setting("random errors", "GAP_CHANCE", np.inf),
    "deleting suspects in turn": Change(
        "errors", patch=(private_model, "screened_residuals", lambda output: output.left_out().z)
    ),
    "the cluster test": Change(
        GROSS, None, (gross_errors, "_chance_of_cluster", lambda *_: 1), "REAL_CHANCE"
    ),
    "the corner test": Change(GROSS, None, (gross_errors, "_chance_of_corner", lambda *_: 1), "REAL_CHANCE"),
    "the slopes of a peak": setting(GROSS, "SLOPE_RATIO", 1e-12),
    "the band of all rows near doubtful errors": setting(GROSS, "DOUBT_CHANCE", 0),
    "the limit of the Newton step": setting("random", "NEWTON_RADIUS", np.inf),
    "the least width": setting("random", "LEAST_WIDTH", 1e-12),
    "novelty by distance": setting("shifted", "NEAR", 1e6),
    "the nearness that is never novel": setting("random shifted", "NEAR", 1e-6),
    "discrete columns": setting("shifted", "EMPTY_SHARE", np.inf),
    "the user's band beyond the rows": setting("shifted", "BEYOND_FACTOR", 1e12),
}
SETS_OF_THRESHOLDS = {
    "large": "SAMPLE_ROWS",
    "random": "NEWTON_RIDGE NEWTON_RADIUS WIDTH_AMPLITUDE LEAST_WIDTH FEW_ROWS "
    "FEW_ROWS_POWER "
    "POOLING ROWS_PER_PARAMETER ROWS_PER_KNOT TAIL_BEND",
    "errors": "FAR_OUT MOST_ERRORS LEAST_TAIL",
    "tables": "REFIT_TOLERANCE",
    "random errors": "GAP_CHANCE",
    GROSS: "REAL_CHANCE DOUBT_CHANCE DOUBT_NEIGHBOURS SLOPE_ROWS SLOPE_RATIO",
    "strata": "MOST_BORROWED_ROWS",
    "random shifted": "UNUSUAL_SHARE",
    "shifted": "OUTSIDE_FACTOR BEYOND_SHARE BEYOND_FACTOR NEAR MANY_OUTSIDE OUTSIDE_CHANCE DISCRETE_GAPS "
    "ROUNDING EMPTY_SHARE DISCRETE_VALUES",
}
# These leave a 90% interval as it is, so they are judged by the log density too.
OF_DENSITIES = ("ROWS_PER_KNOT", "TAIL_BEND")


def scaled(name, factor):
    """A threshold times `factor`. For one that is itself a factor, its excess over 1 is scaled."""
    value = getattr(thresholds, name)
    return 1 + (value - 1) * factor if name.endswith("_FACTOR") else type(value)(value * factor)


THRESHOLDS = {
    f"{name} = {scaled(name, factor):g}": setting(sets, name, scaled(name, factor))
    for sets, names in SETS_OF_THRESHOLDS.items()
    for name in names.split()
    for factor in (0.5, 2)
}
PARTS = {"stages": STAGES, "rules": RULES, "thresholds": THRESHOLDS}
CHANGES = STAGES | RULES | THRESHOLDS


@contextlib.contextmanager
def thresholds_read():
    """The names of the thresholds that are read meanwhile."""
    names = set()

    class Watched(types.ModuleType):
        def __getattribute__(self, name):
            names.add(name)
            return super().__getattribute__(name)

    thresholds.__class__ = Watched
    try:
        yield names
    finally:
        thresholds.__class__ = types.ModuleType


def with_strata(seed):
    """A random problem with a last column of four labels, which are ever rarer and differ in their noise."""
    rng, data = np.random.default_rng([seed, 4]), problems.random_problem(seed, n=100, noise="normal")[1].data
    sizes, parts = torch.from_numpy(rng.lognormal(-1.5, rng.choice([0, 1]), 4)), []
    for x, y in (data[:2], data[2:4]):
        labels = torch.from_numpy(rng.choice(4, len(y), p=[0.5, 0.25, 0.15, 0.1]))
        parts += [
            torch.column_stack([x, labels]),
            y + sizes[labels] * torch.from_numpy(rng.normal(size=len(y))),
        ]
    return problems.Case(type(data)(*parts), "fit")


def case_of(group, name, seed, folder):
    if group == "tables":
        return problems.Case(split(name, Path(folder), seed), "fit")
    if group == "hasty":
        return problems.Case(split(name, Path(folder), seed, 150), "adam, 5 steps")
    if group == "large":
        return problems.Case(split(name, Path(folder), seed, 900), "adam, ARD")
    return with_strata(seed) if group == "strata" else stress.problem(name, seed, folder)[1]


def judge(model, data, change, density, **options):
    patch = mock.patch.object(*change.patch) if change.patch else contextlib.nullcontext()
    with patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        calibrated = rpie.calibrate(model, 0.9, method=rpie.RPIEPlus(**change.options or {}), **options)
        seconds = time.process_time() - start
        lower, upper = calibrated.interval(data.test_x)
        log_density = calibrated.log_prob(data.test_x, data.test_y).mean().item() if density else None
    return {
        "coverage": float(metrics.coverage(data.test_y, lower, upper)),
        "score": metrics.interval_score(data.test_y, lower, upper),
        "width": (upper - lower).median().item(),
        "warns": any(warning.category is rpie.RPIEWarning for warning in caught),
        "seconds": seconds,
        "log density": log_density,
    }


def measure(group, name, seed, folder, titles):
    """The default's figures on one problem, and those of each change in `titles`, one a line."""
    data, training, _ = case_of(group, name, seed, folder)
    model, options = problems.train(data.x, data.y, training), {"strata": -1} if group == "strata" else {}
    changes = {title: CHANGES[title] for title in titles.splitlines()}
    with thresholds_read() as read:
        density = any(change.needs in OF_DENSITIES for change in changes.values())
        default = judge(model, data, Change(group), density, **options)
    return {"default": default} | {
        title: judge(model, data, change, change.needs in OF_DENSITIES, **options)
        if change.needs in {None, *read}
        else default
        for title, change in changes.items()
    }


def row(title, group, runs):
    def figures(key):
        return np.array([[run[which][key] for run in runs] for which in ("default", title)])

    def ratios(key):
        return figures(key)[1] / figures(key)[0]

    def change(values, form):
        return " → ".join(f"{value:{form}}" for value in values)

    remark = ""
    if CHANGES[title].needs in OF_DENSITIES:
        remark = f"log density {change(figures('log density').mean(1), '.3f')}"
    elif group == "large":
        remark = f"time × {ratios('seconds').mean():.2f}"
    return [
        title,
        group,
        f"{(abs(ratios('score') - 1) > 1e-6).sum()} of {len(runs)}",
        change(100 * figures("coverage").mean(1), ".1f"),
        change(100 * figures("coverage").min(1), ".0f"),
        *(f"{np.exp(np.log(ratios(key)).mean()):.3f}" for key in ("score", "width")),
        f"{ratios('score').min():.2f} to {ratios('score').max():.2f}",
        change(figures("warns").sum(1), "d"),
        remark,
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", help="that of suite.py")
    parser.add_argument("parts", nargs="*", help="by default all")
    parser.add_argument("--only", nargs="+", default=[""], help="the changes whose titles hold one of these")
    parser.add_argument("--sets", nargs="+", default=list(SETS))
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--times", type=float, default=1, help="multiplies the number of problems")
    add_job_arguments(parser)
    arguments, results, jobs = parser.parse_args(), {}, {}
    titles = [title for part in arguments.parts or PARTS for title in PARTS[part]]
    titles = [title for title in titles if any(word in title for word in arguments.only)]
    for group in arguments.sets:
        names, count = SETS[group]
        seeds = range(arguments.first_seed, arguments.first_seed + round(count * arguments.times))
        if tried := "\n".join(title for title in titles if group in CHANGES[title].sets.split()):
            jobs[group] = [(group, name, seed, arguments.folder, tried) for name in names for seed in seeds]
    run_jobs(measure, [job for each in jobs.values() for job in each], arguments, results)
    print_table(
        [
            "change",
            "set",
            "runs changed",
            "coverage",
            "worst",
            "score",
            "width",
            "scores",
            "runs that warn",
            "",
        ],
        [
            row(title, group, [results[job] for job in jobs[group]])
            for title in titles
            for group in CHANGES[title].sets.split()
            if group in jobs
        ],
    )
