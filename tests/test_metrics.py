"""Metrics, plots and test functions."""

import math
import pickle
import sys

import numpy as np
import pytest
import scipy.stats
import sklearn.metrics
import torch
from mapie.metrics.regression import regression_mwi_score
from matplotlib import pyplot
from zoo import data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics, plots, testfunctions

Y, MEAN, HALF = np.random.default_rng(0).normal(size=(3, 200))
LOWER, UPPER = MEAN - abs(HALF), MEAN + abs(HALF)


def test_metrics_equal_other_libraries():
    assert metrics.q2(Y, MEAN) == pytest.approx(sklearn.metrics.r2_score(Y, MEAN))
    assert metrics.pinball_loss(Y, MEAN, 0.8) == pytest.approx(
        sklearn.metrics.mean_pinball_loss(Y, MEAN, alpha=0.8)
    )
    intervals = np.stack([LOWER, UPPER], 1)[..., None]
    assert metrics.interval_score(Y, LOWER, UPPER, 0.8) == pytest.approx(
        regression_mwi_score(Y, intervals, 0.8)
    )
    assert metrics.shapiro_wilk(torch.tensor(Y)) == pytest.approx(tuple(scipy.stats.shapiro(Y)))


def test_metrics_on_cases_done_by_hand():
    assert (metrics.mean_width([0, 0], [1, 3]), metrics.width_std([0, 0], [1, 3])) == (2, 1)
    assert metrics.predictive_variance_adequacy([1, -1], [0, 0], [4, 4]) == pytest.approx(math.log(4))
    assert metrics.loo_coverage([0, 1.6, -1.7, 3], 0.9) == 0.5
    levels = np.linspace(0, 1, 20001)
    observed = (abs(2 * Y)[:, None] <= scipy.stats.norm.ppf((1 + levels) / 2)).mean(0)
    assert metrics.integrated_coverage_error(2 * Y) == pytest.approx(abs(observed - levels).mean(), abs=1e-4)


def test_coverage_prints_with_its_confidence_interval():
    covered = pickle.loads(pickle.dumps(metrics.coverage(np.arange(10), np.zeros(10), np.full(10, 8))))
    assert covered == 0.9
    assert f"{covered}" == str(covered) == "90.0% (95% CI 55.5% to 99.7%)"


def test_shapes_that_would_broadcast_are_refused():
    with pytest.raises(ValueError, match="one shape"):
        metrics.coverage(Y[None], LOWER, UPPER)
    with pytest.raises(ValueError, match="one shape"):
        metrics.coverage(Y[:1, None], LOWER, UPPER)


def test_a_column_of_targets_does_not_broadcast():
    for metric in (metrics.coverage, metrics.interval_score):
        assert metric(Y[:, None], LOWER, UPPER) == metric(Y, LOWER, UPPER)


@pytest.mark.filterwarnings("ignore:.*predicts much worse")
def test_plots_draw_the_right_things_on_the_given_axes():
    x, y = data(80, 1)
    calibrated = rpie.calibrate(matern(x, y), [0.5, 0.9], method="rpie")
    intervals = {share: calibrated.interval(x, share) for share in (0.5, 0.9)}
    figure, axes = pyplot.subplots(5)
    drawn = [
        plots.residual_distribution(calibrated, ax=axes[0]),
        plots.wasserstein_curve(calibrated, 0.95, ax=axes[1]),
        plots.sorted_intervals(y, *intervals[0.9], ax=axes[2]),
        plots.calibration_curve(y, intervals, ax=axes[3]),
        plots.band(calibrated, x, 0.9, data=(x, y), ax=axes[4]),
    ]
    assert drawn == list(axes)
    assert (axes[0].lines[2].get_xdata()[1:] <= 1.645).mean() == pytest.approx(0.95, abs=0.013)
    assert np.nanmin(axes[1].lines[0].get_ydata()) == pytest.approx(axes[1].lines[1].get_ydata()[0], rel=0.03)
    misses = round(80 * (1 - metrics.coverage(y, *intervals[0.9])))
    assert len(axes[2].lines[-1].get_xdata()) == len(axes[4].lines[-1].get_xdata()) == misses
    assert axes[3].lines[1].get_ydata()[1] == 1 - misses / 80
    pyplot.close(figure)


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pip install.*\[plot\]"):
        plots.sorted_intervals(Y, LOWER, UPPER)


def test_the_functions_have_their_known_values():
    cube = torch.rand(200_000, 3, dtype=torch.float64)
    assert testfunctions.morokoff_caflisch(cube).mean().item() == pytest.approx(0.5, abs=0.002)
    assert (10 ** (3 * testfunctions.zhou(cube))).mean().item() == pytest.approx(1, abs=0.03)  # a density
    # Forrester, Sóbester and Keane give about 245 lb for the Cessna C172.
    cessna = torch.tensor([174, 252, 7.52, 0, 34, 0.672, 0.12, 3.8, 2000, 0.064])
    assert testfunctions.wing_weight(cessna).item() == pytest.approx(245, abs=1)


def test_samples_are_seeded_and_follow_the_copula():
    for sample in (
        testfunctions.sample_zhou,
        testfunctions.sample_wing_weight,
        testfunctions.sample_morokoff_caflisch,
    ):
        assert sample(5, seed=1)[1].equal(sample(5, seed=1)[1]) and not sample(5)[1].equal(
            sample(5, seed=1)[1]
        )
    correlation = torch.special.ndtri(sample(20_000)[0]).T.corrcoef()
    np.testing.assert_allclose(correlation[0, [1, 2, 5, 6]], [0.9, 0, 0.05, -0.3], atol=0.03)
