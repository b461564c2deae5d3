"""Draws, the density and the BoTorch model, on each family."""

import gpytorch
import numpy as np
import pytest
import several_models
import sparse_models
import torch
from botorch.models import SingleTaskGP
from zoo import matern

import gpytorch_rpie as rpie
from gpytorch_rpie.botorch import CalibratedModel

X, Y = several_models.simulate(43, 0)
NEW, LEVELS = several_models.simulate(4, 1)[0], [0.1, 0.5, 0.9]
pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_rpie.errors.RPIEWarning")


def scaled(model, **options):
    return rpie.calibrate(model.double(), method="scale", **options)


def one(rows=43):
    return matern(X[:rows], Y[:rows, 0])


PREDICTORS = {
    "Kronecker": lambda: scaled(several_models.kronecker(X, Y, rank=1)),
    "list": lambda: scaled(several_models.SEVERAL["ModelListGP"](X, Y)),
    "mixture": lambda: scaled(several_models.SINGLE["ensemble"](X, Y[:, 0])),
    "SGPR": lambda: scaled(sparse_models.sgpr(X, Y[:, 0], 8)),
    "neighbours": lambda: scaled(one(), num_neighbors=8),
    "updated": lambda: scaled(one(40)).update(X[40:], Y[40:, 0]),
    "ordered": lambda: rpie.calibrate(one(40), order=torch.arange(40)).update(X[40:], Y[40:, 0]),
}


@pytest.mark.parametrize("name", PREDICTORS)
def test_all_three_agree_with_the_quantiles(name):
    predictor = PREDICTORS[name]()
    quantiles, x = predictor.quantile(NEW, LEVELS), NEW.clone().requires_grad_()
    posterior = CalibratedModel(predictor).posterior(x, observation_noise=True)
    for draws in (predictor.sample(NEW, 3000), posterior.rsample((3000,)).view(-1, *quantiles.shape[:-1])):
        shares = (draws[..., None] <= quantiles).double().mean(0)
        np.testing.assert_allclose(shares - shares.new_tensor(LEVELS), 0, atol=0.035)
    assert torch.autograd.grad(draws.sum(), x)[0].abs().min() > 0
    y = quantiles[..., 2] - 0.01
    slope = (predictor.cdf(NEW, y + 1e-5) - predictor.cdf(NEW, y - 1e-5)) / 2e-5
    torch.testing.assert_close(predictor.log_prob(NEW, y), slope.log(), atol=1e-4, rtol=0)


def test_related_outputs_are_drawn_as_related_as_gpytorch_has_them():
    model = several_models.kronecker(X, Y, rank=1).double().eval()
    with torch.no_grad(), gpytorch.settings.fast_computations(False, False, False):
        expected = model.likelihood(model(NEW[:2])).sample(torch.Size([20_000])).flatten(1).T.corrcoef()
    found = scaled(model, trend="none").sample(NEW[:2], 20_000).flatten(1).T.corrcoef()
    assert (expected - torch.eye(6)).abs().max() > 0.2
    torch.testing.assert_close(found, expected, atol=0.05, rtol=0)


def test_the_draws_of_a_batch_come_first():
    predictor = scaled(SingleTaskGP(X.expand(2, 43, 2), torch.stack([Y, Y + 50])))
    draws = predictor.sample(NEW, 200)
    assert draws.shape == (200, 2, 4, 3)
    torch.testing.assert_close(draws.mean(0), predictor.predict(NEW), atol=0.5, rtol=0)
