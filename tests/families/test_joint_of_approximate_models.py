"""`Output.joint` of mixtures, sparse models and those with a holdout, against the libraries' posteriors."""

import pytest
import several_models
import sparse_models
import torch
from botorch import models as botorch
from botorch.models.transforms import Log
from gpytorch import kernels, likelihoods, variational
from joint_checks import check_joint, whole_covariance
from zoo import GP

from gpytorch_rpie.adapter.copying.wrappers import attach
from gpytorch_rpie.families.base import Request
from gpytorch_rpie.families.held_out import HeldOut
from gpytorch_rpie.families.registry import read_model
from gpytorch_rpie.prediction.points import read_bare_points

X, Y = several_models.simulate(24, 0)
NEW = 0.9 * several_models.simulate(6, 1)[0]
PLAIN = Request("", lambda n: 1)


def shaken(model):
    """The model away from its starting values, and after the first call that would set some of them."""
    model.double().eval()(NEW)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(0.2 * torch.rand_like(parameter))
    return model.train().eval()


def correlations(covariance):
    return covariance.detach() / covariance.diagonal().outer(covariance.diagonal()).sqrt().detach()


def test_a_mixture_has_the_covariance_of_its_draws():
    model = shaken(GP(X, Y[:, 0], kernels.RBFKernel(batch_shape=torch.Size([3]))))
    each = model.likelihood(model(NEW))
    expected = (each.covariance_matrix.mean(0) + each.mean.T.cov(correction=0)).detach()
    request = PLAIN._replace(mixture=True, holdout=(NEW, Y[:6, 0]))
    for family in (read_model(model, request), HeldOut.read(model, request)):
        torch.testing.assert_close(whole_covariance(family, NEW), expected)
    check_joint(read_model(model, request._replace(trend="constant")), NEW)


def titsias(model):
    """SGPR's predictive covariance. Some versions of GPyTorch keep only the diagonal of its first term."""
    cross, noise = model.kernel(NEW, X).to_dense(), model.likelihood.noise
    explained = cross @ torch.linalg.solve(model.kernel(X).to_dense() + noise * torch.eye(len(X)), cross.T)
    return model.kernel.base_kernel(NEW).to_dense() - explained + noise * torch.eye(len(NEW))


SPARSE = {
    "whitened": lambda: sparse_models.SVGP(X[:8].clone()),
    "unwhitened": lambda: sparse_models.SVGP(X[:8].clone(), variational.UnwhitenedVariationalStrategy),
    "SGPR": lambda: sparse_models.sgpr(X, Y[:, 0], 8),
    "SKI": lambda: sparse_models.ski(X, Y[:, 0], 8, [(-2, 2)] * 2),
}


@pytest.mark.parametrize("name", SPARSE)
def test_sparse_models(name):
    model = shaken(SPARSE[name]())
    likelihood = getattr(model, "likelihood", likelihoods.GaussianLikelihood().double())
    data = (X, Y[:, 0]) if "whitened" in name else None
    family = read_model(attach(model, likelihood), PLAIN._replace(data=data))
    expected = (titsias(model) if name == "SGPR" else likelihood(model(NEW)).covariance_matrix).detach()
    torch.testing.assert_close(whole_covariance(family, NEW), expected, atol=1e-5, rtol=0)
    check_joint(family, 9 * NEW)  # beyond any grid
    assert torch.linalg.eigvalsh(whole_covariance(family, 9 * NEW)).min() >= 0.999 * likelihood.noise
    output, points = family.outputs[0], read_bare_points(family, NEW)[0][0]
    torch.testing.assert_close(output.only(X[:, 0] > 0.5).joint(points, 3), output.joint(points, 3))


def held_out(model, y, likelihood=None):
    return HeldOut.read(attach(model, likelihood), PLAIN._replace(holdout=(X, y)))


def test_a_holdout_only_model_keeps_the_correlations_of_its_latent_function():
    model = shaken(SPARSE["whitened"]())
    for likelihood in (likelihoods.StudentTLikelihood(), sparse_models.Poisson()):
        family = held_out(model, Y[:, 0].abs().round(), likelihood)
        latent = family.outputs[0].joint(read_bare_points(family, NEW)[0][0], 6).latent[0]
        torch.testing.assert_close(correlations(latent), correlations(model(NEW).covariance_matrix))
        check_joint(family, NEW)


def test_a_deep_gp():
    family = held_out(shaken(sparse_models.Deep(2)), Y[:, 0])
    check_joint(family, NEW)
    assert torch.linalg.eigvalsh(whole_covariance(family, NEW)).min() > 0


def test_several_outputs_with_a_holdout():
    model = shaken(several_models.kronecker(X, Y, rank=1))
    expected = model.likelihood(model(NEW)).covariance_matrix.detach()
    torch.testing.assert_close(whole_covariance(held_out(model, Y), NEW), expected)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_botorchs_models_with_a_holdout_are_in_the_users_units():
    y = (Y[:, :2] / 3).exp()
    members = [botorch.SingleTaskGP(X, y[:, :1], outcome_transform=Log()), botorch.SingleTaskGP(X, y[:, 1:])]
    family = held_out(botorch.ModelListGP(*members), y)
    check_joint(family, NEW)
    ours = whole_covariance(family, NEW).view(6, 2, 6, 2)
    logged, plain = (member.posterior(NEW, observation_noise=True) for member in members)
    torch.testing.assert_close(ours[:, 1, :, 1], plain.covariance_matrix.detach())
    expected = correlations(logged._posterior.covariance_matrix)
    torch.testing.assert_close(correlations(ours[:, 0, :, 0]), expected)
    assert not ours[:, 0, :, 1].any()
