"""Variational GPs with several outputs."""

import copy
import functools
import pickle

import gpytorch
import kinds_models
import pytest
import second_device
import several_models
import sparse_models
import torch
from botorch.models import SingleTaskVariationalGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch import likelihoods, variational
from joint_checks import check_joint, whole_covariance
from torch.utils.data import DataLoader, TensorDataset
from zoo import bounds

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics
from gpytorch_rpie.adapter.copying.wrappers import attach
from gpytorch_rpie.families.base import Request
from gpytorch_rpie.families.registry import read_model
from gpytorch_rpie.prediction.points import read_bare_points

(X, Y), (NEW, NEW_Y) = several_models.simulate(200, 0), several_models.simulate(1500, 1)
KINDS = {
    "LMC": {"latents": 2},
    "independent": {},
    "unwhitened": {"latents": 4, "strategy": variational.UnwhitenedVariationalStrategy},
}


def blank(name):
    model = kinds_models.SeveralOutputs(X[:10], 3, **KINDS[name])
    return model.double(), likelihoods.MultitaskGaussianLikelihood(3, rank=int(name == "LMC")).double()


@functools.cache
def trained(name):
    torch.manual_seed(0)
    return sparse_models.train(*blank(name), X, Y, 40 if name == "LMC" else 3, lr=0.1)


def family_of(model, likelihood, x, y, groups=None):
    return read_model(attach(model, likelihood), Request("", lambda n: 1, groups=groups, data=(x, y)))


@torch.no_grad()
def at_the_optimum(model, likelihood, x, y):
    """The ELBO's optimum: one ridge regression for the means, and each latent GP's block of its precision."""
    model = copy.deepcopy(model.train())
    base = model.variational_strategy.base_variational_strategy
    Z, noise = (
        base.inducing_points,
        likelihood.task_noise_covar.diagonal() if likelihood.rank else likelihood.task_noises,
    )
    A, sd = (
        getattr(model.variational_strategy, "lmc_coefficients", torch.eye(3)),
        (noise + likelihood.noise).sqrt(),
    )
    L = torch.linalg.cholesky(model.kernel(Z).to_dense() + base.jitter_val * torch.eye(10))
    phi = torch.linalg.solve(L, model.kernel(Z, x).to_dense())
    design = torch.einsum("qrn,qt->ntqr", phi, A / sd).flatten(2).flatten(0, 1)
    precision, errors = (
        design.T @ design + torch.eye(design.shape[1]),
        (y - model.mean(x).T @ A.double()) / sd,
    )
    q = base._variational_distribution
    q.variational_mean.copy_(torch.linalg.solve(precision, design.T @ errors.flatten()).view(-1, 10))
    for k, root in enumerate(q.chol_variational_covar):
        root.copy_(torch.linalg.cholesky(precision[10 * k : 10 * k + 10, 10 * k : 10 * k + 10].inverse()))
    return model.eval()


@pytest.mark.parametrize("groups", [None, torch.arange(40) * 2 // 5])
@pytest.mark.parametrize("name", ["LMC", "independent"])
def test_left_out_points_equal_refits_at_the_optimal_distribution(name, groups):
    (model, likelihood), x, y = trained(name), X[:40], Y[:40]
    best, labels = at_the_optimum(model, likelihood, x, y), torch.arange(40) if groups is None else groups
    if groups is None:  # the reference is indeed a stationary point of GPyTorch's own ELBO
        elbo = gpytorch.mlls.VariationalELBO(likelihood, best.train(), 40)(best(x), y)
        assert all(
            g.abs().max() < 1e-9 for g in torch.autograd.grad(elbo, list(best.variational_parameters()))
        )
    result, family = (
        rpie.loo(best, data=(x, y), likelihood=likelihood, groups=groups),
        family_of(best, likelihood, x, y, groups),
    )
    means = family.outputs[1].left_out_models(read_bare_points(family, NEW[:2])[0][1])[1]
    for row in (0, 21):
        refit = at_the_optimum(model, likelihood, x[labels != labels[row]], y[labels != labels[row]])
        expected = likelihood(refit(x[[row]]))
        torch.testing.assert_close(
            (result.mean[[row]], result.variance[[row]]), (expected.mean, expected.variance)
        )
        torch.testing.assert_close(means[:, row], refit(NEW[:2]).mean[:, 1])


@pytest.mark.parametrize("name", KINDS)
def test_the_joint_covariance_is_the_models(name):
    model, likelihood = trained(name)
    family = family_of(model, likelihood, X[:20], Y[:20])
    expected = likelihood(model.eval()(NEW[:6])).covariance_matrix.detach()
    torch.testing.assert_close(whole_covariance(family, NEW[:6]), expected)
    check_joint(family, NEW[:6])


def test_each_output_and_the_box_cover_and_are_saved(tmp_path):
    model, likelihood = trained("LMC")
    loader = DataLoader(TensorDataset(X, Y), batch_size=64, shuffle=True)
    each = rpie.calibrate(model, data=loader, likelihood=likelihood)
    torch.testing.assert_close(each.predict(NEW[:9]), model.eval()(NEW[:9]).mean)
    for column in zip(NEW_Y.T, *bounds(each, NEW).mT, strict=True):
        assert metrics.coverage(*column) == pytest.approx(0.9, abs=0.05)
    box = rpie.calibrate(model, data=(X, Y), likelihood=likelihood, joint=True)
    assert metrics.joint_coverage(NEW_Y, *box.interval(NEW)) == pytest.approx(0.9, abs=0.05)
    box.save(tmp_path / "saved.pt")
    (fresh, fresh_likelihood), expected = blank("LMC"), bounds(box, NEW[:9])
    loaded = rpie.load(tmp_path / "saved.pt", fresh, likelihood=fresh_likelihood)
    with second_device.elsewhere() as device:
        for other in (loaded, pickle.loads(pickle.dumps(box)), box.to(device)):
            torch.testing.assert_close(bounds(other, NEW[:9]).cpu(), expected)


def test_botorchs_model_is_in_the_users_units():
    x, y = 10 * X, Y * torch.tensor([1, 50, 3]) + torch.tensor([0, 1000, -7])
    transforms = {"input_transform": Normalize(2), "outcome_transform": Standardize(3)}
    model = SingleTaskVariationalGP(x, y, num_outputs=3, inducing_points=x[:10] / 10, **transforms)
    objective = lambda likelihood, model, n: gpytorch.mlls.VariationalELBO(likelihood, model.model, n)  # noqa: E731
    sparse_models.train(model, model.likelihood, x, model.model.train_targets, 25, objective, lr=0.1)
    ours = rpie.calibrate(model, data=(x, y), method="scale")
    torch.testing.assert_close(ours.predict(x[:9]), model.posterior(x[:9]).mean)
    assert metrics.coverage(y, *ours.interval(x)) == pytest.approx(0.9, abs=0.04)


def test_data_or_a_likelihood_of_the_wrong_shape_are_named():
    model, likelihood = trained("LMC")
    for options, message in (
        ({"data": (X, Y[:, 0])}, r"y \(n, 3\)"),
        ({"data": (X, Y[:, :2])}, r"y \(n, 3\)"),
        ({"data": None}, "data="),
        ({"likelihood": likelihoods.MultitaskGaussianLikelihood(2)}, "3 outputs and the likelihood 2"),
    ):
        with pytest.raises(ValueError, match=message):
            rpie.calibrate(model, **{"data": (X, Y), "likelihood": likelihood} | options)
