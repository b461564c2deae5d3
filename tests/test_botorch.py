"""A calibrated predictor in BoTorch's acquisition functions."""

import functools

import pytest
import second_device
import several_models
import torch
from botorch import acquisition
from botorch.acquisition import objective
from botorch.acquisition.multi_objective import logei
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelList, MultiTaskGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from zoo import QUICK, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie.botorch import CalibratedModel

X, Y = several_models.simulate(30, 0)
NEW = several_models.simulate(6, 1)[0]
BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=X.dtype)
pytestmark = pytest.mark.filterwarnings("ignore:.*(predicts much worse|lie outside)")


def test_a_predictor_that_is_not_wrapped_names_its_wrapper():
    calibrated = rpie.calibrate(SingleTaskGP(X, Y[:, :1]), method=QUICK)
    with pytest.raises(AttributeError, match="CalibratedModel"):
        acquisition.qLogExpectedImprovement(calibrated, best_f=0.0)(NEW[None])
    assert acquisition.qLogExpectedImprovement(CalibratedModel(calibrated), best_f=0.0)(NEW[None]).isfinite()


def sampler(count=32):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def wrapped(model, method="scale", **options):
    return CalibratedModel(rpie.calibrate(model, method=method, **options))


@functools.cache
def one():
    return wrapped(matern(X, Y[:, 0].exp(), noise=0.1), "rpie+")


@functools.cache
def two():
    return wrapped(SingleTaskGP(X, Y[:, :2]))


def feasible(limit):
    first = objective.GenericMCObjective(lambda draws, X=None: draws[..., 0])
    return {"objective": first, "constraints": [lambda draws: draws[..., 1] - limit]}


ACQUISITIONS = {
    "qLogEI": lambda: acquisition.qLogExpectedImprovement(one(), Y[:, 0].max().exp(), sampler()),
    "qLogNEI": lambda: acquisition.qLogNoisyExpectedImprovement(one(), X, sampler(), X_pending=NEW[:1]),
    "qUCB": lambda: acquisition.qUpperConfidenceBound(one(), 2.0),
    "qLogNEHVI": lambda: logei.qLogNoisyExpectedHypervolumeImprovement(
        two(), [-2.0, -2.0], X[:8], sampler(8)
    ),
    "constraint": lambda: acquisition.qLogNoisyExpectedImprovement(two(), X, sampler(), **feasible(0)),
    "none feasible": lambda: acquisition.qLogNoisyExpectedImprovement(two(), X, sampler(), **feasible(-3)),
    "scalarised": lambda: acquisition.qLogNoisyExpectedImprovement(
        two(), X, sampler(), posterior_transform=objective.ScalarizedPosteriorTransform(BOUNDS[1])
    ),
}


@pytest.mark.filterwarnings("ignore:When all training points", "ignore:Optimization failed")
@pytest.mark.parametrize("name", ACQUISITIONS)
def test_acquisition_functions_are_optimised(name, monkeypatch):
    monkeypatch.setattr(logei, "_load_attempted", True, raising=False)  # or it compiles C++ for a minute
    function = ACQUISITIONS[name]()
    options = {"maxiter": 3, "sample_around_best": name in ("qLogEI", "qLogNEI")}
    best, value = optimize_acqf(function, BOUNDS, q=2, num_restarts=2, raw_samples=16, options=options)
    sets = NEW.view(3, 2, 2)
    assert best.shape == (2, 2) and value > function(sets).min()
    if name != "none feasible":  # there BoTorch draws a new floor at each call
        torch.testing.assert_close(function(sets)[1:2], function(sets[1:2]))


def test_the_gradient_is_that_of_the_values():
    assert torch.autograd.gradcheck(ACQUISITIONS["qUCB"](), NEW.view(3, 2, 2).clone().requires_grad_())


def test_thompson_sampling_finds_the_top():
    x, y = data(60, noise=0.05)
    candidates = data(300, seed=1, noise=0.0)
    chosen = MaxPosteriorSampling(wrapped(matern(x, y, noise=0.003)), replacement=False)(candidates[0], 4)
    assert ((5 * chosen[:, 0]).sin() + chosen[:, 1] ** 2).min() > candidates[1].quantile(0.9)


