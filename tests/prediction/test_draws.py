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


def test_calls_on_other_points_do_not_share_their_random_numbers():
    sets = data(100, seed=5)[0].split(10)
    totals = torch.stack([calibrated().sample(points, 4000).sum(1) for points in sets], 1)
    assert (totals.T.corrcoef() - torch.eye(10)).abs().max() < 0.06


def test_draws_in_many_blocks_are_independent_and_differentiable():
    x = data(300, seed=5)[0].requires_grad_()
    draws = calibrated().sample(x, 4000)
    assert draws.is_contiguous() and len(draws[:, 0].unique()) > 3980  # the farthest tie at their limit
    (slope,), (expected,) = (
        torch.autograd.grad(y.sum(), x) for y in (draws.mean(0), calibrated().predict(x))
    )
    assert (slope - expected).abs().mean() < 0.2 * expected.abs().mean()


@pytest.mark.parametrize(
    "call", ["sample(x, 10**5)", "quantile(x.repeat(100, 1), np.linspace(0.1, 0.9, 1000))"]
)
def test_a_large_result_takes_little_more_memory_than_its_own(call):
    predictor, x = calibrated(), data(100, seed=5)[0]
    with torch.profiler.profile(profile_memory=True) as profile:
        result = eval(f"predictor.{call}", {"predictor": predictor, "x": x, "np": np})
    changes = sorted((event.time_range.start, event.self_cpu_memory_usage) for event in profile.events())
    assert result.nbytes == 8e7 < np.cumsum([change for _, change in changes]).max() < 2 * result.nbytes


def test_a_result_that_cannot_fit_is_refused_by_name(monkeypatch):
    monkeypatch.setenv("GPYTORCH_RPIE_FREE_GB", "0.05")
    with pytest.raises(rpie.NotEnoughMemoryError, match=r"1,000,000,000 draws .num_samples. at 4 points"):
        calibrated().sample(NEW, 10**9)
    with pytest.raises(rpie.NotEnoughMemoryError, match=r"1,000 levels at 8,000 points"):
        calibrated().quantile(X.repeat(100, 1), np.linspace(0.1, 0.9, 1000))
    assert calibrated().sample(NEW, 10**4).shape == (10**4, 4)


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
    with pytest.raises(ValueError, match="needs every level"):
        calibrated("rpie").sample(NEW)
    with pytest.raises((TypeError, ValueError), match="num_samples"):
        calibrated().sample(NEW, 0)
