"""The warp, every level from one calibration, the support and strata."""

import functools
import pickle

import gpytorch
import numpy as np
import pytest
import scipy.stats
import several_models
import sparse_models
import torch
from botorch.models import SingleTaskGP
from gpytorch import kernels
from hypothesis import given
from hypothesis import strategies as st
from zoo import GP, QUICK, bounds, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics, plots
from gpytorch_rpie.kriging.variant import Warps

LEVELS = np.linspace(0.03, 0.97, 20).tolist()


def lognormal(n, seed):
    x, y = data(n, seed=seed, noise=0.5)
    return x, (1.2 * y).exp()


X, Y = lognormal(150, 0)
NEW, NEW_Y = lognormal(1500, 1)


def fitted(x, y, **options):
    rpie.fit(model := rpie.KrigingGP(x, y, **options))
    return model


@functools.cache
def model():
    return fitted(X, Y)


def score(predictor):
    return metrics.interval_score(NEW_Y, *predictor.interval(NEW))


@given(st.floats(-30, 30), st.floats(-30, 30), st.sampled_from([1.0, -1.0]))
def test_every_warp_is_monotone_with_a_finite_inverse(shift, power, side):
    warp = Warps(Y, side).warp(Y.new_tensor([shift, power]))
    y = torch.linspace(-8, 8, 4001, dtype=Y.dtype).sinh().requires_grad_()
    assert (warp(y).diff() > 0).all() and warp.inverse(1e6 * y).isfinite().all()
    torch.testing.assert_close(warp.inverse(warp(y)), y, atol=1e-5, rtol=1e-5)
    torch.testing.assert_close(warp.slope(y), torch.autograd.grad(warp(y).sum(), y)[0])
    torch.testing.assert_close((warp(Y).mean(), warp(Y).std()), (Y.mean(), Y.std()))


def test_the_warp_sharpens_skewed_data_and_leaves_the_prediction():
    warped, plain = (rpie.calibrate(model(), method=rpie.RPIEPlus(warp=on)) for on in (True, False))
    assert (
        warped.report.parts["warp"] and "the power" in str(warped.report) and not plain.report.parts["warp"]
    )
    assert score(warped) < 0.95 * score(plain) and warped.predict(NEW).equal(plain.predict(NEW))
    torch.testing.assert_close(bounds(pickle.loads(pickle.dumps(warped)), NEW), bounds(warped, NEW))
    assert not rpie.calibrate(fitted(*data(150))).report.parts["warp"]
    assert "No warp: the noise is given" in str(rpie.calibrate(fitted(X, Y, noise=1.0)).report)


@pytest.mark.parametrize(("scale", "shift"), [(1e-4, -1e-3), (-300.0, 50.0)])
def test_the_warp_does_not_depend_on_units_or_sign(scale, shift):
    ours = (bounds(rpie.calibrate(fitted(X, scale * Y + shift)), NEW) - shift) / scale
    torch.testing.assert_close(
        ours.sort(0).values, bounds(rpie.calibrate(model()), NEW), atol=0.02, rtol=0.02
    )


def test_the_automatic_transform_matches_the_logarithm(tmp_path):
    auto = fitted(X, Y, transform="auto")
    calibrated = rpie.calibrate(auto, method="scale")
    assert score(calibrated) < 1.05 * score(rpie.calibrate(fitted(X, Y, transform="log"), method="scale"))
    torch.testing.assert_close(calibrated.train_y, Y)
    calibrated.save(tmp_path / "saved.pt")
    torch.testing.assert_close(bounds(rpie.load(tmp_path / "saved.pt"), NEW), bounds(calibrated, NEW))
    blank = rpie.KrigingGP(X, Y, transform="auto")
    blank.load_state_dict(auto.state_dict())
    torch.testing.assert_close(blank.train_targets, auto.train_targets)
    assert rpie.fit(blank).loss == pytest.approx(rpie.fit(auto).loss)
    assert fitted(*data(80), transform="auto").outcome_transform.warp is None


@pytest.mark.parametrize("holdout", [None, lognormal(300, 2)])
@pytest.mark.parametrize("method", ["rpie+", "scale", "jackknife+"])
def test_every_level_comes_from_one_calibration(method, holdout):
    once = rpie.calibrate(model(), 0.9, method=method, holdout=holdout)
    quantiles = once.quantile(NEW, LEVELS)
    assert (quantiles.diff() >= 0).all() and quantiles[:, 7].equal(once.quantile(NEW, LEVELS[7]))
    asked = rpie.calibrate(model(), 0.6, method=method, holdout=holdout)
    torch.testing.assert_close(bounds(once, NEW, 0.6), bounds(asked, NEW))
    if method != "jackknife+":  # its central form has no separate quantiles
        np.testing.assert_allclose((NEW_Y[:, None] <= quantiles).double().mean(0), LEVELS, atol=0.09)
    level = once.cdf(NEW[:40], NEW_Y[:40])
    for x, y, a in zip(NEW[:40], NEW_Y[:40], level.tolist(), strict=True):
        assert (
            not 0.02 < a < 0.98 or once.quantile(x, a - 1e-6) <= y + 1e-9 < once.quantile(x, a + 1e-6) + 2e-9
        )
    with pytest.warns(rpie.RPIEWarning, match="extrapolation.*needs at least 999"):
        assert (once.quantile(NEW, 0.999) > quantiles[:, -1]).all()


