"""Variational GPs, SGPR and SKI, and the holdout for every other model."""

import copy
import functools
import pickle

import gpytorch
import problems
import pytest
import second_device
import sparse_models as zoo
import torch
from botorch.models import SingleTaskVariationalGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch import kernels, likelihoods, variational
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset
from zoo import GP, bounds

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics, thresholds
from gpytorch_rpie.errors import FileFormatError, NotEnoughMemoryError

(X, Y), (NEW, NEW_Y), HELD = (
    zoo.simulate(n, seed, d=2, spread=10) for seed, n in enumerate((400, 2000, 500))
)


class WithNetwork(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.network, self.gp = torch.nn.Linear(2, 3), zoo.SVGP(torch.randn(20, 3))

    def forward(self, x):
        return self.gp(self.network(x).tanh())


VARIATIONAL = {
    "whitened": lambda: zoo.SVGP(X[:20].clone()),
    "unwhitened": lambda: zoo.SVGP(X[:20].clone(), variational.UnwhitenedVariationalStrategy),
    "mean field": lambda: zoo.SVGP(X[:20].clone(), distribution=variational.MeanFieldVariationalDistribution),
    "delta": lambda: zoo.SVGP(X[:20].clone(), distribution=variational.DeltaVariationalDistribution),
    "natural": lambda: zoo.SVGP(X[:20].clone(), distribution=variational.TrilNaturalVariationalDistribution),
    "network": WithNetwork,
}


@functools.cache
def trained(name):
    torch.manual_seed(0)
    model, likelihood = VARIATIONAL[name](), likelihoods.GaussianLikelihood()
    if name == "network":
        loss = gpytorch.mlls.VariationalELBO(likelihood, model.gp, len(Y))
        return zoo.train(model, likelihood, X, Y, 80, lambda *_: loss, lr=0.1)
    objective = (
        gpytorch.mlls.PredictiveLogLikelihood if name == "mean field" else gpytorch.mlls.VariationalELBO
    )
    return zoo.train(model, likelihood, X, Y, 80, objective, lr=0.1)


def calibrated(name="whitened", **options):
    model, likelihood = trained(name)
    return rpie.calibrate(model, **{"data": (X, Y), "likelihood": likelihood} | options)


@torch.no_grad()
def at_the_optimum(model, likelihood, x, y):
    """The variational distribution that maximises the ELBO, from its textbook formula."""
    model = copy.deepcopy(model.train())
    strategy, noise = model.variational_strategy, likelihood.noise
    Z = strategy.inducing_points
    L = torch.linalg.cholesky(model.kernel(Z).to_dense() + strategy.jitter_val * torch.eye(len(Z)))
    phi = torch.linalg.solve(L, model.kernel(Z, x).to_dense())
    S = torch.linalg.inv(torch.eye(len(Z)) + phi @ phi.T / noise)
    q = strategy._variational_distribution
    q.variational_mean.copy_(S @ phi @ (y - model.mean(x)) / noise)
    q.chol_variational_covar.copy_(torch.linalg.cholesky(S))
    return model.eval()


@pytest.mark.parametrize("groups", [None, torch.arange(60) * 2 // 5])
def test_left_out_rows_equal_refits_at_the_optimal_distribution(groups):
    model, likelihood = (copy.deepcopy(part.train()).double() for part in trained("whitened"))
    x, y, labels = X[:60].double(), Y[:60].double(), torch.arange(60) if groups is None else groups
    result = rpie.loo(
        at_the_optimum(model, likelihood, x, y), data=(x, y), likelihood=likelihood, groups=groups
    )
    for row in (0, 31, 59):
        keep = labels != labels[row]
        refit = likelihood(at_the_optimum(model, likelihood, x[keep], y[keep])(x[[row]]))
        torch.testing.assert_close((result.mean[[row]], result.variance[[row]]), (refit.mean, refit.variance))


@pytest.mark.parametrize("name", VARIATIONAL)
def test_bounds_are_built_around_the_trained_distribution(name, tmp_path):
    model, likelihood = trained(name)
    before, ours = copy.deepcopy(model.state_dict()), calibrated(name)
    with torch.no_grad():
        own = likelihood(model.eval()(NEW))
    torch.testing.assert_close(ours.predict(NEW), own.mean, atol=5e-3, rtol=0)
    assert ours.predict(NEW).dtype == torch.float32 and all(
        v.equal(before[k]) for k, v in model.state_dict().items()
    )
    assert metrics.coverage(NEW_Y, *ours.interval(NEW)) == pytest.approx(0.9, abs=0.04)
    plain = (own.mean - 1.645 * own.stddev, own.mean + 1.645 * own.stddev)
    if name != "mean field":  # the predictive likelihood has learned the uneven noise already
        assert metrics.interval_score(NEW_Y, *ours.interval(NEW)) < metrics.interval_score(NEW_Y, *plain)
    ours.save(tmp_path / "saved.pt")
    loaded = rpie.load(
        tmp_path / "saved.pt", VARIATIONAL[name]().double(), likelihood=likelihoods.GaussianLikelihood()
    )
    for other in (loaded, pickle.loads(pickle.dumps(ours))):
        torch.testing.assert_close(bounds(other, NEW[:50]), bounds(ours, NEW[:50]))


def test_a_variance_that_was_fitted_to_the_rows_is_allowed_for():
    assert calibrated("whitened").report.parts["correction"] is None
    model, likelihood = trained("mean field")
    corrected, plain = (
        rpie.calibrate(model, data=(X, Y), likelihood=likelihood, method=rpie.Scale(correction))
        for correction in (True, False)
    )
    assert corrected.report.parts["correction"] == "leverage"
    assert metrics.mean_width(*corrected.interval(NEW)) > 1.01 * metrics.mean_width(*plain.interval(NEW))
    with pytest.warns(rpie.RPIEWarning, match="few rows an inducing point"):
        crowded = rpie.calibrate(model, data=(X[:80], Y[:80]), likelihood=likelihood)
    assert "No local width: the model's variance was fitted" in str(crowded.report)


def test_botorchs_variational_model_is_in_the_users_units():
    x, y = 10 * X.double(), 1000 + 50 * Y.double()[:, None]
    model = SingleTaskVariationalGP(
        x, y, inducing_points=15, input_transform=Normalize(2), outcome_transform=Standardize(1)
    )
    zoo.train(
        model,
        model.likelihood,
        x,
        model.model.train_targets,
        40,
        lambda lik, m, n: gpytorch.mlls.VariationalELBO(lik, m.model, n),
        lr=0.1,
    )
    ours, new = rpie.calibrate(model, data=(x, y)), 10 * NEW.double()
    torch.testing.assert_close(ours.predict(new), model.posterior(new).mean[:, 0])
    assert metrics.coverage(1000 + 50 * NEW_Y, *ours.interval(new)) == pytest.approx(0.9, abs=0.04)
    torch.testing.assert_close(bounds(pickle.loads(pickle.dumps(ours)), new[:9]), bounds(ours, new[:9]))


SPARSE = {
    "SGPR": lambda x, y: zoo.sgpr(x, y, 15),
    "SKI": lambda x, y: zoo.ski(x, y, 12, [(-1.8, 1.8)] * 2),
    "SKI without bounds": lambda x, y: zoo.ski(x, y, 12),
}


@pytest.mark.parametrize("name", SPARSE)
def test_sparse_exact_models_equal_their_own_refits(name, tmp_path):
    x, y = X[:150].double(), Y[:150].double()
    model = problems.adam(SPARSE[name](x, y), 15)
    result, ours = rpie.loo(model), rpie.calibrate(model)
    for row in (20, 77) if name != "SKI without bounds" else ():
        other, keep = SPARSE[name](x, y), torch.arange(150) != row
        other.load_state_dict(model.state_dict())
        other.set_train_data(x[keep], y[keep], strict=False)
        refit = other.likelihood(other.eval()(x[[row]]))
        torch.testing.assert_close(
            (result.mean[[row]], result.variance[[row]]), (refit.mean, refit.variance), atol=1e-5, rtol=0
        )
    slack = 0.1 if name == "SKI without bounds" else 1e-5  # GPyTorch lays that grid again for each call
    torch.testing.assert_close(ours.predict(x / 2), model.eval()(x / 2).mean, atol=slack, rtol=0)
    assert metrics.coverage(NEW_Y, *ours.interval(NEW)) == pytest.approx(0.9, abs=0.06)
    assert metrics.coverage(
        NEW_Y, *rpie.calibrate(model, method="jackknife+").interval(NEW)
    ) == pytest.approx(0.9, abs=0.06)
    torch.testing.assert_close(bounds(ours, NEW[:1]), bounds(ours, NEW)[:, :1])
    far = bounds(ours, [[30.0, 0.0]]).diff(dim=0)
    assert far > 3.28 * model.kernel(x[:1].repeat(2, 1)).to_dense()[0, 0].sqrt()
    ours.save(tmp_path / "saved.pt")
    torch.testing.assert_close(
        bounds(rpie.load(tmp_path / "saved.pt", SPARSE[name](X[:20], Y[:20])), x), bounds(ours, x)
    )


def test_a_loader_gives_what_tensors_give_and_leaves_the_random_state():
    expected, state = bounds(calibrated(), NEW), torch.get_rng_state()
    for shuffle in (False, True):
        loader = DataLoader(TensorDataset(X, Y[:, None]), batch_size=33, shuffle=shuffle)
        torch.testing.assert_close(bounds(calibrated(data=loader), NEW), expected, atol=1e-4, rtol=0)
    assert torch.get_rng_state().equal(state)


def test_the_predictor_keeps_a_bounded_random_sample(monkeypatch, tmp_path):
    monkeypatch.setattr(thresholds, "STREAMED_ROWS", 1000)
    sizes = []
    for n in (5000, 40_000):
        x, y = zoo.simulate(n, 3, d=2, spread=10)
        order = x[:, 0].argsort()  # the first rows would be no sample
        ours = calibrated(data=(x[order], y[order]))
        ours.save(tmp_path / "saved.pt")
        sizes.append((tmp_path / "saved.pt").stat().st_size)
        assert metrics.coverage(NEW_Y, *ours.interval(NEW)) == pytest.approx(0.9, abs=0.035)
    assert sizes[1] < 1.1 * sizes[0] and "1,000 of the 40,000 rows" in str(ours.report)


def test_batches_may_live_on_another_device_than_the_model():
    model, likelihood = (copy.deepcopy(part.train()) for part in trained("whitened"))
    expected, moved = bounds(calibrated(), NEW[:9]), calibrated()
    with second_device.elsewhere() as device:
        loader = DataLoader(TensorDataset(X, Y), batch_size=150)
        for ours in (
            rpie.calibrate(model.to(device), data=loader, likelihood=likelihood.to(device)),
            moved.to(device),
        ):
            assert bounds(ours, NEW[:9]).device == device
            torch.testing.assert_close(bounds(ours, NEW[:9]).cpu(), expected)


def test_bad_data_get_a_clear_error(monkeypatch, tmp_path):
    spoiled = Y.index_fill(0, torch.tensor(250), torch.nan)
    for options, error, message in (
        ({"data": None}, ValueError, "data="),
        ({"likelihood": None}, ValueError, "likelihood="),
        ({"data": iter(DataLoader(TensorDataset(X, Y)))}, TypeError, "only once"),
        ({"data": DataLoader(X, batch_size=50)}, TypeError, r"Batch 0 of data must be \(x, y\)"),
        (
            {"data": DataLoader(TensorDataset(X, spoiled), batch_size=100)},
            ValueError,
            "Batch 2 of data.*row 50",
        ),
        ({"data": (X, spoiled)}, ValueError, "row 250"),
        ({"data": (X, Y[:-1])}, ValueError, "must hold x"),
        ({"data": (X.repeat(1, 2), Y)}, ValueError, "4 input columns"),
        ({"data": (X[:0], Y[:0])}, ValueError, "at least 3 rows"),
        ({"method": "rpie"}, rpie.UnsupportedModelError, r"rpie\+"),
        ({"likelihood": likelihoods.StudentTLikelihood()}, rpie.UnsupportedModelError, "holdout="),
        (
            {"likelihood": likelihoods.BernoulliLikelihood(), "holdout": HELD},
            rpie.UnsupportedModelError,
            "Bernoulli",
        ),
    ):
        with pytest.raises(error, match=message):
            calibrated(**options)
    calibrated().save(tmp_path / "saved.pt")
    with pytest.raises(FileFormatError, match="another architecture"):
        rpie.load(tmp_path / "saved.pt", zoo.SVGP(X[:21]), likelihood=likelihoods.GaussianLikelihood())
    with pytest.raises(NotEnoughMemoryError, match="grid of"):
        rpie.calibrate(GP(X.repeat(1, 2), Y, kernels.GridInterpolationKernel(kernels.MaternKernel(), 100, 4)))
    monkeypatch.setenv("GPYTORCH_RPIE_FREE_GB", "1e-6")
    with pytest.raises(NotEnoughMemoryError, match="20 inducing points"):
        calibrated()


class SeveralOutputs(gpytorch.models.ApproximateGP):
    def __init__(self):
        batch = torch.Size([2])
        q = variational.CholeskyVariationalDistribution(10, batch_shape=batch)
        base = variational.VariationalStrategy(self, X[:10].repeat(2, 1, 1), q)
        super().__init__(variational.LMCVariationalStrategy(base, 3, 2))
        self.kernel = kernels.RBFKernel(batch_shape=batch)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[..., 0]), self.kernel(x))


def noise_by_a_second_gp():
    model = GP(X[:80], Y[:80])
    noise = gpytorch.likelihoods.HeteroskedasticNoise(GP(X[:80], X[:80, 0] - 2))
    model.likelihood = likelihoods.gaussian_likelihood._GaussianLikelihoodBase(noise)
    return model, model.likelihood


OTHERS = {
    "Student-t": (lambda: (zoo.SVGP(X[:15].clone()), likelihoods.StudentTLikelihood()), lambda y: y),
    "Poisson": (lambda: (zoo.SVGP(X[:15].clone()), zoo.Poisson()), lambda y: y.exp().round()),
    "deep": (lambda: (model := zoo.Deep(2), model.likelihood), lambda y: y),
    "several, no data": (
        lambda: (SeveralOutputs(), likelihoods.MultitaskGaussianLikelihood(3)),
        lambda y: torch.stack([y, -y, y.exp()], 1),
    ),
    "second GP": (noise_by_a_second_gp, lambda y: y),
    "no data": (lambda: (zoo.SVGP(X[:15].clone()), likelihoods.GaussianLikelihood()), lambda y: y),
}


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_model_gets_the_conformal_rank_from_a_holdout(name, tmp_path):
    (build, targets), (x, y) = OTHERS[name], (part[:199].double() for part in HELD)
    model, likelihood = build()
    if name != "second GP":
        zoo.train(model, likelihood, X, targets(Y), 25, batch=100, lr=0.1)
    with pytest.raises((rpie.UnsupportedModelError, ValueError), match="holdout="):
        rpie.calibrate(model, likelihood=likelihood)
    state, y = torch.get_rng_state(), targets(y)
    ours = rpie.calibrate(model, likelihood=likelihood, holdout=(x, y)).double()
    lower, upper = ours.interval(x)
    assert torch.get_rng_state().equal(state) and lower.shape == y.shape
    fresh = torch.randperm(199, generator=torch.Generator().manual_seed(0))[99:]  # the rest teach the width
    assert ((y < lower - 1e-7)[fresh].sum(0) == 4).all() and ((y > upper + 1e-7)[fresh].sum(0) == 4).all()
    with gpytorch.settings.num_likelihood_samples(3):
        torch.testing.assert_close(bounds(ours, x[5:6]), bounds(ours, x)[:, 5:6])
    ours.save(tmp_path / "saved.pt")
    fresh, fresh_likelihood = build()
    torch.testing.assert_close(
        bounds(rpie.load(tmp_path / "saved.pt", fresh, likelihood=fresh_likelihood), x), bounds(ours, x)
    )


def test_the_support_is_checked_on_every_row_and_a_large_network_is_doubted(monkeypatch):
    monkeypatch.setattr(thresholds, "STREAMED_ROWS", 1000)
    x, y = zoo.simulate(20_000, 3, d=2)
    with pytest.raises(ValueError, match=r"support.*one is -99"):
        calibrated(data=(x, y.index_fill(0, torch.tensor(777), -99)), support=(-50, None))
    with pytest.warns(rpie.RPIEWarning, match=r"9 weights.*holdout="):
        calibrated("network", data=(X[:60], Y[:60]))


@pytest.mark.parametrize("source", ["tensors", "sample", "loader", "holdout"])
def test_gross_errors_are_named_by_row_only_where_the_rows_are_the_users(source, monkeypatch):
    monkeypatch.setattr(thresholds, "STREAMED_ROWS", 300 if source == "sample" else 1000)
    monkeypatch.setattr(thresholds, "TAIL_ROWS", 1)
    wrong = Y.index_fill(0, torch.tensor([50, 120, 230, 390]), 999)
    loader = DataLoader(TensorDataset(X, wrong), batch_size=50, sampler=SubsetRandomSampler(range(40, 400)))
    options = {"loader": {"data": loader}, "holdout": {"data": None, "holdout": (X, wrong)}}
    with pytest.warns(rpie.RPIEWarning, match="gross errors") as caught:
        calibrated(**options.get(source, {"data": (X, wrong)}))
    (message,) = (str(each.message) for each in caught if "gross errors" in str(each.message))
    assert ("such as 999, in rows 50, 120, 230" if source == "tensors" else "such as 999. ") in message
