import numpy as np
import pytest
import torch
from gpytorch import kernels
from zoo import GP, bounds, output_of, state

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics, thresholds


def wide(n, d, seed=0, active=None, noise=0.3):
    """Training rows and 500 new ones. The first `active` columns matter alike."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(n + 500, d, generator=generator, dtype=torch.float64)
    y = (x[:, :active].sum(1) / (active or d) ** 0.5).sin() + noise * torch.randn(len(x), generator=generator)
    return x[:n], y[:n], x[n:], y[n:]


def fitted(x, y, **options):
    rpie.fit(model := rpie.KrigingGP(x, y, **options))
    return model


@pytest.mark.filterwarnings("error::gpytorch_rpie.RPIEWarning")
@pytest.mark.parametrize(("n", "d"), [(80, 40), (100, 160)])
def test_a_wide_table_is_covered_and_the_model_is_left_alone(n, d, tmp_path):
    x, y, new_x, new_y = wide(n, d)
    model = fitted(x, y).eval()
    before, calibrated = state(model), rpie.calibrate(model, 0.9)
    assert calibrated.report.parts["pooling"] and state(model) == before
    assert 0.84 < metrics.coverage(new_y, *bounds(calibrated, new_x)) < 0.97
    torch.testing.assert_close(calibrated.predict(new_x), model(new_x).mean.detach(), atol=1e-3, rtol=0)
    calibrated.save(tmp_path / "wide.pt")
    torch.testing.assert_close(bounds(rpie.load(tmp_path / "wide.pt"), new_x), bounds(calibrated, new_x))


@torch.no_grad()
def test_the_refit_is_the_optimum_of_the_stated_posterior(monkeypatch):
    monkeypatch.setattr(thresholds, "REFIT_TOLERANCE", 1e-6)
    x, y = wide(30, 6, active=2)[:2]
    x = x * 10.0 ** torch.arange(6)  # the prior is on lengthscales over their columns' spreads
    model = GP(x, y, kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=6))).double()
    values = output_of(model).fit_pooled().values

    def loss(logs):
        scaled = (x / x.std(0)).numpy() / np.exp(logs)
        K = values["spread.outputscale"].item() * np.exp(-((scaled[:, None] - scaled) ** 2).sum(-1) / 2)
        inverse = np.linalg.inv(K + values["likelihood.noise_covar.noise"].item() * np.eye(30))
        centred = y.numpy() - inverse.sum(0) @ y.numpy() / inverse.sum()
        prior = ((logs - logs.mean()) ** 2).sum() / (0.25 * 30 / 6)
        return (centred @ inverse @ centred - np.linalg.slogdet(inverse)[1] + prior) / 2

    logs = (values["spread.base_kernel.lengthscale"][0] / x.std(0)).log().numpy()
    slopes = [(loss(logs + step) - loss(logs - step)) / 2e-4 for step in 1e-4 * np.eye(6)]
    assert np.abs(slopes).max() < 0.01 < logs.std()


@torch.no_grad()
def test_a_row_has_no_say_in_the_refit_that_judges_it(monkeypatch):
    monkeypatch.setattr(thresholds, "REFIT_TOLERANCE", 1e-6)
    x, y = wide(40, 8)[:2]
    first, second = (
        output_of(fitted(x, targets)).unseen_residuals(0.8, 0)
        for targets in (y, y.index_fill(0, torch.tensor([7]), -y[7].item()))
    )
    assert (y[7] - first.error[7]).item() == pytest.approx((-y[7] - second.error[7]).item(), abs=2e-3)
    assert (first.error - second.error).abs().median() > 0.01


def test_a_model_that_rightly_dropped_columns_is_kept():
    x, y, new_x, new_y = wide(50, 20, active=1, noise=0.0)
    calibrated = rpie.calibrate(fitted(x, y), 0.9)
    assert "Pooling the lengthscales did not help." in calibrated.report.notes
    assert metrics.coverage(new_y, *bounds(calibrated, new_x)) > 0.84


@torch.no_grad()
def test_copied_rows_do_not_talk_the_refit_out_of_its_noise():
    x, y = wide(60, 12, active=2)[:2]
    model = rpie.KrigingGP(torch.cat([x, x[:8]]), torch.cat([y, y[:8]]))
    assert output_of(model).fit_pooled().values["likelihood.noise_covar.noise"] > 0.01


@pytest.mark.parametrize("kernel", ["matern52", "matern52_product"])
@torch.no_grad()
def test_pooling_is_tried_below_ten_rows_a_lengthscale(kernel):
    few, enough = (output_of(rpie.KrigingGP(*wide(n, 3)[:2], kernel=kernel)).fit_pooled() for n in (29, 30))
    assert few.pooling == pytest.approx(4 * 3 / 29) and enough is None


@pytest.mark.parametrize("method", ["rpie+", "scale"])
def test_where_no_correction_is_possible_the_models_own_band_is_never_narrowed(method):
    x, y, new_x, new_y = wide(60, 3, noise=0.05)
    model = GP(x, y, features=torch.nn.Linear(3, 20)).double().eval()
    with pytest.warns(rpie.RPIEWarning, match="too many to correct for"):
        lower, upper = bounds(rpie.calibrate(model, 0.9, method=method, trend="none"), new_x)
    with torch.no_grad():
        own = model.likelihood(model(new_x))
    assert (lower <= own.mean - 1.64 * own.stddev).all() and (upper >= own.mean + 1.64 * own.stddev).all()
    lower, upper = bounds(rpie.calibrate(model, 0.9, method=method, holdout=(new_x, new_y)), new_x)
    assert (upper - lower).mean() < 2 * own.stddev.mean()


def test_a_model_whose_refits_are_singular_gives_way_to_the_pooled_one(monkeypatch):
    def singular(*arguments):
        raise rpie.FactorisationError("singular")

    model = fitted(*wide(40, 8, active=1, noise=0.02)[:2])
    assert "Pooling the lengthscales did not help." in rpie.calibrate(model).report.notes
    monkeypatch.setattr("gpytorch_rpie.families.system.unseen_residuals", singular)
    assert rpie.calibrate(model).report.parts["pooling"]
