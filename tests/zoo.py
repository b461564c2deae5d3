"""Small models and data for the tests."""

import tempfile
from unittest import mock

import gpytorch
import torch
from gpytorch import kernels, likelihoods, means
from torch.utils._python_dispatch import TorchDispatchMode
from tqdm import tqdm

import gpytorch_rpie as rpie
from gpytorch_rpie.families.base import Request
from gpytorch_rpie.families.registry import read_model
from gpytorch_rpie.files.programs import TorchProgram
from gpytorch_rpie.prediction import exporting
from gpytorch_rpie.runtime.workers import Workers

METHODS = ("rpie+", "rpie", "scale", "jackknife+")
ALONE = Workers(None, tqdm(disable=True))
# Without the correction, for tests that are about something else.
QUICK = rpie.RPIEPlus(correction=False)
# With the user's own hyper-parameters, too.
PLAIN = rpie.RPIEPlus(correction=False, search=False, warp=False)


class GP(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel=None, mean=None, likelihood=None, features=None):
        super().__init__(x, y, likelihood or likelihoods.GaussianLikelihood())
        self.centre = mean or means.ConstantMean()
        self.spread = kernel or kernels.ScaleKernel(kernels.MaternKernel())
        self.features = torch.nn.Identity() if features is None else features

    def forward(self, x):
        x = self.features(x)
        return gpytorch.distributions.MultivariateNormal(self.centre(x), self.spread(x))


class Largest(TorchDispatchMode):
    """A block that records the `size` of the largest tensor made in it."""

    size = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


def data(n=60, d=2, seed=0, noise=0.2):
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(n, d, generator=generator, dtype=torch.float64)
    return x, torch.sin(5 * x[:, 0]) + x[:, -1] ** 2 + noise * torch.randn(
        n, generator=generator, dtype=x.dtype
    )


def matern(x, y, lengthscale=0.5, variance=1.0, noise=0.02, **parts):
    """A Matérn 5/2 model with the given values; `noise` 0 or a tensor is fixed."""
    fixed = isinstance(noise, torch.Tensor) or noise == 0
    likelihood = likelihoods.FixedNoiseGaussianLikelihood(torch.ones_like(y)) if fixed else None
    model = GP(x, y, likelihood=likelihood, **parts).to(x.dtype)
    model.spread.base_kernel.lengthscale = x.new_tensor(lengthscale)
    model.spread.outputscale = x.new_tensor(variance)
    if fixed:
        model.likelihood.noise_covar.noise = torch.zeros_like(y) + noise
    else:
        model.likelihood.noise = x.new_tensor(noise)
    return model


def series(n, seed=0, noise=0.3):
    """A draw from the model that `series_model` builds."""
    t, generator = torch.arange(float(n), dtype=torch.float64), torch.Generator().manual_seed(seed)
    root = torch.linalg.cholesky(matern(t, t, 8.0).spread(t).to_dense().detach() + noise**2 * torch.eye(n))
    return t, root @ torch.randn(n, generator=generator, dtype=t.dtype)


def series_model(t, y, noise=0.3):
    return matern(t, y, 8.0, noise=noise**2)


def adam(model, steps=25):
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(steps):
        optimiser.zero_grad()
        (-likelihood(model(*model.train_inputs), model.train_targets, model.train_inputs).sum()).backward()
        optimiser.step()
    return model


def state(model):
    """All that a call must leave alone."""
    tensors = [*model.state_dict().values(), *model.train_inputs, model.train_targets]
    flags = [module.training for module in model.modules()] + [p.requires_grad for p in model.parameters()]
    return [(t.dtype, t.tolist()) for t in tensors], flags, torch.get_rng_state().tolist()


def output_of(model, groups=None):
    return read_model(model, Request("", lambda n: 1, groups=groups)).outputs[0]


def bounds(predictor, x, *arguments, **options):
    return torch.stack(tuple(predictor.interval(x, *arguments, **options)))


def as_graph(predictor, path=None, loaded=lambda graph: graph, **levels):
    """What `export` records and checks, without the seconds that writing a real file takes."""
    graphs = []

    class InMemory(TorchProgram):
        def encode(self, graph, examples, description):
            graphs.append(graph)
            return b""

        def load(self, contents):
            return loaded(graphs[0])

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(exporting, "format_of", lambda _: InMemory()),
    ):
        predictor.export(path or f"{folder}/bounds.pt2", **levels)
    return graphs[0]
