"""Whether cross_validate tells the truth: python benchmarks checking [--data FOLDER] [PART ...]

The parts are "tables", which needs the folder of suite.py, "intervals", "regions" and "time". The simulations
use a small model with fixed hyper-parameters, so that there can be many runs.
"""

import argparse
from pathlib import Path

import numpy as np
import series
import torch
from common import add_job_arguments, fitted, plain_intervals, print_table, run_jobs, seconds
from protocol import SECOND_SUITE, SUITE, split

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics

QUICK = rpie.Scale(correction=False)
# Rows, rows in a group, and the group's share of the variance of the noise.
SHUFFLED = {
    "independent": (200, 1, 0),
    "20 rows": (20, 1, 0),
    "no signal": (200, 1, 0),
    "heavy tails": (200, 1, 0),
    "20 groups of 10": (200, 10, 0.7),
    "6 groups of 30": (180, 30, 0.7),
}
SERIES = ("correct model", "bursts", "random walk")
REGIONS = ("independent", "clustered", "planted")
HORIZON = 5


def fixed_model(x, y):
    """A `KrigingGP` with its starting lengthscales, and half of the variance as noise."""
    model = rpie.KrigingGP(x, y)
    model.likelihood.noise = y.var() / 2
    model.covar_module.base_kernel.lengthscale = 2.0
    return model


def series_model(t, y):
    model = rpie.KrigingGP(t, y, kernel="matern32", standardise=False)
    model.covar_module.base_kernel.lengthscale = 10 * series.STEP
    return model


def simulate(kind, rng, n, size, shared, d=2):
    """Inputs, targets and groups. A group shares a part of its noise, and of its place."""
    groups = np.arange(n) // size
    x = 0.5 * rng.uniform(size=(n, d)) + 0.5 * rng.uniform(size=(n, d))[groups]
    own = rng.standard_t(2, n) if kind == "heavy tails" else rng.normal(size=n)
    noise = np.sqrt(shared) * rng.normal(size=n)[groups] + np.sqrt(1 - shared) * own
    return torch.tensor(x), torch.tensor((kind != "no signal") * np.sin(5 * x[:, 0]) + 0.5 * noise), groups


def figures(check):
    coverage = check.calibrated.coverage
    return {
        "coverage": [coverage, *coverage.confidence_interval()],
        "binomial": metrics.Coverage(float(coverage), coverage.count).confidence_interval(),
        "gain": [check.gain, *check.gain_interval],
        "named": check.weak_region is not None,
    }


def on_fresh_rows(model, x, y, **options):
    """The coverage and the gain of the model of all rows."""
    ours, (plain,) = rpie.calibrate(model, **options).interval(x), plain_intervals(model, x, [0.9])
    return [
        metrics.coverage(y, *ours),
        1 - metrics.interval_score(y, *ours) / metrics.interval_score(y, *plain),
    ]


def table(name, seed, folder):
    data = split(name, Path(folder), seed, most=300)
    truth = on_fresh_rows(fitted(data.x, data.y), data.test_x, data.test_y)
    return figures(rpie.cross_validate(data.x, data.y, seed=seed)) | {"truth": truth}


def shuffled(kind, seed):
    rng, (n, size, shared) = np.random.default_rng(seed), SHUFFLED[kind]
    x, y, groups = simulate(kind, rng, n, size, shared)
    options = {"method": QUICK, "groups": groups if size > 1 else None}
    truth = on_fresh_rows(fixed_model(x, y), *simulate(kind, rng, 4000, 1, shared)[:2], **options)
    return figures(rpie.cross_validate(x, y, train=fixed_model, seed=seed, **options)) | {"truth": truth}


def ordered(kind, seed):
    t, y, _ = series.generated(kind, seed, 200)
    return figures(
        rpie.cross_validate(t, y, train=series_model, method=QUICK, order=0, horizon=HORIZON * series.STEP)
    )


def region(kind, seed):
    """Planted: a fifth of the rows has 2.2 times the noise, which one common width covers 65% of the time."""
    rng, size = np.random.default_rng(seed), 10 if kind == "clustered" else 1
    x, y, groups = simulate("no signal", rng, 500, size, 0.7 * (size > 1), d=5)
    is_weak = x[:, 1] > x[:, 1].quantile(0.8)
    y = x[:, 0] + y * (1 + 1.2 * is_weak * (kind == "planted"))
    check = rpie.cross_validate(
        x, y, train=fixed_model, method=QUICK, groups=groups if size > 1 else None, seed=seed
    )
    inside = metrics.coverage(y[is_weak], check.calibrated.lower[is_weak], check.calibrated.upper[is_weak])
    found = check.weak_region
    return [found is not None, found is not None and found.column == "column 1", inside]


