"""Torch, GPyTorch and BoTorch, used in ways that are easy to get wrong."""

import math
import stat
import threading
from importlib.metadata import version

import gpytorch
import numpy as np
import pytest
import torch
from botorch import models as botorch
from botorch.models.contextual import LCEAGP
from botorch.models.kernels.orthogonal_additive_kernel import OrthogonalAdditiveKernel
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import Warp
from gpytorch import kernels, likelihoods, priors
from zoo import GP, QUICK, bounds, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie.adapter.exact.freezing import freeze

X, Y = data(40)
NEW = data(7, seed=1)[0]


class Interrupted(kernels.RBFKernel):
    """Calls `hook` in the middle of an evaluation."""

    hook = staticmethod(lambda: None)

    def forward(self, *arguments, **options):
        type(self).hook()
        return super().forward(*arguments, **options)


@pytest.mark.parametrize(
    "build", [lambda kernel: GP(X, Y, kernel).double(), lambda kernel: rpie.KrigingGP(X, Y, kernel=kernel)]
)
def test_other_threads_are_unaffected_in_the_middle_of_a_call(build, monkeypatch):
    model, other, seen = build(Interrupted()), matern(X, Y).eval(), []
    calibrated, plain = rpie.calibrate(model, method=QUICK), rpie.calibrate(matern(X, Y), method=QUICK)

    def look():
        seen.append((other(NEW).mean, bounds(plain, NEW), gpytorch.settings.max_cholesky_size.value()))

    def in_another_thread():
        (thread := threading.Thread(target=look)).start()
        thread.join(20)
        assert not thread.is_alive()

    look()
    monkeypatch.setattr(Interrupted, "hook", in_another_thread)
    calibrated.interval(NEW), rpie.loo(model), model.eval()(NEW).variance
    assert len(seen) > 5
    torch.testing.assert_close(seen, seen[:1] * len(seen), atol=1e-12, rtol=0)


def test_an_interrupt_inside_a_kernel_leaves_nothing_behind(monkeypatch):
    calibrated = rpie.calibrate(GP(X, Y, Interrupted(active_dims=[0])).double(), method=QUICK)
    before = bounds(calibrated, NEW)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Interrupted, "hook", lambda: (_ for _ in ()).throw(KeyboardInterrupt))
        calibrated.interval(NEW)
    assert bounds(calibrated, NEW).equal(before)


def test_a_kriging_model_is_exact_at_any_size():
    x, y = data(900)
    model = rpie.KrigingGP(x, 1e-6 * y).eval()
    K = model.likelihood(model.forward(x)).covariance_matrix
    k = model.forward(torch.cat([NEW, x])).covariance_matrix[:7]
    expected = k[:, :7] - k[:, 7:] @ torch.linalg.solve(K, k[:, 7:].T)
    torch.testing.assert_close(model(NEW).variance, expected.diagonal(), atol=0, rtol=1e-6)
    assert (
        model.get_fantasy_model(NEW, 1e-6 * Y[:7])(NEW + 0.01).variance.lt(model(NEW + 0.01).variance).all()
    )


@pytest.mark.parametrize("by_transform", [False, True])
def test_a_prior_on_a_function_of_a_parameter_is_a_density_of_that_function(by_transform):
    model = GP(torch.ones_like(X), Y, kernels.RBFKernel()).double()
    model.likelihood.raw_noise.requires_grad_(False)
    prior = priors.NormalPrior(0, 1, transform=torch.log if by_transform else None)
    model.spread.register_prior("p", prior, lambda k: k.lengthscale if by_transform else k.lengthscale.log())
    draws = (
        rpie.sample_posterior(model, num_samples=400, warmup=40, chains=1).samples["spread.lengthscale"].log()
    )
    assert abs(draws.mean()) < 0.25 and draws.std() == pytest.approx(1, abs=0.2)


def test_a_priors_support_is_that_of_its_transform():
    prior = priors.UniformPrior(0.1, 2, transform=torch.log1p)
    for size, expected in ((3.0, None), (100.0, math.e**2 - 1)):
        model, free = (
            GP(size * 5 * X, Y, kernels.RBFKernel(lengthscale_prior=p)).double() for p in (prior, None)
        )
        rpie.fit(model), rpie.fit(free)
        assert free.spread.lengthscale > 2
        assert model.spread.lengthscale.item() == pytest.approx(
            expected or free.spread.lengthscale.item(), rel=0.02
        )


