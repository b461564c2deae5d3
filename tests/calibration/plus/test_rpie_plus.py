from dataclasses import replace

import numpy as np
import pytest
import torch
from reference import Kriging
from zoo import QUICK, bounds, data, matern, output_of

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics, thresholds


def uneven(n, seed):
    x, _ = data(n, 1, seed)
    noise = torch.randn(n, generator=torch.Generator().manual_seed(seed + 99), dtype=x.dtype)
    return x, torch.sin(5 * x[:, 0]) + (0.02 + 0.6 * x[:, 0] ** 2) * noise


@pytest.mark.parametrize("method", ["rpie+", "scale", rpie.RPIEPlus(free_nugget=False, local_width=False)])
def test_the_bound_is_a_quantile_of_the_reported_model(method):
    x, y = data(100)
    if method == "rpie+":
        method = rpie.RPIEPlus(local_width=False, warp=False)
    calibrated = rpie.calibrate(matern(x, y, 0.1, noise=0.01), quantiles=0.9, method=method)
    row, test_x = calibrated.report[0.9], data(30, seed=5)[0]
    chosen = Kriging(x, y, 0.1, noise=0.01).scaled(
        row.lengthscale_factor, row.variance_factor, row.noise_factor
    )
    gaps = calibrated.quantile(test_x, 0.9).numpy() - chosen.quantile(test_x, 0.9)
    assert gaps.min() > -1e-8 and (gaps < 1e-8).mean() > 0.7  # it is wider where a point is unlike the rows
    assert method != "scale" or row.lengthscale_factor == 1
    assert getattr(method, "free_nugget", True) or row.noise_factor == 1


def test_new_points_are_covered_where_the_plain_interval_fails():
    plain, ours = [], []
    for seed in range(8):
        x, y = rpie.testfunctions.sample_morokoff_caflisch(540, seed=seed)
        model = rpie.KrigingGP(x[:40], y[:40])
        rpie.fit(model)
        ours.append(metrics.coverage(y[40:], *rpie.calibrate(model, 0.9).interval(x[40:])))
        plain.append(metrics.coverage(y[40:], *rpie.calibrate(model, 0.9, method=QUICK).interval(x[40:])))
    assert np.mean(plain) < 0.8
    assert 0.85 < np.mean(ours) < 0.96


def test_skewed_data_always_have_an_answer_also_at_the_median():
    x, _ = data(2300)
    y = x[:, 0] + torch.randn(2300, dtype=x.dtype).exp()
    model, levels = matern(x[:300], y[:300], noise=4.0), [0.05, 0.5, 0.95]
    with pytest.raises(rpie.CalibrationError, match="nugget"):
        rpie.calibrate(
            model,
            quantiles=0.05,
            method=rpie.RPIEPlus(False, free_nugget=False, search=False, local_width=False),
        )
    below = y[300:, None] <= rpie.calibrate(model, quantiles=levels, method=QUICK).quantile(x[300:], levels)
    np.testing.assert_allclose(below.double().mean(0), levels, atol=0.05)


def test_the_search_repairs_a_bad_lengthscale():
    x, y = data(1200, noise=0.05)
    model, scores = matern(x[:200], y[:200], 0.06, noise=0.01), {}
    for search in (False, True):
        calibrated = rpie.calibrate(model, method=replace(QUICK, search=search, warp=False))
        assert calibrated.report.parts["search"] is search
        scores[search] = metrics.interval_score(y[200:], *calibrated.interval(x[200:]))
    assert calibrated.report[0.95].lengthscale_factor > 1
    assert scores[True] < 0.7 * scores[False]


@pytest.mark.filterwarnings("ignore:.*lie outside")
def test_the_width_follows_the_error_and_never_narrows_far_away():
    (x, y), (test_x, test_y) = uneven(300, 0), uneven(3000, 1)
    model = matern(x, y, noise=0.08)
    local, even = (
        rpie.calibrate(model, method=replace(QUICK, search=False, warp=False, local_width=on))
        for on in (True, False)
    )
    assert local.report.parts["local_width"] and not even.report.parts["local_width"]
    ours, theirs = (metrics.interval_score(test_y, *each.interval(test_x)) for each in (local, even))
    assert ours < 0.8 * theirs
    assert metrics.coverage(test_y, *local.interval(test_x)) == pytest.approx(0.9, abs=0.04)
    quiet = bounds(local, torch.linspace(0, 0.3, 500)).diff(dim=0)
    assert quiet.max() < 0.5 * bounds(even, x).diff(dim=0).min()  # a small gap in the data is not far
    far = torch.tensor([-50.0, -2.0, -0.2, 1.2, 9.0])
    assert (bounds(local, far).diff(dim=0) >= bounds(even, far).diff(dim=0) - 1e-9).all()


def test_twins_do_not_make_a_local_width_look_useful():
    x, y = data(100, 3)
    x, y = x.repeat(2, 1), y.repeat(2) + 0.3 * torch.randn(200, dtype=y.dtype)
    with pytest.warns(rpie.RPIEWarning, match="twins"):
        assert not rpie.calibrate(matern(x, y, 0.2, noise=0.09), method=QUICK).report.parts["local_width"]


@pytest.mark.parametrize("labels", [torch.arange(24), torch.arange(24) * 3 // 8])
@torch.no_grad()
def test_the_local_model_sees_residuals_that_never_saw_the_row(labels):
    x, y = data(24)
    z = output_of(matern(x, y), labels).left_out_twice(torch.arange(24)).z
    for row in (0, 11, 23):
        out = (labels == labels[row]).numpy()
        mean, variance = Kriging(x, y).without(out).refits(labels[~out])
        np.testing.assert_allclose(z[row, ~out], (y.numpy()[~out] - mean) / np.sqrt(variance), atol=1e-7)


def test_large_problems_use_samples_and_say_so(monkeypatch):
    monkeypatch.setattr(thresholds, "SAMPLE_ROWS", 200)
    (x, y), (test_x, test_y) = uneven(400, 0), uneven(3000, 1)
    calibrated = rpie.calibrate(matern(x, y, noise=0.08))
    assert all(words in str(calibrated.report) for words in ("on 200 of the rows", "subset of 200"))
    assert metrics.coverage(test_y, *calibrated.interval(test_x)) == pytest.approx(0.9, abs=0.04)


def test_the_seed_decides_the_result(monkeypatch):
    monkeypatch.setattr(thresholds, "SAMPLE_ROWS", 40)
    x, y = data(60)
    first, again, other = (bounds(rpie.calibrate(matern(x, y), seed=seed), x) for seed in (1, 1, 2))
    assert first.equal(again) and not first.equal(other)


def test_the_search_repairs_a_bad_ratio_of_signal_to_noise():
    x, y = data(150, noise=0.05)
    row = rpie.calibrate(matern(x, y, variance=0.02, noise=0.5), method=replace(QUICK, warp=False)).report[
        0.95
    ]
    assert row.variance_factor > 50 * row.noise_factor


def test_the_multipliers_are_those_of_the_residuals_over_the_local_width():
    x, y = uneven(300, 0)
    calibrated = rpie.calibrate(matern(x, y, noise=0.08), method=replace(QUICK, search=False, warp=False))
    # Level 0.75 lies far nearer to the centre if quiet and noisy rows are pooled.
    test_x, test_y = uneven(3000, 1)
    assert metrics.coverage(test_y, *calibrated.interval(test_x, 0.5)) == pytest.approx(0.5, abs=0.06)