def test_a_holdout_has_the_conformal_rank_at_every_level():
    x, y = lognormal(99, 2)
    quantiles = rpie.calibrate(model(), holdout=(x, y)).quantile(x, [0.13, 0.37, 0.62, 0.85])
    assert (y[:, None] <= quantiles + 1e-9).sum(0).tolist() == [13, 37, 62, 85]


@pytest.mark.filterwarnings("ignore:.*predicts much worse")
def test_the_published_method_keeps_to_its_levels():
    published = rpie.calibrate(matern(*data(60)), 0.8, method="rpie")
    with pytest.raises(ValueError, match="was not calibrated"):
        published.interval(NEW, 0.5)
    with pytest.raises(ValueError, match="cdf needs every level"):
        published.cdf(NEW, NEW_Y)


@pytest.mark.filterwarnings("ignore:The chains")
def test_the_bayesian_cdf_inverts_its_quantile():
    posterior = rpie.sample_posterior(
        rpie.KrigingGP(X[:30], Y[:30], transform="log"), num_samples=4, warmup=2, chains=1
    )
    torch.testing.assert_close(
        posterior.cdf(NEW[:5], posterior.quantile(NEW[:5], 0.3)), Y.new_full((5,), 0.3)
    )
    assert posterior.cdf(NEW[:5], -1.0).eq(0).all()


@pytest.mark.parametrize("method", ["rpie+", "jackknife+"])
def test_counts_get_no_negative_bound(method):
    x = data(400)[0]
    y = torch.poisson((3 * x[:, 0] - 1.5).exp())
    counts = fitted(x, y)
    free, held = (rpie.calibrate(counts, method=method, support=s) for s in (None, (0, None)))
    assert bounds(free, NEW).min() < 0 and bounds(held, NEW).min() == 0
    assert (bounds(held, NEW)[1].mean() / bounds(free, NEW)[1].mean() - 1).abs() < 0.05
    assert held.loo_interval().lower.min() == 0 and held.cdf(NEW[:9], -0.01).eq(0).all()
    for support, error in (((1, None), ValueError), ((2, 1), ValueError), (0, TypeError)):
        with pytest.raises(error, match="support"):
            rpie.calibrate(counts, method=method, support=support)


def flagged(n, seed):
    x = data(n, seed=seed)[0]
    x[:, 1] = (x[:, 1] < 0.15).double()
    noise = torch.from_numpy(np.random.default_rng(seed).exponential(size=n))
    return x, (5 * x[:, 0]).sin() + 0.05 * (1 + 10 * x[:, 1]) * noise


@pytest.mark.parametrize("method", ["scale", "jackknife+"])
def test_each_stratum_is_covered(method):
    (x, y), shares = flagged(3000, 99), []
    for seed in range(6):
        calibrated = rpie.calibrate(matern(*flagged(400, seed), noise=0.05), method=method, strata=1)
        by_label = metrics.coverage_by_label(y, *calibrated.interval(x), x[:, 1])
        shares.append([by_label[0], by_label[1]])
    np.testing.assert_allclose(np.mean(shares, 0), 0.9, atol=0.04)
    assert [own.label for own in calibrated.report.strata] == ["0", "1"]
    widths = bounds(calibrated, [[0.5, 0], [0.5, 1], [0.5, 0.001]]).diff(dim=0)[0]
    assert widths[2] >= 0.95 * widths[1] > 3 * widths[0] and calibrated.outside([0.5, 0.001])


def test_a_holdout_is_ranked_within_each_stratum():
    x, y = flagged(500, 7)
    lower, upper = rpie.calibrate(matern(*flagged(200, 0)), method=QUICK, strata=-1, holdout=(x, y)).interval(
        x
    )
    for own in (x[:, 1] == 0, x[:, 1] == 1):
        assert (
            (y > upper + 1e-9)[own].sum()
            == (y < lower - 1e-9)[own].sum()
            == own.sum() - np.ceil(0.95 * (int(own.sum()) + 1))
        )
    for strata, error in ((0, ValueError), (5, ValueError), ("site", ValueError), (x[:200, 1], TypeError)):
        with pytest.raises(error, match="strata"):
            rpie.calibrate(matern(*flagged(200, 0)), strata=strata)


