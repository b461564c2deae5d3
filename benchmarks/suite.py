"""Coverage and interval score on real data: python benchmarks/suite.py FOLDER

FOLDER holds the CSV files named in protocol.py. For each seed the rows are permuted by NumPy's default_rng.
The first min(450, 75%) train an ARD Matérn 5/2 with a constant trend by maximum likelihood, and up to 2,000
of the others test it. "Score" is the mean interval score over that of the same model's plain interval.
"""

import argparse
import functools
import itertools
import weakref
from pathlib import Path
from unittest import mock

import gpytorch
import numpy as np
import peers
import torch
from common import add_job_arguments, fitted, plain_intervals, print_table, run_jobs
from protocol import FUNCTIONS, SUITE, split

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics
from gpytorch_rpie.families import system

COVERAGES = (0.8, 0.9, 0.95)
OURS = {
    "rpie+": "rpie+",
    "rpie": "rpie",
    "scale": "scale",
    "jackknife+": "jackknife+",
    "no correction": rpie.RPIEPlus(correction=False),
    "fixed nugget": rpie.RPIEPlus(free_nugget=False),
    "no search": rpie.RPIEPlus(search=False),
    "no local width": rpie.RPIEPlus(local_width=False),
}
PARTS = ["rpie+", *list(OURS)[4:]]
PEERS = ["plain", "rpie+", "rpie", "scale", "jackknife+", "MAPIE jackknife+", "MAPIE CQR"]
CORRECTIONS = weakref.WeakKeyDictionary()


class TutorialGP(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(ard_num_dims=x.shape[1]))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


@functools.lru_cache(maxsize=1)
def trained(folder, name, most, training, seed):
    data = split(name, Path(folder), seed, most)
    if training == "mle":
        return data, fitted(data.x, data.y)
    model = TutorialGP(data.x, data.y).double()
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(50):
        optimiser.zero_grad()
        (-likelihood(model(data.x), data.y)).backward()
        optimiser.step()
    return data, model


def calibrated_intervals(model, x, method):
    def correct_once(*arguments, correct=system.correct):
        # The correction is most of the time, and the same for every variant of a model.
        if model not in CORRECTIONS:
            CORRECTIONS[model] = correct(*arguments)
        return CORRECTIONS[model]

    with mock.patch.object(system, "correct", correct_once):
        return intervals_with_a_solution(model, x, method)


def intervals_with_a_solution(model, x, method):
    try:
        calibrated = [rpie.calibrate(model, COVERAGES, method=method)] * len(COVERAGES)
    except rpie.CalibrationError:  # some coverages may still have a solution
        calibrated = []
        for coverage in COVERAGES:
            try:
                calibrated.append(rpie.calibrate(model, coverage, method=method))
            except rpie.CalibrationError:
                calibrated.append(None)
    return [each and each.interval(x, c) for each, c in zip(calibrated, COVERAGES, strict=True)]


def measure(folder, name, most, training, seed, method):
    """For each coverage: the observed coverage, the score and the plain score; None without a solution."""
    data, model = trained(folder, name, most, training, seed)
    plain = intervals = plain_intervals(model, data.test_x, COVERAGES)
    if method in OURS:
        intervals = calibrated_intervals(model, data.test_x, OURS[method])
    elif method == "MAPIE jackknife+":
        intervals = peers.mapie_jackknife(model, data, COVERAGES)
    elif method == "MAPIE CQR":
        intervals = peers.mapie_cqr(data, COVERAGES, seed)
    elif method != "plain":
        intervals = peers.bootstrap(method, data, COVERAGES, seed)
    y = data.test_y
    return [
        None
        if ends is None
        else [metrics.coverage(y, *ends), *(metrics.interval_score(y, *e, c) for e in (ends, own))]
        for ends, own, c in zip(intervals, plain, COVERAGES, strict=True)
    ]


def show(results, folder, title, names, most, training, seeds, methods, coverage):
    print(f"### {title}, at {coverage:.0%}: coverage in %, and score\n")
    rows, scores = [], {method: [] for method in methods}
    for name in names:
        rows.append([name])
        for method in methods:
            runs = [
                results[folder, name, most, training, seed, method][COVERAGES.index(coverage)]
                for seed in seeds
            ]
            solved = np.array([run for run in runs if run]).reshape(-1, 3)
            cell = "no solution"
            if len(solved):
                scores[method].append((solved[:, 1] / solved[:, 2]).mean())
                cell = f"{100 * solved[:, 0].mean():.1f}, {scores[method][-1]:.2f}"
                cell += f" ({len(solved)} of {len(runs)})" * (len(solved) < len(runs))
            rows[-1].append(cell)
    means = [f"{np.exp(np.log(each).mean()):.3f}" if each else "" for each in scores.values()]
    print_table(["data", *methods], [*rows, ["geometric mean", *means]])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--methods", nargs="+", help="only these columns")
    parser.add_argument(
        "--names", nargs="+", default=SUITE, help="the files of the main tables, without .csv"
    )
    add_job_arguments(parser)
    arguments = parser.parse_args()
    folder, names = arguments.folder, arguments.names
    ten, thirty = (range(arguments.first_seed, arguments.first_seed + count) for count in (10, 30))
    small, plain_and_ours = [*FUNCTIONS, "concrete"], ["plain", "rpie+"]
    tables = [
        ("Methods", names, 450, "mle", ten, PEERS, 0.9),
        *(("Methods", names, 450, "mle", ten, PEERS, coverage) for coverage in (0.8, 0.95)),
        ("Parts", names, 450, "mle", ten, PARTS, 0.9),
        ("n = 40", small, 40, "mle", thirty, PEERS[:-1], 0.9),
        ("Parts, n = 40", small, 40, "mle", thirty, PARTS[:2], 0.9),
        ("50 Adam steps", names, 450, "adam", ten, plain_and_ours, 0.9),
        ("A fixed split, n = 50", ["irsn5d"], 450, "mle", ten[:1], PEERS, 0.9),
        ("Bootstrap", ["unconv_synthetic"], 450, "mle", ten, [*plain_and_ours, "forest", "boosting"], 0.9),
    ]

    def present(name):
        return name in FUNCTIONS or any(Path(folder, name + end).exists() for end in (".csv", "_train.csv"))

    shown, jobs, results = [], set(), {}
    for title, names, most, training, seeds, methods, coverage in tables:
        names = [name for name in names if present(name)]
        methods = [method for method in methods if method in (arguments.methods or methods)]
        jobs |= set(itertools.product([folder], names, [most], [training], seeds, methods))
        if names and methods:
            shown.append((title, names, most, training, seeds, methods, coverage))
    run_jobs(measure, sorted(jobs), arguments, results)  # in this order, neighbours share their model
    for table in shown:
        show(results, folder, *table)


if __name__ == "__main__":
    main()
