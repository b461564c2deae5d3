"""Models with posterior draws, grids, several variational outputs and nearest inducing points."""

import gpytorch
from gpytorch import kernels, likelihoods, priors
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
        pyro.sample("y", drawn.likelihood(drawn(*model.train_inputs)), obs=model.train_targets)

    sampler = pyro.infer.NUTS(
        observe,
        max_tree_depth=depth,
        adapt_mass_matrix=False,
        init_strategy=pyro.infer.autoguide.init_to_median,
    )
    chain = pyro.infer.MCMC(sampler, draws, warmup, disable_progbar=True)
    chain.run()
    model.pyro_load_from_samples(chain.get_samples())
    return model.eval()
