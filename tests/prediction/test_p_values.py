"""P-values, which stop at what the rows support."""

import numpy as np
import pytest
import torch
from zoo import QUICK, data, matern

import gpytorch_rpie as rpie

X, Y = data(99)


@pytest.mark.filterwarnings("ignore:The bound is an extrapolation")
def test_a_p_value_is_twice_the_nearer_tail_and_stops_at_the_last_row():
    calibrated = rpie.calibrate(matern(X, Y), method=QUICK)
    values = calibrated.quantile(X[:1], [1e-6, 0.03, 0.4, 0.5, 0.9, 1 - 1e-6])[0]
    found = calibrated.p_value(X[:1].expand(6, -1), values)
    torch.testing.assert_close(found, found.new_tensor([0.02, 0.06, 0.8, 1, 0.2, 0.02]))


def test_heavy_tails_raise_no_more_false_alarms_than_they_should():
    alphas, rates = np.array([0.1, 0.02, 1e-3, 1e-4]), []
    for seed in range(6):
        x, f = data(2200, seed=seed, noise=0)
        y = f + 0.2 * torch.from_numpy(np.random.default_rng(seed).standard_t(3, len(f)))
        p = rpie.calibrate(matern(x[:200], y[:200], noise=0.1), method="scale").p_value(x[200:], y[200:])
        rates.append((p.numpy()[:, None] <= alphas).mean(0) / alphas)
    assert np.mean(rates, 0).max() < 1.5 and np.mean(rates, 0)[0] > 0.6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("side", [1, -1])
def test_a_value_that_most_rows_have_is_no_anomaly(side, dtype):
    y, support = side * Y.clamp_min(0.7), (0.7, None) if side > 0 else (None, -0.7)
    calibrated = rpie.calibrate(matern(X, y), method=QUICK, support=support)
    deep = X[Y.argsort()[:5]]
    assert calibrated.p_value(deep, torch.full((5,), side * 0.7, dtype=dtype)).min() > 0.5
