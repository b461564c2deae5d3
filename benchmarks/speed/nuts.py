"""`sample_posterior` against GPyTorch's tutorial recipe and NumPyro, on Morokoff: python benchmarks nuts

All get the same priors, one chain and the same numbers of draws. The time includes the warm-up.
NumPyro is left out unless it is installed.
"""

import argparse
import os
from importlib.util import find_spec

import gpytorch
import pyro
import torch
from common import add_job_arguments, print_table, run_jobs, seconds
from gpytorch.priors import LogNormalPrior, NormalPrior
from protocol import split
from pyro.ops.stats import effective_sample_size

import gpytorch_rpie as rpie


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        positive = gpytorch.constraints.Positive()  # the recipe crashes on a draw below the default floor
        noise_prior = LogNormalPrior(-3.0, 1.5)
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(noise_prior, positive))
        self.mean = gpytorch.means.ConstantMean(NormalPrior(0.0, 5.0))
        base = gpytorch.kernels.MaternKernel(ard_num_dims=10, lengthscale_prior=LogNormalPrior(1.0, 1.5))
        self.kernel = gpytorch.kernels.ScaleKernel(base, outputscale_prior=LogNormalPrior(0.0, 2.0))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def tutorial_recipe(model, warmup, draws):
    def pyro_model(x, y):
        with gpytorch.settings.fast_computations(False, False, False):
            sampled = model.pyro_sample_from_prior()
            pyro.sample("obs", sampled.likelihood(sampled(x)), obs=y)

    pyro.set_rng_seed(0)
    mcmc = pyro.infer.MCMC(
        pyro.infer.NUTS(pyro_model), num_samples=draws, warmup_steps=warmup, disable_progbar=True
    )
    mcmc.run(*model.train_inputs, model.train_targets)
    return mcmc.get_samples()


def by_numpyro(data, warmup, draws):
    """The same model and priors. The time includes JAX's compilation, which every new data size needs."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions

    numpyro.enable_x64()

    def model(x, y):
        mean = numpyro.sample("mean", distributions.Normal(0.0, 5.0))
        noise = numpyro.sample("noise", distributions.LogNormal(-3.0, 1.5))
        scale = numpyro.sample("outputscale", distributions.LogNormal(0.0, 2.0))
        a = x * 5**0.5 / numpyro.sample("lengthscale", distributions.LogNormal(1.0, 1.5).expand([10]))
        norms = (a**2).sum(1)
        r = jnp.sqrt(jnp.maximum(norms[:, None] + norms - 2 * a @ a.T, 1e-30))
        K = scale * (1 + r + r**2 / 3) * jnp.exp(-r) + noise * jnp.eye(len(y))
        numpyro.sample("y", distributions.MultivariateNormal(mean * jnp.ones(len(y)), K), obs=y)

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=warmup, num_samples=draws, progress_bar=False
    )
    mcmc.run(jax.random.PRNGKey(0), data.x.numpy(), data.y.numpy())
    return {name: torch.tensor(values.tolist()) for name, values in mcmc.get_samples().items()}


def measure(sampler, n, seed, device, warmup, draws):
    """Seconds, and the least effective sample size of the logarithms of the hyper-parameters."""
    data = split("morokoff", None, seed, n)
    model = Model(data.x, data.y).to(device, torch.float64)
    if sampler == "ours":
        time, samples = seconds(
            lambda: rpie.sample_posterior(model, num_samples=draws, warmup=warmup, chains=1).samples
        )
    elif sampler == "NumPyro":
        time, samples = seconds(lambda: by_numpyro(data, warmup, draws))
    else:
        time, samples = seconds(lambda: tutorial_recipe(model, warmup, draws))
    logs = torch.cat(
        [v.reshape(draws, -1).log() for name, v in samples.items() if not name.startswith("mean")], 1
    )
    return time, effective_sample_size(logs[None].cpu()).abs().min().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--warmup", type=int, default=150)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=3)
    add_job_arguments(parser)
    parser.add_argument("--points", type=int, default=300)
    parser.add_argument("--samplers", nargs="*", default=["recipe", "NumPyro"], help="the peers")
    options, results = parser.parse_args(), {}
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    peers = [name for name in options.samplers if name != "NumPyro" or find_spec("numpyro")]
    cases = [
        (options.points, seed, options.device, options.warmup, options.draws) for seed in range(options.seeds)
    ]
    run_jobs(measure, [(sampler, *case) for sampler in (*peers, "ours") for case in cases], options, results)
    rows = []
    for case in cases:
        runs = [results[(sampler, *case)] for sampler in ("ours", *peers)]
        rates = [size / time for time, size in runs]
        rows.append(
            [
                case[1],
                *(f"{size:.0f} in {time:.0f} s" for time, size in runs),
                *(f"{rates[0] / rate:.1f}" for rate in rates[1:]),
            ]
        )
    print_table(
        ["data seed", "effective draws, ours", *peers, *(f"a second, over {name}" for name in peers)], rows
    )
