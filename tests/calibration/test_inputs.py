"""Bad input, odd input, and what must not matter."""

import contextlib
import math
import subprocess
import sys
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels
from hypothesis import given, settings
from hypothesis import strategies as st
from zoo import GP, METHODS, QUICK, adam, bounds, data, matern, state

import gpytorch_rpie as rpie
from gpytorch_rpie.kriging import factor

X, Y = data(40)
NEW = data(7, seed=1)[0]
pytestmark = pytest.mark.filterwarnings("ignore:.*(predicts much worse|is at its limit)")


def spoiled(tensor, value):
    tensor = tensor.clone()
    tensor[[3, 17]] = value
    return tensor


@pytest.fixture(scope="module")
def calibrated():
    return rpie.calibrate(matern(X, Y), [0.8, 0.9], method=QUICK)


@pytest.mark.parametrize("call", [rpie.loo, rpie.fit, rpie.calibrate])
@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X, spoiled(Y, math.nan), "targets must be finite.*rows 3, 17"),
        (spoiled(X, math.inf), Y, "inputs must be finite.*rows 3, 17"),
        (X, Y[:, None], "need targets of shape"),
        (X, Y[:-1], "need targets of shape"),
        (None, None, "no training data"),
        (X[:2], Y[:2], "at least 3"),
        (X, torch.ones_like(Y), "constant"),
    ],
)
def test_bad_training_data(call, x, y, message):
    with pytest.raises(ValueError, match=message):
        call(GP(x, y))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        *(({"coverage": value}, ValueError, "0.95") for value in (95, 0, 1, math.nan, [], [0.9, 2])),
        ({"coverage": "high"}, TypeError, "coverage must be"),
        ({"quantiles": [0.5, 1]}, ValueError, "quantiles must be"),
        ({"method": "best"}, ValueError, "jackknife"),
        ({"method": rpie.RPIE}, TypeError, "an object such as"),
        ({"seed": 0.5}, TypeError, "whole number"),
        ({"trend": "cubic"}, ValueError, "trend must be"),
        ({"trend": lambda x: x[:, [0, 0]]}, ValueError, "rank-deficient"),
        ({"trend": lambda x: x[:, 0]}, ValueError, r"\(40, p\) basis"),
        ({"trend": lambda x: (x[:, :1] == X[5, 0]).double()}, ValueError, "fits row 5 exactly"),
        ({"groups": torch.zeros(40)}, ValueError, "at least two labels"),
        ({"groups": torch.arange(39)}, ValueError, r"shape \(40,\)"),
    ],
)
def test_bad_arguments(options, error, message):
    model = matern(X, Y)
    before = state(model)
    with pytest.raises(error, match=message):
        rpie.calibrate(model, **options)
    assert state(model) == before


def test_bad_requests(calibrated):
    for request, message in (
        (lambda: calibrated.interval(NEW), r"\[0.8, 0.9\]"),
        (lambda: calibrated.report[0.3], "levels are 0.05, 0.1, 0.9, 0.95"),
        (lambda: calibrated.predict(NEW[:, :1]), r"shape \(m, 2\)"),
        (lambda: calibrated.predict(spoiled(X, math.nan)), "rows 3, 17"),
        (lambda: calibrated.interval(NEW, 0.9, noise=0.1), "learned it"),
    ):
        with pytest.raises(ValueError, match=message):
            request()


def test_every_form_of_test_input(calibrated):
    expected = bounds(calibrated, NEW, 0.9)
    for x in (NEW.numpy(), NEW.tolist(), NEW.float()):
        torch.testing.assert_close(bounds(calibrated, x, 0.9), expected, atol=1e-5, rtol=0)
    torch.testing.assert_close(bounds(calibrated, NEW[0], 0.9), expected[:, :1])
    assert bounds(calibrated, NEW[:0], 0.9).shape == (2, 0)
    assert calibrated.quantile(NEW, [0.95, (1 - 0.9) / 2]).T.equal(expected.flip(0))
    assert calibrated.quantile(NEW, torch.tensor(0.95)).equal(expected[1])


