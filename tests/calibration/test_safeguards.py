"""The default is never silently worse than no calibration."""

import warnings

import numpy as np
import problems
import pytest
import stress
import torch
from common import plain_intervals
from gpytorch import kernels
from hypothesis import given
from hypothesis import strategies as st
from zoo import ALONE, GP, METHODS, bounds, data, matern, output_of

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics
from gpytorch_rpie.calibration.calibrator import Goal
from gpytorch_rpie.calibration.novelty import fit_novelty_check
from gpytorch_rpie.calibration.private_model import winning_ratio
from gpytorch_rpie.kriging.variant import Variant
from gpytorch_rpie.validation.widths import best_power, fit_local_width

NEW = data(300, seed=1)[0]


def fitted(x, y):
    rpie.fit(model := rpie.KrigingGP(x, y))
    return model


@pytest.mark.parametrize("lengthscale", [0.3, 300.0])
@pytest.mark.parametrize("groups", [None, torch.arange(50) // 2])
@given(st.integers(0, 49), st.floats(-5, 5).filter(lambda change: abs(change) > 0.1))
def test_a_rows_target_has_no_say_in_its_own_factor_or_novelty(lengthscale, groups, row, change):
    x, y = data(50)
    results = []
    for targets in (y, y + change * (torch.arange(50) == row)):
        with torch.no_grad():
            output = output_of(matern(x, targets, lengthscale), groups)
            check = fit_novelty_check(output, 0)
            results.append((fit_local_width(output, output.left_out(), check.anchors)[1], check.ramps))
    (fits, ramps), (moved_fits, moved_ramps) = results
    torch.testing.assert_close((moved_fits[row], moved_ramps), (fits[row], ramps), atol=1e-8, rtol=1e-8)
    assert not torch.allclose(moved_fits, fits)


@pytest.mark.parametrize("power", [0.0, 0.5, 1.75])
def test_the_power_of_the_local_width_is_the_one_that_made_the_errors(power):
    factors = torch.randn(5000, dtype=torch.float64).exp()
    assert best_power(3 * factors**power * torch.randn(5000).abs(), factors) == power


@pytest.mark.parametrize(("n", "signal"), [(200, 0.0), (60, 0.3)])
def test_a_model_that_explains_little_is_covered(n, signal):
    shares = []
    for seed in range(6):
        x = data(n + 1000, seed=seed)[0]
        y = signal * (6 * x[:, 0]).sin() + torch.randn(len(x), dtype=x.dtype)
        rpie.fit(model := GP(x[:n], y[:n], kernels.ScaleKernel(kernels.RBFKernel())).double())
        shares.append(metrics.coverage(y[n:], *rpie.calibrate(model).interval(x[n:])))
    assert 0.87 < np.mean(shares) < 0.94 and min(shares) > 0.78


@pytest.mark.parametrize("size", [9, 10])
def test_fit_finds_the_optimum_on_a_fine_grid(size):
    x = problems.grid(size, size)
    assert rpie.fit(model := rpie.KrigingGP(x, problems.branin(x))).converged
    assert metrics.q2(problems.branin(NEW), model.eval()(NEW).mean) > 0.99


def test_a_fit_that_cannot_join_the_lines_of_a_grid_has_not_converged():
    x = problems.grid(9, 9)
    model = rpie.KrigingGP(x, problems.branin(x))
    model.covar_module.base_kernel.lengthscale = x.new_tensor([[0.02, 30.0]])
    model.covar_module.base_kernel.raw_lengthscale.requires_grad_(False)
    with pytest.warns(rpie.RPIEWarning, match="worse than the mean"):
        assert not rpie.fit(model).converged


@pytest.mark.parametrize("method", ["rpie+", "scale"])
@pytest.mark.parametrize(
    ("name", "words"),
    [("Branin, 7×7 grid", {"grid"}), ("Branin, 12 clusters", {"clustered"}), ("below the data", set())],
)
def test_a_shifted_design_keeps_the_models_band_and_warns(name, words, method):
    design = problems.synthetic_design(name, 50).data
    model = fitted(design.x, design.y)
    calibrated = rpie.calibrate(model, method=method)
    with pytest.warns(rpie.RPIEWarning, match="lie outside.*groups=.*holdout="):
        ours = metrics.coverage(design.test_y, *calibrated.interval(design.test_x))
    assert (
        ours
        >= min(metrics.coverage(design.test_y, *plain_intervals(model, design.test_x, [0.9])[0]), 0.87) - 0.02
    )
    assert {word for word in ("grid", "clustered") if word in str(calibrated.report)} == words
    assert calibrated.outside(design.test_x).double().mean() > 0.4


@pytest.mark.filterwarnings("ignore:.*(predicts much worse|is at its limit)")
@pytest.mark.parametrize("method", METHODS)
def test_the_warning_comes_once_and_also_for_one_point_at_a_time(method):
    calibrated = rpie.calibrate(matern(*data(60)), 0.8, method=method)
    assert calibrated.outside(NEW).double().mean() < 0.2 and calibrated.outside(NEW + 2).all()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for point in NEW[:20] + 2:
            calibrated.interval(point)
    assert ["lie outside" in str(warning.message) for warning in caught] == [True]


def test_a_holdout_like_the_new_points_is_the_remedy():
    design = problems.synthetic_design("one corner", 50).data
    calibrated = rpie.calibrate(
        fitted(design.x, design.y), holdout=(design.test_x[:400], design.test_y[:400])
    )
    assert metrics.coverage(design.test_y[400:], *calibrated.interval(design.test_x[400:])) == pytest.approx(
        0.9, abs=0.05
    )


@pytest.mark.filterwarnings("ignore:.*lie outside")
def test_bounds_stay_continuous_and_differentiable_between_grid_lines():
    x = problems.grid(6, 6)
    calibrated = rpie.calibrate(fitted(x, problems.growth(x)))

    def largest_step(count):
        line = torch.linspace(0.195, 0.205, count, dtype=x.dtype)[:, None].expand(-1, 2)
        return bounds(calibrated, line).diff(dim=1).abs().max()

    assert largest_step(4000) < largest_step(400) / 5
    assert torch.autograd.gradcheck(
        lambda new: bounds(calibrated, new), NEW[:3].clone().requires_grad_(), atol=1e-3, rtol=1e-2, eps=1e-5
    )


@pytest.mark.filterwarnings("ignore")
def test_a_sample_of_the_stress_benchmark():
    runs = [stress.measure("random", seed, None) for seed in range(5000, 5016)]
    assert 0.87 < stress.mean(runs, "coverage") < 0.94 and not any(map(stress.collapsed, runs))
    assert stress.geometric_score(runs) < 1.05


def assert_holds_the_plain_band(calibrated, model, x):
    with pytest.warns(rpie.RPIEWarning, match="lie outside"):
        lower, upper = calibrated.interval(x)
    ((own_lower, own_upper),) = plain_intervals(model, x, [0.9])
    assert (lower <= own_lower + 1e-6).all() and (upper >= own_upper - 1e-6).all()


def test_a_rescaled_model_gives_way_to_the_users_own_far_from_the_rows():
    x, y = data(150)
    model = matern(x, y, 0.03)
    calibrated = rpie.calibrate(model, trend="none")
    assert calibrated.report[0.95].lengthscale_factor > 2
    assert_holds_the_plain_band(calibrated, model, NEW + 1.5)


def test_a_warped_model_gives_way_to_the_users_own_between_levels():
    x = problems.grid(7, 7)
    model = fitted(x, (4 * x[:, 0] + (5 * x[:, 1]).sin()).exp())
    calibrated = rpie.calibrate(model, trend="none")
    assert calibrated.report.parts["warp"]
    assert_holds_the_plain_band(calibrated, model, problems.grid(6, 6) * 5 / 6 + 1 / 12)


@pytest.mark.filterwarnings("ignore:.*lie outside")
@pytest.mark.parametrize("method", ["scale", rpie.RPIEPlus(warp=False), rpie.RPIEPlus(free_nugget=False)])
@pytest.mark.parametrize("design", ["one corner", "noisy grid", "below the data"])
def test_without_a_warp_an_outside_point_is_never_narrower_than_the_models_own_band(design, method):
    design = problems.synthetic_design(design, 50).data
    model, x = fitted(design.x, design.y), 3 * NEW - 1
    calibrated = rpie.calibrate(model, method=method)
    assert_holds_the_plain_band(calibrated, model, x[calibrated.outside(x)])


@pytest.mark.filterwarnings("ignore:.*lie outside")
def test_under_a_warp_an_outside_point_is_never_narrower_than_the_warped_models_band():
    x, new = data(150)[0], 3 * NEW - 1
    y = (4 * x[:, 0] + (5 * x[:, 1]).sin() + 0.03 * torch.randn(150, dtype=x.dtype)).exp()
    model = fitted(x, (y - y.mean()) / y.std())
    calibrated = rpie.calibrate(model)
    new, warped = new[calibrated.outside(new)], calibrated._result.bands[0].model.variant
    copy = rpie.KrigingGP(x, model.train_targets)
    copy.set_train_data(targets=warped.warp(model.train_targets))
    for name, value in warped.values.items():
        owner, _, key = name.rpartition(".")
        setattr(copy.get_submodule(owner), key, value)
    copy.mean_module.weights.requires_grad_(False).add_(_best_constant(copy))
    lower, upper = calibrated.interval(new)
    ((least, most),) = plain_intervals(copy, new, [0.9])
    slack = 0.01 * (upper - lower)
    assert len(new) > 200
    assert (lower <= warped.unwarp(least) + slack).all() and (upper >= warped.unwarp(most) - slack).all()
    # Far from the rows the band also moves towards the user's own.
    far = new.new_tensor([[-1.0, 0.5]])
    ((own_lower, own_upper),) = plain_intervals(model, far, [0.9])
    assert bounds(calibrated, far).diff(dim=0) > 0.05 * (own_upper - own_lower)


@torch.no_grad()
def _best_constant(model):
    """The weight of a KrigingGP's constant trend, by generalised least squares."""
    x, prior = model.train_inputs[0], model.likelihood(model.forward(*model.train_inputs))
    basis = model.mean_module.basis(x)
    solved = torch.linalg.solve(prior.covariance_matrix, basis)
    return solved.T @ (model.train_targets - prior.mean) / (solved.T @ basis)[0]


def test_an_unseen_stratum_keeps_the_models_band_though_its_inputs_look_familiar():
    x, y = data(120)
    # The new label is all but equal to an old one, and the kernel ignores them.
    x = torch.column_stack([x, torch.arange(120) % 2])
    model = matern(x, y, kernel=kernels.ScaleKernel(kernels.MaternKernel(active_dims=[0, 1])))
    model.likelihood.noise = 25.0
    calibrated = rpie.calibrate(model, method=rpie.Scale(False), strata=2, trend="none")
    assert_holds_the_plain_band(calibrated, model, x[40:80] + x.new_tensor([0, 0, 1e-4]))


def test_only_a_rival_that_predicts_better_replaces_the_model():
    x, y = data(150)
    goal = Goal([0.05, 0.95], True, 0, False, ALONE)
    with torch.no_grad():
        short, right = (output_of(matern(x, y, lengthscale)) for lengthscale in (0.03, 0.48))
        assert winning_ratio(short, Variant(16.0), Variant(), goal, corrected=False) < 1
        assert winning_ratio(right, Variant(1 / 16), Variant(), goal, corrected=False) is None
        assert winning_ratio(right, Variant(1 / 3), Variant(), goal, corrected=False) is None


@pytest.mark.parametrize("seed", range(3))
def test_a_model_with_nearly_as_many_parameters_as_points_gains_and_warns_unless_pooled(seed):
    x, y = rpie.testfunctions.sample_morokoff_caflisch(530, seed=seed)
    y = (y - y[:30].mean()) / y[:30].std()
    model = problems.train(x[:30], y[:30], "rich kernel")
    with pytest.warns(rpie.RPIEWarning, match="24 hyper-parameters were fitted to only 30 points"):
        unpooled = rpie.calibrate(model, method=rpie.RPIEPlus(pooling=False))
    pooled, plain = rpie.calibrate(model), plain_intervals(model, x[30:], [0.9])[0]
    assert pooled.report.parts["pooling"]
    for calibrated in (unpooled, pooled):
        assert metrics.coverage(y[30:], *calibrated.interval(x[30:])) > metrics.coverage(y[30:], *plain)


@pytest.mark.filterwarnings("ignore:.*twins")
@torch.no_grad()
def test_repeated_inputs_do_not_make_every_new_point_look_far():
    x, y = data(30)
    once, twice = (fit_novelty_check(output_of(matern(x.repeat(k, 1), y.repeat(k))), 0) for k in (1, 2))
    torch.testing.assert_close(twice.ramps[1], once.ramps[1], rtol=0.03, atol=0)
