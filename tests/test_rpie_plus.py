import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import torch
from gpytorch import kernels
from reference import Kriging
from tqdm import tqdm
from zoo import GP, QUICK, bounds, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics
from gpytorch_rpie.adapter.freezing import freeze
from gpytorch_rpie.adapter.problem import read_problems
from gpytorch_rpie.calibration.plus import local_width
from gpytorch_rpie.calibration.plus import method as rpie_plus
from gpytorch_rpie.calibration.plus.multipliers import multiplier
from gpytorch_rpie.estimation import correction
from gpytorch_rpie.estimation.coordinates import Coordinates
from gpytorch_rpie.estimation.sensitivity import Fitted, newton_step, refit_folds
from gpytorch_rpie.families.exact import Exact
from gpytorch_rpie.runtime.workers import Workers


def task_of(model, groups=None):
    problem = read_problems(freeze(model, "", lambda n, outputs: 1), "auto", groups)[0]
    fitted = problem.fitted()
    task = Fitted(problem, fitted, problem.residuals(fitted), 0, Workers(None, tqdm(disable=True)))
    return task, Coordinates(problem.frozen, [s for s in problem.frozen.slots.values() if s.role != "mean"])


def uneven(n, seed):
    x, _ = data(n, 1, seed)
    noise = torch.randn(n, generator=torch.Generator().manual_seed(seed + 99), dtype=x.dtype)
    return x, torch.sin(5 * x[:, 0]) + (0.02 + 0.6 * x[:, 0] ** 2) * noise


@pytest.mark.parametrize("method", ["rpie+", "scale", rpie.RPIEPlus(free_nugget=False, local_width=False)])
def test_the_bound_is_a_quantile_of_the_reported_model(method):
    x, y = data(100)
    if method == "rpie+":
        method = rpie.RPIEPlus(local_width=False)
    calibrated = rpie.calibrate(matern(x, y, 0.1, noise=0.01), quantiles=0.9, method=method)
    row, test_x = calibrated.report[0.9], data(10, seed=5)[0]
    chosen = Kriging(x, y, 0.1, noise=0.01).scaled(
        row.lengthscale_factor, row.variance_factor, row.noise_factor
    )
    np.testing.assert_allclose(calibrated.quantile(test_x, 0.9), chosen.quantile(test_x, 0.9), atol=1e-8)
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


@pytest.mark.parametrize("groups", [None, torch.arange(80) // 2])
@torch.no_grad()
def test_the_newton_step_follows_real_refits(groups):
    x, y = data(80)
    model = matern(x, y)
    rpie.fit(model, objective="reml")
    task, coordinates = task_of(model, groups)
    moved = (newton_step(task, coordinates).z - task.residuals.z).numpy()
    labels, rows, expected = task.problem.groups.labels.numpy(), np.argsort(-abs(moved))[:6], []
    for row in rows:
        out = labels == labels[row]
        refit = matern(x[~out], y[~out])
        rpie.fit(refit, objective="reml")
        values = (refit.spread.base_kernel.lengthscale, refit.spread.outputscale, refit.likelihood.noise)
        mean, variance = Kriging(x[~out], y[~out], *(v.item() for v in values)).predict(x[[row]])
        expected.append((y[row].item() - mean[0]) / math.sqrt(variance[0]) - task.residuals.z[row].item())
    assert np.linalg.norm(moved[rows] - expected) < 0.35 * np.linalg.norm(expected)


@torch.no_grad()
def test_the_newton_step_needs_no_second_derivative():
    class Exponential(kernels.Kernel):
        has_lengthscale = True

        def forward(self, x1, x2, **_):
            return torch.exp(-torch.cdist(x1 / self.lengthscale, x2 / self.lengthscale, p=1))

    x, y = data(40, 1)
    by_differences, by_autograd = (
        newton_step(*task_of(GP(x, y, k).double())) for k in (Exponential(), kernels.MaternKernel(0.5))
    )
    torch.testing.assert_close(by_differences.z, by_autograd.z, atol=1e-5, rtol=0)


@torch.no_grad()
def test_refits_do_not_finish_the_training_of_a_model_that_stopped_early():
    task, coordinates = task_of(matern(*data(100), noise=0.5))
    assert task.residuals.z.std() < 0.5
    assert refit_folds(task, coordinates, True).z.std().item() == pytest.approx(
        task.residuals.z.std().item(), rel=0.1
    )


@pytest.mark.parametrize("n", [20, 40, 400])
def test_the_multiplier_has_the_right_level_on_average(n):
    z = torch.randn(4000, n, dtype=torch.float64)
    for level in (0.05, 0.3, 0.5, 0.9):
        assert scipy.stats.norm.cdf(multiplier(z, level, True)).mean() == pytest.approx(level, abs=0.006)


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
        calibrated = rpie.calibrate(model, method=replace(QUICK, search=search))
        assert calibrated.report.parts["search"] is search
        scores[search] = metrics.interval_score(y[200:], *calibrated.interval(x[200:]))
    assert calibrated.report[0.95].lengthscale_factor > 1
    assert scores[True] < 0.7 * scores[False]


def test_the_width_follows_the_error_and_never_narrows_far_away():
    (x, y), (test_x, test_y) = uneven(300, 0), uneven(3000, 1)
    model = matern(x, y, noise=0.08)
    local, even = (
        rpie.calibrate(model, method=replace(QUICK, search=False, local_width=on)) for on in (True, False)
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
    task, _ = task_of(matern(x, y), labels)
    z = Exact([task.problem], True).outputs[0].left_out_twice(torch.arange(24)).z
    for row in (0, 11, 23):
        out = (labels == labels[row]).numpy()
        mean, variance = Kriging(x, y).without(out).refits(labels[~out])
        np.testing.assert_allclose(z[row, ~out], (y.numpy()[~out] - mean) / np.sqrt(variance), atol=1e-7)


def test_large_problems_drop_parts_and_say_so(monkeypatch):
    monkeypatch.setattr(correction, "LARGEST", 200)
    monkeypatch.setattr(rpie_plus, "_LARGEST_FOR_SEARCH", 200)
    monkeypatch.setattr(local_width, "ANCHORS", 150)
    monkeypatch.setattr(rpie_plus, "ANCHORS", 150)
    (x, y), (test_x, test_y) = uneven(400, 0), uneven(3000, 1)
    calibrated = rpie.calibrate(matern(x, y, noise=0.08))
    assert calibrated.report.parts == {
        "correction": None,
        "free_nugget": True,
        "search": False,
        "local_width": True,
    }
    assert all(words in str(calibrated.report) for words in ("No correction", "No search", "subset of 150"))
    assert metrics.coverage(test_y, *calibrated.interval(test_x)) == pytest.approx(0.9, abs=0.04)


def test_the_seed_decides_the_result():
    x, y = data(40)
    first, again, other = (bounds(rpie.calibrate(matern(x, y), seed=seed), x) for seed in (1, 1, 2))
    assert first.equal(again) and not first.equal(other)
