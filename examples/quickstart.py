"""Train a GP with an ordinary GPyTorch loop, calibrate it, and compare its intervals on unseen data.

The data are heights of the land and the sea floor around Vancouver Island, from Matplotlib's sample data.
"""

import gpytorch
import torch
from matplotlib import cbook, pyplot

import gpytorch_rpie as rpie


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5, ard_num_dims=2))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


terrain = cbook.get_sample_data("topobathy.npz")
places = torch.cartesian_prod(torch.tensor(terrain["latitude"]), torch.tensor(terrain["longitude"]) - 360)
heights = torch.tensor(terrain["topo"]).flatten() / 1000  # km
inputs = places - places.mean(0)
train, test = torch.randperm(len(heights), generator=torch.Generator().manual_seed(0)).tensor_split([500])

model = Model(inputs[train], heights[train])
marginal_likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
for _ in range(100):
    optimiser.zero_grad()
    (-marginal_likelihood(model(inputs[train]), heights[train])).backward()
    optimiser.step()

with torch.no_grad():
    plain = model.likelihood(model.eval()(inputs[test]))
calibrated = rpie.calibrate(model, 0.9)
intervals = {
    "Plain GP": (plain.mean - 1.645 * plain.stddev, plain.mean + 1.645 * plain.stddev),
    "Calibrated": calibrated.interval(inputs[test]),
}
print(calibrated.report, end="\n\n")

print(f"90% intervals from {len(train)} places, tested on the other {len(test):,}")
y = heights[test]
ground = ["mountains" if high else "lowland and sea" for high in plain.mean > 0.4]
figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, (lower, upper)) in zip(axes, intervals.items(), strict=True):
    print(f"{name}: interval score {rpie.metrics.interval_score(y, lower, upper):.2f} km (lower is better)")
    for label, share in sorted(rpie.metrics.coverage_by_label(y, lower, upper, ground).items()):
        print(f"  {label:<16}{share:.1%}")
    print(f"  {'everywhere':<16}{rpie.metrics.coverage(y, lower, upper)}")

    north, east = places[test].T
    missed = (y < lower) | (y > upper)
    widths = ax.scatter(east, north, s=6, c=upper - lower, marker="s", cmap="Blues", vmin=0, vmax=1.6)
    ax.plot(east[missed], north[missed], ".", color="tab:red", markersize=2.5)
    ax.set(title=f"{name}, with its misses in red", xlabel="longitude", xticks=range(-126, -121))
axes[0].set(ylabel="latitude")
figure.colorbar(widths, ax=axes, label="width of the 90% interval, km", extend="max")
figure.savefig("quickstart.png")
print("\nSaved quickstart.png")
