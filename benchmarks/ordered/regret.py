"""Bayesian optimisation with and without calibration: python benchmarks regret [--failed 2]

Each run starts from 20 Sobol points, and adds eight batches of three by qLogNoisyExpectedImprovement, on a
default SingleTaskGP or on its CalibratedModel. Both get the same start and the same noise, whose sd is 2% of
the function's. Regret is the optimum less the best true value among the points that were evaluated.
"""

import argparse

import numpy as np
import scipy.stats
import torch
from botorch import test_functions
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from common import add_job_arguments, print_table, run_jobs
from torch.quasirandom import SobolEngine

import gpytorch_rpie as rpie
from gpytorch_rpie.botorch import CalibratedModel

FUNCTIONS = {
    "Branin, d = 2": test_functions.Branin(negate=True),
    "Hartmann, d = 3": test_functions.Hartmann(3, negate=True),
    "Rosenbrock, d = 3": test_functions.Rosenbrock(3, negate=True),
    "Ackley, d = 4": test_functions.Ackley(4, negate=True, bounds=[(-10, 20)] * 4),
    "Levy, d = 4": test_functions.Levy(4, negate=True),
    "Hartmann, d = 6": test_functions.Hartmann(6, negate=True),
}
START, ROUNDS, BATCH, NOISE = 20, 8, 3, 0.02
PENALTY = 50
ARMS = ("plain", "calibrated")


def next_batch(x, y, arm):
    rpie.fit(model := SingleTaskGP(x, y[:, None]))
    if arm == "calibrated":
        model = CalibratedModel(rpie.calibrate(model))
    acquisition = qLogNoisyExpectedImprovement(model, x, SobolQMCNormalSampler(torch.Size([64])))
    cube = torch.stack([torch.zeros_like(x[0]), torch.ones_like(x[0])])
    options = {"maxiter": 15, "sample_around_best": True}
    return optimize_acqf(acquisition, cube, BATCH, 2, 64, options, retry_on_optimization_warning=False)[0]


def regret(name, seed, arm, failed):
    function = FUNCTIONS[name]

    def truth(x):
        return function(torch.lerp(*function.bounds, x))

    torch.manual_seed(seed)
    spread_out = SobolEngine(function.dim, scramble=True, seed=seed).draw(1024, dtype=torch.float64)
    x, noise = spread_out[:START], NOISE * truth(spread_out).std() * torch.randn(START + ROUNDS * BATCH)
    # A failed run is recorded as a penalty far below all values.
    noise[:failed] = truth(spread_out).min() - PENALTY * truth(spread_out).std() - truth(x[:failed])
    for _ in range(ROUNDS):
        x = torch.cat([x, next_batch(x, truth(x) + noise[: len(x)], arm)])
    return function.optimal_value - truth(x).max().item()


def comparison(plain, calibrated):
    """The geometric mean of the paired ratios with its 95% confidence interval, and the runs won."""
    logs = np.log(calibrated / plain)
    low, high = np.exp(scipy.stats.ttest_1samp(logs, 0).confidence_interval())
    return [f"{np.exp(logs.mean()):.2f} ({low:.2f} to {high:.2f})", f"{(logs < 0).sum()} of {len(logs)}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--failed", type=int, default=0, help="how many of the first runs fail")
    add_job_arguments(parser)
    options, results = parser.parse_args(), {}
    seeds = range(options.seeds)
    run_jobs(
        regret,
        [(n, seed, arm, options.failed) for seed in seeds for n in FUNCTIONS for arm in ARMS],
        options,
        results,
    )
    regrets = np.array(
        [[[results[name, seed, arm, options.failed] for seed in seeds] for name in FUNCTIONS] for arm in ARMS]
    )
    rows = [
        [name, *(f"{np.median(each):.3g}" for each in pair), *comparison(*pair)]
        for name, pair in zip(FUNCTIONS, regrets.swapaxes(0, 1), strict=True)
    ]
    print_table(
        ["function", "median regret, plain", "calibrated", "ratio (95% CI)", "runs that calibration won"],
        [*rows, ["all", "", "", *comparison(*regrets.reshape(2, -1))]],
    )
