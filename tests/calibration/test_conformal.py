"""Jackknife+ and the holdout step."""

import math

import numpy as np
import pytest
import torch
from mapie.conformity_scores import StdConformityScore
from mapie.regression import CrossConformalRegressor
from reference import Kriging
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.model_selection import LeaveOneOut
from zoo import METHODS, bounds, data, matern

import gpytorch_rpie as rpie


@pytest.mark.parametrize(("n", "coverage"), [(40, 0.9), (49, 0.8)])
def test_jackknife_equals_mapie(n, coverage):
    (x, y), test_x = data(n), data(25, seed=1)[0]
    twin = GaussianProcessRegressor(Matern(0.5, nu=2.5) + WhiteKernel(0.02), alpha=0, optimizer=None)
    mapie = CrossConformalRegressor(twin, coverage, StdConformityScore(), method="plus", cv=LeaveOneOut())
    theirs = mapie.fit_conformalize(x.numpy(), y.numpy()).predict_interval(test_x.numpy())[1][:, :, 0].T
    ours = rpie.calibrate(matern(x, y), coverage, method="jackknife+", trend="none")
    np.testing.assert_allclose(bounds(ours, test_x), theirs, atol=1e-8)


def test_grouped_jackknife_equals_refits():
    (x, y), test_x, labels = data(40), data(9, seed=1)[0], torch.randint(15, (40,))
    plain = Kriging(x, y)
    mean, variance = plain.refits(labels)
    z = (y.numpy() - mean) / np.sqrt(variance)
    means, variances = np.array(
        [plain.without((labels == g).numpy()).predict(test_x) for g in labels]
    ).swapaxes(0, 1)
    for quantiles, level, score, share in ((None, 0.9, abs(z), 0.8), (0.7, 0.7, z, 0.7), (0.7, 0.9, z, 0.9)):
        calibrated = rpie.calibrate(
            matern(x, y), 0.8, quantiles=quantiles, method="jackknife+", groups=labels
        )
        expected = np.sort(means + score[:, None] * np.sqrt(variances), 0)[math.ceil(share * 41) - 1]
        np.testing.assert_allclose(calibrated.quantile(test_x, level), expected, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*predicts much worse")
@pytest.mark.parametrize("method", METHODS)
def test_the_holdout_sets_the_conformal_rank_even_for_shifted_data(method):
    (x, y), (held_x, held_y) = data(40), data(99, seed=1, noise=0.8)
    calibrated = rpie.calibrate(matern(x, y), 0.8, method=method, holdout=(held_x, held_y + 1))
    lower, upper = calibrated.interval(held_x)
    assert (held_y + 1 < lower - 1e-9).sum() == (held_y + 1 > upper + 1e-9).sum() == 9
    assert "99 holdout points" in str(calibrated.report)


def test_a_holdout_that_cannot_serve_is_refused_or_doubted():
    x, y = data(40)
    with pytest.raises(ValueError, match="at least 19 holdout points, got 10"):
        rpie.calibrate(matern(x, y), holdout=data(10, seed=1))
    with pytest.raises(TypeError, match="holdout must be"):
        rpie.calibrate(matern(x, y), holdout=x)
    with pytest.warns(rpie.RPIEWarning, match="are training points"):
        rpie.calibrate(matern(x, y), method="jackknife+", holdout=(x, y))
