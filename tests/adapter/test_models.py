"""The models that people have."""

import contextlib
import warnings
from importlib.metadata import version

import gpytorch
import numpy as np
import pytest
import torch
from botorch import models as botorch
from botorch.models import transforms
from botorch.models.transforms.input import Warp
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import kernels, likelihoods, means
from gpytorch.constraints import Interval
from reference import Kriging
from zoo import GP, METHODS, QUICK, adam, bounds, data, matern, state

import gpytorch_rpie as rpie
from gpytorch_rpie.adapter.exact.freezing import freeze

X, Y = data(40)
NEW = data(7, seed=1)[0]
TWO = torch.Size([2])
pytestmark = pytest.mark.filterwarnings("ignore:.*(predicts much worse|is at its limit)")


class Hadamard(gpytorch.models.ExactGP):
    def __init__(self, x, task, y, likelihood):
        super().__init__((x, task), y, likelihood)
        self.over_inputs, self.over_tasks = kernels.RBFKernel(), kernels.IndexKernel(2, rank=1)

    def forward(self, x, task):
        covariance = self.over_inputs(x).mul(self.over_tasks(task))
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[..., 0]), covariance)


def shared_kernel():
    kernel = kernels.RBFKernel()
    return GP(X, Y, kernels.ScaleKernel(kernel) + kernel * kernels.LinearKernel())


def deep_kernel():
    layers = [
        torch.nn.Linear(2, 8),
        torch.nn.BatchNorm1d(8),
        torch.nn.Tanh(),
        torch.nn.Dropout(0.1),
        torch.nn.Linear(8, 2),
    ]
    return GP(X, Y, features=torch.nn.Sequential(*layers, gpytorch.utils.grid.ScaleToBounds(-1.0, 1.0)))


def batch(x):
    parts = (
        kernels.ScaleKernel(kernels.RBFKernel(batch_shape=TWO), batch_shape=TWO),
        means.ConstantMean(batch_shape=TWO),
    )
    return GP(
        x,
        torch.stack([Y, 3 * Y.flip(0) + X[:, 0] * 9]),
        *parts,
        likelihoods.GaussianLikelihood(batch_shape=TWO),
    )


def fixed(**options):
    return GP(X, Y, likelihood=likelihoods.FixedNoiseGaussianLikelihood(torch.full_like(Y, 0.01), **options))


def tasks(x):
    return (x[:, 1:] > 0.5).long()


def coded(x):
    return torch.column_stack([x[:, 0], (3 * x[:, 1]).floor()])


def log_then_standardise():
    chain = transforms.ChainedOutcomeTransform(log=transforms.Log(), standardise=transforms.Standardize(1))
    return botorch.SingleTaskGP(X, Y.exp()[:, None], outcome_transform=chain)


SUPPORTED = {
    "bare kernel": lambda: GP(X, Y, kernels.RBFKernel(), means.ZeroMean()),
    "linear mean": lambda: GP(X, Y, mean=means.LinearMean(2)),
    "active dims": lambda: GP(
        X,
        Y,
        kernels.RBFKernel(active_dims=[0]) + kernels.PeriodicKernel(active_dims=[1]) * kernels.RQKernel(),
    ),
    "shared kernel": shared_kernel,
    "constrained": lambda: GP(X, Y, kernels.RBFKernel(lengthscale_constraint=Interval(0.3, 0.31))),
    "arc": lambda: GP(X, Y, kernels.ArcKernel(kernels.MaternKernel())),
    "spectral mixture": lambda: GP(X, Y, kernels.SpectralMixtureKernel(1, ard_num_dims=2)),
    "deep kernel": deep_kernel,
    "fixed noise": fixed,
    "fixed and learned noise": lambda: fixed(learn_additional_noise=True),
    "batch": lambda: batch(X),
    "batch of inputs": lambda: batch(torch.stack([X, X.flip(0)])),
    "hadamard": lambda: Hadamard(X, tasks(X), Y, likelihoods.GaussianLikelihood()),
    "mixed noise": lambda: GP(
        coded(X), Y, likelihood=likelihoods.HadamardGaussianLikelihood(3, task_feature_index=1)
    ),
    "botorch": lambda: botorch.SingleTaskGP(
        X, 1000 + 50 * Y[:, None], input_transform=transforms.Normalize(2)
    ),
    "botorch warp": lambda: botorch.SingleTaskGP(X, Y[:, None], input_transform=Warp(2, [0, 1])),
    "botorch known noise": lambda: botorch.SingleTaskGP(X, 50 * Y[:, None], torch.full_like(Y, 50)[:, None]),
    "botorch outputs": lambda: botorch.SingleTaskGP(
        X, torch.stack([Y, 9 - 5 * Y], 1), input_transform=transforms.Normalize(2)
    ),
    "botorch log": log_then_standardise,
    "botorch mixed": lambda: botorch.MixedSingleTaskGP(coded(X), Y[:, None], cat_dims=[1]),
}