@pytest.mark.parametrize("kind", ["Kronecker, noise of rank 1", "ModelListGP", "MultiTaskGP"])
def test_observations_are_those_of_sample(kind):
    model = wrapped(several_models.SEVERAL[kind](X, Y).double(), strata=None)
    posterior = model.posterior(NEW.view(2, 3, 2), observation_noise=True)
    draws, expected = sampler(4096)(posterior)[:, 1].flatten(1), model.calibrated.sample(NEW[3:], 20_000)
    assert model.num_outputs == 3 and posterior.rsample().shape == (1, 2, 3, 3)
    torch.testing.assert_close(draws.T.corrcoef(), expected.flatten(1).T.corrcoef(), atol=0.04, rtol=0)
    torch.testing.assert_close(posterior.mean[1], expected.mean(0), atol=0.03, rtol=0)
    torch.testing.assert_close(posterior.variance[1], expected.var(0), atol=0, rtol=0.1)
    torch.testing.assert_close(model.posterior(NEW[3:], [2], True).mean, posterior.mean[1, :, 2:])


@pytest.mark.parametrize("kind", ["Kronecker, noise of rank 1", "ModelListGP", "MultiTaskGP"])
def test_the_mean_response_is_gpytorchs_posterior_at_the_calibrated_scale(kind):
    gp = several_models.SEVERAL[kind](X, Y).double().eval()
    model, sets = wrapped(gp, strata=None, trend="none"), NEW.view(2, 3, 2)
    ours, theirs = model.posterior(sets), gp.posterior(sets) if hasattr(gp, "posterior") else gp(sets)
    torch.testing.assert_close(ours.mean, theirs.mean)
    draws = [each.rsample(torch.Size([20_000]))[:, 1].flatten(1) for each in (ours, theirs)]
    torch.testing.assert_close(*(each.T.corrcoef() for each in draws), atol=0.04, rtol=0)
    torch.testing.assert_close(
        ours.variance[1].sqrt(), model.calibrated.std(sets[1], latent=True), atol=0, rtol=0.15
    )
    torch.testing.assert_close(model.posterior(sets, [2, 0]).variance, ours.variance[..., [2, 0]])


def test_skewed_noise_leaves_the_posterior_on_the_mean_response():
    x, f = data(500, d=1, noise=0)
    y = f + 0.3 * (torch.empty_like(f).exponential_(generator=torch.Generator().manual_seed(1)) - 1)
    posterior = wrapped(matern(x, y, noise=0.09), "rpie+").posterior(x[:200, None])
    z = (posterior.mean.flatten() - f[:200]) / posterior.variance.flatten().sqrt()
    assert z.abs().lt(1.645).double().mean() > 0.7 and z.mean().abs() < 1


def test_failed_runs_stay_out_of_the_posterior():
    x, y = data(50, noise=0.05)
    rpie.fit(gp := SingleTaskGP(x, y.index_fill(0, torch.tensor([3, 7]), -100)[:, None]))
    with pytest.warns(rpie.RPIEWarning, match="gross errors"):
        posterior = wrapped(gp, "rpie+").posterior(x[:10, None])
    assert (posterior.mean.flatten() - y[:10]).abs().max() < 0.3 and posterior.variance.max() < 0.02


def test_analytic_and_monte_carlo_improvement_agree():
    points, best = NEW[:, None], one().posterior(NEW).mean.median()
    analytic = acquisition.LogExpectedImprovement(one(), best)(points).exp()
    sampled = acquisition.qLogExpectedImprovement(one(), best, sampler(2048))(points).exp()
    torch.testing.assert_close(analytic, sampled, atol=2e-3, rtol=0.01)
    assert torch.autograd.gradcheck(
        acquisition.UpperConfidenceBound(one(), 2.0), points.clone().requires_grad_()
    )


@pytest.mark.parametrize("noisy", [False, True])
def test_posterior_transforms_act_on_each_draw(noisy):
    sets, weights = NEW.view(1, 6, 2), torch.tensor([2.0, -1.0], dtype=X.dtype)
    draws = sampler(4096)(two().posterior(sets, None, noisy))
    for transform, expected in (
        (objective.ScalarizedPosteriorTransform(weights, 5.0), 5 + draws @ weights[:, None]),
        (objective.ExpectationPosteriorTransform(3), draws.view(-1, 1, 2, 3, 2).mean(3)),
    ):
        posterior = two().posterior(sets, None, noisy, transform)
        assert posterior._extended_shape() == expected.shape[1:]
        torch.testing.assert_close(posterior.mean, expected.mean(0), atol=0.01, rtol=0)
        torch.testing.assert_close(sampler(4096)(posterior).std(0), expected.std(0), atol=0, rtol=0.03)


