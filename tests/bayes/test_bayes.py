import math

import numpy as np
import pyro
import pytest
import scipy.optimize
import scipy.stats
import torch
from botorch.models import SingleTaskGP
from gpytorch import kernels, priors
from gpytorch.constraints import Interval
from reference import Kriging
from zoo import GP, bounds, data, matern, state

import gpytorch_rpie as rpie
from gpytorch_rpie.bayes.potential import Potential
from gpytorch_rpie.bayes.predictor import mixture_quantile
from gpytorch_rpie.errors import FactorisationError
from gpytorch_rpie.kriging import factor

X, Y = data(14, 1)
NEW = X.new_tensor([[0.3], [1.3]])
SHORT = {"num_samples": 8, "warmup": 5}
short_chains = pytest.mark.filterwarnings("ignore:The chains may not")


def log_evidence(model):
    """log ∫ p(y | θ, β) dβ, up to a constant."""
    K, ones = model.covariance(), np.ones(len(model.y))
    fit = model.y @ model.precision_and_trend()[0] @ model.y
    return -(fit + np.linalg.slogdet(K)[1] + math.log(ones @ np.linalg.solve(K, ones))) / 2


def test_the_posterior_and_its_quantiles_match_quadrature():
    """The lengthscale has a constraint and a prior of its own; the noise has the documented default."""
    base = kernels.MaternKernel(
        lengthscale_constraint=Interval(0.1, 1.5), lengthscale_prior=priors.GammaPrior(2.0, 2.0)
    )
    model = matern(X, Y, kernel=kernels.ScaleKernel(base))
    model.spread.raw_outputscale.requires_grad_(False)
    result = rpie.sample_posterior(model, num_samples=700, warmup=100, target_accept=0.9)
    lengths, logs = (
        axis.ravel() for axis in np.meshgrid(np.linspace(0.1, 1.5, 81)[1::2], np.linspace(-12, 1, 50))
    )
    grid = [
        Kriging(X, Y, length, noise=1e-4 + math.exp(log)) for length, log in zip(lengths, logs, strict=True)
    ]
    weights = np.exp([log_evidence(each) for each in grid]) * scipy.stats.gamma.pdf(lengths, 2, scale=0.5)
    weights *= scipy.stats.norm.pdf(logs, math.log(Y.var() / 100), 3)
    weights /= weights.sum()
    drawn = (
        result.samples["spread.base_kernel.lengthscale"],
        (result.samples["likelihood.noise_covar.noise"] - 1e-4).log(),
    )
    for values, draws in zip((lengths, logs), drawn, strict=True):
        sd = math.sqrt(weights @ (values - weights @ values) ** 2)
        assert len(draws) == 1400
        assert draws.mean().item() == pytest.approx(
            weights @ values, abs=4 * sd / math.sqrt(result.diagnostics.min_ess)
        )
        assert draws.std().item() == pytest.approx(sd, rel=0.15)
    means, variances = np.array([each.predict(NEW) for each in grid]).swapaxes(0, 1)
    levels = [0.05, 0.5, 0.95]
    quantiles = result.quantile(NEW, levels).numpy()
    shares = np.tensordot(
        weights, scipy.stats.norm.cdf(quantiles, means[..., None], np.sqrt(variances)[..., None]), 1
    )
    np.testing.assert_allclose(shares, [levels, levels], atol=0.012)
    # Exact leave-one-out: dividing by p(yᵢ | y₋ᵢ, θ) takes point i out of the posterior.
    mean, variance = np.array([each.refits() for each in grid]).swapaxes(0, 1)
    left_out = scipy.stats.norm(mean, np.sqrt(variance))
    without = weights[:, None] / np.maximum(left_out.pdf(Y.numpy()), 1e-300)
    below = (without * left_out.cdf(Y.numpy())).sum(0) / without.sum(0)
    assert result.loo_coverage(0.6) == pytest.approx((abs(below - 0.5) <= 0.3).mean(), abs=0.08)


@pytest.mark.parametrize("level", [1e-6, 0.3, 0.99])
def test_mixture_quantiles_equal_scipys_root(level):
    mean, sd = 3 * torch.randn(9, dtype=X.dtype), torch.rand(9, dtype=X.dtype) + 0.1
    root = scipy.optimize.brentq(lambda t: scipy.stats.norm.cdf(t, mean, sd).mean() - level, -50, 50)
    assert mixture_quantile(mean, sd, level).item() == pytest.approx(root, abs=1e-8)


