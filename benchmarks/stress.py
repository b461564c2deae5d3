"""Tries to break the default at 90%: python benchmarks/stress.py [--data FOLDER]

The first part draws random problems with exchangeable rows. The second holds designs whose new points are
unlike their rows. "Score" is the interval score over that of the model's plain Gaussian interval.
"""

import argparse
import warnings

import numpy as np
import problems
import scipy.stats
import torch
from common import add_job_arguments, plain_intervals, print_table, run_jobs

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics


def judge(case):
    data = case.data
    torch.manual_seed(0)
    model = problems.train(data.x, data.y, case.training)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        calibrated = rpie.calibrate(model, 0.9)
        ours = calibrated.interval(data.test_x)
    messages = [str(warning.message) for warning in caught if warning.category is rpie.RPIEWarning]
    (plain,) = plain_intervals(model, data.test_x, [0.9])
    return {
        "coverage": float(metrics.coverage(data.test_y, *ours)),
        "plain": float(metrics.coverage(data.test_y, *plain)),
        "score": metrics.interval_score(data.test_y, *ours) / metrics.interval_score(data.test_y, *plain),
        "outside": any("lie outside" in message for message in messages),
        "warnings": messages,
        "parts": calibrated.report.parts,
    }


def measure(name, seed, folder):
    if name == "random":
        levels, case = problems.random_problem(seed)
        return levels | judge(case)
    real = name in problems.REAL
    return judge(problems.real_design(name, seed, folder) if real else problems.synthetic_design(name, seed))


def collapsed(run):
    """Whether it covers 2 points less than split conformal on n fresh points does once in 200."""
    rank = np.ceil(0.9 * (run["n"] + 1))
    return run["coverage"] < scipy.stats.beta.ppf(0.005, rank, run["n"] + 1 - rank) - 0.02


def mean(runs, key):
    return np.mean([key(run) if callable(key) else run[key] for run in runs])


def geometric_score(runs):
    return np.exp(mean(runs, lambda run: np.log(run["score"])))


def show_random(runs):
    rows = [
        ["mean coverage", f"{mean(runs, 'coverage'):.1%}"],
        ["the plain interval's", f"{mean(runs, 'plain'):.1%}"],
        ["worst coverage", f"{min(run['coverage'] for run in runs):.1%}"],
        ["runs that collapse", f"{mean(runs, collapsed):.1%}"],
        ["score, geometric mean", f"{geometric_score(runs):.3f}"],
        ["runs with a score above 1.5", f"{mean(runs, lambda run: run['score'] > 1.5):.1%}"],
        ["worst score", f"{max(run['score'] for run in runs):.2f}"],
        ["runs that warn of points outside", f"{mean(runs, 'outside'):.1%}"],
        ["runs with any warning", f"{mean(runs, lambda run: bool(run['warnings'])):.1%}"],
    ]
    print_table([f"{len(runs)} random problems", ""], rows)
    rows = []
    for factor, levels in problems.FACTORS.items():
        groups = {level: [run for run in runs if run[factor] == level] for level in levels}
        rows.append(
            [
                factor,
                ", ".join(
                    f"{level}: {100 * mean(own, 'coverage'):.1f}" for level, own in groups.items() if own
                ),
            ]
        )
    print_table(["factor", "coverage in % at each level"], rows)


def show_shifted(designs):
    rows = [
        [
            name,
            *(f"{mean(runs, key):.0%}" for key in ("plain", "coverage")),
            f"{min(run['coverage'] for run in runs):.0%}",
            f"{geometric_score(runs):.2f}",
            f"{sum(run['outside'] for run in runs)} of {len(runs)}",
        ]
        for name, runs in designs.items()
    ]
    everything = [run for runs in designs.values() for run in runs]
    rows.append(
        [
            "geometric mean",
            "",
            "",
            "",
            f"{np.exp(np.mean(np.log([*map(geometric_score, designs.values())]))):.2f}",
            "",
        ]
    )
    print_table(["design", "plain", "coverage", "worst", "score", "warn"], rows)
    low = [run for run in everything if run["coverage"] < 0.8]
    print(
        f"{len(low)} runs cover under 80%, and {sum(not run['outside'] for run in low)} of them do not warn."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", help="a folder with airfoil.csv, yacht.csv and irsn5d's two files")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--problems", type=int, default=400)
    parser.add_argument("--repeats", type=int, default=5, help="of each shifted design")
    add_job_arguments(parser)
    options, results = parser.parse_args(), {}
    counts = {"random": options.problems}
    counts |= dict.fromkeys(problems.SYNTHETIC + problems.REAL * bool(options.data), options.repeats)
    jobs = {
        name: [
            (name, options.first_seed + i, options.data)
            for i in range(min(count, 1) if name == "irsn5d" else count)
        ]
        for name, count in counts.items()
    }
    run_jobs(measure, [job for own in jobs.values() for job in own], options, results)
    designs = {name: [results[job] for job in own] for name, own in jobs.items() if own}
    if options.problems:
        show_random(designs.pop("random"))
    if designs:
        show_shifted(designs)
