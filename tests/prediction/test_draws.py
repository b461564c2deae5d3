"""Joint draws."""

import functools

import numpy as np
import pytest
import scipy.stats
import torch
from zoo import QUICK, data, matern

import gpytorch_rpie as rpie

X, Y = data(80)
# Two points that are close to each other and far from the rows, and two ordinary ones.
NEW = torch.tensor([[1.5, 0.5], [1.52, 0.5], [0.2, 0.3], [0.8, 0.6]], dtype=torch.float64)
LEVELS = [0.05, 0.3, 0.5, 0.9]
pytestmark = pytest.mark.filterwarnings("ignore:.*lie outside")


@functools.cache
def calibrated(method="rpie+"):
    return rpie.calibrate(matern(X, Y), method=QUICK if method == "rpie+" else method, trend="none")


def assert_margins(predictor, x, count=4000, **options):
    """Each point's draws fall below its quantiles as often as their levels say."""
    draws, quantiles = predictor.sample(x, count, **options), predictor.quantile(x, LEVELS, **options)
    shares = (draws[..., None] <= quantiles).double().mean(0)
    torch.testing.assert_close(
        shares, shares.new_tensor(LEVELS).expand_as(shares), atol=2 / count**0.5, rtol=0
    )
    return draws


def score_correlations(draws):
    ranks = scipy.stats.rankdata(draws.flatten(1), axis=0) / (len(draws) + 1)
    return np.corrcoef(scipy.stats.norm.ppf(ranks).T)


def correlations(covariance):
    sd = covariance.diagonal().sqrt()
    return (covariance / sd / sd[:, None]).detach().numpy()


@pytest.mark.parametrize("method", ["rpie+", "scale", "jackknife+"])
def test_draws_have_the_calibrated_margins(method):
    assert assert_margins(calibrated(method), NEW).shape == (4000, 4)


def test_draws_have_the_dependence_of_gpytorchs_posterior():
    model = matern(X, Y).eval()
    expected = correlations(model.likelihood(model(NEW)).covariance_matrix)
    assert expected[0, 1] > 0.9
    np.testing.assert_allclose(
        score_correlations(calibrated("jackknife+").sample(NEW, 4000)), expected, atol=0.05
    )


def test_draws_are_seeded_and_leave_the_global_state():
    predictor, before = calibrated(), torch.get_rng_state()
    first = predictor.sample(NEW, 5)
    assert first.equal(predictor.sample(NEW, 5)) and not first.equal(predictor.sample(NEW, 5, seed=1))
    assert torch.get_rng_state().equal(before) and not first.requires_grad
    assert predictor.sample(NEW[:0], 5).shape == (5, 0)


def test_draws_keep_to_the_support():
    counts = torch.poisson((2 * X[:, 0]).exp() / 2)
    draws = rpie.calibrate(matern(X, counts, noise=1.0), method=QUICK, support="counts").sample(X[:9])
    assert draws.min() == 0 and draws.equal(draws.round())
    draws = rpie.calibrate(matern(X, Y.clamp(0, 1)), method=QUICK, support=(0, 1)).sample(X[:9])
    assert draws.min() == 0 and draws.max() == 1


def test_known_noise_enters_the_draws():
    predictor = rpie.calibrate(matern(X, Y, noise=0.02 + 0.04 * X[:, 0]), method=QUICK)
    draws = assert_margins(predictor, NEW, noise=torch.tensor([50.0, 50.0, 0.01, 1.0]))
    assert score_correlations(draws)[0, 1] < 0.1
    with pytest.raises(ValueError, match="noise"):
        predictor.sample(NEW)


def test_repeated_and_noise_free_points_are_drawn():
    exact = data(80, noise=0)[1]
    draws = rpie.calibrate(matern(X, exact, noise=0), method=QUICK).sample(torch.cat([X[:2], NEW[[0, 0]]]))
    torch.testing.assert_close(draws[:, :2], exact[:2].expand(1000, 2), atol=1e-2, rtol=0)
    torch.testing.assert_close(draws[:, 2], draws[:, 3], atol=1e-2, rtol=0)


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(ValueError, match="at most 8,192"):
        calibrated().sample(torch.rand(10_000, 2))
    with pytest.raises(ValueError, match="needs every level"):
        calibrated("rpie").sample(NEW)
    with pytest.raises((TypeError, ValueError), match="num_samples"):
        calibrated().sample(NEW, 0)
