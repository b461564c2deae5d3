import math
import warnings
from functools import partial

import ablation
import gpytorch
import numpy as np
import problems
import pytest
import scipy.optimize
import torch
from gpytorch import kernels, likelihoods, means, priors
from gpytorch.constraints import Interval, LessThan
from reference import Kriging
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from zoo import GP, QUICK, adam, bounds, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie.adapter.exact.freezing import freeze
from gpytorch_rpie.adapter.exact.problem import read_problems, rebuild_problems
from gpytorch_rpie.errors import FactorisationError
from gpytorch_rpie.estimation.coordinates import Coordinates
from gpytorch_rpie.estimation.dense import judge
from gpytorch_rpie.estimation.minimise import minimise
from gpytorch_rpie.estimation.objective import Objective
from gpytorch_rpie.models.kernels import KERNELS

X, Y = data(50)
NEW = data(7, seed=1)[0]


def textbook(objective, K, y, F):
    inverse = torch.linalg.inv(K)
    P = inverse - inverse @ F @ torch.linalg.inv(F.T @ inverse @ F) @ F.T @ inverse
    if objective == "loo_mse":
        return len(y) / 2 * (P @ y / P.diagonal()).square().mean().log()
    value = (y @ P @ y + K.logdet() + len(y) * math.log(2 * math.pi)) / 2
    return (
        value
        + (objective == "reml") * ((F.T @ inverse @ F).logdet() - F.shape[1] * math.log(2 * math.pi)) / 2
    )


@pytest.mark.parametrize("objective", ["mle", "reml", "loo_mse"])
@pytest.mark.parametrize("trend", ["none", "constant"])
@pytest.mark.parametrize(
    "kernel", [kernels.RQKernel, kernels.MaternKernel, partial(kernels.MaternKernel, 1.5)]
)
def test_the_gradient_equals_plain_autograd(objective, trend, kernel):
    frozen = freeze(
        GP(X, Y, kernels.ScaleKernel(kernel(ard_num_dims=2)), means.LinearMean(2)),
        "",
        lambda n, outputs: 1,
    )
    problems, coordinates = (
        read_problems(frozen, trend, None),
        Coordinates(frozen, list(frozen.params.values())),
    )
    u = (coordinates.locate({}) + 0.1).requires_grad_()
    mean, S, noise = (part[0] for part in frozen.train_prior(coordinates.values(u)))
    expected = textbook(objective, S + noise.diag(), Y - mean, problems[0].F)
    with torch.no_grad():
        value, gradient = Objective(problems, coordinates, objective)(u)
        torch.testing.assert_close(
            Objective(problems, coordinates, objective)(u, with_gradient=False)[0], value
        )
    torch.testing.assert_close(value, expected.detach())
    torch.testing.assert_close(gradient, torch.autograd.grad(expected, u)[0])


def test_it_finds_the_optimum_that_scikit_learn_finds():
    model = GP(X, Y, kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=2)), means.ZeroMean()).double()
    theirs = GaussianProcessRegressor(1.0 * Matern([1.0, 1.0], nu=2.5) + WhiteKernel()).fit(
        X.numpy(), Y.numpy()
    )
    result = rpie.fit(model, restarts=2)
    assert result.converged
    assert -50 * result.loss == pytest.approx(theirs.log_marginal_likelihood_value_, abs=0.01)


@pytest.mark.parametrize(
    "mean", [means.ConstantMean, lambda: means.LinearMean(2), lambda: means.LinearMean(2, bias=False)]
)
def test_it_ends_where_gpytorchs_own_loss_is_flat(mean):
    kernel = kernels.ScaleKernel(kernels.MaternKernel(lengthscale_prior=priors.GammaPrior(30.0, 100.0)))
    model = GP(X, Y + 3, kernel, mean()).double()
    rpie.fit(model)
    loss = 50 * gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), Y + 3)
    assert max(g.abs().max() for g in torch.autograd.grad(loss, list(model.parameters()))) < 0.05


