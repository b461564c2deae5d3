"""The package's main calls, each as a function from a device to a list of tensors that it computes there."""

import tempfile
from pathlib import Path

import gpytorch
import kinds_models
import pandas
import sparse_models
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import likelihoods
from zoo import QUICK, as_graph, data, matern, series, series_model

import gpytorch_rpie as rpie
from gpytorch_rpie.botorch import CalibratedModel

(X, Y), (NEW, NEW_Y) = data(60), data(6, seed=1)
T, SERIES = series(90)


def distribution(predictor, device, x=NEW, y=NEW_Y):
    x, y = x.to(device), y.to(device)
    return [
        predictor.predict(x),
        *predictor.interval(x, 0.9),
        predictor.cdf(x, y),
        predictor.log_prob(x, y),
        predictor.sample(x, 3),
        predictor.p_value(x, y),
        predictor.std(x),
        predictor.sample(x, 3, latent=True),
    ]


def reloaded(predictor, model):
    with tempfile.TemporaryDirectory() as folder:
        predictor.save(Path(folder, "saved.pt"))
        return rpie.load(Path(folder, "saved.pt"), model)


def fit_and_warp(device):
    rpie.fit(model := matern(X, (2 * Y).exp()).to(device))
    calibrated = rpie.calibrate(model)
    assert calibrated.report.parts["warp"]
    return distribution(reloaded(calibrated, model), device, y=(2 * NEW_Y).exp())


def gross_errors(device):
    calibrated = rpie.calibrate(
        matern(X, Y.index_fill(0, torch.tensor([5, 50]), -99)).to(device), method=QUICK
    )
    assert calibrated.report.outliers == [5, 50]
    return distribution(calibrated, device)


def table_of_counts(device):
    days = pandas.Timestamp("2024-03-01") + pandas.to_timedelta(30 * X[:, 0].numpy(), "D")
    table = pandas.DataFrame({"when": days, "site": ["north", "south"] * 30})
    counts = (2 * Y + 2).round().clamp_min(0)
    model = rpie.KrigingGP(table, counts).to(device)
    calibrated = rpie.calibrate(model, method="scale", strata="site", support="counts")
    return [*calibrated.interval(table[:6]), calibrated.log_prob(table[:6], counts[:6])]


def wide_table_with_gaps(device):
    x = torch.column_stack([X, X[:, :1] > 0.5, data(60, 5, seed=2)[0]]).index_put(
        (torch.arange(15), torch.tensor(1)), X.new_tensor(torch.nan)
    )
    rpie.fit(model := rpie.KrigingGP(x.to(device), Y.to(device), missing="impute"))
    calibrated = rpie.calibrate(model, 0.8, strata=[2])
    assert any("pool" in note.lower() for note in calibrated.report.notes)
    return list(reloaded(calibrated, model).interval(x[12:18].to(device)))


def holdout_alone(device):
    (x, y), model = data(120), sparse_models.SVGP(X[:8]).double()
    model(X)  # the first call draws the starting values, which differ between devices
    holdout = (x.to(device), (x[:, 0] ** 3 * y).to(device))
    likelihood = likelihoods.StudentTLikelihood().double().to(device)
    calibrated = rpie.calibrate(model.eval().to(device), likelihood=likelihood, holdout=holdout)
    assert "The width follows the local error." in calibrated.report.notes
    return list(calibrated.interval(NEW.to(device)))


def update(device):
    calibrated = rpie.calibrate(matern(X[:55], Y[:55]).to(device), method=QUICK)
    return distribution(calibrated.update(X[55:].to(device), Y[55:].to(device)), device)


def forecast(device):
    model = series_model(T[:80], SERIES[:80]).to(device)
    calibrated = rpie.calibrate(model, order=0, horizon=4, window=70)
    updated = reloaded(calibrated.update(T[80:83].to(device), SERIES[80:83].to(device)), model)
    return [*distribution(updated, device, T[83:87], SERIES[83:87]), rpie.loo(model, order=0).mean[5:]]


