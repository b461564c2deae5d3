"""`Output.joint`, against each library's own posterior."""

import numpy as np
import pytest
import several_models
import torch
from botorch import models as botorch
from botorch.models.transforms.outcome import StratifiedStandardize
from joint_checks import check_joint, whole_covariance
from reference import BASES, Kriging
from zoo import matern

from gpytorch_rpie import thresholds
from gpytorch_rpie.families.base import Request
from gpytorch_rpie.families.registry import read_model
from gpytorch_rpie.kriging.variant import Variant
from gpytorch_rpie.prediction.points import read_bare_points

X, Y = several_models.simulate(24, 0)
NEW = several_models.simulate(6, 1)[0]


def family_of(model, trend="none"):
    return read_model(model, Request("", lambda n: 1, trend=trend, allow_missing=True))


def shaken(model):
    """The model away from its symmetric starting values."""
    with torch.no_grad():
        for parameter in model.double().parameters():
            parameter.add_(0.3 * torch.rand_like(parameter))
    return model.eval()


def by_point(distribution):
    m, t = distribution.event_shape
    covariance = distribution.covariance_matrix.detach()
    return covariance if distribution._interleaved else covariance.view(t, m, t, m).permute(1, 0, 3, 2)


def test_universal_kriging_under_a_variant():
    family, textbook = family_of(matern(X, Y[:, 0]), "linear"), Kriging(X, Y[:, 0], basis=BASES["linear"])
    check_joint(family, NEW)
    textbook, new = textbook.scaled(1.5, 2.0), NEW.numpy()
    F = textbook.basis(textbook.x)
    system = np.block([[textbook.covariance(), F], [F.T, np.zeros((3, 3))]])
    right = np.vstack([textbook.kernel(textbook.x, new), textbook.basis(new).T])
    expected = textbook.kernel(new, new) - right.T @ np.linalg.solve(system, right)
    joint = family.outputs[0].variant(Variant(1.5, 2.0)).joint(read_bare_points(family, NEW)[0][0], 6)
    np.testing.assert_allclose(joint.latent[0], expected, atol=1e-9)


@pytest.mark.parametrize("name", ["independent", "Kronecker, noise of rank 1", "LCM", "derivatives"])
def test_several_outputs(name):
    model = shaken(several_models.SEVERAL[name](X, Y))
    expected = by_point(model.likelihood(model(NEW))).reshape(18, 18)
    torch.testing.assert_close(whole_covariance(family_of(model), NEW), expected)
    check_joint(family_of(model, "constant"), NEW)


@pytest.mark.parametrize("name", ["missing targets", "ModelListGP"])
def test_outputs_with_rows_of_their_own(name):
    check_joint(family_of(shaken(several_models.SEVERAL[name](X, Y))), NEW)


def test_the_kronecker_algebra(monkeypatch):
    monkeypatch.setattr(thresholds, "SAMPLE_ROWS", 30)
    model = shaken(several_models.kronecker(X, Y, rank=1))
    family = family_of(model)
    assert family.kind == "kronecker"
    torch.testing.assert_close(whole_covariance(family, NEW), by_point(model.likelihood(model(NEW))))
    check_joint(family, NEW)


def test_tasks_with_scales_of_their_own():
    tasks = (torch.arange(24) % 2).double()
    x, y = torch.column_stack([X, tasks]), Y[:, :1] * (1 + 9 * tasks[:, None])
    transform = StratifiedStandardize(stratification_idx=-1, all_task_values=torch.tensor([0, 1]))
    model = shaken(botorch.MultiTaskGP(x, y, task_feature=-1, outcome_transform=transform))
    new = torch.column_stack([NEW, tasks[:6]])
    expected = model.posterior(new, observation_noise=True).distribution.covariance_matrix.detach()
    torch.testing.assert_close(whole_covariance(family_of(model), new), expected)
