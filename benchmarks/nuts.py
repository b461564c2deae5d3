"""`sample_posterior` against GPyTorch's tutorial recipe, on Morokoff: python benchmarks/nuts.py

Both get the same priors, one chain and the same numbers of draws. The time includes the warm-up.
"""

import argparse
import statistics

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


def measure(sampler, n, seed, device, warmup, draws):
    """Seconds, and the least effective sample size of the logarithms of the hyper-parameters."""
    data = split("morokoff", None, seed, n)
    model = Model(data.x, data.y).to(device, torch.float64)
    if sampler == "ours":
        time, samples = seconds(
            lambda: rpie.sample_posterior(model, num_samples=draws, warmup=warmup, chains=1).samples
        )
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
    options, results, rows = parser.parse_args(), {}, []
    cases = [
        (n, seed, options.device, options.warmup, options.draws)
        for n in (450, 300)
        for seed in range(options.seeds)
    ]
    run_jobs(
        measure, [(sampler, *case) for sampler in ("recipe", "ours") for case in cases], options, results
    )
    for n in (300, 450):
        ratios = []
        for case in (case for case in cases if case[0] == n):
            ours, recipe = (results[(sampler, *case)] for sampler in ("ours", "recipe"))
            ratios.append(ours[1] / ours[0] / (recipe[1] / recipe[0]))
            rows.append(
                [
                    n,
                    case[1],
                    *(f"{size:.0f} in {time:.0f} s" for time, size in (ours, recipe)),
                    f"{ratios[-1]:.1f}",
                ]
            )
        rows.append([n, "geometric mean", "", "", f"{statistics.geometric_mean(ratios):.1f}"])
    print_table(["n", "data seed", "effective draws, ours", "the recipe's", "ratio a second"], rows)
