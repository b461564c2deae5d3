"""Coverage and sharpness on real data: python benchmarks suite FOLDER

FOLDER holds the CSV files named in protocol.py, with those of the second suite in tables/. For each seed the
rows are permuted by NumPy's default_rng. The first min(450, 75%) train an ARD Matérn 5/2 with a constant
trend by maximum likelihood, and up to 2,000 of the others test it.
"Score" is the mean interval score over that of the same model's plain interval.
"""

import argparse
import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import peers
import problems
import torch
from common import add_job_arguments, plain_moments, print_table, run_jobs
from protocol import FUNCTIONS, SECOND_SUITE, SUITE, split

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics

# The ends of the central intervals of these coverages are the levels of the CRPS.
COVERAGES = [0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95]
LEVELS = sorted(round((1 + side * c) / 2, 9) for c in COVERAGES for side in (-1, 1))
OURS = {
    **{name: name for name in ("rpie+", "scale", "jackknife+")},
    "no correction": rpie.RPIEPlus(correction=False),
}
PEERS = ["plain", "rpie+", "warped GP", "crepes", "MAPIE CV+", "rpie"]


class Table(NamedTuple):
    names: list
    methods: list
    most: int = 450
    training: str = "fit"
    seeds: int = 10
    coverage: float = 0.9


@functools.lru_cache(maxsize=1)
def trained(folder, name, most, training, seed):
    data = split(name, Path(folder), seed, most)
    return data, problems.train(data.x, data.y, training)


def quantiles(method, model, data):
    """(m, L) at `LEVELS`, with NaN where the method has none."""
    if method == "plain":
        mean, sd = plain_moments(model, data.test_x)
        return mean[:, None] + torch.special.ndtri(mean.new_tensor(LEVELS)) * sd[:, None]
    if method in OURS:
        return rpie.calibrate(model, 0.9, method=OURS[method]).quantile(data.test_x, LEVELS)
    if method == "warped GP":
        return peers.warped_gp(data, LEVELS)
    if method == "rpie":
        result = torch.full((len(data.test_y), len(LEVELS)), torch.nan, dtype=torch.float64)
        try:
            result[:, [1, -2]] = rpie.calibrate(model, 0.9, method=method).quantile(data.test_x, [0.05, 0.95])
        except rpie.CalibrationError:
            return result
        return result
    if method == "crepes":
        intervals = peers.crepes_neighbours(model, data, COVERAGES)
    else:
        intervals = peers.mapie_jackknife(model, data, COVERAGES, folds=20)
    return torch.stack([ends[0] for ends in intervals[::-1]] + [ends[1] for ends in intervals], 1)


def measure(folder, name, most, training, seed, method):
    data, model = trained(folder, name, most, training, seed)
    ours, plain, y = quantiles(method, model, data), quantiles("plain", model, data), data.test_y
    figures = {}
    for depth, coverage in enumerate(COVERAGES[::-1][:3]):
        ends, gaussian = ((each[:, depth], each[:, -1 - depth]) for each in (ours, plain))
        if not ends[0].isnan().any():
            score = metrics.interval_score(y, *ends, coverage) / metrics.interval_score(
                y, *gaussian, coverage
            )
            figures[str(coverage)] = [metrics.coverage(y, *ends), score]
    if not ours.isnan().any():
        figures["crps"] = metrics.crps(y, ours, LEVELS) / metrics.crps(y, plain, LEVELS)
    if "0.9" in figures and len(y) >= 200:
        figures["slab"] = metrics.worst_slab_coverage(data.test_x, y, ours[:, 1], ours[:, -2])
    return figures


def geometric(values):
    return f"{np.exp(np.log(values).mean()):.3f}" if len(values) else ""


def show(title, table, runs):
    """`runs[name, method]` holds the figures of each seed."""
    print(f"### {title}, at {table.coverage:.0%}: coverage in %, and score\n")

    def across(method, key):
        found = [np.array([run[key] for run in runs[name, method] if key in run]) for name in table.names]
        return [each for each in found if len(each)]

    key, rows = str(table.coverage), []
    for name in table.names:
        rows.append([name])
        for method in table.methods:
            solved = np.array([run[key] for run in runs[name, method] if key in run]).reshape(-1, 2)
            cell = f"{100 * solved[:, 0].mean():.1f}, {solved[:, 1].mean():.2f}" if len(solved) else "none"
            rows[-1].append(cell + f" ({len(solved)} of {table.seeds})" * (len(solved) < table.seeds))
        ours = np.array([run[key] for run in runs[name, table.methods[min(1, len(table.methods) - 1)]]])
        rows[-1].append(f"{100 * ours[:, 0].min():.0f}, {ours[:, 1].max():.2f}")
    methods = table.methods
    rows.append(
        ["score, geometric mean", *(geometric([r[:, 1].mean() for r in across(m, key)]) for m in methods), ""]
    )
    rows.append(["CRPS, the same", *(geometric([r.mean() for r in across(m, "crps")]) for m in methods), ""])
    slabs = [[r.mean() for r in across(method, "slab")] for method in methods]
    rows.append(["worst slab at 90%, mean", *(f"{100 * np.mean(s):.1f}" if s else "" for s in slabs), ""])
    print_table(["data", *methods, f"worst split of {methods[min(1, len(methods) - 1)]}"], rows)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--methods", nargs="+", help="only these columns")
    parser.add_argument("--tables", nargs="+", help="only these tables")
    parser.add_argument(
        "--names", nargs="+", default=SUITE, help="the files of the main tables, without .csv"
    )
    add_job_arguments(parser)
    arguments = parser.parse_args()
    names, both = arguments.names, PEERS[:2]
    tables = {
        "peers": Table(names, PEERS),
        "narrow": Table(names, PEERS[:3], coverage=0.8),
        "wide": Table(names, PEERS[:3], coverage=0.95),
        "methods": Table(names, ["scale", "rpie+", "jackknife+"]),
        "second": Table(SECOND_SUITE, both),
        "small": Table([*FUNCTIONS, "concrete"], [*both, "no correction", "rpie"], most=40, seeds=30),
        "adam": Table(names, both, training="adam, ARD"),
    }
    jobs, results = {}, {}
    for title in arguments.tables or list(tables):
        table = tables[title]
        table = tables[title] = table._replace(
            methods=[m for m in table.methods if m in (arguments.methods or [m])]
        )
        seeds = range(arguments.first_seed, arguments.first_seed + table.seeds)
        jobs[title] = {
            (name, method): [
                (arguments.folder, name, table.most, table.training, seed, method) for seed in seeds
            ]
            for name, method in itertools.product(table.names, table.methods)
        }
    # In sorted order, neighbours share their model.
    run_jobs(
        measure,
        sorted({job for each in jobs.values() for cell in each.values() for job in cell}),
        arguments,
        results,
    )
    for title, each in jobs.items():
        if each:
            show(title, tables[title], {key: [results[job] for job in cell] for key, cell in each.items()})


if __name__ == "__main__":
    main()
