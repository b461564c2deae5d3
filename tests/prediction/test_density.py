"""The log density."""

import functools
import math

import pytest
import torch
from zoo import QUICK, data, matern

import gpytorch_rpie as rpie

X, Y = data(120, noise=0.4)
POINT = X.new_tensor([[0.4, 0.6]])
pytestmark = pytest.mark.filterwarnings("ignore:.*gross errors")


@functools.cache
def calibrated(kind):
    if kind == "holdout":
        return rpie.calibrate(matern(X, Y, noise=0.1), method=QUICK, holdout=data(200, seed=1, noise=0.4))
    if kind in ("warp", "log"):
        rpie.fit(model := rpie.KrigingGP(X, Y.exp(), transform="log" if kind == "log" else None))
        return rpie.calibrate(model)
    y = Y.index_fill(0, torch.tensor([3, 50]), 40.0) if kind == "errors" else Y
    return rpie.calibrate(matern(X, y, noise=0.1), method="rpie+" if kind == "errors" else kind)


def along(predictor, y, method="log_prob"):
    return getattr(predictor, method)(POINT.expand(len(y), -1), y)


def integral(predictor, y):
    return torch.cumulative_trapezoid(along(predictor, y).exp(), y)


@pytest.mark.parametrize(
    ("kind", "tolerance"),
    [(kind, 1e-3) for kind in ("rpie+", "scale", "warp", "log", "errors")]
    + [("jackknife+", 0.06), ("holdout", 0.06)],
)
def test_the_density_integrates_to_the_cdf(kind, tolerance):
    predictor = calibrated(kind)
    y = torch.linspace(*predictor.quantile(POINT, [0.01, 0.99])[0], 400, dtype=X.dtype)
    levels = along(predictor, y, "cdf")
    torch.testing.assert_close(integral(predictor, y), levels[1:] - levels[0], atol=tolerance, rtol=0)


@pytest.mark.parametrize("kind", ["rpie+", "scale", "warp", "jackknife+", "holdout"])
@pytest.mark.parametrize("side", [-1, 1])
def test_the_tails_fall_and_stay_finite(kind, side):
    values = along(calibrated(kind), side * torch.logspace(1.5, 6, 10, dtype=X.dtype))
    assert values.isfinite().all() and (values.diff() < 0).all()


def test_a_surprise_costs_far_less_than_under_a_normal():
    lower, upper = calibrated("rpie+").interval(POINT, 0.6827)
    assert (
        -60 < along(calibrated("rpie+"), (lower + upper) / 2 + 30 * (upper - lower) / 2) < -10
    )  # a normal: −450


def test_counts_have_probabilities_that_add_up_to_one():
    counts = torch.poisson((2 * X[:, 0]).exp() / 2)
    predictor = rpie.calibrate(matern(X, counts, noise=1.0), method=QUICK, support="counts")
    masses = along(predictor, torch.arange(80.0)).exp()
    assert masses.sum() == pytest.approx(1, abs=1e-6)
    drawn = predictor.sample(POINT, 10**6)[:, 0].long().bincount() / 10**6
    torch.testing.assert_close(masses[:4], drawn[:4].double(), atol=0.02, rtol=0)
    assert along(predictor, X.new_tensor([-1, 0.5])).tolist() == [-math.inf] * 2


def test_the_ends_of_a_support_hold_what_lies_beyond_them():
    predictor = rpie.calibrate(matern(X, Y.clamp(0, 1.4), noise=0.1), method=QUICK, support=(0, 1.4))
    ends = along(predictor, X.new_tensor([0, 1.4])).exp()
    inside = integral(predictor, torch.linspace(1e-6, 1.4 - 1e-6, 400, dtype=X.dtype))[-1]
    assert ends.sum() > 0.1 and ends.sum() + inside == pytest.approx(1, abs=2e-3)
    assert along(predictor, X.new_tensor([-0.1, 1.5])).tolist() == [-math.inf] * 2
    assert along(calibrated("log"), X.new_tensor([-1, 0])).tolist() == [-math.inf] * 2


def test_a_method_with_fixed_levels_has_no_density():
    with pytest.raises(ValueError, match="needs every level"):
        along(calibrated("rpie"), Y[:1])
