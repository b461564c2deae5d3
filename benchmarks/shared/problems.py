"""Random problems that try to break the default, and designs whose new points are unlike their rows."""

import hashlib
import math
import os
from pathlib import Path
from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch import kernels
from protocol import Split, read_table, split, standardised

import gpytorch_rpie as rpie

FACTORS = {
    "n": (20, 35, 60, 100, 200),
    "d": (1, 2, 4, 8, 16),
    "signal": (0, 0.5, 2, 10, 40),
    "inputs": ("uniform", "normal", "skewed", "correlated", "clumps", "discrete"),
    "shape": ("waves", "linear", "step", "peak", "product", "growth"),
    "noise": ("normal", "heavy", "skewed", "varying", "rounded"),
    "training": ("adam", "botorch", "fit", "wrong kernel", "rich kernel"),
}
TESTED = 1000


class Case(NamedTuple):
    data: Split
    training: str
    truth: torch.Tensor | None = None  # the mean response at the test rows


class GP(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean, self.kernel = gpytorch.means.ConstantMean(), kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def adam(model, steps=50):
    """The training loop of GPyTorch's tutorials."""
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(steps):
        optimiser.zero_grad()
        (-likelihood(model(*model.train_inputs), model.train_targets, model.train_inputs).sum()).backward()
        optimiser.step()
    return model


def untrained(x, y, how):
    d = x.shape[1]
    if how == "botorch":
        from botorch.models import SingleTaskGP
        from botorch.models.transforms import Normalize

        return SingleTaskGP(x, y[:, None], input_transform=Normalize(d))
    if how == "fit":
        return rpie.KrigingGP(x, y)
    if how in ("adam", "adam, 5 steps"):
        kernel = kernels.ScaleKernel(kernels.RBFKernel())
    elif how == "adam, ARD":
        kernel = kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=d))
    elif how == "wrong kernel":
        kernel = kernels.LinearKernel() if len(y) % 20 else kernels.ScaleKernel(kernels.MaternKernel(0.5))
    else:
        parts = (kernels.RBFKernel(ard_num_dims=d), kernels.MaternKernel(1.5, ard_num_dims=d))
        kernel = kernels.ScaleKernel(parts[0]) + kernels.ScaleKernel(parts[1]) + kernels.LinearKernel()
    return GP(x, y, kernel).double()


def train(x, y, how):
    """A trained model. If the variable BENCHMARK_MODELS names a folder, each is trained only once."""
    torch.manual_seed(0)
    model, folder = untrained(x, y, how), os.environ.get("BENCHMARK_MODELS")
    name = hashlib.sha1(x.numpy().tobytes() + y.numpy().tobytes() + how.encode()).hexdigest()
    if folder and Path(folder, name).exists():
        # BoTorch's own load_state_dict would apply the transforms to the data again.
        torch.nn.Module.load_state_dict(model, torch.load(Path(folder, name)))
        return model.eval()
    if how == "botorch":
        from botorch.fit import fit_gpytorch_mll

        fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    elif how.startswith("adam"):
        adam(model, 5 if how == "adam, 5 steps" else 50)
    else:
        rpie.fit(model)
    if folder:
        Path(folder).mkdir(exist_ok=True)
        torch.save(model.state_dict(), Path(folder, name))
    return model.eval()