def repeating_errors(device):
    steps = torch.arange(260).double()
    x = torch.stack([steps // 2, 1000 * (steps % 2)], 1)
    noise = torch.randn(260, generator=torch.Generator().manual_seed(0)) * (0.1 + (x[:, 0] % 5 == 0))
    y = (2 * (x[:, 0] % 5 == 2) + noise) * (1 + x[:, 1])
    x, y = x.to(device), y.to(device)
    model = matern(x[:200].cpu(), y[:200].cpu(), 8.0).to(device)
    calibrated = rpie.calibrate(model, method=QUICK, order=0, horizon=3, strata=1)
    updated = calibrated.update(x[200:254], y[200:254].where(x[200:254, 0] != 110, torch.nan))
    return [*updated.interval(x[254:]), updated.report.backtests[0].autocorrelation]


def order_of_arrival(device):
    calibrated = rpie.calibrate(matern(X, Y).to(device), method=QUICK, order=torch.arange(60).to(device) // 2)
    return distribution(calibrated.update(NEW[:2].to(device), NEW_Y[:2].to(device)), device)


def neighbours(device):
    rpie.fit(model := matern(X, Y).to(device), num_neighbors=8)
    return distribution(reloaded(rpie.calibrate(model, num_neighbors=8), model), device)


def forecast_by_neighbours(device):
    model = series_model(T[:80], SERIES[:80]).to(device)
    calibrated = rpie.calibrate(model, method=QUICK, order=0, horizon=4, num_neighbors=8)
    return distribution(calibrated, device, T[80:84], SERIES[80:84])


def mixture(device):
    model = kinds_models.with_priors(X, Y)
    shapes = {
        "likelihood.noise_covar.noise_prior": (1,),
        "mean.constant_prior": (),
        "kernel.outputscale_prior": (),
        "kernel.base_kernel.lengthscale_prior": (1, 2),
    }
    model.pyro_load_from_samples(
        {name: 0.2 + 0.3 * torch.rand(3, *shape).double() for name, shape in shapes.items()}
    )
    return distribution(rpie.calibrate(model.to(device), method=QUICK, mixture=True), device)


def grid(device):
    axes = [torch.linspace(0, 1, size, dtype=torch.float64) for size in (6, 10)]
    y = Y + gpytorch.utils.grid.create_data_from_grid(axes).sum(1)
    return distribution(rpie.calibrate(kinds_models.on_grid(axes, y).to(device), method="scale"), device)


def ski_sum(device):
    model = kinds_models.ski_sum(X, Y, 10, [(-0.1, 1.1)])
    return distribution(rpie.calibrate(model.to(device), method=QUICK), device)


def variational(model, likelihood, y, new_y, device, **options):
    model.double()(X)  # the first call draws the starting values, which differ between devices
    model, likelihood = model.eval().to(device), likelihood.double().to(device)
    rows = {"data": (X.to(device), y.to(device))} | options
    return distribution(rpie.calibrate(model, method=QUICK, likelihood=likelihood, **rows), device, y=new_y)


def svgp(device):
    return variational(sparse_models.SVGP(X[:8]), likelihoods.GaussianLikelihood(), Y, NEW_Y, device)


def several_variational_outputs(device):
    model, likelihood = kinds_models.SeveralOutputs(X[:8], 2, 2), likelihoods.MultitaskGaussianLikelihood(2)
    y, new_y = (torch.stack([each, each.square()], 1) for each in (Y, NEW_Y))
    return variational(model, likelihood, y, new_y, device, joint=True)


def vnngp(device):
    model, likelihood = kinds_models.NearestInducing(X, 5).double(), likelihoods.GaussianLikelihood().double()
    kinds_models.train_nearest(model, likelihood, Y, 2)
    rows = X.to(device), Y.to(device)
    calibrated = rpie.calibrate(model.to(device), method="scale", likelihood=likelihood.to(device), data=rows)
    return distribution(calibrated, device)


def acquisition(device):
    model = CalibratedModel(rpie.calibrate(SingleTaskGP(X, Y[:, None]).to(device), method=QUICK))
    candidates = NEW.view(3, 2, 2).clone().to(device).requires_grad_()
    sampler = SobolQMCNormalSampler(torch.Size([16]), seed=0)
    values = qLogExpectedImprovement(model, Y.max().to(device), sampler)(candidates)
    return [values, *torch.autograd.grad(values.sum(), candidates)]


def cross_validation(device):
    x, y, rows = X.to(device), Y.to(device), torch.arange(60, device="cpu").to(device)
    options = {"train": rpie.KrigingGP, "folds": 2, "method": "scale"}
    grouped = rpie.cross_validate(x, y, groups=rows // 3, **options)
    backtest = rpie.cross_validate(x, y, order=rows // 10, **options)
    return [grouped.calibrated.lower, grouped.plain.upper, backtest.calibrated.upper[30:]]


def export(device):
    calibrated = rpie.calibrate(matern(X, Y).to(device), method=QUICK)
    return [as_graph(calibrated)(NEW)[0].to(device), calibrated.quantile(NEW.to(device), 0.3)]


def bayesian(device):
    # Chains differ between devices, so they run on the CPU. The device tests run one on the device.
    posterior = rpie.sample_posterior(matern(X[:20], Y[:20]), num_samples=4, warmup=2, chains=1)
    return distribution(posterior.to(device), device)


CALLS = {
    call.__name__.replace("_", " "): call
    for call in (
        fit_and_warp,
        gross_errors,
        table_of_counts,
        wide_table_with_gaps,
        holdout_alone,
        update,
        forecast,
        repeating_errors,
        order_of_arrival,
        neighbours,
        forecast_by_neighbours,
        mixture,
        grid,
        ski_sum,
        svgp,
        several_variational_outputs,
        vnngp,
        acquisition,
        cross_validation,
        export,
        bayesian,
    )
}
