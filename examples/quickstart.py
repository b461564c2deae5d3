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


table = torch.column_stack([torch.tensor(part).float() for part in load_diabetes(return_X_y=True)])
table = table[torch.randperm(len(table), generator=torch.Generator().manual_seed(0))]
n = 100  # little data is the usual case, and it leaves many points to test on
table = (table - table[:n].mean(0)) / table[:n].std(0)
train_x, train_y, test_x, test_y = table[:n, :-1], table[:n, -1], table[n:, :-1], table[n:, -1]

model = Model(train_x, train_y)
likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
for _ in range(200):
    optimiser.zero_grad()
    (-likelihood(model(train_x), train_y)).backward()
    optimiser.step()

with torch.no_grad():
    plain = model.likelihood(model.eval()(test_x))
intervals = {"plain GP": (plain.mean - 1.645 * plain.stddev, plain.mean + 1.645 * plain.stddev)}
for method in ("rpie", "rpie+"):
    calibrated = rpie.calibrate(model, 0.9, method=method)
    intervals[method] = calibrated.interval(test_x)
    print(calibrated.report, end="\n\n")

print(f"90% intervals on {len(test_y)} held-out points; widths are in standard deviations of the target")
for name, interval in intervals.items():
    print(
        f"{name:>8}: coverage {rpie.metrics.coverage(test_y, *interval)}, width {rpie.metrics.mean_width(*interval):.2f}"
    )
