"""The whole predictive distribution: python benchmarks distribution [--data FOLDER]

Small synthetic cases check every level, strata, supports and weak signals. Each has inputs that are uniform
in the unit square, and is tested on 4,000 new points. With the tables of suite.py in FOLDER, it measures
totals, the log density and the CRPS on those instead.
"""

import argparse

import numpy as np
import problems
import torch
import totals
from common import add_job_arguments, fitted, print_table, run_jobs
from gpytorch import kernels

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics

LEVELS, TESTED = np.linspace(0.03, 0.97, 20).tolist(), 4000


def draw(seed, n, target):
    """n training rows and the test rows, with y = target(x, rng)."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(n + TESTED, 2))
    x, y = torch.from_numpy(x), torch.from_numpy(target(x, rng).astype(float))
    return x[:n], y[:n], x[n:], y[n:]


def log_normal(x, rng):
    return np.exp(np.sin(5 * x[:, 0]) + x[:, 1] + 0.6 * rng.normal(size=len(x)))


def levels(seed):
    x, y, test_x, test_y = draw(seed, 400, log_normal)
    quantiles = rpie.calibrate(fitted(x, y), 0.9).quantile(test_x, LEVELS)
    return ((test_y[:, None] <= quantiles).double().mean(0).numpy() - LEVELS).tolist()


def transform(seed):
    x, y, test_x, test_y = draw(seed, 400, log_normal)
    auto, log = (rpie.calibrate(fitted(x, y, transform=name)).interval(test_x) for name in ("auto", "log"))
    return [metrics.interval_score(test_y, *auto) / metrics.interval_score(test_y, *log)]


def strata(seed):
    def flagged(x, rng):
        x[:, 1] = x[:, 1] < 0.15
        return np.sin(5 * x[:, 0]) + 0.05 * (1 + 10 * x[:, 1]) * rng.exponential(size=len(x))

    x, y, test_x, test_y = draw(seed, 400, flagged)
    interval = rpie.calibrate(fitted(x, y), strata=1).interval(test_x)
    by_label = metrics.coverage_by_label(test_y, *interval, test_x[:, 1])
    return [by_label[0], by_label[1]]


def counts(seed):
    x, y, test_x, test_y = draw(seed, 400, lambda x, rng: rng.poisson(np.exp(3 * x[:, 0] - 1.5)))
    lower, upper = rpie.calibrate(fitted(x, y), support=(0, None)).interval(test_x)
    return [metrics.coverage(test_y, lower, upper), (lower < 0).double().mean().item()]


def weak_signal(seed):
    shares = []
    for n, size in ((200, 0), (60, 0.3)):
        x, y, test_x, test_y = draw(
            seed, n, lambda x, rng, size=size: size * np.sin(6 * x[:, 0]) + rng.normal(size=len(x))
        )
        rpie.fit(model := problems.GP(x, y, kernels.ScaleKernel(kernels.RBFKernel())).double())
        shares.append(metrics.coverage(test_y, *rpie.calibrate(model).interval(test_x)))
    return shares


CASES = {case.__name__: case for case in (levels, transform, strata, counts, weak_signal)}


def measure(name, seed):
    return [float(figure) for figure in CASES[name](seed)]


def on_tables(options):
    seeds, results = range(options.first_seed, options.first_seed + 10), {}
    jobs = [(options.data, name, seed) for seed in seeds for name in totals.TABLES]
    run_jobs(totals.measure, jobs, options, results)
    totals.show({name: [results[options.data, name, seed] for seed in seeds] for name in totals.TABLES})


def on_synthetic_cases(options):
    results = {}
    counts_of_seeds = {name: 5 if name in ("levels", "transform") else 10 for name in CASES}
    jobs = {name: [(name, options.first_seed + i) for i in range(k)] for name, k in counts_of_seeds.items()}
    run_jobs(measure, [job for own in jobs.values() for job in own], options, results)
    mean = {name: np.mean([results[job] for job in own], 0) for name, own in jobs.items()}
    rows = [
        ["20 levels on log-normal data: the largest error", f"{100 * abs(mean['levels']).max():.1f} points"],
        ['the same data: score of `transform="auto"` over `"log"`', f"{mean['transform'][0]:.3f}"],
        ["a quiet and a noisy stratum", "{:.1%}, {:.1%}".format(*mean["strata"])],
        ["counts with a support: coverage, and negative bounds", "{:.1%}, {:.0%}".format(*mean["counts"])],
        ["pure noise at n = 200, and a weak signal at n = 60", "{:.1%}, {:.1%}".format(*mean["weak_signal"])],
    ]
    print_table(["case", "mean over the draws"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of the real tables")
    parser.add_argument("--first-seed", type=int, default=0)
    add_job_arguments(parser)
    arguments = parser.parse_args()
    (on_tables if arguments.data else on_synthetic_cases)(arguments)
