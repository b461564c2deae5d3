"""A BoTorch loop in which each pick gets an interval before it is run. It needs BoTorch.

An optimiser picks points that are unlike the earlier ones, so leaving rows out at random misjudges them.
`order=` validates each row from those before it. The model is trained again at every fifth pick, and
`update` takes in the picks between.
"""

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpytorch_rpie as rpie
from gpytorch_rpie.botorch import CalibratedModel

torch.manual_seed(0)
experiment = Hartmann(3, noise_std=0.1, negate=True)
x = torch.rand(25, 3, dtype=torch.float64)
y, arrival, intervals = experiment(x), torch.zeros(25), []  # the initial design arrives together

for step in range(1, 31):
    if step % 5 == 1:
        model = SingleTaskGP(x, y[:, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        calibrated = rpie.calibrate(model, 0.9, order=arrival)

    improvement = qLogNoisyExpectedImprovement(CalibratedModel(calibrated), x, prune_baseline=True)
    candidates = torch.rand(200, 1, 3, dtype=torch.float64)
    with torch.no_grad():
        pick = candidates[improvement(candidates).argmax()]
    intervals.append(calibrated.interval(pick))

    found = experiment(pick)
    calibrated = calibrated.update(pick, found)
    x, y, arrival = torch.cat([x, pick]), torch.cat([y, found]), torch.cat([arrival, torch.tensor([step])])

lower, upper = map(torch.cat, zip(*intervals, strict=True))
print(f"The best value found is {y.max():.2f}. Without noise the greatest is {experiment.optimal_value:.2f}.")
print(f"The 90% intervals of the picks covered {rpie.metrics.coverage(y[25:], lower, upper)}.")
