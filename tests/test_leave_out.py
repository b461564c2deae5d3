import math

import gpytorch
import numpy as np
import pytest
import torch
from botorch import cross_validation
from botorch.models import SingleTaskGP
from gpytorch import kernels, means
from reference import BASES, Kriging
from zoo import GP, data, matern

import gpytorch_rpie as rpie


def quadratic(x):
    return np.column_stack([np.ones(len(x)), np.asarray(x)[:, 0] ** 2])


@pytest.mark.parametrize("trend", [*BASES, quadratic])
@pytest.mark.parametrize("noise", [0.02, 0, np.linspace(0.01, 0.1, 30)])
def test_equals_refits(trend, noise):
    x, y = data(30)
    result = rpie.loo(
        matern(x, y, 0.3, noise=torch.as_tensor(noise) if np.ndim(noise) else noise), trend=trend
    )
    mean, variance = Kriging(x, y, 0.3, noise=noise, basis=BASES.get(trend, trend)).refits()
    np.testing.assert_allclose(result.mean, mean, rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.variance, variance, rtol=1e-8)
    np.testing.assert_allclose(result.z, (y.numpy() - mean) / np.sqrt(variance), rtol=0, atol=1e-8)


@pytest.mark.parametrize("trend", BASES)
def test_groups_equal_refits(trend):
    x, y = data(40)
    labels = torch.randint(12, (40,)) * 7
    mean, variance = Kriging(x, y, basis=BASES[trend]).refits(labels)
    for given in (labels, [f"pad {label}" for label in labels.tolist()]):
        result = rpie.loo(matern(x, y), trend=trend, groups=given)
        np.testing.assert_allclose(result.mean, mean, rtol=0, atol=1e-8)
        np.testing.assert_allclose(result.variance, variance, rtol=1e-8)


def test_a_linear_mean_is_estimated_again_in_each_fold():
    x, y = data(15)
    result = rpie.loo(matern(x, y, mean=means.LinearMean(2)))
    np.testing.assert_allclose(result.mean, Kriging(x, y, basis=BASES["linear"]).refits()[0], atol=1e-8)


@pytest.mark.skipif(not hasattr(cross_validation, "loo_cv"), reason="this BoTorch has no loo_cv")
def test_equals_botorch_in_the_users_units():
    x, y = data()
    model = SingleTaskGP(x, 1000 + 50 * y[:, None]).eval()
    theirs, ours = (
        cross_validation.loo_cv(model, observation_noise=True).posterior,
        rpie.loo(model, trend="none"),
    )
    assert ours.units == "user"
    torch.testing.assert_close(ours.mean, theirs.mean.flatten().detach())
    torch.testing.assert_close(ours.variance, theirs.variance.flatten().detach())


def test_equals_the_values_in_dicekriging():
    grid = torch.linspace(0, 1, 4, dtype=torch.float64)
    x = torch.cartesian_prod(grid, grid).flip(1)
    u, v = 15 * x[:, 0] - 5, 15 * x[:, 1]
    y = (
        (v - 5 * u**2 / (4 * math.pi**2) + 5 * u / math.pi - 6) ** 2
        + 10 * (1 - 1 / (8 * math.pi)) * u.cos()
        + 10
    )
    model = rpie.KrigingGP(x, y, kernel="matern52_product", noise=0.0, standardise=False)
    model.covar_module.outputscale = x.new_tensor(145556.6)
    for kernel, length in zip(model.covar_module.base_kernel.kernels, (0.8254355, 2.0), strict=True):
        kernel.lengthscale = x.new_tensor(length)
    published = [10.772546, 5.740562, 4.309074, 2.300089]
    np.testing.assert_allclose(rpie.loo(model).variance.sqrt()[[0, 1, 4, 5]], published, rtol=1e-6)


@pytest.mark.parametrize("n", [799, 801])
@pytest.mark.parametrize("fast", [False, True])
def test_the_algebra_is_exact_on_both_sides_of_gpytorchs_threshold(n, fast):
    x, y = data(n)
    with gpytorch.settings.fast_pred_var(fast):
        z = rpie.loo(matern(x, y)).z
    np.testing.assert_allclose(z, Kriging(x, y).z(), atol=1e-8)


def test_a_float32_model_is_evaluated_in_float64():
    x, y = (part.float() for part in data(30))
    x[1] = x[0] + 1e-4
    model = GP(x, y, kernels.MaternKernel(0.5))
    wide = GP(x.double(), y.double(), kernels.MaternKernel(0.5)).double()
    assert rpie.loo(model).z.dtype == torch.float32
    torch.testing.assert_close(rpie.loo(model).z, rpie.loo(wide).z.float())


def test_jitter_is_relative_and_reported():
    x, y = data(30, noise=0)
    x[1], y[1] = x[0], y[0]
    with pytest.warns(rpie.RPIEWarning, match="singular"):
        small, large = (rpie.loo(matern(x, y * unit, variance=unit**2, noise=0)) for unit in (1e-5, 1e3))
    assert small.jitter == large.jitter == 1e-10
    torch.testing.assert_close(small.z, large.z, atol=1e-4, rtol=1e-4)
