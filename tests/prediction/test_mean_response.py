"""The band on the mean response, and the moments of the calibrated distribution."""

import functools

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log
from zoo import QUICK, bounds, data, matern

import gpytorch_rpie as rpie

(X, Y), (NEW, TRUTH) = data(80), data(200, seed=1, noise=0)
LEVELS = [0.05, 0.3, 0.5, 0.9]
pytestmark = pytest.mark.filterwarnings("ignore:.*(lie outside|chains may not)")


@functools.cache
def predictor(kind):
    if kind == "bayesian":
        return rpie.sample_posterior(matern(X[:25], Y[:25]), num_samples=20, warmup=20, chains=1)
    if kind == "logarithm":
        return rpie.calibrate(SingleTaskGP(X, Y.exp()[:, None], outcome_transform=Log()), method="scale")
    if kind == "counts":
        counts = torch.poisson(Y.exp(), torch.Generator().manual_seed(0))
        return rpie.calibrate(matern(X, counts, noise=1.0), method=QUICK, support="counts")
    options = {"holdout": {"holdout": data(200, seed=2)}, "jackknife+": {"method": kind}, "default": {}}[kind]
    return rpie.calibrate(matern(X, Y, noise=0.04), **options)


KINDS = ["default", "jackknife+", "holdout", "logarithm", "counts", "bayesian"]


@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_moments_are_those_of_the_draws(kind, latent):
    draws = predictor(kind).sample(NEW[:4], 40_000, latent=latent)
    mean, std = (function(NEW[:4], latent=latent) for function in (predictor(kind).mean, predictor(kind).std))
    assert mean.shape == std.shape == predictor(kind).predict(NEW[:4]).shape
    assert ((mean - draws.mean(0)).abs() < 0.04 * std).all()
    torch.testing.assert_close(std, draws.std(0), atol=0, rtol=0.04)


@pytest.mark.parametrize("kind", KINDS)
def test_latent_quantiles_levels_and_draws_agree(kind):
    source, x = predictor(kind), NEW[:4]
    quantiles = source.quantile(x, LEVELS, latent=True)
    shares = (source.sample(x, 10_000, latent=True)[..., None] <= quantiles).double().mean(0)
    torch.testing.assert_close(shares, shares.new_tensor(LEVELS).expand_as(shares), atol=0.02, rtol=0)
    torch.testing.assert_close(
        source.cdf(x, quantiles[..., 1], latent=True), 0.3 + 0 * quantiles[..., 1], atol=0.01, rtol=0
    )
    assert ((source.mean(x, latent=True) - source.mean(x)).abs() < 0.02 * source.std(x)).all()
    assert (source.std(x, latent=True) < source.std(x)).all()


def test_without_noise_it_is_the_ordinary_band():
    x, y = data(30, noise=0)
    calibrated = rpie.calibrate(matern(x, y.exp(), noise=0))
    torch.testing.assert_close(bounds(calibrated, NEW, latent=True), bounds(calibrated, NEW))


def test_it_holds_the_true_mean_under_skewed_noise_and_a_wrong_scale():
    shares = []
    for seed in range(8):
        x, f = data(150, seed=seed, noise=0)
        y = f + 0.3 * (torch.from_numpy(np.random.default_rng(seed).exponential(size=150)) - 1)
        calibrated = rpie.calibrate(matern(x, y, 0.7, variance=0.1, noise=0.009), method="scale")
        shares.append(rpie.metrics.coverage(TRUTH, *calibrated.interval(NEW, latent=True)))
    assert 0.82 < np.mean(shares) < 0.98


def test_under_a_logarithm_it_is_the_log_normal_mean():
    x, f = data(400, noise=0)
    model = SingleTaskGP(x, (f + torch.randn_like(f)).exp()[:, None], outcome_transform=Log())
    model.likelihood.noise = 1.0
    lower, upper = bounds(rpie.calibrate(model, method="scale"), NEW, latent=True)
    own = model.eval()(NEW).stddev.detach()
    assert rpie.metrics.coverage((TRUTH + 0.5).exp(), lower, upper) > 0.75
    assert ((upper / lower).log() / (3.29 * own)).mean().item() == pytest.approx(1, abs=0.15)


def test_gross_errors_stay_out_of_it():
    model = rpie.KrigingGP(X, Y.index_fill(0, torch.tensor([3, 7, 11]), -999))
    rpie.fit(model)
    with pytest.warns(rpie.RPIEWarning, match="gross errors"):
        lower, upper = rpie.calibrate(model).interval(NEW, latent=True)
    assert 0.1 < (upper - lower).mean() < 0.5 and rpie.metrics.coverage(TRUTH, lower, upper) > 0.75


def test_known_noise_is_not_asked_for_and_the_band_has_a_gradient():
    calibrated = rpie.calibrate(matern(X, Y, noise=0.01 + 0.05 * X[:, 0]), method=QUICK)
    assert torch.autograd.gradcheck(
        lambda x: bounds(calibrated, x, latent=True), NEW[:2].clone().requires_grad_()
    )
    with pytest.raises(ValueError, match="Leave noise out"):
        calibrated.interval(NEW, noise=0.01, latent=True)


def test_a_box_names_the_call_that_works():
    calibrated = rpie.calibrate(SingleTaskGP(X, torch.stack([Y, Y * Y], 1)), method="scale", joint=True)
    with pytest.raises(ValueError, match=r"quantile\(x, \[0.05, 0.95\], latent=True\)"):
        calibrated.interval(NEW, latent=True)
    assert calibrated.quantile(NEW, [0.05, 0.95], latent=True).diff().min() > 0


def test_the_plot_draws_both_bands():
    x = X[:, 0]
    ax = rpie.plots.band(rpie.calibrate(matern(x, Y), method="scale"), x, latent=True)
    outer, inner = (np.ptp(each.get_paths()[0].vertices[:, 1]) for each in ax.collections)
    assert inner < outer and "mean response" in ax.get_legend_handles_labels()[1]