def test_known_noise_is_its_mean_unless_given():
    noise = torch.linspace(0.01, 0.09, 30, dtype=X.dtype)[:, None]
    model = wrapped(SingleTaskGP(X, Y[:, :1], noise))
    typical, same, more = (
        model.posterior(NEW, observation_noise=given).variance
        for given in (True, noise.mean().expand(6, 1), noise.max().expand(6, 1))
    )
    torch.testing.assert_close(typical, same)
    assert (more > same).all()


def test_a_given_noise_takes_the_place_of_a_learned_one_in_the_users_units():
    gp, noise = SingleTaskGP(X, 50 * Y[:, :2]), torch.linspace(0, 900, 12, dtype=X.dtype).view(6, 2)
    model = wrapped(gp)
    latent, noisy = (model.posterior(NEW, observation_noise=given) for given in (False, noise))
    torch.testing.assert_close(noisy.mean, latent.mean)
    torch.testing.assert_close(noisy.variance, latent.variance + noise)
    torch.testing.assert_close(sampler(4096)(noisy).var(0), noisy.variance, atol=0, rtol=0.03)
    theirs = gp.posterior(NEW, observation_noise=noise / gp.outcome_transform.stdvs.square())
    torch.testing.assert_close(theirs.variance, gp.posterior(NEW).variance + noise)
    with pytest.raises(ValueError, match="variances of 0 or more"):
        model.posterior(NEW, observation_noise=-noise)


def test_steps_and_counts_leave_a_gradient():
    counts = (2 * Y[:, 0].exp()).round()
    model = wrapped(matern(X, counts, noise=1.0), "jackknife+", support="counts")
    x = NEW[:, None].clone().requires_grad_()
    acquisition.qUpperConfidenceBound(model, 2.0)(x).sum().backward()
    assert (x.grad != 0).all() and model.posterior(x, None, True).rsample(torch.Size([200])).min() >= 0


def test_in_a_list_in_float32_and_on_another_device():
    listed = ModelList(one(), one()).posterior(NEW).rsample(torch.Size([32]))
    assert sampler()(two().posterior(NEW)).shape == listed.shape
    assert wrapped(matern(X.float(), Y[:, 0].float())).posterior(NEW.float()).rsample().dtype == torch.float32
    expected = two().posterior(NEW).mean
    with second_device.elsewhere() as device:
        posterior = wrapped(SingleTaskGP(X, Y[:, :2])).to(device).posterior(NEW.to(device))
        assert posterior.rsample().device == device
        torch.testing.assert_close(posterior.mean.cpu(), expected)


def test_a_task_column_gives_one_output():
    x = torch.column_stack([X, torch.arange(30) % 2])
    model = wrapped(MultiTaskGP(x, Y[:, :1], task_feature=-1, output_tasks=[1]), QUICK)
    with_task = torch.column_stack([NEW, torch.ones(6)])
    assert model.num_outputs == 1
    torch.testing.assert_close(model.posterior(NEW).mean, model.posterior(with_task).mean)


GAUSSIAN = {
    "paths": lambda: draw_matheron_paths(one(), torch.Size([1])),
    "entropy": lambda: acquisition.qLowerBoundMaxValueEntropy(one(), X)(NEW[:, None]),
    "look-ahead": lambda: acquisition.qKnowledgeGradient(one(), num_fantasies=2)(NEW[None, :3]),
    "distribution": lambda: one().posterior(NEW, observation_noise=True).distribution,
}


@pytest.mark.parametrize("name", GAUSSIAN)
def test_what_needs_a_gaussian_is_refused(name):
    with pytest.raises(rpie.UnsupportedModelError, match=r"needs a Gaussian posterior.*qLogExpected"):
        GAUSSIAN[name]()


def test_the_two_moments_alone_are_allowed():
    posterior, points = one().posterior(NEW), NEW[:, None]
    torch.testing.assert_close(acquisition.PosteriorMean(one())(points), posterior.mean[:, 0])
    sd = acquisition.PosteriorStandardDeviation(one())(points)
    torch.testing.assert_close(sd, posterior.variance[:, 0].sqrt())


def test_what_cannot_be_wrapped():
    with pytest.raises(TypeError, match=r"Pass calibrate\(model\)"):
        CalibratedModel(matern(X, Y[:, 0]))
    with pytest.raises(ValueError, match="needs every level"):
        wrapped(matern(*data(60)), "rpie")
    with pytest.raises(rpie.UnsupportedModelError, match="batch of shape"):
        wrapped(SingleTaskGP(X.expand(2, 30, 2), Y[:, :2].T[..., None]))
