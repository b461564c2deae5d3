"""An exact GP whose batch holds posterior draws, with `mixture=True`."""

import pickle

import gpytorch
import kinds_models
import pytest
import sparse_models
import torch
from gpytorch import kernels, likelihoods
from zoo import GP, QUICK, bounds, data, state

import gpytorch_rpie as rpie
from gpytorch_rpie.adapter.copying.private_copy import copy_model
from gpytorch_rpie.errors import FileFormatError

(X, Y), (NEW, NEW_Y) = data(30), data(60, seed=1)
_GENERATOR = torch.Generator().manual_seed(0)
DRAWS = {
    name: scale * (1 + torch.rand(4, *shape, generator=_GENERATOR, dtype=X.dtype))
    for name, scale, shape in (
        ("likelihood.noise_covar.noise_prior", 0.03, (1,)),
        ("mean.constant_prior", 0.3, ()),
        ("kernel.outputscale_prior", 0.5, ()),
        ("kernel.base_kernel.lengthscale_prior", 0.3, (1, 2)),
    )
}


def with_draws(x=X, y=Y):
    model = kinds_models.with_priors(x, y)
    model.pyro_load_from_samples(DRAWS)
    return model.eval()


def reloaded():
    model = kinds_models.with_priors(X, Y)
    model.load_strict_shapes(False)
    model.load_state_dict(with_draws().state_dict())
    return model


def each_draw(model, x):
    """GPyTorch's own distribution of observations under each draw."""
    return model.likelihood(model(x.expand(4, -1, -1)))


@pytest.mark.parametrize("build", [with_draws, reloaded])
def test_the_mixture_equals_refits_of_every_draw(build, tmp_path):
    model = build()
    before, result, ours = state(model), rpie.loo(model, mixture=True), rpie.calibrate(model, mixture=True)
    assert state(model) == before
    for row in (0, 17):
        keep = torch.arange(30) != row
        refit = each_draw(with_draws(X[keep], Y[keep]), X[[row]])
        weights = (-refit.log_prob(Y[[row]])).softmax(0)
        mean = weights @ refit.mean[:, 0]
        variance = weights @ (refit.variance + (refit.mean - mean).square())[:, 0]
        torch.testing.assert_close((result.mean[row], result.variance[row]), (mean, variance))
    torch.testing.assert_close(ours.predict(NEW), each_draw(with_draws(), NEW).mean.mean(0))
    ours.save(tmp_path / "saved.pt")
    for other in (
        rpie.load(tmp_path / "saved.pt", kinds_models.with_priors(X[:5], Y[:5])),
        rpie.load(tmp_path / "saved.pt", model),
        pickle.loads(pickle.dumps(ours)),
    ):
        torch.testing.assert_close(bounds(other, NEW), bounds(ours, NEW))
    with pytest.raises(FileFormatError, match="another architecture"):
        rpie.load(tmp_path / "saved.pt", kinds_models.with_priors(X[:, :1], Y))


@pytest.mark.parametrize("build", [with_draws, reloaded])
def test_without_the_option_a_batch_stays_a_batch(build):
    predicted = rpie.calibrate(build(), method=QUICK, trend="none").predict(NEW)
    torch.testing.assert_close(predicted, each_draw(with_draws(), NEW).mean)


def test_a_part_without_a_prior_is_shared_by_the_draws():
    model = kinds_models.with_priors(X, Y)
    model.kernel.base_kernel = kernels.RBFKernel().double()
    model.pyro_load_from_samples(DRAWS)
    ours = rpie.calibrate(model, mixture=True)
    torch.testing.assert_close(ours.predict(NEW), each_draw(model.eval(), NEW).mean.mean(0))


def test_draws_that_need_a_holdout_are_mixed_too(tmp_path):
    class Shifted(GP):
        def __call__(self, x):
            return super().__call__(x) + (0.0 if self.training else 0.1)

    model = Shifted(X, Y, kernels.RBFKernel(batch_shape=torch.Size([3]))).double()
    model.spread.lengthscale = torch.tensor([0.2, 0.4, 0.8]).view(3, 1, 1)
    ours = rpie.calibrate(model, mixture=True, holdout=(NEW, NEW_Y))
    torch.testing.assert_close(ours.predict(NEW), model.eval()(NEW).mean.mean(0))
    ours.save(tmp_path / "saved.pt")
    torch.testing.assert_close(bounds(rpie.load(tmp_path / "saved.pt", model), NEW), bounds(ours, NEW))


def test_the_option_is_refused_where_there_are_no_draws():
    batch = kernels.RBFKernel(batch_shape=torch.Size([2]))
    variational = {"data": (X, Y), "likelihood": likelihoods.GaussianLikelihood()}
    for model, options, cause in (
        (GP(X, Y), {}, "has no batch"),
        (GP(X, Y), {"holdout": (NEW, NEW_Y)}, "has no batch"),
        (sparse_models.sgpr(X, Y, 5), {"holdout": (NEW, NEW_Y)}, "has no batch"),
        (sparse_models.sgpr(X, Y, 5), {}, "has no batch"),
        (gpytorch.models.IndependentModelList(GP(X, Y), GP(X, -Y)), {}, "has no batch"),
        (GP(X, torch.stack([Y, -Y]), batch), {}, "different training data"),
        (sparse_models.SVGP(X[:5]), variational, "needs an ExactGP"),
    ):
        with pytest.raises(ValueError, match=f"mixture=True .*{cause}.*Leave mixture out"):
            rpie.calibrate(model.double(), mixture=True, **options)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_copy_keeps_the_batch_of_every_ordinary_kernel(batch):
    options = {"batch_shape": torch.Size(batch)}
    names = ("RBF", "Matern", "RQ", "Periodic", "Cosine", "Linear", "Constant", "PiecewisePolynomial")
    for kernel in (
        *(getattr(kernels, f"{name}Kernel")(**options) for name in names),
        kernels.PolynomialKernel(2, **options),
        kernels.ScaleKernel(kernels.RBFKernel(), **options),
    ):
        assert copy_model(kernel, X.device).batch_shape == batch