def test_constraints_supports_and_frozen_parameters_hold():
    base = kernels.MaternKernel(lengthscale_constraint=Interval(2.0, 3.0))
    likelihood = likelihoods.GaussianLikelihood(noise_prior=priors.UniformPrior(0.3, 0.4))
    model = GP(X, Y, kernels.ScaleKernel(base), likelihood=likelihood).double()
    model.centre.raw_constant.requires_grad_(False)
    model.spread.raw_outputscale.requires_grad_(False)
    rpie.fit(model)
    assert 2 <= base.lengthscale < 2.05 and 0.299 < likelihood.noise < 0.401
    assert model.centre.constant == 0 and model.spread.raw_outputscale == 0


def test_loo_mse_minimises_the_error_and_then_sets_the_variance():
    model = matern(X, Y)
    result = rpie.fit(model, objective="loo_mse")

    def mse(logs):
        return np.mean((Kriging(X, Y, math.exp(logs[0]), 1, math.exp(logs[1])).refits()[0] - Y.numpy()) ** 2)

    assert result.loss == pytest.approx(scipy.optimize.minimize(mse, [-0.5, -3]).fun, rel=2e-3)
    assert rpie.loo(model).z.square().mean().item() == pytest.approx(1, abs=1e-4)


def test_loo_mse_sets_the_variance_of_the_model_without_the_searchs_jitter():
    x, _ = data(80, noise=0)
    model = rpie.KrigingGP(
        x, x[:, 0] * x[:, 1] + 1e-3 * torch.randn(80, dtype=x.dtype), kernel="matern32", noise=0.0
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(fit did not converge|.*singular)")
        rpie.fit(model, objective="loo_mse")
        assert rpie.loo(model).z.square().mean().item() == pytest.approx(1, abs=0.01)


def test_the_written_model_is_the_one_that_was_fitted():
    # A polynomial drives the output scale so high that the jitter of the search would matter.
    x, _ = data(200, 3)
    model = rpie.KrigingGP(x, x[:, 0] * x[:, 1] + 1e-4 * torch.randn(200, dtype=x.dtype))
    rpie.fit(model)
    assert rpie.loo(model).z.std().item() == pytest.approx(1, abs=0.1)


def test_it_says_when_it_has_not_converged():
    model = matern(X, Y).eval()
    before = model(NEW).mean
    with pytest.warns(rpie.RPIEWarning, match="did not converge"):
        assert not rpie.fit(model, max_iterations=1).converged
    assert not model.training and not torch.allclose(model(NEW).mean, before)


@pytest.mark.parametrize(("wall", "converged"), [(1.2, True), (0.7, False)])
def test_failed_factorisations_are_survived(wall, converged):
    def function(u):
        if u[0] > wall:
            raise FactorisationError
        return (u - 1).cosh().log().sum(), (u - 1).tanh()

    result = minimise(function, torch.tensor([-4.0], dtype=torch.float64), iterations=50, tolerance=1e-3)
    assert result.converged is converged and result.point.item() == pytest.approx(min(wall, 1), abs=0.02)


@pytest.mark.parametrize("kernel", [*KERNELS, kernels.ScaleKernel(kernels.RQKernel())])
def test_every_kernel_fits_and_agrees_with_gpytorchs_posterior(kernel):
    model = rpie.KrigingGP(X.numpy(), Y.numpy(), kernel=kernel, trend="linear")
    assert rpie.fit(model).converged
    assert rpie.metrics.q2(Y, rpie.loo(model).mean) > 0.8
    torch.testing.assert_close(
        rpie.calibrate(model, method="jackknife+").predict(NEW), model.eval()(NEW.numpy()).mean.detach()
    )


def test_the_power_exponential_kernel_has_its_formula():
    kernel = rpie.KrigingGP(X, Y, kernel="powerexp").covar_module.base_kernel
    r = torch.cdist(X / kernel.lengthscale, NEW / kernel.lengthscale)
    torch.testing.assert_close(kernel(X, NEW).to_dense(), torch.exp(-(r**kernel.power)))


def test_raw_units_fit_as_well_as_standard_ones():
    def raw(x):
        return torch.column_stack([1e5 + 3e3 * x, torch.full_like(x[:, 0], 7.0)]).numpy()

    plain, model = (
        rpie.KrigingGP(X, Y, trend="linear"),
        rpie.KrigingGP(raw(X), 1e-6 * Y.numpy(), trend="linear"),
    )
    assert rpie.fit(model).loss == pytest.approx(rpie.fit(plain).loss + math.log(1e-6), abs=1e-3)
    ours, theirs = model.likelihood(model.eval()(raw(NEW))), plain.likelihood(plain.eval()(NEW))
    torch.testing.assert_close(1e6 * ours.mean, theirs.mean, atol=5e-3, rtol=0)
    torch.testing.assert_close(1e6 * ours.stddev, theirs.stddev, atol=5e-3, rtol=0)


def test_an_ordinary_training_loop_works_in_raw_units():
    model = adam(rpie.KrigingGP(1e5 + 3e3 * X, 1e-6 * Y), 60)
    assert 1e6 * model.likelihood.noise.sqrt().item() == pytest.approx(0.2, abs=0.06)


def test_categories_are_left_alone_by_lambda_and_may_be_new():
    code = torch.arange(50.0) % 3
    model = rpie.KrigingGP(torch.column_stack([X, code]), Y + code.cos(), categorical=[2])
    rpie.fit(model)
    frozen = freeze(model, "", lambda n, outputs: 1)
    assert [value.shape for value in frozen.rescaled(2).values()] == [(1, 2)]
    for method in ("rpie+", "jackknife+"):
        width = bounds(rpie.calibrate(model, method=method), [[0.5, 0.5, c] for c in (0, 1, 2, 3, 99)]).diff(
            dim=0
        )[0]
        assert width[3:].min() > width[:3].max()


def test_zero_noise_interpolates():
    x, y = data(30, noise=0)
    model = rpie.KrigingGP(x, y, kernel="matern32", noise=0.0)
    rpie.fit(model)
    torch.testing.assert_close(
        bounds(rpie.calibrate(model, 0.8, method=QUICK), x), y.expand(2, -1), atol=1e-4, rtol=0
    )


def test_a_log_transform_answers_in_the_original_units():
    logged, plain = rpie.KrigingGP(X, Y.exp(), transform="log"), rpie.KrigingGP(X, Y)
    ours, theirs = (bounds(rpie.calibrate(model, method=QUICK), NEW) for model in (logged, plain))
    torch.testing.assert_close(ours, theirs.exp())
    known = rpie.calibrate(rpie.KrigingGP(X, Y.exp(), transform="log", noise=0.01), method=QUICK)
    torch.testing.assert_close(bounds(known, NEW), bounds(known, NEW, noise=0.01))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "log"}, "positive targets.*rows"),
        ({"transform": "sqrt"}, "transform must be"),
        ({"kernel": "cubic"}, "matern52"),
        ({"trend": "auto"}, "trend must be"),
        ({"noise": -1.0}, "negative"),
        ({"noise": torch.ones(3)}, r"shape \(50,\)"),
        ({"categorical": [0]}, "integer codes"),
        ({"categorical": [5]}, "column numbers"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        rpie.KrigingGP(X, Y, **options)


@pytest.mark.parametrize("seed", range(2))
def test_a_gap_between_two_clusters_is_no_fault_of_the_fit(seed):
    x, y = data(200, seed=seed, noise=0.05)
    longitude = (350 + 20 * x[:, 0]) % 360 - 180
    assert rpie.fit(rpie.KrigingGP(torch.column_stack([longitude, x[:, 1]]), y)).converged


def test_a_start_that_cannot_be_factorised_is_judged_and_not_raised():
    # Each 0/1 column has equal rows, whose distance has no digits left at such a lengthscale.
    x, y = data(120, 8)
    model = rpie.KrigingGP(torch.column_stack([x[:, :1], (x[:, 1:] > 0.7).double()]), y)
    frozen = freeze(model, "", lambda n, outputs: 1)
    problems, name = rebuild_problems(frozen, "auto", None, [0.0]), "covar_module.base_kernel.lengthscale"
    values = {name: x.new_tensor([[1.0] + [1e-8] * 7]), "likelihood.noise_covar.noise": x.new_tensor([1e-8])}
    with torch.no_grad():
        with pytest.raises(FactorisationError):
            problems[0].fitted(values)
        assert judge(problems, values).wild


def test_a_fit_does_not_end_where_distances_have_no_digits():
    # One column is a label, along which the likelihood is flat for every short lengthscale.
    x, y = ablation.with_strata(10002).data[:2]
    assert rpie.fit(model := rpie.KrigingGP(x, y)).converged
    assert model.covar_module.base_kernel.lengthscale.min() > 1e-6
    assert rpie.calibrate(model, method="scale").levels


@pytest.mark.parametrize("constraint", [Interval(0.001, 0.25), LessThan(0.25)])
def test_the_least_lengthscale_leaves_a_users_own_range_open(constraint):
    x = torch.rand(80, 1, dtype=torch.float64)
    y = (60 * x[:, 0]).sin() + 0.05 * torch.randn(80)
    models = [
        GP(x, y, kernels.ScaleKernel(kernels.RBFKernel(lengthscale_constraint=each))).double()
        for each in (constraint, None)
    ]
    for model in models:
        model.spread.base_kernel.lengthscale = 0.06
        rpie.fit(model)
    # An upper bound alone allows a negative lengthscale, which is the same kernel.
    bounded, free = (model.spread.base_kernel.lengthscale.abs().item() for model in models)
    assert bounded == pytest.approx(free, rel=0.02) and free < 0.1


def test_a_fit_cannot_profit_from_rounding():
    # Unbounded, every run of this kernel ends at a lengthscale of 1e-7 or less, on a column of whole numbers.
    x, y = problems.random_problem(10314, n=35)[1].data[:2]
    model = problems.untrained(x, y, "rich kernel")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rpie.RPIEWarning)
        rpie.fit(model)
        assert bounds(rpie.calibrate(model), x).isfinite().all()
    assert min(part.base_kernel.lengthscale.min() for part in model.kernel.kernels[:2]) > 1e-5