def test_closures_that_captured_the_model_read_our_copy():
    model = matern(X, Y)
    model.register_prior("p", priors.NormalPrior(3, 0.001), lambda _: model.spread.outputscale)
    rpie.fit(model)
    assert model.spread.outputscale.item() == pytest.approx(3, abs=0.01)
    raw = model.spread.raw_outputscale
    model.register_prior("q", priors.NormalPrior(3, 0.001), lambda _: raw)
    with pytest.raises(rpie.UnsupportedModelError, match="closure"):
        rpie.fit(model)
    other = matern(X, Y)
    other.features, other.network = None, torch.nn.Linear(2, 2).double()
    del other.features
    other.features = lambda x: other.network(x)
    calibrated = rpie.calibrate(other, method="jackknife+")
    before = bounds(calibrated, NEW)
    other.network.weight.data.mul_(2)
    assert bounds(calibrated, NEW).equal(before)


@pytest.mark.skipif(version("botorch").startswith("0.15."), reason="it does not keep the added raw inputs")
@pytest.mark.parametrize("mode", [True, False])
def test_a_conditioned_model_with_a_learned_input_transform(mode):
    rpie.fit(model := botorch.SingleTaskGP(X, Y[:, None], input_transform=Warp(2, [0, 1])))
    model.posterior(NEW)
    more = model.condition_on_observations(1.5 * NEW, NEW[:, :1])  # beyond the bounds that it learned
    more = more.train() if mode else more
    ours = rpie.calibrate(more, method="jackknife+", trend="none").predict(X / 2)
    torch.testing.assert_close(ours, more.posterior(X / 2).mean[:, 0])


@pytest.mark.parametrize("name", ["additive", "contextual"])
def test_kernels_that_cache_in_eval_mode_see_changed_parameters(name):
    def build():
        torch.manual_seed(0)
        if name == "contextual":
            return LCEAGP(X, Y[:, None], torch.full((40, 1), 0.04).double(), {"a": [0], "b": [1]})
        return botorch.SingleTaskGP(
            X,
            Y[:, None],
            covar_module=OrthogonalAdditiveKernel(base_kernel=kernels.RBFKernel(), dim=2, dtype=X.dtype),
        )

    model, other = build(), build()
    expected = model.posterior(NEW).mean[:, 0]
    torch.testing.assert_close(
        rpie.calibrate(model, trend="none", holdout=data(30, seed=2)).predict(NEW), expected
    )
    frozen = freeze(model, "", lambda n, outputs: 1)
    for parameter in other.covar_module.parameters():
        parameter.data.add_(0.3 * parameter.requires_grad)
    moved = freeze(other, "", lambda n, outputs: 1).params
    ours = frozen.train_prior({key: param.value for key, param in moved.items()}).signal[0]
    torch.testing.assert_close(ours, other.train().forward(X).covariance_matrix)


@pytest.mark.skipif(not hasattr(likelihoods, "HadamardGaussianLikelihood"), reason="this GPyTorch lacks it")
def test_subclasses_count_as_their_base_classes():
    class Mine(likelihoods.HadamardGaussianLikelihood):
        pass

    class Scaled(Standardize):
        pass

    x, results = torch.column_stack([X[:, 0], X[:, 1].round()]), []
    for likelihood, transform in ((Mine, Scaled), (likelihoods.HadamardGaussianLikelihood, Standardize)):
        model = botorch.SingleTaskGP(
            x, 9 * Y[:, None], likelihood=likelihood(2, task_feature_index=1), outcome_transform=transform(1)
        )
        model.likelihood.noise = x.new_tensor([0.01, 0.5])
        results.append(rpie.loo(model).variance)
    assert results[0].equal(results[1])


def test_a_sum_with_a_linear_kernel_is_never_factorised_for_us():
    x, y = data(60, 1, noise=0.01)
    model = GP(x, 1e4 * y, kernels.ScaleKernel(kernels.RBFKernel()) + kernels.LinearKernel()).double()
    model.spread.kernels[0].outputscale = 1e14
    assert rpie.fit(model).converged


def test_saving_under_other_settings_and_over_a_file(tmp_path):
    calibrated, path = (
        rpie.calibrate(
            matern(X, Y), method=rpie.RPIEPlus(np.False_, search=np.True_), support=(np.float32(-9), None)
        ),
        tmp_path / "saved.pt",
    )
    path.touch(0o600)
    torch.serialization.set_crc32_options(False)
    try:
        calibrated.save(path)
    finally:
        torch.serialization.set_crc32_options(True)
    with (
        torch.utils.serialization.config.patch("load.mmap", True)
        if hasattr(torch.utils, "serialization")
        else torch.no_grad()
    ):
        torch.testing.assert_close(bounds(rpie.load(path, GP(X, Y)), NEW), bounds(calibrated, NEW))
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
