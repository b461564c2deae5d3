"""Targets in other units than the model's draw a warning. A model that is merely bad draws none."""

import warnings

import pytest
import torch
from zoo import GP, adam, data, matern

import gpytorch_rpie as rpie

(X, Y), (HELD, HELD_Y) = data(60), data(100, seed=1)


def complaints(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rpie.calibrate(model, method="jackknife+", **options)
    return [str(warning.message) for warning in caught if " are off " in str(warning.message)]


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda y: y + 2, "off centre"),
        (lambda y: y - 273.15, "off centre"),
        (lambda y: 10 * (y - y.mean()), "off scale"),
        (lambda y: y / 10, "off scale"),
    ],
)
def test_a_holdout_in_other_units(change, fault):
    (message,) = complaints(matern(X, Y), holdout=(HELD, change(HELD_Y)))
    assert f"the holdout are {fault}" in message
    assert not complaints(matern(X, Y), holdout=(HELD, HELD_Y))


def test_a_model_that_cannot_reach_its_targets_is_cured_by_standardising():
    y = Y + 1000
    assert "calibration rows are off centre" in complaints(matern(X, y, 1e-4, 1e-3, 1.0), trend="none")[0]
    assert not complaints(adam(GP(X, (y - y.mean()) / y.std()).double(), 5), trend="none")


def spoil(y):
    return y.index_fill(0, torch.tensor([3, 40]), -1e6)


TARGETS = {
    "plain": lambda y: y,
    "large": lambda y: 1e4 * y + 1e6,
    "small": lambda y: 1e-4 * y,
    "no signal": lambda y: y[torch.randperm(len(y))],
    "skewed": lambda y: (5 * y).exp(),
    "mostly zero": lambda y: (y - 1.2).clamp_min(0),
    "gross errors": spoil,
}


@pytest.mark.parametrize("targets", TARGETS)
@pytest.mark.parametrize(("lengthscale", "noise"), [(0.7, 0.7), (0.01, 0.01), (30.0, 5.0), (0.5, 2e-4)])
def test_badly_trained_models_and_odd_targets_draw_no_such_warning(targets, lengthscale, noise):
    change = TARGETS[targets]
    assert not complaints(matern(X, change(Y), lengthscale, 0.7, noise), holdout=(HELD, change(HELD_Y)))


def test_gross_errors_on_one_side_only_draw_none():
    assert not complaints(matern(X, spoil(Y)), holdout=(HELD, HELD_Y))
    assert not complaints(matern(X, Y), holdout=(HELD, spoil(HELD_Y)))
