"""An emulator of a simulator with three outputs, and a box that holds all three at once.

The simulator throws a ball in a gusty wind, and gives its range, its height and its time of flight.
"""

import gpytorch
import torch

import gpytorch_rpie as rpie

OUTPUTS = ("range", "height", "time")


def simulate(x, generator):
    """From (n, 2) in the unit square, for the speed and the angle."""
    speed, angle = 10 + 30 * x[:, 0], (15 + 60 * x[:, 1]).deg2rad()
    wind = 2 * torch.randn(len(x), 2, generator=generator, dtype=x.dtype)
    velocity = speed[:, None] * torch.stack([angle.cos(), angle.sin()], 1)
    place, results, step = torch.zeros_like(velocity), x.new_zeros(len(x), 3), 0.01
    for tick in range(800):
        airflow = velocity - wind
        velocity = velocity - step * (
            0.02 * airflow.norm(dim=1, keepdim=True) * airflow + x.new_tensor([0, 9.81])
        )
        place = place + step * velocity
        now = torch.stack(
            [place[:, 0], place[:, 1].maximum(results[:, 1]), x.new_full((len(x),), tick * step)], 1
        )
        results = now.where(place[:, 1:] > 0, results)
    return results


class Emulator(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(3))
        self.mean = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), 3)
        self.kernel = gpytorch.kernels.MultitaskKernel(gpytorch.kernels.RBFKernel(ard_num_dims=2), 3, rank=2)

    def forward(self, x):
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean(x), self.kernel(x))


torch.manual_seed(0)
x = torch.rand(1100, 2, dtype=torch.float64)
y = simulate(x, torch.default_generator)
y = (y - y[:100].mean(0)) / y[:100].std(0)
model = Emulator(x[:100], y[:100]).double()
rpie.fit(model)

calibrated = rpie.calibrate(model, 0.9, joint=True)
each = calibrated.quantile(x[100:], [0.05, 0.95]).unbind(-1)
for column, name in enumerate(OUTPUTS):
    print(
        f"{name}: its own interval covers",
        rpie.metrics.coverage(*(part[:, column] for part in (y[100:], *each))),
    )
print("all three of those at once:", rpie.metrics.joint_coverage(y[100:], *each))
print("the joint box:", rpie.metrics.joint_coverage(y[100:], *calibrated.interval(x[100:])))
