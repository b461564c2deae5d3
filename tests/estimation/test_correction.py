import math

import numpy as np
import pytest
import torch
from gpytorch import kernels, priors
from reference import Kriging
from zoo import ALONE, GP, data, matern, output_of

import gpytorch_rpie as rpie
from gpytorch_rpie import thresholds
from gpytorch_rpie.calibration.calibrator import Goal
from gpytorch_rpie.calibration.private_model import corrected_residuals
from gpytorch_rpie.estimation import moments
from gpytorch_rpie.estimation.correction import newton_step
from gpytorch_rpie.estimation.objective import Objective
from gpytorch_rpie.kriging.variant import Variant, Warps


def step_of(output):
    return newton_step(output.system.problem, output.system.parameters.coordinates, output.factor(), ALONE)


def stepped(output):
    return step_of(output).residuals


@pytest.mark.parametrize("groups", [None, torch.arange(80) // 2])
@torch.no_grad()
def test_the_newton_step_follows_real_refits(groups):
    x, y = data(80)
    model = matern(x, y)
    rpie.fit(model, objective="reml")
    output = output_of(model, groups)
    moved = (stepped(output).z - output.left_out().z).numpy()
    labels, rows, expected = output.groups.labels.numpy(), np.argsort(-abs(moved))[:6], []
    for row in rows:
        out = labels == labels[row]
        refit = matern(x[~out], y[~out])
        rpie.fit(refit, objective="reml")
        values = (refit.spread.base_kernel.lengthscale, refit.spread.outputscale, refit.likelihood.noise)
        mean, variance = Kriging(x[~out], y[~out], *(v.item() for v in values)).predict(x[[row]])
        expected.append((y[row].item() - mean[0]) / math.sqrt(variance[0]) - output.left_out().z[row].item())
    assert np.linalg.norm(moved[rows] - expected) < 0.35 * np.linalg.norm(expected)


@torch.no_grad()
def test_the_newton_step_needs_no_second_derivative():
    class Exponential(kernels.Kernel):
        has_lengthscale = True

        def forward(self, x1, x2, **_):
            return torch.exp(-torch.cdist(x1 / self.lengthscale, x2 / self.lengthscale, p=1))

    x, y = data(40, 1)
    by_differences, by_autograd = (
        stepped(output_of(GP(x, y, k).double())) for k in (Exponential(), kernels.MaternKernel(0.5))
    )
    torch.testing.assert_close(by_differences.z, by_autograd.z, atol=1e-5, rtol=0)


@torch.no_grad()
def test_the_correction_is_the_newton_step_with_a_margin_for_the_fitted_parameters():
    rpie.fit(model := matern(*data(80)), objective="reml")
    step = step_of(output := output_of(model))
    assert 2.7 < step.fitted < 3
    torch.testing.assert_close(
        output.corrected(0, ALONE).residuals.z, step.residuals.z * (1 + step.fitted / 80) ** 0.5
    )


@torch.no_grad()
def test_parameters_that_a_prior_or_an_early_stop_decided_do_not_count():
    x, y = data(80)
    tight = kernels.MaternKernel(lengthscale_prior=priors.LogNormalPrior(-1.0, 0.001))
    rpie.fit(held := GP(x, y, kernels.ScaleKernel(tight)).double(), objective="reml")
    assert 1.7 < step_of(output_of(held)).fitted < 2
    untrained = output_of(matern(x, y, variance=30.0, noise=3.0))
    step = step_of(untrained)
    assert step.fitted < 0.1
    torch.testing.assert_close(step.residuals.z, untrained.left_out().z, atol=0.01, rtol=0)


@torch.no_grad()
def test_a_sample_gives_about_the_correction_of_all_rows(monkeypatch):
    x, y = rpie.testfunctions.sample_morokoff_caflisch(240)
    rpie.fit(model := rpie.KrigingGP(x, y))

    def growth():
        output = output_of(model)
        return output.corrected(0, ALONE).residuals.z.abs().mean() / output.left_out().z.abs().mean() - 1

    whole = growth()
    monkeypatch.setattr(thresholds, "SAMPLE_ROWS", 80)
    assert whole > 0.05 and 0.6 * whole < growth() < 1.6 * whole


@pytest.mark.parametrize("kernel", [kernels.RBFKernel, kernels.MaternKernel])
@pytest.mark.parametrize("ard", [None, 2])
@torch.no_grad()
def test_the_closed_form_equals_the_models_own_code(kernel, ard, monkeypatch):
    x, y = data(30)
    output = output_of(GP(x, y.exp(), kernels.ScaleKernel(kernel(ard_num_dims=ard))).double())
    problem, coordinates = output.system.problem, output.system.parameters.coordinates
    warps = Warps(output.targets, 1.0)
    u = torch.cat([coordinates.locate({}), warps.grid()[22]]) + torch.randn(len(coordinates) + 2) / 3
    warped = output.variant(Variant(warp=warps.warp(u[-2:])))

    assert isinstance(moments.moments_of([problem], coordinates), moments.StationaryMoments)
    closed, closed_step = Objective([problem], coordinates, "mle", warps=warps), stepped(warped)
    monkeypatch.setattr(moments, "stationary_form", lambda *_: None)
    traced, traced_step = Objective([problem], coordinates, "mle", warps=warps), stepped(warped)

    torch.testing.assert_close((closed(u), closed_step), (traced(u), traced_step))
    step = 1e-5 * torch.randn_like(u)
    difference = (closed(u + step)[0] - closed(u - step)[0]) / 2
    torch.testing.assert_close(difference, closed(u)[1] @ step, atol=1e-9, rtol=1e-4)


@torch.no_grad()
def test_the_newton_step_moves_the_sd_as_real_refits_do():
    x, y = data(80)
    rpie.fit(model := matern(x, y), objective="reml")
    output = output_of(model)
    row = int(output.left_out().z.abs().argmax())
    kept = torch.arange(80) != row
    rpie.fit(refit := matern(x[kept], y[kept]), objective="reml")
    before, after = output.left_out().sd[row], stepped(output).sd[row]
    values = (refit.spread.base_kernel.lengthscale, refit.spread.outputscale, refit.likelihood.noise)
    variance = Kriging(x[kept], y[kept], *(v.item() for v in values)).predict(x[[row]])[1]
    assert (after - before).item() == pytest.approx(math.sqrt(variance[0]) - before.item(), rel=0.3)


@torch.no_grad()
def test_a_rescaled_model_gets_the_growth_of_the_fitted_ones_residuals():
    rpie.fit(fitted := matern(*data(30)))
    output, goal = output_of(fitted), Goal([0.05, 0.95], True, 0, False, ALONE)

    def growth(model):
        return (
            corrected_residuals(output, model, goal).residuals.z.abs().mean()
            / output.variant(model).left_out().z.abs().mean()
        )

    assert growth(Variant()) > 1.05
    torch.testing.assert_close(growth(Variant(2.0)), growth(Variant()))


@torch.no_grad()
def test_the_screen_of_warps_gives_the_gain_in_the_profile_likelihood():
    x, y = data(50)
    output, reference = output_of(matern(x, (2 * y).exp())), Kriging(x, y)
    gain, warps, point = output._likelihood(0).screen_warps()
    warp = warps.warp(point)
    inverse = np.linalg.inv(reference.covariance())
    precision = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    plain, warped = output.targets.numpy(), warp(output.targets).numpy()
    jacobian = np.log((warp(output.targets + 1e-7).numpy() - warped) / 1e-7).sum()
    expected = 25 * np.log(plain @ precision @ plain / (warped @ precision @ warped)) + jacobian
    assert gain == pytest.approx(expected, abs=1e-3) and gain > 10
