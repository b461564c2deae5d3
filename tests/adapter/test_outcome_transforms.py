"""BoTorch's outcome transforms, against the model's own posterior."""

import copy
import pickle

import gpytorch
import pytest
import second_device
import torch
from botorch.models import MultiTaskGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import outcome
from botorch.models.transforms.input import Normalize
from torch.utils.data import DataLoader, TensorDataset
from zoo import QUICK, adam, bounds, data

import gpytorch_rpie as rpie

X, Y = data(60)
NEW, NEW_Y = data(600, seed=1)
pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.BotorchWarning")


def tasks(n, seed):
    """A fifth of the rows are of a task with six times the noise."""
    x, y = data(n, seed=seed, noise=0.1)
    task, smooth = (torch.arange(n) % 5 == 0).double(), data(n, seed=seed, noise=0)[1]
    return torch.column_stack([x, task]), smooth + (1 + 5 * task) * (y - smooth) + 20 * task


def stratified(x, y, noise=None, first=None, kind=MultiTaskGP):
    transform = outcome.StratifiedStandardize(stratification_idx=-1, all_task_values=torch.tensor([0, 1]))
    transform = transform if first is None else outcome.ChainedOutcomeTransform(a=first, b=transform)
    options = {"task_feature": -1} if kind is MultiTaskGP else {}
    options["likelihood"] = gpytorch.likelihoods.GaussianLikelihood() if noise is None else None
    return kind(x, y[:, None], train_Yvar=noise, outcome_transform=transform, **options)


@pytest.mark.parametrize("kind", [MultiTaskGP, SingleTaskGP])
@pytest.mark.parametrize("noise", [None, torch.linspace(0.01, 0.2, 40).double()[:, None]])
def test_leaving_out_a_stratified_row_equals_the_models_own_posterior(kind, noise):
    x, y = tasks(40, 0)
    model = stratified(x, y, noise, kind=kind)
    ours = rpie.loo(model, trend="none")
    for row in (0, 1):
        others, refit = torch.arange(40) != row, copy.deepcopy(model)
        refit.set_train_data(x[others], model.train_targets[others], strict=False)
        if noise is not None:
            refit.likelihood.noise = model.likelihood.noise[others]
        posterior = refit.posterior(x[[row]], observation_noise=noise is None)
        variance = posterior.variance[0, 0] + (0 if noise is None else noise[row, 0])
        torch.testing.assert_close(ours.mean[row], posterior.mean[0, 0])
        torch.testing.assert_close(ours.variance[row], variance)


@pytest.mark.parametrize("holdout", [None, tasks(500, 2)])
def test_each_stratified_task_is_covered(holdout, tmp_path):
    model, (x, y) = adam(stratified(*tasks(250, 0)), 15), tasks(2500, 1)
    calibrated = rpie.calibrate(model, method=QUICK, holdout=holdout)
    for share in rpie.metrics.coverage_by_label(y, *calibrated.interval(x), x[:, -1]).values():
        assert share == pytest.approx(0.9, abs=0.06)
    torch.testing.assert_close(calibrated.predict(x[:9]), model.posterior(x[:9]).mean[:, 0])
    calibrated.save(tmp_path / "saved.pt")
    loaded = rpie.load(tmp_path / "saved.pt", stratified(*tasks(20, 3)))
    torch.testing.assert_close(bounds(loaded, x[:9]), bounds(calibrated, x[:9]))


def test_strata_after_a_logarithm_and_on_another_device():
    x, y = tasks(40, 0)
    model = stratified(x, (y / 10).exp(), first=outcome.Log())
    calibrated = rpie.calibrate(model, 0.5, method="jackknife+")
    torch.testing.assert_close(calibrated.train_y, (y / 10).exp())
    expected = bounds(calibrated, x)
    with second_device.elsewhere() as device:
        torch.testing.assert_close(bounds(calibrated.to(device), x).cpu(), expected)