@short_chains
@pytest.mark.parametrize(
    "prior",
    [None, priors.UniformPrior(1.0, 2.0), priors.GammaPrior(3.0, 6.0), priors.LogNormalPrior(0.0, 1.0)],
)
def test_any_prior_runs_and_nothing_else_changes(prior):
    model = GP(
        *(part.float() for part in data(20)),
        kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=2, lengthscale_prior=prior)),
    )
    before = state(model), list(pyro.get_param_store().keys())
    with torch.inference_mode():
        result = rpie.sample_posterior(model, **SHORT)
    assert (state(model), list(pyro.get_param_store().keys())) == before
    draws = result.samples["spread.base_kernel.lengthscale"]
    assert draws.shape == (16, 1, 2) and (prior is None or prior.support.check(draws).all())
    assert bounds(result, data(3)[0]).dtype == torch.float32


@short_chains
def test_seeds_saving_gradients_and_several_outputs(tmp_path):
    def build():
        return SingleTaskGP(X, torch.stack([Y, 100 + 10 * Y], 1))

    first, again, other = (rpie.sample_posterior(build(), seed=seed, **SHORT) for seed in (1, 1, 2))
    expected = bounds(first, NEW)
    assert expected.equal(bounds(again, NEW)) and not expected.equal(bounds(other, NEW))
    torch.testing.assert_close(
        first.predict(NEW[0])[:, 1], 100 + 10 * first.predict(NEW[0])[:, 0], atol=1, rtol=0
    )
    first.save(tmp_path / "bayes.pt")
    loaded = rpie.load(tmp_path / "bayes.pt", build())
    torch.testing.assert_close(bounds(loaded, NEW), expected)
    assert loaded.diagnostics == first.diagnostics and expected.shape == (2, 2, 2)
    assert torch.autograd.gradcheck(
        lambda x: first.quantile(x, 0.9), NEW[:1].clone().requires_grad_(), atol=1e-4
    )


def test_a_failed_factorisation_is_a_divergence_and_draws_a_warning(monkeypatch):
    cholesky = factor.cholesky

    def fragile(K):
        if len(K) == 14 and K[0, 0] > 1.5:
            raise FactorisationError
        return cholesky(K)

    monkeypatch.setattr(factor, "cholesky", fragile)
    with pytest.warns(rpie.RPIEWarning, match="divergences"):
        result = rpie.sample_posterior(matern(X, Y), num_samples=40, warmup=10, chains=1)
    assert result.diagnostics.divergences > 0 and result.samples["spread.outputscale"].max() <= 1.5


def test_stretched_axes_keep_a_skewed_density_and_its_gradient():
    """u = log g with g ~ Gamma(2), whose mean is ψ(2) and whose left tail is long."""
    potential = Potential(lambda u: ((u.exp() - 2 * u).sum(), u.exp() - 2), X.new_tensor([math.log(2)]))
    v = torch.linspace(-9, 9, 361, dtype=torch.float64, requires_grad=True)
    energies = torch.stack([potential({"v": each}) for each in v[:, None]])
    (slopes,) = torch.autograd.grad(energies.sum(), v)
    v, energies = v.detach(), energies.detach()
    weights, u = (-energies).softmax(0), potential.unwhiten(v[:, None])[:, 0]
    assert (weights @ u).item() == pytest.approx(scipy.stats.loggamma(2).mean(), abs=1e-4)
    middle = v.abs() < 3
    assert slopes[middle].numpy() == pytest.approx(np.gradient(energies, v)[middle], abs=0.01)
    skew = weights @ (v - weights @ v) ** 3
    assert skew.abs() < abs(scipy.stats.loggamma(2).stats("s")) / 2


@short_chains
def test_draws_and_the_density_are_those_of_the_quantiles():
    result, levels = rpie.sample_posterior(matern(X, Y), **SHORT), [0.1, 0.5, 0.9]
    draws = result.sample(torch.cat([NEW, NEW[1:] + 0.01]), 4000)
    shares = (draws[:, :2, None] <= result.quantile(NEW, levels)).double().mean(0)
    np.testing.assert_allclose(shares, [levels] * 2, atol=0.03)
    assert draws.T.corrcoef()[1, 2] > 0.5 > draws.T.corrcoef()[0, 1].abs()
    y = result.predict(NEW) + 0.3
    slope = (result.cdf(NEW, y + 1e-5) - result.cdf(NEW, y - 1e-5)) / 2e-5
    torch.testing.assert_close(result.log_prob(NEW, y), slope.log())