@pytest.mark.parametrize("method", METHODS)
def test_a_level_that_needs_more_points_is_never_silent(method):
    with pytest.raises(
        (rpie.RPIEWarning, rpie.CalibrationError), match=r"needs at least (199|99) training points"
    ):
        rpie.calibrate(matern(X[:10], Y[:10], noise=1e-3), 0.99, method=method)


def test_the_interval_is_for_an_observation():
    x, y = data(2200, 1, noise=0.5)
    lower, upper = rpie.calibrate(adam(GP(x[:200], y[:200]).double())).interval(x[200:])
    assert rpie.metrics.coverage(y[200:], lower, upper) == pytest.approx(0.9, abs=0.05)


def test_noise_free_data_under_the_default_noise_floor():
    x = data(2040)[0]
    u, v = 15 * x[:, 0] - 5, 15 * x[:, 1]
    y = (v - 5.1 * u**2 / (4 * math.pi**2) + 5 * u / math.pi - 6) ** 2 + 9.6 * u.cos()
    y = (y - y.mean()) / y.std()
    model = GP(x[:40], y[:40]).double()
    rpie.fit(model)
    assert rpie.metrics.coverage(y[40:], *rpie.calibrate(model).interval(x[40:])) > 0.8
    try:
        assert rpie.calibrate(model, method="rpie").report[0.95].loo_coverage == pytest.approx(0.95, abs=1e-4)
    except rpie.CalibrationError as error:
        assert "nugget" in str(error)


@pytest.mark.filterwarnings("ignore:.*singular")
@pytest.mark.parametrize("method", METHODS)
def test_the_search_survives_failed_factorisations(method):
    x, y = data(60, noise=0)
    model = rpie.KrigingGP(x, y, kernel="rbf", noise=1e-14)
    model.covar_module.base_kernel.lengthscale = x.new_tensor([[3.0, 3.0]])
    assert bounds(rpie.calibrate(model, 0.8, method=method), NEW).isfinite().all()


# The model's noise is 200 times too small, which leaves one pair of twins 8 standard deviations out.
@pytest.mark.filterwarnings("ignore:2 of 40 targets look like gross errors")
def test_twins_draw_a_warning_that_groups_remove():
    model = matern(X[:20].repeat(2, 1).float(), Y[:20].repeat(2).float(), noise=2e-4)
    with pytest.warns(rpie.RPIEWarning, match="twins.*groups="):
        careless = rpie.calibrate(model, method="scale")
    with pytest.warns(rpie.RPIEWarning, match="lie outside"):
        flattered = bounds(careless, NEW)
    grouped = bounds(rpie.calibrate(model, method="scale", groups=torch.arange(40) % 20), NEW)
    assert flattered.isfinite().all() and (grouped.diff(dim=0) > flattered.diff(dim=0)).all()


def test_one_dominant_group_draws_a_warning():
    with pytest.warns(rpie.RPIEWarning, match="largest holds 35 of 40"):
        rpie.calibrate(matern(X, Y), method=QUICK, groups=torch.arange(40).clamp_max(5))


def test_unscaled_inputs_draw_a_warning():
    with pytest.warns(rpie.RPIEWarning, match="untrained, or its inputs unscaled"):
        rpie.loo(GP(5000 * X, Y, kernels.RBFKernel()))


@pytest.mark.parametrize("call", [rpie.calibrate, rpie.fit, rpie.sample_posterior])
def test_an_interrupt_leaves_the_model_alone(call, monkeypatch):
    model, count, cholesky = matern(X, Y), iter(range(6, -1, -1)), factor.cholesky
    before = state(model), gpytorch.settings.max_cholesky_size.value()

    def interrupted(K):
        if not next(count):
            raise KeyboardInterrupt
        return cholesky(K)

    monkeypatch.setattr(factor, "cholesky", interrupted)
    with pytest.raises(KeyboardInterrupt):
        call(model)
    assert (state(model), gpytorch.settings.max_cholesky_size.value()) == before