def test_a_holdout_alone_covers_each_task_too():
    x, y = tasks(100, 0)
    model = MultiTaskGP(
        x,
        y[:, None] - 20 * x[:, 2:],
        -1,
        likelihood=gpytorch.likelihoods.GaussianLikelihood(),
        outcome_transform=Halved(),
    )
    (held, held_y), (x, y) = tasks(600, 2), tasks(1500, 1)
    calibrated = rpie.calibrate(model, holdout=(held, held_y - 20 * held[:, 2]))
    assert calibrated.report.method == "holdout"
    for share in rpie.metrics.coverage_by_label(y - 20 * x[:, 2], *calibrated.interval(x), x[:, 2]).values():
        assert share == pytest.approx(0.9, abs=0.06)


class Halved(outcome.OutcomeTransform):
    def forward(self, Y, Yvar=None, X=None):
        return Y / 2, Yvar

    def untransform_posterior(self, posterior, X=None):
        return outcome.TransformedPosterior(posterior, lambda values: 2 * values)


@pytest.mark.parametrize(("power", "shift"), [(0.5, 2), (2, 2), (3, 0)])
def test_a_power_gives_the_bounds_of_the_transformed_targets(power, shift):
    plain = SingleTaskGP(X, (Y[:, None] + shift) ** power, outcome_transform=None)
    model = SingleTaskGP(X, Y[:, None] + shift, outcome_transform=outcome.Power(power))
    ours, theirs = (rpie.calibrate(each, method="jackknife+") for each in (model, plain))
    expected = bounds(theirs, NEW[:50])
    torch.testing.assert_close(bounds(ours, NEW[:50]) ** power, expected.clamp_min(0) if shift else expected)
    torch.testing.assert_close(
        ours.cdf(NEW[:50], NEW_Y[:50] + shift), theirs.cdf(NEW[:50], (NEW_Y[:50] + shift) ** power)
    )
    torch.testing.assert_close(bounds(pickle.loads(pickle.dumps(ours)), X), bounds(ours, X))


@pytest.mark.parametrize("transform", [outcome.Power(-1), Halved()])
def test_the_holdout_that_a_refusal_advises_works(transform):
    model = SingleTaskGP(X, Y[:, None] + 3, outcome_transform=transform)
    with pytest.raises(rpie.UnsupportedModelError, match="holdout="):
        rpie.calibrate(model)
    calibrated = rpie.calibrate(model, holdout=(NEW[:300], NEW_Y[:300] + 3))
    assert rpie.metrics.coverage(NEW_Y[300:] + 3, *calibrated.interval(NEW[300:])) == pytest.approx(
        0.9, abs=0.06
    )


@pytest.fixture(scope="module")
def variational():
    torch.manual_seed(0)
    x, y = data(300)
    x, y = 10 * x, 10 + y
    transforms = {"outcome_transform": outcome.Standardize(1), "input_transform": Normalize(2)}
    model = SingleTaskVariationalGP(x, y[:, None], inducing_points=15, **transforms)
    elbo = gpytorch.mlls.VariationalELBO(model.likelihood, model.model, 300)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(40):
        optimiser.zero_grad()
        (-elbo(model(x), model.model.train_targets)).backward()
        optimiser.step()
    return model, x, y


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_training_loader_of_a_variational_model_is_not_transformed_twice(variational, dtype):
    model, x, y = variational
    loader = DataLoader(TensorDataset(x, model.model.train_targets.to(dtype)), 64, shuffle=True)
    ours, expected = (rpie.calibrate(model, data=rows, support=(5, None)) for rows in (loader, (x, y)))
    torch.testing.assert_close(bounds(ours, 10 * NEW), bounds(expected, 10 * NEW), atol=1e-4, rtol=0)
    assert rpie.metrics.coverage(10 + NEW_Y, *ours.interval(10 * NEW)) == pytest.approx(0.9, abs=0.05)


def test_other_rows_in_the_models_units_are_never_silent(variational):
    model, _, y = variational
    with pytest.raises(ValueError, match=r"user's units.*input transform"):
        rpie.calibrate(model, data=(model.model.train_inputs[0], y))
    standardised = (10 * NEW, (10 + NEW_Y - y.mean()) / y.std())
    for options in ({"data": standardised}, {"holdout": standardised}):
        with pytest.warns(rpie.RPIEWarning, match="off centre.*units"):
            rpie.calibrate(model, **options)
