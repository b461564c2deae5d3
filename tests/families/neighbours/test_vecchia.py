"""Vecchia's likelihood, against the exact one and against its definition."""

import copy
import math

import pytest
import torch
from gpytorch import kernels, priors
from torch.distributions import MultivariateNormal
from zoo import GP, data, matern, state

import gpytorch_rpie as rpie
from gpytorch_rpie.estimation.coordinates import Coordinates
from gpytorch_rpie.families.neighbours import descent
from gpytorch_rpie.families.neighbours.blocks import BlockModel, freeze_for_blocks
from gpytorch_rpie.families.neighbours.vecchia import Conditioning, Vecchia, random_order
from gpytorch_rpie.kriging.variant import Warps


def likelihood_of(model, **options):
    blocks = BlockModel(frozen := freeze_for_blocks(model, "A test", False))
    coordinates = Coordinates(frozen, [p for p in frozen.params.values() if p.role != "mean"])
    return Vecchia(blocks, coordinates, torch.ones(frozen.n, 1).double(), **options), coordinates.locate({})


@pytest.mark.parametrize("objective", ["mle", "reml"])
def test_with_all_rows_as_neighbours_it_is_the_exact_fit(objective):
    x, y = data(50)
    dense, near = (rpie.KrigingGP(x, y, trend="linear") for _ in range(2))
    exact = rpie.fit(dense, objective=objective)
    assert rpie.fit(near, objective=objective, num_neighbors=49).loss == pytest.approx(exact.loss, abs=2e-4)
    near.load_state_dict(dense.state_dict())
    near.covar_module.requires_grad_(False), near.likelihood.requires_grad_(False)
    assert rpie.fit(near, objective=objective, num_neighbors=99).loss == pytest.approx(exact.loss, abs=1e-7)
    torch.testing.assert_close(near.mean_module.weights, dense.mean_module.weights, atol=1e-6, rtol=0)


def test_each_row_is_conditioned_on_its_nearest_earlier_rows_and_the_trend_is_the_best():
    x, y = data(300)
    model = matern(x, y)
    likelihood, point = likelihood_of(model)
    order = random_order(likelihood.model, 0)
    found = likelihood.at(point, Conditioning.of(likelihood.model.fitted, 4, order))
    x, y = x[order], y[order]
    K, constant = (
        model.spread(x).to_dense().detach() + 0.02 * torch.eye(300),
        found.beta.clone().requires_grad_(),
    )
    total = 0
    for i in range(300):
        before = (x[:i] - x[i]).norm(dim=1).argsort()[:4]
        for rows, sign in ((torch.cat([before, torch.tensor([i])]), -1), (before, 1)):
            if len(rows):
                total += sign * MultivariateNormal(constant.expand(len(rows)), K[rows][:, rows]).log_prob(
                    y[rows]
                )
    assert found.loss.item() == pytest.approx(total.item(), abs=1e-4)
    assert torch.autograd.grad(total, constant)[0].abs() < 1e-5


@pytest.mark.parametrize("kind", ["exponential", "smooth", "sum", "network", "warp"])
def test_the_gradient_is_that_of_the_value(kind):
    x, y = data(80)
    kernel = {
        "exponential": kernels.MaternKernel(0.5, ard_num_dims=2, lengthscale_prior=priors.GammaPrior(3, 6)),
        "sum": kernels.RQKernel() + kernels.LinearKernel(),
    }.get(kind, kernels.MaternKernel(1.5))
    model = GP(
        x, y, kernels.ScaleKernel(kernel), features=torch.nn.Linear(2, 2) if kind == "network" else None
    )
    warps = Warps(y, 1.0) if kind == "warp" else None
    likelihood, point = likelihood_of(model.double(), restricted=True, warps=warps)
    point = torch.cat([point, point.new_ones(2 if warps else 0)])
    terms = Conditioning.of(likelihood.model.fitted, 5, random_order(likelihood.model, 0), most=40)
    assert terms.terms()[1].sum() == 80
    step = 1e-5 * torch.randn_like(point)
    ahead, here, behind = (likelihood.at(point + side * step, terms) for side in (1, 0, -1))
    torch.testing.assert_close(here.gradient @ step, (ahead.value - behind.value) / 2, rtol=1e-5, atol=0)


def test_steps_on_a_sample_reach_the_optimum_of_all_terms_in_any_order_of_the_rows(monkeypatch):
    x, y = data(1500)
    losses, shuffle = [], torch.randperm(1500)
    monkeypatch.setattr(descent, "_MIDDLE", 0.6)
    for terms, rows in ((1500, slice(None)), (500, slice(None)), (500, shuffle)):
        monkeypatch.setattr(descent, "_TERMS", terms)
        result = rpie.fit(model := matern(x[rows], y[rows]), num_neighbors=6)
        assert result.converged and model.likelihood.noise.item() == pytest.approx(0.04, rel=0.15)
        losses.append(1500 * result.loss)
    assert losses[1] == pytest.approx(losses[0], abs=1) and losses[2] == pytest.approx(losses[1], abs=1e-6)


def test_an_automatic_transform_is_found_and_a_bar_is_shown(capsys):
    x, y = data(300)
    model = rpie.KrigingGP(x, (1.5 * y).exp(), transform="auto")
    assert math.isfinite(rpie.fit(model, num_neighbors=8, progress=True).loss)
    assert abs(model.outcome_transform.warp.power) < 0.25 and "Fitting" in capsys.readouterr().err


def test_a_refused_fit_leaves_the_model_as_it_was():
    model = matern(*data())
    before = copy.deepcopy(state(model))
    with pytest.raises(ValueError, match='use "mle" or "reml"'):
        rpie.fit(model, objective="loo_mse", num_neighbors=5)
    with pytest.raises(ValueError, match="num_neighbors must be at least 1"):
        rpie.fit(model, num_neighbors=0)
    assert state(model) == before


def test_the_information_is_the_curvature_at_the_optimum_of_a_correct_model():
    x = data(600)[0]
    prior = matern(x, x[:, 0]).spread(x).to_dense().detach() + 0.02 * torch.eye(600)
    rpie.fit(model := matern(x, MultivariateNormal(0 * x[:, 0], prior).sample()), num_neighbors=10)
    likelihood, point = likelihood_of(model)
    terms = Conditioning.of(likelihood.model.fitted, 10, random_order(likelihood.model, 0))
    here = likelihood.at(point, terms).gradient
    steps = 1e-4 * torch.eye(len(point)).double()
    hessian = torch.stack([(likelihood.at(point + step, terms).gradient - here) / 1e-4 for step in steps])
    ratios = torch.linalg.eigvals(torch.linalg.solve(hessian, likelihood.information(point, terms))).real
    assert ratios.min() > 0.6 and ratios.max() < 1.6