def available(cases, newer):
    old = not hasattr(likelihoods, "HadamardGaussianLikelihood")
    skip = pytest.mark.skipif(old, reason="this GPyTorch has no Hadamard likelihood")
    return [pytest.param(name, marks=[skip] * (name == newer)) for name in cases]


def own_mean(model, x):
    with torch.no_grad():
        if not hasattr(model, "posterior"):
            return model.eval()(*x).mean if isinstance(x, tuple) else model.eval()(x).mean
        posterior = model.posterior(x)
        if hasattr(posterior, "_posterior"):
            return posterior._posterior.mean.exp().squeeze(-1)  # the median of a log-normal
        return posterior.mean.squeeze(-1)


@pytest.mark.filterwarnings("ignore:.*too many to correct for")
@pytest.mark.parametrize("name", available(SUPPORTED, "mixed noise"))
def test_every_call_works_and_leaves_the_model_alone(name, tmp_path):
    model = SUPPORTED[name]().double()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fit did not converge")
        adam(model) if name == "deep kernel" else rpie.fit(model, max_iterations=25)
    x = (NEW, tasks(NEW)) if "hadamard" in name else coded(NEW) if "mixed" in name else NEW
    expected, before = own_mean(model, x), state(model)
    assert rpie.loo(model).z.numel() == model.train_targets.numel()
    for method in ("jackknife+", rpie.RPIE(max_lengthscale_factor=2), "rpie+"):
        try:
            calibrated = rpie.calibrate(model, 0.8, method=method, trend="none")
        except rpie.CalibrationError as error:
            assert isinstance(method, rpie.RPIE) and "nugget" in str(error)
            continue
        torch.testing.assert_close(calibrated.predict(x), expected, atol=1e-6, rtol=1e-6)
        lower, upper = calibrated.interval(x)
        assert lower.shape == expected.shape and (lower < upper).all()
        assert rpie.metrics.coverage(calibrated.train_y, *calibrated.loo_interval()) == pytest.approx(
            0.8,
            abs=0.08 + 0.04 * (name == "mixed noise"),  # three tasks of 13 rows, each rounded outwards
        )
    assert state(model) == before
    assert own_mean(model, x).equal(expected)
    calibrated.save(tmp_path / "saved.pt")
    torch.testing.assert_close(
        bounds(rpie.load(tmp_path / "saved.pt", SUPPORTED[name]()), x), bounds(calibrated, x)
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_tutorial_model_in_any_mode(method):
    x, y = (part.float() for part in data(40, 1))
    model, results = matern(x[:, 0], y), []
    for training, context in (
        (True, contextlib.nullcontext),
        (False, torch.no_grad),
        (False, torch.inference_mode),
    ):
        with context():
            results.append(
                bounds(rpie.calibrate(model.train(training), 0.8, method=method), torch.linspace(0, 1, 5))
            )
        assert model.training is training
    assert results[0].dtype == torch.float32 and results[0].shape == (2, 5)
    assert results[0].equal(results[1]) and results[0].equal(results[2])


@pytest.mark.parametrize("method", METHODS)
def test_each_output_of_a_batch_is_calibrated_by_itself(method):
    y = torch.stack([Y, data(40, noise=0.3)[1]])
    kernel = kernels.ScaleKernel(kernels.MaternKernel(batch_shape=TWO), batch_shape=TWO)
    model = GP(
        X, y, kernel, means.ConstantMean(batch_shape=TWO), likelihoods.GaussianLikelihood(batch_shape=TWO)
    ).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = X.new_tensor([0.5, 0.3]).view(2, 1, 1), X.new_ones(2)
    model.likelihood.noise = X.new_full((2, 1), 0.02)
    together = rpie.calibrate(model, 0.8, method=method)
    assert together.report[0.9].variance_factor.shape == (2,)
    for output, lengthscale in enumerate((0.5, 0.3)):
        alone = rpie.calibrate(matern(X, y[output], lengthscale), 0.8, method=method)
        torch.testing.assert_close(bounds(together, NEW)[:, output], bounds(alone, NEW), atol=5e-3, rtol=0)


def test_botorch_bounds_are_in_the_users_units_in_both_modes():
    model = botorch.SingleTaskGP(100 * X, 1000 + 50 * Y[:, None], input_transform=transforms.Normalize(2))
    rpie.fit(model)
    calibrated = [
        rpie.calibrate(model.train(mode), quantiles=0.9, method="scale", trend="none")
        for mode in (True, False)
    ]
    posterior = model.posterior(100 * NEW, observation_noise=True)
    expected = (posterior.mean + calibrated[0].report[0.9].multiplier * posterior.variance.sqrt())[
        :, 0
    ].detach()
    for each in calibrated:
        torch.testing.assert_close(each.quantile(100 * NEW, 0.9), expected)


def test_quantiles_pass_through_a_log_transform():
    logged, plain = (
        rpie.calibrate(m, method=QUICK) for m in (log_then_standardise(), botorch.SingleTaskGP(X, Y[:, None]))
    )
    torch.testing.assert_close(bounds(logged, NEW), bounds(plain, NEW).exp())
    assert rpie.loo(log_then_standardise()).units == "model"


@pytest.mark.parametrize("m", [7, 40])
@pytest.mark.parametrize("extra", [False, True])
def test_per_point_noise_is_asked_for_and_added_once(m, extra):
    noise, x, new_noise = (
        0.01 + 0.05 * X[:, 0],
        data(m, seed=1)[0],
        torch.linspace(0, 1, m, dtype=torch.float64),
    )
    model = matern(X, Y)
    model.likelihood = likelihoods.FixedNoiseGaussianLikelihood(noise, learn_additional_noise=extra).double()
    learned = model.likelihood.second_noise.item() if extra else 0
    calibrated = rpie.calibrate(model, quantiles=0.9, method=rpie.Scale(correction=False))
    with pytest.raises(ValueError, match="Pass it as noise="):
        calibrated.quantile(x, 0.9)
    mean, variance = Kriging(X, Y, noise=noise.numpy() + learned).predict(x, new_noise.numpy() + learned)
    expected = mean + calibrated.report[0.9].multiplier * np.sqrt(variance)
    # Where a point is unlike the rows, the bound moves towards the model's own.
    widest = np.maximum(expected, mean + 1.2815515655446004 * np.sqrt(variance))
    ours = calibrated.quantile(x, 0.9, noise=new_noise).numpy()
    assert (expected - 1e-8 <= ours).all() and (ours <= widest + 1e-8).all()
    assert np.isclose(ours, expected, rtol=0, atol=1e-8).mean() > 0.7
    np.testing.assert_allclose(calibrated.predict(x), mean, atol=1e-8)


def test_botorch_noise_is_given_in_the_users_units():
    noise = 0.01 + 0.05 * X[:, :1]
    small, large = (
        bounds(
            rpie.calibrate(botorch.SingleTaskGP(X, u * Y[:, None], u**2 * noise), method=QUICK),
            NEW,
            noise=0.3 * u**2,
        )
        for u in (1, 50)
    )
    torch.testing.assert_close(large, 50 * small)


@pytest.mark.parametrize("method", ["rpie+", "rpie"])
def test_a_kernel_without_a_lengthscale_stays_at_one(method):
    model = GP(X, Y, kernels.PolynomialKernel(3)).double()
    model.likelihood.noise = 0.05
    report = rpie.calibrate(model, quantiles=0.8, method=method).report
    assert report[0.8].lengthscale_factor == 1 and "no lengthscale" in str(report)


def test_shared_and_constrained_lengthscales_are_scaled_once():
    kernel = kernels.MaternKernel(lengthscale_constraint=Interval(0.499, 0.501))
    model = GP(X, Y, kernel + kernel).double()
    model.likelihood.noise = X.new_tensor(0.02)
    calibrated = rpie.calibrate(model, quantiles=0.9, method="rpie")
    row = calibrated.report[0.9]
    chosen = Kriging(X, Y, kernel.lengthscale.item(), 2).scaled(row.lengthscale_factor, row.variance_factor)
    assert abs(row.lengthscale_factor - 1) > 0.01
    np.testing.assert_allclose(calibrated.quantile(NEW, 0.9), chosen.quantile(NEW, 0.9), atol=1e-8)


def test_nested_and_categorical_lengthscales_are_not_stretched():
    for name, expected in (("arc", ["ArcKernel"]), ("botorch mixed", ["RBFKernel"] * 2)):
        frozen = freeze(SUPPORTED[name]().double(), "", lambda n, outputs: 1)
        owners = [type(frozen.params[param].owners[0][0]).__name__ for param in frozen.rescaled(2)]
        assert owners == expected


def test_a_deep_kernel_is_told_to_use_a_holdout():
    model = adam(deep_kernel().double(), 5)
    with pytest.warns(rpie.RPIEWarning, match="holdout="):
        rpie.calibrate(model, method="scale")
    assert (
        rpie.calibrate(model, method="scale", holdout=data(30, seed=1)).report.parts["correction"] == "newton"
    )


def test_a_model_that_stores_a_graph_can_be_copied():
    model = matern(X, Y)
    model.last_loss = model.spread.outputscale * 2
    model.eval()(NEW)
    torch.testing.assert_close(rpie.loo(model).z, rpie.loo(matern(X, Y)).z)


class Centred(torch.nn.Module):
    def forward(self, x):
        return x / x.std(-2, keepdim=True)


class Random(torch.nn.Module):
    def forward(self, x):
        return x + torch.rand_like(x)


class Rescaled(GP):
    def __call__(self, x):
        return super().__call__(x) * 2


class Shrunk(botorch.SingleTaskGP):
    def posterior(self, x):
        return super().posterior(x / 10)


def inducing():
    likelihood = likelihoods.GaussianLikelihood()
    return GP(
        X.float(),
        Y.float(),
        kernels.InducingPointKernel(kernels.RBFKernel(), X[:5].float(), likelihood),
        likelihood=likelihood,
    )


def dirichlet():
    likelihood = likelihoods.DirichletClassificationLikelihood((Y > 0).long())
    return GP(X, likelihood.transformed_targets, likelihood=likelihood)


REFUSED = {
    "classification": dirichlet,
    "other points in the batch": lambda: GP(X, Y, features=Centred()),
    "is random": lambda: GP(X, Y, features=Random()),
    "posterior differs": lambda: Shrunk(X, Y[:, None]),
    "tasks from the first input": lambda: Hadamard(X, tasks(X), Y, likelihoods.HadamardGaussianLikelihood(2)),
    "own posterior differs": lambda: Rescaled(X, Y).double(),
}


@pytest.mark.parametrize("reason", available(REFUSED, "tasks from the first input"))
@pytest.mark.parametrize("call", [rpie.loo, rpie.fit, rpie.calibrate, rpie.sample_posterior])
def test_what_cannot_be_exact_is_refused_with_its_reason(reason, call):
    model = REFUSED[reason]()
    before = [(p.dtype, p.tolist()) for p in model.parameters()], torch.get_rng_state().tolist()
    with pytest.raises(rpie.UnsupportedModelError, match=reason):
        call(model)
    assert ([(p.dtype, p.tolist()) for p in model.parameters()], torch.get_rng_state().tolist()) == before


@pytest.mark.parametrize("call", [rpie.fit, rpie.sample_posterior])
def test_sparse_models_are_trained_elsewhere(call):
    ski = GP(X, Y, kernels.GridInterpolationKernel(kernels.RBFKernel(), 8, 2))
    for model in (inducing(), ski, botorch.SingleTaskVariationalGP(X, Y[:, None])):
        with pytest.raises(rpie.UnsupportedModelError, match="Train it with GPyTorch"):
            call(model)


def test_botorch_inputs_that_were_replaced_in_eval_mode_are_refused():
    model = SUPPORTED["botorch"]().eval()
    model.set_train_data(model.train_inputs[0].flip(0), model.train_targets.flip(0))
    with pytest.raises(ValueError, match="do not come from the raw ones"):
        rpie.loo(model)


@pytest.mark.skipif(version("botorch").startswith("0.15."), reason="it does not keep the added raw inputs")
def test_botorch_models_with_added_observations():
    model = SUPPORTED["botorch"]().eval()
    model.posterior(NEW)
    for more in (
        model.condition_on_observations(NEW, 1000 + NEW[:, :1]),
        model.fantasize(NEW, SobolQMCNormalSampler(TWO)),
    ):
        torch.testing.assert_close(
            rpie.calibrate(more, method="jackknife+", trend="none").predict(X), own_mean(more, X)
        )


def test_noise_for_each_output_is_not_mistaken_for_noise_at_each_point():
    calibrated = rpie.calibrate(
        botorch.SingleTaskGP(X, torch.stack([Y, -Y], 1), 0.01 + X / 9), method="jackknife+"
    )
    with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
        calibrated.interval(NEW[:2], noise=[0.5, 50.0])


def test_a_linear_mean_that_the_data_do_not_determine_can_be_trained():
    model = GP(torch.column_stack([X, tasks(X), 1 - tasks(X)]), Y, mean=means.LinearMean(4)).double()
    assert rpie.fit(model).converged
    assert rpie.calibrate(model, method="scale", trend="constant").report.parts["correction"] == "newton"