def _inputs(rng, law, m, d):
    if law == "uniform":
        return rng.uniform(-1.7, 1.7, (m, d))
    x = rng.normal(size=(m, d))
    if law == "skewed":
        return np.exp(0.8 * x) - 1.4
    if law == "correlated":
        return 0.45 * x + 0.9 * rng.normal(size=(m, 1))
    if law == "clumps":
        return 0.2 * x + rng.normal(size=(5, d))[rng.integers(5, size=m)]
    if law == "discrete":
        x[:, d // 2 :] = np.round(x[:, d // 2 :] * (1 if d > 1 else 5)) / (1 if d > 1 else 5)
    return x


def _function(rng, shape, x):
    active = x[:, rng.permutation(x.shape[1])[: rng.integers(1, 5)]]
    a, b = (active @ (w / np.linalg.norm(w)) for w in rng.normal(size=(2, active.shape[1])))
    f = {
        "waves": np.sin(2 * a) + 0.5 * np.cos(3 * b),
        "linear": a,
        "step": (a > np.median(a)) + 0.2 * b,
        "peak": np.exp(-2 * ((active - np.median(active, 0)) ** 2).mean(1) / 0.5),
        "product": a * np.tanh(b) + 0.3 * a,
        "growth": np.exp(1.5 * np.tanh(a / 1.5)),
    }[shape]
    return (f - f.mean()) / f.std()


def _noise(rng, kind, x):
    m = len(x)
    if kind == "heavy":
        return rng.standard_t(3, m) / math.sqrt(3)
    if kind == "skewed":
        return rng.exponential(size=m) - 1
    return rng.normal(size=m) * (0.2 + 1.4 / (1 + np.exp(-2 * x[:, 0])) if kind == "varying" else 1)


def random_problem(seed, **fixed):
    """The level of each factor that is not `fixed`, and the problem. Rows and new points are exchangeable."""
    rng = np.random.default_rng(seed)
    levels = {name: options[rng.integers(len(options))] for name, options in FACTORS.items()} | fixed
    x = _inputs(rng, levels["inputs"], levels["n"] + TESTED, levels["d"])
    f = levels["signal"] * _function(rng, levels["shape"], x)
    y = f + _noise(rng, levels["noise"], x)
    rows = torch.from_numpy(np.column_stack([x, np.round(y) if levels["noise"] == "rounded" else y]))
    data = standardised(rows[: levels["n"]], rows[levels["n"] :])
    truth = (torch.from_numpy(f[levels["n"] :]) - data.centre) / data.scale
    return levels, Case(data, levels["training"], truth)


def branin(x):
    u, v = 15 * x[:, 0] - 5, 15 * x[:, 1]
    return (
        (v - 5.1 * u**2 / (4 * math.pi**2) + 5 * u / math.pi - 6) ** 2
        + 10 * (1 - 1 / (8 * math.pi)) * u.cos()
        + 10
    )


def waves(x):
    return (5 * x[:, 0]).sin() + x[:, 1] * (4 * x[:, -1]).cos()


def growth(x):
    return (2.5 * x[:, 0] + (4 * x[:, -1]).sin()).exp()


def grid(*sizes):
    return torch.cartesian_prod(*(torch.linspace(0, 1, size, dtype=torch.float64) for size in sizes))


def synthetic_design(name, seed):
    """Training inputs of some pattern, and new points that are uniform in the unit cube."""
    generator = torch.Generator().manual_seed(seed)

    def uniform(*shape):
        return torch.rand(*shape, generator=generator, dtype=torch.float64)

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    def clusters(count, size, d, spread):
        return uniform(count, d).repeat(size, 1) + spread * normal(count * size, d)

    def one_at_a_time():
        return torch.cat([0.5 + (uniform(15, 1) - 0.5) * torch.eye(3)[j] for j in range(3)])

    inputs, function, noise, training = {
        "Branin, 7×7 grid": (lambda: grid(7, 7), branin, 0, "fit"),
        "Branin, 8×8 grid": (lambda: grid(8, 8), branin, 0, "fit"),
        "4×4×4 grid": (lambda: grid(4, 4, 4), waves, 0, "botorch"),
        "Branin, 12 clusters": (lambda: clusters(12, 8, 2, 0.03), branin, 0, "fit"),
        "jittered grid": (lambda: grid(7, 7) + 0.002 * normal(49, 2), branin, 0, "fit"),
        "noisy grid": (lambda: grid(5, 12), waves, 0.05, "fit"),
        "skewed on a grid": (lambda: grid(6, 6, 3), growth, 0.01, "fit"),
        "transects": (lambda: torch.column_stack([grid(5, 20)[:, 0], uniform(100)]), waves, 0.01, "botorch"),
        "replicates": (lambda: uniform(20, 3).repeat(4, 1), waves, 0.02, "fit"),
        "clusters in 3-D": (lambda: clusters(15, 6, 3, 0.02), waves, 0.01, "adam"),
        "one corner": (lambda: 0.6 * uniform(80, 2), waves, 0.05, "fit"),
        "below the data": (lambda: 0.35 + 0.65 * uniform(100, 2), growth, 0.05, "fit"),
        "a hole": (lambda: (x := uniform(130, 2))[(x - 0.5).norm(dim=1) > 0.35], waves, 0.01, "fit"),
        "one factor at a time": (one_at_a_time, waves, 0.01, "fit"),
        "a diagonal": (lambda: uniform(80, 1) + 0.05 * normal(80, 2), waves, 0.02, "botorch"),
    }[name]
    x = inputs()
    test_x = uniform(TESTED, x.shape[1])
    return Case(
        Split(x, function(x) + noise * normal(len(x)), test_x, function(test_x) + noise * normal(TESTED)),
        training,
    )


SYNTHETIC = (
    "Branin, 7×7 grid", "Branin, 8×8 grid", "4×4×4 grid", "Branin, 12 clusters", "jittered grid",
    "noisy grid", "skewed on a grid", "transects", "replicates", "clusters in 3-D", "one corner",
    "below the data", "a hole", "one factor at a time", "a diagonal",
)  # fmt: skip
REAL = ("airfoil, new runs", "yacht, new hulls", "irsn5d")


def real_design(name, seed, folder):
    if name == "irsn5d":
        return Case(split(name, Path(folder), seed), "fit")
    table, rng = read_table(Path(folder, name.split(",")[0] + ".csv")), np.random.default_rng(seed)
    runs = torch.unique(table[:, 1:4] if "airfoil" in name else table[:, :5], dim=0, return_inverse=True)[1]
    kept = torch.from_numpy(rng.permutation(int(runs.max()) + 1))[runs] < 0.7 * runs.max()
    rows = table[kept]
    return Case(standardised(rows[rng.permutation(len(rows))[:350]], table[~kept]), "fit")


# For each kind of wide table: its rows, its columns, and how the target depends on them.
WIDE = {
    f"{n} × {d}, {kind}": (n, d, kind)
    for n, d, kind in [
        (200, 80, "all matter"), (200, 80, "four matter"), (200, 200, "all matter"),
        (200, 200, "four matter"), (120, 400, "five factors"), (300, 150, "bits"),
    ]
}  # fmt: skip


def wide_case(name, seed):
    """A table with about as many columns as rows, like spectra, fingerprints or embeddings."""
    (n, d, kind), rng = WIDE[name], np.random.default_rng(seed)
    x = rng.uniform(-1.7, 1.7, (n + TESTED, d))
    a, b = (x @ rng.normal(size=(d, 2)) / math.sqrt(d)).T
    if kind == "four matter":
        a, b = (x[:, 0] + x[:, 1]) / 1.4, x[:, 2] * x[:, 3]
    elif kind == "five factors":
        a, b = x[:, 0], x[:, 1]
        x = x[:, :5] @ rng.normal(size=(5, d)) + rng.normal(size=x.shape)
    elif kind == "bits":
        x = (rng.random(x.shape) < rng.uniform(0.03, 0.4, d)).astype(float)
        a, b = ((x - x.mean(0))[:, :20] @ rng.normal(size=(20, 2)) / 1.7).T
    y = a + 0.5 * np.sin(2 * b) + 0.3 * rng.normal(size=len(x))
    rows = torch.from_numpy(np.column_stack([x, y]))
    return Case(standardised(rows[:n], rows[n:]), "fit")
