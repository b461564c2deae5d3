"""Real and generated time series, and the model that the forecast benchmark fits to each."""

from pathlib import Path
from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch import kernels

TRAINING_ROWS, LEADS, STEP = 400, 12, 0.01
# The steps in a season of each real series.
REAL = {"electricity": 24, "influenza": 52, "oil_temperature": 24, "exchange_rate": None, "sunspots": 132}
GENERATED = (
    *("correct model", "jump in level", "jump in noise", "bursts", "random walk", "skewed season"),
    *("missed week", "missed season", "heavy tails", "loud hours", "loud days", "loud weekends"),
)
# Which steps have more noise than the others.
LOUD = {
    "loud hours": lambda steps: steps % 24 < 6,
    "loud days": lambda steps: steps % 7 < 2,
    "loud weekends": lambda steps: steps % 168 < 48,
}


class Series(NamedTuple):
    """Times and values (n,), standardised by the training rows, and the steps in a season."""

    t: torch.Tensor
    y: torch.Tensor
    season: int | None


def _series(values, season):
    y = torch.as_tensor(values, dtype=torch.float64)
    y = (y - y[:TRAINING_ROWS].mean()) / y[:TRAINING_ROWS].std()
    return Series(STEP * torch.arange(len(y), dtype=y.dtype), y, season)


def real(folder, name):
    return _series(np.loadtxt(Path(folder, "series", f"{name}.csv"), skiprows=1), REAL[name])


def generated(kind, seed, n=1200):
    """A series of one of the `GENERATED` kinds. Any change comes after the training rows."""
    rng, steps = np.random.default_rng(seed), np.arange(n)
    distance = np.sqrt(3) * np.abs(steps[:, None] - steps) / rng.uniform(5, 30)
    signal = np.linalg.cholesky((1 + distance) * np.exp(-distance) + 1e-9 * np.eye(n)) @ rng.normal(size=n)
    noise, later = rng.uniform(0.1, 0.5) * rng.normal(size=n), steps > n * rng.uniform(0.42, 0.67)
    if kind == "correct model":
        return _series(signal + noise, None)
    if kind == "jump in level":
        return _series(signal + noise + 5 * later, None)
    if kind == "jump in noise":
        return _series(signal + noise * (1 + 3 * later), None)
    if kind == "random walk":
        return _series(noise.cumsum(), None)
    if kind == "skewed season":
        return _series(np.exp(0.6 * np.sin(2 * np.pi * steps / 24) + 0.5 * signal + 0.3 * noise), 24)
    day = np.sin(2 * np.pi * steps / 24)
    if kind == "missed week":  # the kernel has the day alone
        return _series(2 * (1.2 + day) * np.where(steps % 168 < 120, 1, 0.4) + 0.3 * (signal + noise), 24)
    if kind == "missed season":
        period = rng.integers(5, 30)
        return _series(signal + noise + 0.5 * rng.normal(size=period)[steps % period], None)
    if kind == "heavy tails":
        return _series(signal + 0.2 * rng.standard_t(2.5, n), None)
    if kind == "loud hours":
        return _series(day + 0.2 * signal + 0.3 * noise * (1 + 9 * LOUD[kind](steps)), 24)
    if kind in LOUD:
        return _series(signal + noise * (1 + 3 * LOUD[kind](steps)), None)
    # An autoregression whose shocks are GARCH(1, 1).
    values, variance = np.zeros(n), 1.0
    for i in range(1, n):
        shock = np.sqrt(variance) * rng.normal()
        values[i], variance = 0.8 * values[i - 1] + shock, 0.02 + 0.13 * shock**2 + 0.85 * variance
    return _series(values, None)


class SeriesGP(gpytorch.models.ExactGP):
    """A constant mean and a Matérn 3/2 kernel, plus a slowly changing season if there is one."""

    def __init__(self, t, y, season):
        super().__init__(t, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean, local = gpytorch.means.ConstantMean(), kernels.MaternKernel(1.5)
        local.lengthscale = 0.1
        self.kernel = kernels.ScaleKernel(local)
        if season:
            periodic, decay = kernels.PeriodicKernel(), kernels.RBFKernel()
            periodic.period_length, decay.lengthscale = season * STEP, 10 * season * STEP
            periodic.raw_period_length.requires_grad_(False)
            self.kernel += kernels.ScaleKernel(periodic * decay)

    def forward(self, t):
        return gpytorch.distributions.MultivariateNormal(self.mean(t), self.kernel(t))


def trained(series, rows=TRAINING_ROWS):
    """The model of the first `rows`, by maximum likelihood."""
    model = SeriesGP(series.t[:rows], series.y[:rows], series.season).double()
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = -likelihood(model(*model.train_inputs), model.train_targets)
        value.backward()
        return value

    with gpytorch.settings.max_cholesky_size(10**6):
        optimiser.step(loss)
    return model


def plain_forecasts(model, series):
    """The errors and the sds (n, LEADS) of the model's own forecast of each row, from all rows before.

    With K = LLᵀ and u = L⁻¹(y − mean), lead h has the last h terms of each row of L · u.
    """
    with torch.no_grad():
        prior = model.forward(series.t[:, None])
        L = torch.linalg.cholesky(prior.covariance_matrix + model.likelihood.noise * torch.eye(len(series.y)))
        u = torch.linalg.solve_triangular(L, (series.y - prior.mean)[:, None], upper=False)[:, 0]
    terms = torch.stack([torch.cat([u.new_zeros(h), L.diagonal(-h)]) for h in range(LEADS)], 1)
    innovations = torch.stack([u.roll(h) for h in range(LEADS)], 1)
    return (terms * innovations).cumsum(1), terms.square().cumsum(1).sqrt()