def test_further_training_does_not_change_the_predictor():
    model = matern(X.clone(), Y.clone())
    calibrated = rpie.calibrate(model, method=QUICK)
    before = bounds(calibrated, NEW)
    adam(model).train_inputs[0].mul_(2)
    assert bounds(calibrated.train(), NEW).equal(before)


def kriging_bounds(x, y, new, method):
    return bounds(rpie.calibrate(rpie.KrigingGP(x, y, noise=0.01 * y.var()), 0.8, method=method), new)


@pytest.mark.parametrize("method", METHODS)
def test_row_order_and_units_do_not_matter(method):
    expected = kriging_bounds(X, Y, NEW, method)

    @settings(max_examples=10)  # each one calibrates
    @given(st.permutations(range(40)), st.integers(-6, 6), st.integers(-6, 6), st.floats(-100, 100))
    def check(order, x_power, y_power, shift):
        a, b = X.new_tensor([10.0**x_power, 3.0]), 10.0**y_power
        result = kriging_bounds(a * (X[order] + shift), b * (Y[order] + shift), a * (NEW + shift), method)
        torch.testing.assert_close(result / b - shift, expected, atol=1e-4, rtol=0)

    check()


@given(st.lists(st.integers(0, 2999), min_size=1, max_size=5))
def test_other_test_points_do_not_matter(calibrated, rows):
    x = data(3000, seed=2)[0]
    torch.testing.assert_close(bounds(calibrated, x[rows], 0.9), bounds(calibrated, x, 0.9)[:, rows])


@given(st.lists(st.booleans(), min_size=6, max_size=6), st.integers(0, 50))
def test_global_settings_do_not_matter(calibrated, flags, size):
    settings = gpytorch.settings
    switches = (
        settings.fast_pred_var,
        settings.lazily_evaluate_kernels,
        settings.prior_mode,
        settings.debug,
        settings.trace_mode,
        settings.skip_posterior_variances,
    )
    with (
        contextlib.ExitStack() as stack,
        settings.max_cholesky_size(size),
        settings.max_eager_kernel_size(size),
    ):
        for switch, flag in zip(switches, flags, strict=True):
            stack.enter_context(switch(flag))
        result = bounds(rpie.calibrate(matern(X, Y), [0.8, 0.9], method=QUICK), NEW, 0.9)
    torch.testing.assert_close(result, bounds(calibrated, NEW, 0.9))


@pytest.mark.parametrize("method", [QUICK, "rpie", "jackknife+"])
def test_bounds_are_differentiable_and_hold_no_other_graph(method):
    x, y = data(120)
    with torch.inference_mode():
        calibrated = rpie.calibrate(matern(x, y + x[:, 0] ** 2 * torch.randn(120)), 0.8, method=method)
    assert method is not QUICK or calibrated.report.parts["local_width"]
    assert not bounds(calibrated, NEW).requires_grad
    assert torch.autograd.gradcheck(lambda new: bounds(calibrated, new), NEW[:3].clone().requires_grad_())
    at_data = x[:3].clone().requires_grad_()
    assert torch.autograd.grad(bounds(calibrated, at_data).sum(), at_data)[0].isfinite().all()


def test_warnings_point_at_the_callers_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rpie.loo(GP(5000 * X, Y))
    assert [warning.filename for warning in caught] == [__file__]


def test_the_import_is_light():
    code = (
        "import sys, gpytorch_rpie; print({'pyro', 'botorch', 'lightning', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_progress_shows_only_when_asked_for(capsys):
    rpie.calibrate(matern(X, Y), method=QUICK)
    assert capsys.readouterr().err == ""
    rpie.calibrate(matern(X, Y), method=QUICK, progress=True)
    assert "Calibrating" in capsys.readouterr().err


def test_numpy_scalars_are_accepted():
    assert rpie.calibrate(matern(X, Y), np.float32(0.9), method=QUICK, seed=np.int64(1)).report[0.95]
