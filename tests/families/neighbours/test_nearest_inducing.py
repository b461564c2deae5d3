"""VNNGP."""

import functools
import pickle

import kinds_models
import pytest
import second_device
import sparse_models
import torch
from gpytorch import likelihoods
from joint_checks import check_joint
from torch.utils.data import DataLoader, TensorDataset
from zoo import GP, bounds

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics
from gpytorch_rpie.adapter.copying.wrappers import attach
from gpytorch_rpie.families.base import Request
from gpytorch_rpie.families.registry import read_model

(X, Y), (NEW, NEW_Y) = (sparse_models.simulate(n, seed, d=2, spread=5) for seed, n in enumerate((260, 1000)))


@functools.cache
def trained():
    torch.manual_seed(0)
    model = kinds_models.NearestInducing(X, 6)
    return kinds_models.train_nearest(model, likelihoods.GaussianLikelihood(), Y, 40, lr=0.2)


def calibrated(**options):
    model, likelihood = trained()
    return rpie.calibrate(model, **{"data": (X, Y), "likelihood": likelihood, "method": "scale"} | options)


def test_a_left_out_row_equals_an_exact_gp_on_its_nearest_rows():
    model, likelihood = trained()
    result = rpie.loo(model, data=(X, Y), likelihood=likelihood, trend="none")
    scaled = X / model.covar_module.base_kernel.lengthscale
    for row in (0, 99):
        near = (scaled - scaled[row]).norm(dim=1).argsort()[1:65]
        refit = GP(X[near], Y[near], model.covar_module, model.mean, likelihood).eval()
        expected = likelihood(refit(X[[row]]))
        torch.testing.assert_close(
            (result.mean[[row]], result.variance[[row]]),
            (expected.mean, expected.variance),
            atol=1e-4,
            rtol=0,
        )
    check_joint(
        read_model(attach(model, likelihood), Request("", lambda n: 1, data=(X, Y))), NEW[:6].double()
    )


def test_it_covers_keeps_the_models_prediction_and_is_saved(tmp_path):
    (model, _), state = trained(), torch.get_rng_state()
    ours = calibrated(
        data=DataLoader(TensorDataset(X, Y), 50, shuffle=True), method=rpie.RPIEPlus(warp=False)
    )
    assert torch.get_rng_state().equal(state)
    assert metrics.coverage(NEW_Y, *ours.interval(NEW)) == pytest.approx(0.9, abs=0.04)
    new = NEW[:20].clone().requires_grad_()
    torch.testing.assert_close(ours.predict(new), model(NEW[:20]).mean, atol=2e-3, rtol=0)
    assert torch.autograd.grad(ours.predict(new).sum(), new)[0].abs().min() > 0
    assert ours.predict(NEW[:0]).shape == (0,) and not ours.predict(NEW[:1]).requires_grad
    ours.save(tmp_path / "saved.pt")
    blank = kinds_models.NearestInducing(NEW[:260], 6)
    loaded = rpie.load(tmp_path / "saved.pt", blank, likelihood=likelihoods.GaussianLikelihood())
    expected = bounds(ours, NEW[:9]), ours.predict(NEW[:9])
    with second_device.elsewhere() as device:
        for other in (loaded, pickle.loads(pickle.dumps(ours)), ours.to(device)):
            torch.testing.assert_close((bounds(other, NEW[:9]).cpu(), other.predict(NEW[:9]).cpu()), expected)


def test_targets_in_other_units_and_few_rows_draw_a_warning():
    with pytest.warns(rpie.RPIEWarning, match="standard deviations from.*units in which the model predicts"):
        calibrated(data=(X, Y + 5))
    with pytest.warns(rpie.RPIEWarning, match="too many to correct for on 25 rows.*holdout="):
        calibrated(data=(X[:25], Y[:25]))


def test_what_cannot_be_left_out_is_refused_and_takes_a_holdout():
    class Doubling(kinds_models.NearestInducing):
        def __call__(self, x):
            return super().__call__(2 * x)

    (model, likelihood), other = trained(), Doubling(X, 6)
    other.load_state_dict(model.state_dict())
    with pytest.raises(rpie.UnsupportedModelError, match=r"changes the inputs.*holdout="):
        rpie.calibrate(other, data=(X, Y), likelihood=likelihood)
    for options, error, message in (
        ({"data": None}, ValueError, "data="),
        ({"data": (X[:, :1], Y)}, ValueError, r"x \(n, 2\)"),
        ({"num_neighbors": 8}, ValueError, "Leave one of them out"),
        ({"method": "rpie"}, rpie.UnsupportedModelError, r"rpie\+"),
        ({"likelihood": likelihoods.StudentTLikelihood()}, rpie.UnsupportedModelError, "StudentT.*holdout="),
    ):
        with pytest.raises(error, match=message):
            calibrated(**options)
    assert calibrated(data=None, holdout=(NEW[:99], NEW_Y[:99]), method="rpie+").report.method == "holdout"
