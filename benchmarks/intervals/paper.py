"""The paper's tables, on 450 training and 150 test points a seed: python benchmarks paper"""

import argparse

import numpy as np
from common import add_job_arguments, fitted, plain_intervals, print_table, run_jobs
from protocol import FUNCTIONS

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics

TABLES = {
    "Wing weight": ("wing_weight", {"kernel": "matern32"}, [0.99, 0.95, 0.9]),
    "Morokoff-Caflisch": ("morokoff", {"kernel": "matern52"}, [0.9]),
    "Zhou, no nugget": ("zhou", {"kernel": "matern32", "noise": 0.0}, [0.9]),
    "Zhou, nugget 0.0171": ("zhou", {"kernel": "matern32", "noise": 0.0171}, [0.9]),
}
COLUMNS = ["MLE", "MSE-CV", "MLE + RPIE", "MSE-CV + RPIE", "Full-Bayesian"]


def measure(table, column, seed):
    """The figures of one column for one seed; None where RPIE has no solution."""
    function, options, coverages = TABLES[table]
    x, y = FUNCTIONS[function](600, seed=seed)
    test_x, test_y = x[450:], y[450:]
    model = fitted(x[:450], y[:450], "loo_mse" if "MSE" in column else "mle", **options)
    if column == "Full-Bayesian":
        predictor = rpie.sample_posterior(model, num_samples=100, warmup=40, chains=1, seed=seed)
        mean, left_out = predictor.predict(test_x), [predictor.loo_coverage(c) for c in coverages]
        intervals = [predictor.interval(test_x, c) for c in coverages]
    elif "RPIE" in column:
        try:
            predictor = rpie.calibrate(model, coverages, method="rpie")
        except rpie.CalibrationError:
            return None
        mean, intervals = predictor.predict(test_x), [predictor.interval(test_x, c) for c in coverages]
        left_out = [metrics.coverage(y[:450], *predictor.loo_interval(c)) for c in coverages]
    else:
        intervals, z = plain_intervals(model, test_x, coverages), rpie.loo(model).z
        mean, left_out = sum(intervals[0]) / 2, [metrics.loo_coverage(z, c) for c in coverages]
    figures = {"Q²": metrics.q2(test_y, mean)}
    for coverage, share, interval in zip(coverages, left_out, intervals, strict=True):
        figures[f"left-out coverage at {coverage:.0%}"] = 100 * share
        figures[f"test coverage at {coverage:.0%}"] = 100 * metrics.coverage(test_y, *interval)
    return figures | {
        "mean width at 90%": metrics.mean_width(*interval),
        "sd of width at 90%": metrics.width_std(*interval),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--bayes-seeds", type=int, default=2)
    add_job_arguments(parser)
    options, results = parser.parse_args(), {}
    seeds = {
        column: range(options.bayes_seeds if column == "Full-Bayesian" else options.seeds)
        for column in COLUMNS
    }
    run_jobs(
        measure,
        [(t, column, seed) for column in COLUMNS for t in TABLES for seed in seeds[column]],
        options,
        results,
    )
    for table in TABLES:
        runs = [
            [run for seed in seeds[column] if (run := results[table, column, seed])] for column in COLUMNS
        ]
        rows = [
            [name, *(f"{np.mean([run[name] for run in each]):.3g}" for each in runs)] for name in runs[0][0]
        ]
        print(f"### {table}\n")
        print_table(["", *COLUMNS], [*rows, ["seeds with a solution", *map(len, runs)]])