def test_a_lengthscale_that_is_lost_in_rounding_is_named_as_the_cause():
    x, y = data(60)
    x = torch.column_stack([x, torch.arange(60) % 4 / 3.1])
    model = problems.untrained(x, y, "adam, ARD")
    model.kernel.base_kernel.lengthscale = x.new_tensor([1, 1, 1e-8])
    with pytest.raises(rpie.UnsupportedModelError, match="lost in rounding"):
        rpie.calibrate(model)
    model.kernel.base_kernel.lengthscale = x.new_tensor([1, 1, 1e-3 * x[:, 2].std()])
    assert rpie.calibrate(model, method="scale").levels


def test_a_very_short_lengthscale_is_raised_where_that_fits_as_well():
    # Each of three labels has a curve of its own, so the likelihood is flat in the labels' short lengthscale.
    x = torch.stack([torch.arange(60.0) % 3, torch.rand(60)], 1).double()
    model = rpie.KrigingGP(x, (5 * x[:, 1] + 2.1 * x[:, 0]).sin() * (x[:, 0] + 1) + 0.05 * torch.randn(60))
    rpie.fit(model)
    kernel = model.covar_module.base_kernel
    kernel.lengthscale = kernel.lengthscale * torch.tensor([0.0, 1.0]) + torch.tensor([5e-5, 0.0])
    rpie.fit(model)
    assert kernel.lengthscale.min() > 1e-3
