"""Train a GP with an ordinary GPyTorch loop, calibrate it, and compare on held-out data.

The data are scikit-learn's copy of the diabetes study of Efron, Hastie, Johnstone and Tibshirani (2004).
"""

import gpytorch
import torch
from sklearn.datasets import load_diabetes

import gpytorch_rpie as rpie


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.MaternKernel(ard_num_dims=x.shape[1])
        )

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def train(x, y):
    model = Model(x, y)
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(200):
        optimiser.zero_grad()
        (-likelihood(model(x), y)).backward()
        optimiser.step()
    return model.eval()


rows = torch.column_stack([torch.tensor(part).float() for part in load_diabetes(return_X_y=True)])
n, splits, results = 50, 5, {"before": [], "after": []}
print(f"90% intervals from {n} training points, on the other {len(rows) - n}; widths in sd of the target")
# With so little data one split says little, so this takes several.
for seed in range(splits):
    table = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed))]
    table = (table - table[:n].mean(0)) / table[:n].std(0)
    model, test_x, test_y = train(table[:n, :-1], table[:n, -1]), table[n:, :-1], table[n:, -1]

    with torch.no_grad():
        plain = model.likelihood(model(test_x))
    before = (plain.mean - 1.645 * plain.stddev, plain.mean + 1.645 * plain.stddev)
    calibrated = rpie.calibrate(model, 0.9)
    after = calibrated.interval(test_x)

    for name, interval in (("before", before), ("after", after)):
        coverage, width = rpie.metrics.coverage(test_y, *interval), rpie.metrics.mean_width(*interval)
        results[name].append((coverage, width))
        print(f"split {seed} {name:>6}: coverage {coverage}, width {width:.2f}")

print(f"\n{calibrated.report}\n")
for name, figures in results.items():
    coverage, width = torch.tensor(figures).mean(0)
    print(f"mean {name:>6}: coverage {coverage:.1%}, width {width:.2f}")
