"""Models with several outputs, and mixtures, built and trained as their libraries' tutorials do it."""

import gpytorch
import torch
from botorch import models as botorch
from botorch.fit import fit_gpytorch_mll
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.transforms import Standardize
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from problems import GP

T = 3


def simulate(n, seed):
    """Inputs (n, 2), and outputs (n, 3) with related noise that is normal, skewed and input-dependent."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(n, 2, generator=generator, dtype=torch.float64)
    shared, *separate = torch.randn(4, n, generator=generator, dtype=x.dtype)
    e = [0.8 * shared + 0.6 * part for part in separate]
    a, b = (5 * x[:, 0]).sin(), (4 * x[:, 1]).cos()
    noise = [0.15 * e[0], 0.15 * ((0.8 * e[1]).exp() - 1.38), (0.02 + 0.4 * x[:, 0] ** 2) * e[2]]
    return x, torch.stack([a + 0.5 * b, b - 0.5 * a, a + x[:, 1]], 1) + torch.stack(noise, 1)


def with_derivatives(n, seed):
    """The same noise, on a function and its two derivatives."""
    x, y = simulate(n, seed)
    a, b = (5 * x[:, 0]).sin(), (4 * x[:, 1]).cos()
    noise = y - torch.stack([a + 0.5 * b, b - 0.5 * a, a + x[:, 1]], 1)
    u, v = (2 * x).T
    return x, torch.stack([u.sin() * v.cos(), 2 * u.cos() * v.cos(), -2 * u.sin() * v.sin()], 1) + noise


class Multitask(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, rank=0, mean=None):
        t = y.shape[1]
        super().__init__(x, y, likelihoods.MultitaskGaussianLikelihood(t, rank=rank))
        self.mean, self.kernel = mean or means.MultitaskMean(means.ConstantMean(), t), kernel

    def forward(self, x):
        return MultitaskMultivariateNormal(self.mean(x), self.kernel(x))


class Independent(Multitask):
    def __init__(self, x, y, rank=0):
        batch = y.shape[1:]
        kernel = kernels.ScaleKernel(kernels.RBFKernel(batch_shape=batch), batch_shape=batch)
        super().__init__(x, y, kernel, rank, means.ConstantMean(batch_shape=batch))

    def forward(self, x):
        return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(self.mean(x), self.kernel(x)))


class Hadamard(gpytorch.models.ExactGP):
    def __init__(self, x, task, y):
        super().__init__((x, task), y, likelihoods.GaussianLikelihood())
        self.mean, self.kernel, self.tasks = (
            means.ConstantMean(),
            kernels.RBFKernel(),
            kernels.IndexKernel(T, rank=1),
        )

    def forward(self, x, task):
        return MultivariateNormal(self.mean(x), self.kernel(x).mul(self.tasks(task)))


def kronecker(x, y, rank=0):
    return Multitask(x, y, kernels.MultitaskKernel(kernels.RBFKernel(), y.shape[1], rank=1), rank)


def _missing(x, y):
    gone = torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 0.15
    return kronecker(x, y.masked_fill(gone, torch.nan))


def _separate_rows(x, y):
    """Each output gets a different two thirds of the rows."""
    return [(x[torch.arange(len(x)) % T != j], y[torch.arange(len(x)) % T != j, j]) for j in range(T)]


def _long(x, y):
    rows = _separate_rows(x, y)
    tasks = torch.cat([torch.full((len(inputs), 1), j) for j, (inputs, _) in enumerate(rows)])
    return torch.cat([inputs for inputs, _ in rows]), tasks, torch.cat([targets for _, targets in rows])


def _multi_task(x, y):
    x, task, y = _long(x, y)
    return botorch.MultiTaskGP(torch.column_stack([x, task]), y[:, None], task_feature=-1)


def _ensemble(x, y):
    from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP

    return EnsembleMapSaasSingleTaskGP(x, y[:, None])


def _robust(x, y):
    from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP

    return RobustRelevancePursuitSingleTaskGP(x, y[:, None])


SEVERAL = {
    "independent": Independent,
    "Kronecker": kronecker,
    "Kronecker, noise of rank 1": lambda x, y: kronecker(x, y, rank=1),
    "LCM": lambda x, y: Multitask(x, y, kernels.LCMKernel([kernels.RBFKernel(), kernels.MaternKernel()], T)),
    "derivatives": lambda x, y: Multitask(
        x, y, kernels.ScaleKernel(kernels.RBFKernelGrad(ard_num_dims=2)), mean=means.ConstantMeanGrad()
    ),
    "missing targets": _missing,
    "KroneckerMultiTaskGP": lambda x, y: botorch.KroneckerMultiTaskGP(x, y, outcome_transform=Standardize(T)),
    "IndependentModelList": lambda x, y: gpytorch.models.IndependentModelList(
        *(GP(*rows, kernels.ScaleKernel(kernels.RBFKernel())) for rows in _separate_rows(x, y))
    ),
    "ModelListGP": lambda x, y: botorch.ModelListGP(*(botorch.SingleTaskGP(x, y[:, [j]]) for j in range(T))),
    "MultiTaskGP": _multi_task,
    "Hadamard": lambda x, y: Hadamard(*_long(x, y)),
}
# These take one output at a time.
SINGLE = {
    "ensemble": _ensemble,
    "SAAS": lambda x, y: SaasFullyBayesianSingleTaskGP(x, y[:, None], outcome_transform=Standardize(1)),
    "robust": _robust,
}


def train(model, steps=50):
    model = model.double()
    if getattr(model, "_is_fully_bayesian", False):
        from botorch.fit import fit_fully_bayesian_model_nuts

        fit_fully_bayesian_model_nuts(
            model, warmup_steps=256, num_samples=128, thinning=8, disable_progbar=True
        )
        return model
    is_list = hasattr(model, "models")
    kind = gpytorch.mlls.SumMarginalLogLikelihood if is_list else gpytorch.mlls.ExactMarginalLogLikelihood
    likelihood = kind(model.likelihood, model)
    if hasattr(model, "posterior"):
        return fit_gpytorch_mll(likelihood).model
    optimiser = torch.optim.Adam(model.train().parameters(), lr=0.1)
    with gpytorch.settings.observation_nan_policy(
        "ignore" if is_list or model.train_targets.isfinite().all() else "mask"
    ):
        for _ in range(steps):
            optimiser.zero_grad()
            (-likelihood(model(*model.train_inputs), model.train_targets)).backward()
            optimiser.step()
    return model.eval()


def with_each_task(x):
    """The Hadamard model's inputs for every task at each of `x`, a point after another."""
    return x.repeat_interleave(T, 0), torch.arange(T).repeat(len(x))[:, None]


@torch.no_grad()
def library_moments(model, x):
    """The mean and the variance (m, t) of an observation, by the model's own library."""
    if hasattr(model, "models"):
        return tuple(
            torch.cat(part, 1)
            for part in zip(*(library_moments(member, x) for member in model.models), strict=True)
        )
    if isinstance(model, botorch.KroneckerMultiTaskGP):  # its posterior's variance leaves out the noise
        noisy = model.likelihood(model.eval()(x))
        return model.outcome_transform.untransform(noisy.mean, noisy.variance)
    if hasattr(model, "posterior"):
        posterior = model.posterior(x, observation_noise=True)
        return tuple(
            getattr(posterior, f"mixture_{name}", getattr(posterior, name)) for name in ("mean", "variance")
        )
    with gpytorch.settings.observation_nan_policy(
        "ignore" if model.train_targets.isfinite().all() else "mask"
    ):
        noisy = model.likelihood(model.eval()(*(with_each_task(x) if isinstance(model, Hadamard) else [x])))
        return noisy.mean.reshape(len(x), -1), noisy.variance.reshape(len(x), -1)
