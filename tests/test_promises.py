"""What the manual promises with "never" or "always", where no other file tests it in full.

The others are in test_distribution.py and test_support.py (quantiles never cross), test_safeguards.py (the
floor under a warp), test_lightning.py (training and checkpoints) and test_several_outputs.py (unseen tasks).
"""

import warnings
from dataclasses import replace

import problems
import pytest
import torch
from common import plain_intervals
from hypothesis import given
from hypothesis import strategies as st
from zoo import bounds, data, matern

import gpytorch_rpie as rpie

LEVELS = torch.linspace(0.001, 0.999, 41, dtype=torch.float64)
NEW = 3 * data(200, seed=1)[0] - 1
TARGETS = {
    "smooth": lambda y: y,
    "two values": lambda y: (y > y.median()).double(),
    "mostly zero": lambda y: y.where(y == y.max(), 0),
    "skewed": lambda y: (6 * y).exp(),
    "one error": lambda y: y.index_fill(0, torch.tensor(1), -1e9),
    "tiny": lambda y: 1e-12 * y,
}
INPUTS = {
    "scattered": lambda x: x,
    "repeated": lambda x: x.round(),
    "on a line": lambda x: x[:, :1].expand(-1, 2),
}


@pytest.mark.filterwarnings("ignore")
@given(
    st.sampled_from([4, 7, 12, 40]),
    st.sampled_from(list(INPUTS)),
    st.sampled_from(list(TARGETS)),
    st.sampled_from([0.01, 0.5, 50.0]),
    st.sampled_from([0, 0.02, 10.0]),
)
def test_the_default_always_has_an_answer_whose_quantiles_never_cross(n, inputs, targets, lengthscale, noise):
    x, y = data(n)
    model = matern(INPUTS[inputs](x), TARGETS[targets](y), lengthscale, noise=noise)
    quantiles = rpie.calibrate(model, quantiles=[0.01, 0.5, 0.9]).quantile(NEW, LEVELS)
    assert quantiles.isfinite().all()
    assert (quantiles.diff() >= 0).all()


@pytest.mark.filterwarnings("ignore:.*(lie outside|extrapolation)")
@pytest.mark.parametrize("method", ["scale", rpie.RPIEPlus(warp=False)])
@pytest.mark.parametrize("noise", [0.002, 1.0])
def test_an_outside_point_is_never_narrower_than_the_models_band_from_a_coverage_of_a_tenth(method, noise):
    x, y = data(100)
    model, coverages = matern(x, y + 0.3 * y**2, noise=noise), [0.1, 0.3, 0.6, 0.9, 0.999]
    calibrated = rpie.calibrate(model, method=method, trend="none")
    new = NEW[calibrated.outside(NEW)]
    assert len(new) > 100
    for coverage, (least, most) in zip(coverages, plain_intervals(model, new, coverages), strict=True):
        lower, upper = calibrated.interval(new, coverage)
        assert (lower <= least + 1e-6).all() and (upper >= most - 1e-6).all()


@pytest.mark.filterwarnings("ignore:.*(lie outside|gross errors)")
def test_after_gross_errors_an_outside_point_keeps_the_band_of_a_refit_without_them():
    (x, y), rows = data(100, noise=0.1), torch.tensor([7, 40])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a fit to spoiled targets may well be flat
        model = problems.train(x, y.index_fill(0, rows, -999), "fit")
    calibrated = rpie.calibrate(model, method=rpie.RPIEPlus(warp=False))
    assert calibrated.report.outliers == rows.tolist()
    kept, new = ~torch.isin(torch.arange(100), rows), NEW[calibrated.outside(NEW)]
    ((least, most),) = plain_intervals(problems.train(x[kept], y[kept], "fit"), new, [0.9])
    # The private refit stops a little before the optimum, so the two models are not quite the same.
    ratios = bounds(calibrated, new).diff(dim=0)[0] / (most - least)
    assert len(new) > 100 and ratios.min() > 0.9 and ratios.max() < 3


def test_a_support_is_never_guessed():
    x, y = data(60)
    counts = (2 * y).clamp_min(0).round()
    lower = rpie.calibrate(matern(x, counts, noise=0.3), method="scale").interval(x).lower
    assert lower.min() < 0 and not lower.equal(lower.round())


@pytest.mark.parametrize("coverage", [0.02, 0.3, 0.9])
def test_the_rounded_median_is_always_in_an_interval_of_counts(coverage):
    x, y = data(60)
    model = matern(x, (2 * y).clamp_min(0).round(), noise=0.3)
    calibrated = rpie.calibrate(model, method="scale", support="counts")
    lower, upper = calibrated.interval(x, coverage)
    # The same band without rounding. Another calibration would learn another chance of a zero.
    calibrated._result = replace(calibrated._result, support=[0.0, None])
    median = calibrated.quantile(x, 0.5).round()
    assert ((lower <= median) & (median <= upper)).all()
