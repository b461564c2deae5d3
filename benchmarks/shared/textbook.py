"""RPIE as printed: for each level, Brent's method on log λ around a bisection of Cholesky inverses."""

import math
from statistics import NormalDist

import scipy.optimize
import torch


def textbook_rpie(model, levels, delta=0.01):
    """(λ, variance factor, W₂²) for each level, for a `KrigingGP` with a constant trend and learned noise."""
    x, y = (model.train_inputs[0] - model.input_centre) / model.input_scale, model.train_targets
    noise = model.likelihood.noise * torch.eye(len(y), dtype=y.dtype, device=y.device)

    def z_and_trend(K):
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(K))
        column = inverse.sum(1)
        beta = column @ y / column.sum()
        return inverse @ (y - beta) / (inverse.diagonal() - column**2 / column.sum()).sqrt(), beta

    fitted = model.covar_module(x).to_dense() + noise
    values, vectors = torch.linalg.eigh(fitted)
    root, fitted_beta = vectors * values.sqrt() @ vectors.T, z_and_trend(fitted)[1]

    def solve(log_stretch, level):
        S, low, high = model.covar_module(x / math.exp(log_stretch)).to_dense(), -12.0, 12.0
        for _ in range(25):
            middle = (low + high) / 2
            z, beta = z_and_trend(math.exp(middle) * S + noise)
            coverage = ((NormalDist().inv_cdf(level) - z) / delta + (level < 0.5)).clamp(0, 1).mean()
            low, high = (low, middle) if (coverage - level) * (level - 0.5) >= 0 else (middle, high)
        K = math.exp(middle) * S + noise
        cross = torch.linalg.eigvalsh(root @ K @ root).clamp_min(0).sqrt().sum()
        cost = len(y) * (beta - fitted_beta) ** 2 + K.trace() + fitted.trace() - 2 * cross
        return math.exp(log_stretch), math.exp(middle), cost.item()

    def search(level):
        tried = []
        scipy.optimize.minimize_scalar(
            lambda t: tried.append(solve(t, level)) or tried[-1][2],
            bounds=(math.log(0.1), math.log(10)),
            method="bounded",
            options={"xatol": 1e-3},
        )
        return min(tried, key=lambda solution: solution[2])

    return [search(level) for level in levels]
