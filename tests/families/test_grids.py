"""A `GridKernel`, and sums and products of SKI kernels."""

import copy
import pickle

import gpytorch
import kinds_models as zoo
import pytest
import second_device
import torch
from gpytorch import kernels
from joint_checks import check_joint
from zoo import GP, bounds, data, state

import gpytorch_rpie as rpie
from gpytorch_rpie.families.base import Request
from gpytorch_rpie.families.registry import read_model
from gpytorch_rpie.runtime import memory

AXES = [torch.linspace(0, 1, size, dtype=torch.float64) for size in (5, 6)]
(X, Y), (NEW, NEW_Y), BOX = data(30), data(40, seed=1), [(-0.1, 1.1)]
ON_GRID = gpytorch.utils.grid.create_data_from_grid(AXES)

# Each model, and the family that should read it.
KINDS = {
    "grid": (lambda: zoo.on_grid(AXES, (5 * ON_GRID[:, 0]).sin() + Y - (5 * X[:, 0]).sin()), "exact"),
    "sum": (lambda: zoo.ski_sum(X, Y, 10, BOX), "sparse"),
    "sum over columns": (lambda: zoo.OverColumns(X, Y, "sum", 10, BOX), "sparse"),
    "product": (lambda: zoo.ski_product(X, Y, 10, BOX), "exact"),
    "product over columns": (lambda: zoo.OverColumns(X, Y, "prod", 10, BOX), "exact"),
    "with another kernel": (
        lambda: GP(X, Y, zoo.ski_terms(1, 10, BOX)[0] + kernels.MaternKernel()).double(),
        "exact",
    ),
}


def varied(model):
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            parameter.sub_(torch.rand_like(parameter) + 2 * ("noise" in name))
    return model


def prior_by_gpytorch(model, x):
    """Its product takes approximate roots, so the factors are multiplied here."""
    kernel = getattr(model, "kernel", None)
    if getattr(model, "join", None) == "prod":
        return kernel(x.mT[..., None]).to_dense().prod(0)
    if isinstance(getattr(kernel, "base_kernel", None), kernels.ProductKernel):
        first, second = (term(x).to_dense() for term in kernel.base_kernel.kernels)
        return kernel.outputscale * first * second
    return model.forward(x).lazy_covariance_matrix.to_dense()


@pytest.mark.filterwarnings(
    "ignore:.*(predicts much worse|lie outside|gross errors)"
)  # the models are untrained
@pytest.mark.parametrize("name", KINDS)
def test_left_out_rows_equal_refits_and_the_predictor_is_saved(name, tmp_path):
    build, kind = KINDS[name]
    model = varied(build())
    (x,), y, before = model.train_inputs, model.train_targets, state(model)
    family, result = read_model(model, Request("", lambda n: 1)), rpie.loo(model, trend="none")
    ours = rpie.calibrate(model, trend="none", method="rpie+" if name == "product" else rpie.Scale(False))
    assert family.kind == kind and state(model) == before
    with torch.no_grad():
        K = prior_by_gpytorch(model, torch.cat([x, NEW])) + model.likelihood.noise * torch.eye(70)
        centre = model.forward(x).mean[0]
    for row in (0, 13):
        keep = torch.arange(30)[torch.arange(30) != row]
        weights = torch.linalg.solve(K[keep][:, keep], K[keep, row])
        expected = centre + weights @ (y[keep] - centre), K[row, row] - weights @ K[keep, row]
        torch.testing.assert_close((result.mean[row], result.variance[row]), expected, atol=1e-6, rtol=0)
    expected = centre + K[30:, :30] @ torch.linalg.solve(K[:30, :30], y - centre)
    torch.testing.assert_close(ours.predict(NEW), expected, atol=1e-6, rtol=0)
    check_joint(family, 2 * NEW[:6])
    ours.save(tmp_path / "saved.pt")
    for other in (rpie.load(tmp_path / "saved.pt", build()), pickle.loads(pickle.dumps(ours))):
        torch.testing.assert_close(bounds(other, 2 * NEW), bounds(ours, 2 * NEW))


@pytest.mark.filterwarnings("ignore:.*(predicts much worse|lie outside)")
@pytest.mark.parametrize("build", [zoo.ski_sum, zoo.ski_product])
def test_a_grid_without_bounds_stays_where_it_was_in_training(build, tmp_path):
    model = varied(build(X, Y, 10))
    ours, trained = rpie.calibrate(model, method=rpie.Scale(False), trend="none"), copy.deepcopy(model)
    with torch.no_grad():
        K, centre = prior_by_gpytorch(trained, X), trained.mean.constant
        expected = centre + K @ torch.linalg.solve(K + trained.likelihood.noise * torch.eye(30), Y - centre)
    torch.testing.assert_close(ours.predict(X), expected, atol=1e-6, rtol=0)
    far = torch.cat([NEW[:1], 30 + NEW[:1]])
    torch.testing.assert_close(bounds(ours, far)[:, :1], bounds(ours, NEW[:1]))
    assert bounds(ours, far).diff(dim=0)[0, 1] > 3 * K.diagonal().min().sqrt()
    ours.save(tmp_path / "saved.pt")
    torch.testing.assert_close(
        bounds(rpie.load(tmp_path / "saved.pt", build(NEW, NEW_Y, 10)), far), bounds(ours, far)
    )
    with second_device.elsewhere() as device:
        torch.testing.assert_close(bounds(ours.to(device), far).cpu(), bounds(ours.to("cpu"), far))


@pytest.mark.filterwarnings("ignore:.*(predicts much worse|lie outside)")
def test_a_kernel_that_is_no_product_on_its_grid_is_refused_and_the_remedy_works():
    with pytest.raises(rpie.UnsupportedModelError, match=r"product over the axes.*base kernel alone"):
        rpie.calibrate(zoo.on_grid(AXES, Y, kernels.MaternKernel()))
    rpie.calibrate(GP(ON_GRID, Y, kernels.MaternKernel()).double(), method=rpie.Scale(False))


def test_a_product_too_large_for_dense_algebra_still_takes_a_holdout(monkeypatch):
    monkeypatch.setenv(memory.OVERRIDE, "1e-5")
    model = zoo.ski_product(X, Y, 10, BOX)
    with pytest.raises(rpie.UnsupportedModelError, match=r"dense algebra is needed.*holdout="):
        rpie.calibrate(model)
    assert rpie.calibrate(model, holdout=(NEW, NEW_Y)).report.method == "holdout"
