"""Models with posterior draws, grids, several variational outputs and nearest inducing points."""

import gpytorch
import torch
from gpytorch import kernels, likelihoods, means, priors, variational
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from problems import GP


def with_priors(x, y):
    """An exact GP with a prior on every hyper-parameter, for standardised data."""
    base = kernels.MaternKernel(ard_num_dims=x.shape[1], lengthscale_prior=priors.LogNormalPrior(0.5, 1.0))
    model = GP(x, y, kernels.ScaleKernel(base, outputscale_prior=priors.LogNormalPrior(0.0, 1.0)))
    model.likelihood = likelihoods.GaussianLikelihood(
        priors.LogNormalPrior(-2.0, 1.0), gpytorch.constraints.Positive()
    )
    model.mean.register_prior("constant_prior", priors.NormalPrior(0.0, 1.0), "constant")
    return model.to(x.dtype)


def load_draws(model, draws, warmup, depth=3):
    """Run Pyro's NUTS, and load its draws into `model`."""
    import pyro

    def observe():
        drawn = model.pyro_sample_from_prior()
        prior = drawn.forward(*model.train_inputs)
        K = prior.lazy_covariance_matrix.to_dense() + torch.diag(drawn.likelihood.noise.expand_as(prior.mean))
        # Pyro counts a failure of torch's factorisation as a divergence, and GPyTorch's would end the run.
        normal = pyro.distributions.MultivariateNormal(prior.mean, scale_tril=torch.linalg.cholesky(K))
        pyro.sample("y", normal, obs=model.train_targets)

    sampler = pyro.infer.NUTS(
        observe,
        step_size=0.1,
        max_tree_depth=depth,
        adapt_mass_matrix=False,
        init_strategy=pyro.infer.autoguide.init_to_median,
    )
    chain = pyro.infer.MCMC(sampler, draws, warmup, disable_progbar=True)
    chain.run()
    model.pyro_load_from_samples(chain.get_samples())
    return model.eval()


def on_grid(axes, y, base=None):
    """`y` is at the rows of `create_data_from_grid(axes)`."""
    kernel = kernels.GridKernel(base or kernels.RBFKernel(ard_num_dims=len(axes)), axes)
    return GP(kernel.full_grid, y, kernels.ScaleKernel(kernel)).to(y.dtype)


def ski_terms(d, size, bounds):
    """One SKI kernel for each input."""
    return [kernels.GridInterpolationKernel(kernels.RBFKernel(), size, 1, bounds, [j]) for j in range(d)]


def ski_sum(x, y, size=30, bounds=None):
    terms = map(kernels.ScaleKernel, ski_terms(x.shape[1], size, bounds))
    return GP(x, y, kernels.AdditiveKernel(*terms)).to(x.dtype)


def ski_product(x, y, size=30, bounds=None):
    product = kernels.ProductKernel(*ski_terms(x.shape[1], size, bounds))
    return GP(x, y, kernels.ScaleKernel(product)).to(x.dtype)


class OverColumns(GP):
    """One SKI kernel, applied to each input as a batch. `join` is "sum" or "prod".

    With `is_dense` the terms are joined exactly. On few rows that is far quicker than GPyTorch's product.
    """

    is_dense = False

    def __init__(self, x, y, join, size=30, bounds=None):
        ski = kernels.GridInterpolationKernel(kernels.RBFKernel(), size, 1, bounds)
        super().__init__(x, y, kernels.ScaleKernel(ski))
        self.join = join
        self.to(x.dtype)

    def forward(self, x):
        terms = self.kernel(x.mT[..., None])
        joined = getattr(terms.to_dense() if self.is_dense else terms, self.join)(-3)
        return MultivariateNormal(self.mean(x), to_linear_operator(joined))


class SeveralOutputs(gpytorch.models.ApproximateGP):
    """`tasks` outputs that mix so many `latents`, or that are independent without them."""

    def __init__(self, Z, tasks, latents=None, strategy=variational.VariationalStrategy):
        batch = torch.Size([latents or tasks])
        q = variational.CholeskyVariationalDistribution(len(Z), batch_shape=batch)
        base = strategy(self, Z.repeat(*batch, 1, 1), q, learn_inducing_locations=True)
        super().__init__(
            variational.LMCVariationalStrategy(base, tasks, latents)
            if latents
            else variational.IndependentMultitaskVariationalStrategy(base, tasks)
        )
        self.mean = means.ConstantMean(batch_shape=batch)
        self.kernel = kernels.ScaleKernel(
            kernels.RBFKernel(ard_num_dims=Z.shape[1], batch_shape=batch), batch_shape=batch
        )

    def forward(self, x):
        return MultivariateNormal(self.mean(x), self.kernel(x))


class NearestInducing(gpytorch.models.ApproximateGP):
    """VNNGP: each row of `x` is an inducing point, and a prediction uses the `k` nearest."""

    def __init__(self, x, k):
        q = variational.MeanFieldVariationalDistribution(len(x))
        super().__init__(variational.NNVariationalStrategy(self, x, q, k))
        self.mean = means.ConstantMean()
        # GPyTorch's strategy looks the kernel up under this name.
        self.covar_module = kernels.ScaleKernel(kernels.MaternKernel(1.5, ard_num_dims=x.shape[1]))

    def forward(self, x):
        return MultivariateNormal(self.mean(x), self.covar_module(x))

    def __call__(self, x=None, prior=False):
        return self.variational_strategy(x, prior=prior)


def train_nearest(model, likelihood, y, steps, lr=0.05):
    """Adam on all rows at once. Without inputs, the strategy gives the distribution at its own."""
    elbo = gpytorch.mlls.VariationalELBO(likelihood.train(), model.train(), len(y))
    optimiser = torch.optim.Adam([*model.parameters(), *likelihood.parameters()], lr=lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        (-elbo(model(), y)).backward()
        optimiser.step()
        schedule.step()
    return model.eval(), likelihood.eval()
