"""Sparse, variational and deep GPs, built and trained as GPyTorch's tutorials do it."""

import gpytorch
import torch
from gpytorch import kernels, likelihoods, means, variational
from gpytorch.distributions import MultivariateNormal
from gpytorch.models.deep_gps import DeepGP, DeepGPLayer
from problems import GP


class SVGP(gpytorch.models.ApproximateGP):
    def __init__(
        self,
        Z,
        strategy=variational.VariationalStrategy,
        distribution=variational.CholeskyVariationalDistribution,
    ):
        super().__init__(strategy(self, Z, distribution(len(Z)), learn_inducing_locations=True))
        self.mean, self.kernel = (
            means.ConstantMean(),
            kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=Z.shape[1])),
        )

    def forward(self, x):
        return MultivariateNormal(self.mean(x), self.kernel(x))


class Layer(DeepGPLayer):
    def __init__(self, inputs, outputs, m=32):
        batch = torch.Size([] if outputs is None else [outputs])
        q = variational.CholeskyVariationalDistribution(m, batch_shape=batch)
        super().__init__(
            variational.VariationalStrategy(self, torch.randn(*batch, m, inputs), q), inputs, outputs
        )
        self.mean = means.ConstantMean() if outputs is None else means.LinearMean(inputs)
        self.kernel = kernels.ScaleKernel(
            kernels.RBFKernel(batch_shape=batch, ard_num_dims=inputs), batch_shape=batch
        )

    def forward(self, x):
        return MultivariateNormal(self.mean(x), self.kernel(x))


class Deep(DeepGP):
    def __init__(self, d):
        super().__init__()
        self.hidden, self.last, self.likelihood = (
            Layer(d, 2),
            Layer(2, None),
            likelihoods.GaussianLikelihood(),
        )

    def forward(self, x):
        return self.last(self.hidden(x))


class Poisson(likelihoods._OneDimensionalLikelihood):
    def forward(self, f, *arguments, **options):
        return torch.distributions.Poisson(torch.nn.functional.softplus(f))


def sgpr(x, y, m=128):
    model = GP(x, y, None)
    base = kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=x.shape[1]))
    model.kernel = kernels.InducingPointKernel(base, x[:m].clone(), model.likelihood)
    return model.to(x.dtype)


def ski(x, y, size=30, bounds=None):
    grid = kernels.GridInterpolationKernel(kernels.RBFKernel(), size, x.shape[1], bounds)
    return GP(x, y, kernels.ScaleKernel(grid)).to(x.dtype)


def train(model, likelihood, x, y, steps=500, objective=gpytorch.mlls.VariationalELBO, batch=512, lr=0.03):
    """Adam on random minibatches."""
    loss = objective(likelihood.train(), model.train(), len(y))
    loss = gpytorch.mlls.DeepApproximateMLL(loss) if isinstance(model, DeepGP) else loss
    optimiser = torch.optim.Adam(dict.fromkeys([*model.parameters(), *likelihood.parameters()]).keys(), lr=lr)
    for _ in range(steps):
        rows = torch.randperm(len(y))[:batch] if len(y) < 10**5 else torch.randint(len(y), (batch,))
        optimiser.zero_grad()
        (-loss(model(x[rows]), y[rows])).backward()
        optimiser.step()
    return model.eval(), likelihood.eval()


def simulate(n, seed, d=4, spread=1.0):
    """Inputs in [−1.7, 1.7]ᵈ, and a noise whose sd grows `spread`-fold along the first."""
    generator = torch.Generator().manual_seed(seed)
    x = 3.4 * torch.rand(n, d, generator=generator) - 1.7
    sd = 0.3 * spread ** (x[:, 0] / 3.4) / spread**0.2
    return x, (2 * x[:, 0]).sin() + x[:, 1] * x[:, -1].cos() + sd * torch.randn(n, generator=generator)