def timed(kind):
    """The time of the call, and of the same folds' `fit` and `calibrate`."""
    if kind == "backtest":
        (x, y, _), options = (
            series.generated("correct model", 0, 400),
            {"order": 0, "horizon": 12 * series.STEP},
        )
    else:
        (x, y), options = rpie.testfunctions.sample_wing_weight(int(kind.split()[0])), {}
    whole, check = seconds(lambda: rpie.cross_validate(x, y, **options), 2)
    seen = [check.fold < index if options else check.fold != index for index in range(5)]
    return whole, seconds(lambda: [rpie.calibrate(fitted(x[rows], y[rows]), **options) for rows in seen], 2)[
        0
    ]


def holds(intervals, truths):
    low, high = np.array(intervals)[:, -2:].T
    return (low <= truths) & (truths <= high)


def show_tables(runs):
    rows, differences, inside = [], [], []
    for name, each in runs.items():
        ours, truth = np.array([run["coverage"] for run in each]), np.array([run["truth"] for run in each])
        differences.append(ours[:, 0] - truth[:, 0])
        inside.append([holds(ours, truth[:, 0]), holds([run["gain"] for run in each], truth[:, 1])])
        gains = [np.mean([run["gain"][0] for run in each]), truth[:, 1].mean()]
        shares = (f"{share:.1%}" for share in (ours[:, 0].mean(), truth[:, 0].mean(), *gains))
        rows.append([name, *shares, sum(run["named"] for run in each)])
    print_table(["table", "coverage", "on fresh rows", "gain", "on fresh rows", "regions named"], rows)
    print(f"Mean difference {np.mean(differences):+.2%}, largest {np.abs(differences).max():.1%}.")
    print("Tables inside the interval, by seed: coverage {}, gain {}.\n".format(*np.sum(inside, 0)))


def show_intervals(runs):
    """The truth is that of fresh rows. A series has none, so there it is the mean of all runs."""
    rows = []
    for kind, each in runs.items():
        ours, binomial, gain = (
            np.array([run[key] for run in each]) for key in ("coverage", "binomial", "gain")
        )
        truth = [ours[:, 0].mean(), gain[:, 0].mean()]
        if kind in SHUFFLED:
            truth = np.array([run["truth"] for run in each]).T
        held = [holds(ours, truth[0]), holds(binomial, truth[0]), holds(gain, truth[1])]
        false_gain = (gain[:, 1] > 0) & (truth[1] < 0)
        shares = [*held, false_gain, ours[:, 2] - ours[:, 1], [run["named"] for run in each]]
        worst = np.maximum(ours[:, 1] - truth[0], truth[0] - ours[:, 2]).max()
        rows.append([kind, len(each), *(f"{np.mean(share):.0%}" for share in shares), f"{max(worst, 0):.1%}"])
    header = ["rows", "runs", "interval holds", "binomial holds", "gain's holds", 'false "helped"', "length"]
    print_table([*header, "region named", "worst miss"], rows)


def show_regions(runs):
    rows = [[kind, len(each), *(f"{share:.0%}" for share in np.mean(each, 0))] for kind, each in runs.items()]
    print_table(["rows", "runs", "region named", "in the planted column", "coverage of that fifth"], rows)


def show_time(runs):
    print_table(
        ["rows", "seconds", "over its folds"],
        [[k, f"{a:.1f}", f"{a / b:.2f}"] for k, ((a, b),) in runs.items()],
    )


def measure(function, *arguments):
    return globals()[function](*arguments)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["tables", "intervals", "regions", "time"])
    parser.add_argument("--data", help="the folder of suite.py")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=100, help="of each simulation")
    parser.add_argument("--splits", type=int, default=1, help="of each table")
    add_job_arguments(parser)
    options = parser.parse_args()
    seeds, splits = (
        range(options.first_seed, options.first_seed + count) for count in (options.runs, options.splits)
    )
    intervals = {kind: [("shuffled", kind, seed) for seed in seeds] for kind in SHUFFLED}
    intervals |= {kind: [("ordered", kind, seed) for seed in seeds[: len(seeds) // 2]] for kind in SERIES}
    tables = {
        name: [("table", name, seed, options.data) for seed in splits] for name in (*SUITE, *SECOND_SUITE)
    }
    parts = {
        "tables": (show_tables, tables),
        "intervals": (show_intervals, intervals),
        "regions": (show_regions, {kind: [("region", kind, seed) for seed in seeds] for kind in REGIONS}),
        "time": (show_time, {kind: [("timed", kind)] for kind in ("50 rows", "300 rows", "backtest")}),
    }
    for part in options.parts:
        if part == "tables" and options.data is None:
            parser.error('"tables" needs --data')
        (show, jobs), done = parts[part], {}
        run_jobs(measure, [job for each in jobs.values() for job in each], options, done)
        show({kind: [done[job] for job in each] for kind, each in jobs.items()})


if __name__ == "__main__":
    main()
