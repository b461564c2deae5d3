"""The published method, against a plain Cholesky implementation."""

import numpy as np
import pytest
import torch
from reference import BASES, Kriging
from zoo import data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie.calibration.published.search import smallest_root

CASES = {
    "nugget": ({"n": 40}, {"noise": 0.02}, "constant"),
    "no nugget": ({"n": 36, "noise": 0.02}, {"noise": 0, "lengthscale": 0.3}, "constant"),
    "linear trend": ({"n": 45, "seed": 1}, {"noise": 0.01}, "linear"),
    "no trend": ({"n": 40, "seed": 2}, {"noise": 0.03, "variance": 0.3}, "none"),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*predicts much worse")


def check_against_textbook(calibrated, plain, level):
    row = calibrated.report[level]
    chosen = plain.scaled(row.lengthscale_factor, row.variance_factor)
    assert chosen.smoothed_coverage(level) == pytest.approx(level, abs=1e-4)
    smaller = row.variance_factor * np.geomspace(1e-4, 0.999, 1500)
    assert plain.smallest_root(row.lengthscale_factor, level, smaller) is None
    assert row.wasserstein == pytest.approx(plain.wasserstein(chosen), rel=1e-4)
    assert row.noise_factor == 1
    return chosen


@pytest.mark.parametrize("case", CASES)
def test_the_solution_is_the_papers(case):
    sample, values, trend = CASES[case]
    x, y = data(**sample)
    plain = Kriging(x, y, basis=BASES[trend], **values)
    calibrated = rpie.calibrate(matern(x, y, **values), 0.8, method="rpie", trend=trend)
    test_x, expected = data(20, seed=9)[0], []
    for level in (0.1, 0.9):
        chosen = check_against_textbook(calibrated, plain, level)
        expected.append(chosen.quantile(test_x, level))
        roots = {
            s: plain.smallest_root(s, level, np.geomspace(1e-2, 1e2, 300)) for s in np.geomspace(0.4, 2.5, 50)
        }
        best = min(plain.wasserstein(plain.scaled(s, v)) for s, v in roots.items() if v)
        assert calibrated.report[level].wasserstein <= 1.02 * best
    np.testing.assert_allclose(torch.stack(calibrated.interval(test_x)), np.sort(expected, 0), atol=1e-7)


def test_the_first_root_is_taken_where_the_coverage_is_not_monotone():
    scan, found = np.geomspace(1e-3, 1e3, 300), 0
    for seed in range(6):
        x, y = data(30, seed=seed)
        plain = Kriging(x, y, noise=0.04)
        reached = plain.smoothed_coverage(0.9, scan) >= 0.9 - 1e-12
        if np.count_nonzero(np.diff(reached)) > 1:
            found += 1
            method = rpie.RPIE(max_lengthscale_factor=1)
            check_against_textbook(
                rpie.calibrate(matern(x, y, noise=0.04), quantiles=0.9, method=method), plain, 0.9
            )
    assert found


def test_a_root_between_two_columns_is_not_missed():
    # One residual comes inside at column 4.3, and another goes outside at 4.6.
    q, t = 1.2815515655446004, torch.arange(12.0, dtype=torch.float64)
    z = torch.zeros(12, 10, dtype=torch.float64)
    z[:, 0], z[:, 1], z[:, 2] = q - 0.01 - (t - 4.3), q - 0.01 + (t - 4.6), q + 9 - t
    assert smallest_root(z[None], 0.9, 0.01, beam=3, rounds=4).item() == pytest.approx(4.3, abs=1e-4)


def test_the_range_of_the_lengthscale_widens_by_itself():
    x, y = data(40)
    model, plain = matern(x, y, 0.5, noise=1e-3), Kriging(x, y, 0.5, noise=1e-3)
    calibrated = rpie.calibrate(model, quantiles=0.9, method="rpie")
    assert calibrated.report[0.9].lengthscale_factor < 0.5
    check_against_textbook(calibrated, plain, 0.9)


@pytest.mark.filterwarnings("ignore:.*lie outside")
def test_many_levels_in_one_call_never_cross_and_the_median_is_the_mean():
    x, y = data(80)
    levels, test_x = [0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 0.95], 3 * data(200, seed=1)[0] - 1
    calibrated = rpie.calibrate(matern(x, y), quantiles=levels, method="rpie")
    assert (calibrated.quantile(test_x, levels).diff() >= 0).all()
    median = rpie.calibrate(matern(x, y), quantiles=0.5, method="rpie").quantile(test_x, 0.5)
    np.testing.assert_allclose(median, Kriging(x, y).predict(test_x)[0], atol=1e-9)
    torch.testing.assert_close(calibrated.predict(test_x), median)
    assert all(word in str(calibrated.report) for word in ("before", "after", "λ", "variance", "W₂²", "0.95"))


def test_groups_are_left_out_together():
    x, y = data(60)
    labels = torch.arange(60) // 3
    row = rpie.calibrate(matern(x, y), quantiles=0.9, method="rpie", groups=labels).report[0.9]
    mean, variance = Kriging(x, y).scaled(row.lengthscale_factor, row.variance_factor).refits(labels)
    ramp = (1.2815515655446004 - (y.numpy() - mean) / np.sqrt(variance)) / 0.01
    assert ramp.clip(0, 1).mean() == pytest.approx(0.9, abs=1e-4)


def test_a_nugget_that_is_too_wide_has_no_root():
    x, y = data(40)
    assert Kriging(x, y, noise=9).smallest_root(1, 0.95, np.geomspace(1e-6, 1e6, 50)) is None
    with pytest.raises(rpie.CalibrationError, match=r'level 0.95: the nugget.*"rpie\+"'):
        rpie.calibrate(matern(x, y, noise=9.0), quantiles=0.95, method="rpie")


@pytest.mark.filterwarnings("ignore:.*off centre")
def test_too_few_residuals_on_one_side_have_no_root():
    x = torch.linspace(0, 1, 20, dtype=torch.float64)[:, None]
    method = rpie.RPIE(max_lengthscale_factor=1)
    with pytest.raises(rpie.CalibrationError, match="residuals lie below zero"):
        rpie.calibrate(matern(x, 5 + x[:, 0], 0.05, noise=0), quantiles=0.2, method=method, trend="none")


def test_a_much_worse_model_draws_a_warning():
    x, y = data(60, noise=0.05)
    with pytest.warns(rpie.RPIEWarning, match="predicts much worse"):
        rpie.calibrate(matern(x, y, noise=0.1), quantiles=0.8, method="rpie", trend="none")


def test_delta_must_be_below_the_normal_quantile():
    with pytest.raises(ValueError, match="too close to"):
        rpie.calibrate(matern(*data()), quantiles=0.501, method="rpie")