def test_crps_equals_the_normal_formula():
    y, levels = torch.randn(50, dtype=torch.float64).numpy(), (np.arange(400) + 0.5) / 400
    exact = y * (2 * scipy.stats.norm.cdf(y) - 1) + 2 * scipy.stats.norm.pdf(y) - np.pi**-0.5
    assert metrics.crps(y, np.tile(scipy.stats.norm.ppf(levels), (50, 1)), levels) == pytest.approx(
        exact.mean(), rel=1e-3
    )


def test_the_worst_slab_finds_a_real_gap_and_invents_none():
    x, noise = data(4000, 5)[0], torch.randn(4000, dtype=torch.float64)
    ends = (torch.full_like(noise, -1.645), torch.full_like(noise, 1.645))
    assert metrics.worst_slab_coverage(x, noise, *ends) == pytest.approx(0.9, abs=0.035)
    assert metrics.worst_slab_coverage(x, noise * (1 + 2 * (x[:, 2] > 0.75)), *ends) == pytest.approx(
        0.42, abs=0.07
    )


def test_the_plots_of_conditional_coverage():
    calibrated = rpie.calibrate(model())
    heights = [
        bar.get_height() for bar in plots.pit_histogram(calibrated.cdf(NEW, NEW_Y), bins=4).containers[0]
    ]
    np.testing.assert_allclose(heights, 1, atol=0.3)
    lower, upper = calibrated.interval(NEW)
    points = plots.coverage_along(NEW[:, 0], NEW_Y, lower, upper, bins=2).containers[0][0].get_ydata()
    left = NEW[:, 0] <= NEW[:, 0].quantile(0.5)
    assert points[0] == pytest.approx(metrics.coverage(NEW_Y[left], lower[left], upper[left]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
def test_a_trace_is_refused():
    x, y = data(40)
    with pytest.raises(RuntimeError, match="cannot be traced"):
        torch.jit.trace(rpie.calibrate(matern(x, y), method="scale"), x[:1])


def test_a_dtype_that_is_too_coarse_for_the_bounds_warns():
    x, y = data(40)
    far, near = (rpie.calibrate(rpie.KrigingGP(x, y + start), method="scale") for start in (1e9, 1e3))
    with pytest.warns(rpie.RPIEWarning, match="float32 is too coarse"):
        far.to(torch.float32)
    with pytest.warns(rpie.RPIEWarning, match="float32 is too coarse"):
        rpie.calibrate(rpie.KrigingGP(x.float(), (y + 3e6).float()), method="scale")
    # The two remedies.
    for predictor in (far.to(torch.float64), near.to(torch.float32)):
        lower, upper = predictor.interval(x)
        assert (upper - lower > 0.3).all()


WILD = {
    "RBF": lambda x, y: GP(x, y, kernels.RBFKernel()).double(),
    "KrigingGP": rpie.KrigingGP,
    "a sum": lambda x, y: GP(x, y, kernels.MaternKernel(0.5) + kernels.PeriodicKernel()).double(),
    "two outputs": lambda x, y: SingleTaskGP(x, torch.stack([y, -y], 1)),
    "Kronecker": lambda x, y: several_models.kronecker(x, torch.stack([y, x[:, 0]], 1)).double(),
    "large Kronecker": lambda x, y: several_models.kronecker(*several_models.simulate(160, 0)).double(),
    "SGPR": lambda x, y: sparse_models.sgpr(x, y, 8).double(),
    "SVGP": lambda x, y: sparse_models.SVGP(x[:8].clone()).double(),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WILD)
def test_one_wild_point_leaves_the_others_as_they_are(name):
    x, y = data(40)
    model, options = WILD[name](x, y), {}
    if name == "SVGP":
        model(x)
        options = {"data": (x, y), "likelihood": gpytorch.likelihoods.GaussianLikelihood()}
    calibrated, new = rpie.calibrate(model, method="scale", **options), data(4, seed=1)[0]
    with_wild = torch.cat([new, new.new_tensor([[1.7e12, 0.5]])])
    torch.testing.assert_close(bounds(calibrated, with_wild)[:, :4], bounds(calibrated, new))
    assert calibrated.outside(with_wild)[4].all()


def test_a_point_at_which_the_model_gives_nan_is_outside():
    x, y = data(40)
    model = GP(x, y, kernels.RBFKernel())
    del model.features
    model.features = torch.sqrt
    calibrated, new = rpie.calibrate(model.double(), method="scale"), x[:3] * x.new_tensor([[1], [1], [-1]])
    assert calibrated.outside(new)[2] and bounds(calibrated, new).isnan().any(0).tolist() == [
        False,
        False,
        True,
    ]
