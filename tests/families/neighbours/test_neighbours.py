"""The nearest-neighbour family, against brute force and against dense algebra."""

import pickle

import gpytorch
import pytest
import torch
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Normalize
from gpytorch import kernels, means
from second_device import elsewhere
from torch.testing import assert_close
from zoo import GP, Largest, bounds, data, matern, state

import gpytorch_rpie as rpie
from gpytorch_rpie import thresholds
from gpytorch_rpie.errors import NotEnoughMemoryError
from gpytorch_rpie.prediction.points import read_points
from gpytorch_rpie.validation.schemes import Future


class OneListAtATime(GP):
    """Its forward would take a batch of lists without an error, and give wrong results."""

    def forward(self, x):
        return super().forward(torch.stack([x[:, 0], 2 * x[:, 1]], 1))


class Eager(GP):
    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.centre(x), self.spread(x).to_dense())


def scaled(kernel, lengthscale=None):
    if lengthscale is not None:
        kernel.lengthscale = torch.tensor(lengthscale)
    return kernels.ScaleKernel(kernel)


def model_of(kind, x, y):
    if kind == "categories":
        return rpie.KrigingGP(x, y, categorical=[1])
    kernel = {
        "exponential": lambda: scaled(kernels.MaternKernel(0.5, ard_num_dims=2), [0.2, 3.0]),
        "sum": lambda: scaled(kernels.RBFKernel(), 0.3) + scaled(kernels.MaternKernel(1.5), 2.0),
        "linear and local": lambda: scaled(kernels.RQKernel(), 0.2) + kernels.LinearKernel(),
        "product": lambda: kernels.PeriodicKernel(active_dims=[0]) * kernels.RBFKernel(active_dims=[1]),
    }.get(kind, lambda: scaled(kernels.RBFKernel(), 0.3))()
    network = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh()) if kind == "network" else None
    architecture = OneListAtATime if kind == "no batches" else GP
    return architecture(x, y, kernel, means.LinearMean(3 if network else 2), features=network).double()


def brute_force(model, hidden, count):
    """Simple kriging of each row from the nearest rows under the kernel that are not `hidden` (n, n)."""
    with torch.no_grad():
        prior, y = model.forward(*model.train_inputs), model.train_targets
        S, noise, results = prior.covariance_matrix, model.likelihood.noise.expand(len(y)), []
        for i in range(len(y)):
            rows = (S.diagonal() - 2 * S[i]).masked_fill(hidden[i], torch.inf).argsort()[:count]
            rows = rows[~hidden[i, rows]]
            w = torch.linalg.solve(S[rows][:, rows] + torch.diag(noise[rows]), S[i, rows])
            results.append([prior.mean[i] + w @ (y - prior.mean)[rows], S[i, i] + noise[i] - w @ S[i, rows]])
    return tuple(torch.tensor(results, dtype=torch.float64).T)


def quick(model, count=8, **options):
    return rpie.calibrate(model, 0.9, num_neighbors=count, method="scale", **options)


@pytest.mark.parametrize(
    "kind", ["exponential", "sum", "linear and local", "product", "categories", "network", "no batches"]
)
def test_each_row_is_kriged_from_the_nearest_under_the_models_own_kernel(kind):
    x, y = data(120)
    if kind == "categories":
        x[:, 1] = (12 * x[:, 1]).floor()
    model = model_of(kind, x, y)
    before, left_out = state(model), rpie.loo(model, num_neighbors=6, trend="none")
    assert_close((left_out.mean, left_out.variance), brute_force(model, torch.eye(120).bool(), 6))
    assert state(model) == before


def two_tasks(factor):
    """A model whose second, rarer task is `factor` times the first, and the true values."""
    x = data(300, 3)[0]
    x[:, 2] = torch.arange(300) % 5 == 0
    truth = (9 * x[:, :2]).sin().prod(1) * torch.where(x[:, 2] == 1, factor, 1.0)
    tasks, shape = kernels.IndexKernel(2, active_dims=[2]), kernels.MaternKernel(active_dims=[0, 1])
    tasks.covar_factor.data, tasks.var = torch.tensor([[1.0], [factor]]), torch.full((2,), 1e-4)
    model = GP(x, truth + 0.02 * torch.randn(300), shape * tasks).double()
    shape.lengthscale, model.likelihood.noise = 0.3, 0.02**2
    return model, truth


@pytest.mark.parametrize("factor", [-1.0, 3.0, -3.0])
def test_a_task_that_is_a_multiple_of_another_lends_it_rows(factor):
    model, truth = two_tasks(factor)
    near, dense = ((rpie.loo(model, num_neighbors=count).mean - truth).norm() for count in (16, None))
    assert near < 1.25 * dense


def test_an_earlier_file_with_tasks_keeps_its_local_level(tmp_path):
    model, x = two_tasks(3.0)[0], torch.tensor([[0.5, 0.5, 1.0]])
    calibrated = quick(model, trend="constant")
    calibrated.save(tmp_path / "tasks.pt")
    torch.save(torch.load(tmp_path / "tasks.pt") | {"trend": "auto"}, tmp_path / "tasks.pt")
    assert_close(bounds(rpie.load(tmp_path / "tasks.pt", model), x), bounds(calibrated, x))


@pytest.mark.parametrize("groups", [4, 40])
def test_groups_are_withheld_and_each_row_keeps_its_own_noise(groups):
    x, y = data(120)
    model, labels = matern(x, y, noise=0.01 + x[:, 1] / 10), (groups * x[:, 0]).long()
    left_out = rpie.loo(model, num_neighbors=6, trend="none", groups=labels)
    assert_close((left_out.mean, left_out.variance), brute_force(model, labels[:, None] == labels, 6))


@pytest.mark.parametrize("trend", ["auto", "linear", "none"])
@pytest.mark.parametrize("groups", [None, torch.arange(40) % 7])
def test_with_all_rows_as_neighbours_it_is_dense_kriging(trend, groups):
    model = rpie.KrigingGP(*data(40), trend="linear")
    near, dense = (rpie.loo(model, trend=trend, groups=groups, num_neighbors=k) for k in (39, None))
    assert_close((near.mean, near.variance), (dense.mean, dense.variance))


def test_a_botorch_model_keeps_its_transforms():
    x, y = data(40)
    model = SingleTaskGP(100 * x, 50 + 9 * y[:, None], input_transform=Normalize(2))
    near, dense = (quick(model, count) for count in (100, None))
    assert_close(near.predict(90 * x), dense.predict(90 * x))
    assert rpie.fit(model, num_neighbors=8).converged


@pytest.mark.filterwarnings("ignore:.*repeat another")
@pytest.mark.parametrize("kind", ["exponential", "sum"])
def test_on_a_grid_with_repeats_a_left_out_row_is_a_new_point_in_any_order_of_the_rows(kind):
    x = torch.cartesian_prod(*2 * [torch.linspace(0, 1, 7).double()]).repeat(3, 1)
    y, shuffle = torch.randn(len(x)).double(), torch.randperm(len(x))
    model = model_of(kind, x, y)
    left_out, whole = rpie.loo(model, num_neighbors=7).mean, rpie.calibrate(model, num_neighbors=7)
    for row in shuffle[:2]:
        others = shuffle[shuffle != row]
        model.set_train_data(x[others], y[others], strict=False)
        assert_close(quick(model, 7).predict(x[row, None])[0], left_out[row])
    model.set_train_data(x[shuffle], y[shuffle], strict=False)
    assert_close(bounds(rpie.calibrate(model, num_neighbors=7), x[:49]), bounds(whole, x[:49]))


@pytest.mark.filterwarnings("ignore:.*too many to correct for")
@pytest.mark.parametrize("kind", ["exponential", "sum"])
def test_the_joint_covariance_has_the_margins_and_with_all_rows_is_the_posteriors(kind):
    model, new = model_of(kind, *data(40)), data(9, seed=1)[0]
    for count, trend in ((5, "auto"), (40, "none")):
        family = quick(model, count, trend=trend)._family
        points, output = read_points(family, new, None)[0][0], family.outputs[0]
        covariance = output.joint(points, 9).latent[0]
        assert_close(output.joint(points, 3).latent[1], covariance[3:6, 3:6])
        assert_close(covariance.diagonal(), output.predict(points).latent)
    assert_close(covariance, model.eval()(new).covariance_matrix.detach())


def test_bounds_have_gradients_and_do_not_depend_on_the_other_points():
    x, y = data(400)
    calibrated = rpie.calibrate(matern(x, y * (1 + 3 * x[:, 0])), num_neighbors=8)
    new = data(5, seed=1)[0].requires_grad_()
    assert torch.autograd.gradcheck(lambda points: bounds(calibrated, points), new, fast_mode=True)
    assert_close(bounds(calibrated, new[:1]), bounds(calibrated, new)[:, :1])
    assert bounds(calibrated, new[:0]).shape == (2, 0)


def test_repeated_inputs_without_noise_get_jitter_and_a_warning():
    x, y = data(100, noise=0)
    with pytest.warns(rpie.RPIEWarning, match="singular"):
        left_out = rpie.loo(matern(torch.cat([x, x[:3]]), torch.cat([y, y[:3]]), noise=0), num_neighbors=8)
    assert left_out.jitter == 1e-10 and left_out.z.isfinite().all()


@pytest.fixture(scope="module")
def skewed():
    x, y = data(3500, noise=0.3)
    rpie.fit(model := rpie.KrigingGP(x[:1000], y[:1000].exp()), num_neighbors=10)
    return model, rpie.calibrate(model, 0.9, num_neighbors=10), x[1000:], y[1000:].exp()


def test_the_default_warps_a_skewed_target_and_covers(skewed):
    model, calibrated, x, y = skewed
    score, unwarped = (rpie.metrics.interval_score(y, *c.interval(x)) for c in (calibrated, quick(model, 10)))
    assert calibrated.report.parts["warp"] and score < 0.85 * unwarped
    assert 0.875 < rpie.metrics.coverage(y, *calibrated.interval(x)) < 0.925


def test_it_saves_pickles_and_moves(skewed, tmp_path):
    _, calibrated, x, _ = skewed
    calibrated.save(tmp_path / "near.pt")
    for other in (rpie.load(tmp_path / "near.pt"), pickle.loads(pickle.dumps(calibrated))):
        assert_close(bounds(other, x[:50]), bounds(calibrated, x[:50]))
        assert str(other.report) == str(calibrated.report)


def test_it_runs_on_another_device():
    x, y = data(150)
    expected = bounds(rpie.calibrate(matern(x, y), num_neighbors=6), x[:5] + 0.01)
    with elsewhere() as device:
        model = matern(x, y).to(device)
        found = bounds(rpie.calibrate(model, num_neighbors=6), x[:5].to(device) + 0.01)
        assert found.device == device
        assert_close(found.cpu(), expected)
        with pytest.warns(rpie.RPIEWarning, match="did not converge"):
            rpie.fit(model, num_neighbors=6, max_iterations=1)


def test_the_width_follows_patches_of_noise_and_a_gap_keeps_the_models_own():
    x = data(9000)[0]
    is_loud, in_gap = (12 * x).sin().prod(1) > 0, (x - 0.5).norm(dim=1) < 0.2
    y = (9 * x).sin().prod(1) + torch.randn(9000) * torch.where(is_loud, 0.3, 0.03)
    is_known = (torch.arange(9000) < 5000) & ~in_gap
    model = matern(x[is_known], y[is_known], lengthscale=0.15, variance=0.3, noise=0.05)
    calibrated, new = rpie.calibrate(model, 0.9, num_neighbors=16), ~is_known & ~in_gap
    (lower, upper), even = calibrated.interval(x[new]), quick(model, 16).interval(x[new])
    assert 0.88 < rpie.metrics.coverage(y[new], lower, upper) < 0.92
    assert rpie.metrics.interval_score(y[new], lower, upper) < 0.85 * rpie.metrics.interval_score(
        y[new], *even
    )
    deep, family = x[(x - 0.5).norm(dim=1) < 0.08], calibrated._family
    own = family.outputs[0].predict(read_points(family, deep, None)[0][0])
    with pytest.warns(rpie.RPIEWarning):
        lower, upper = calibrated.interval(deep)
    assert calibrated.outside(deep).all() and calibrated.outside(x[new]).double().mean() < 0.05
    assert ((upper - lower) / own.sd).min() > 3.28


@pytest.mark.filterwarnings("ignore:10 of 1,000 targets look like gross errors")
def test_gross_errors_are_set_aside_and_the_others_keep_their_width(tmp_path):
    x, y = data(2500, noise=0.1)
    wrong, dirty, widths = torch.arange(0, 1000, 100), y[:1000].clone(), []
    dirty[wrong] += 6 * (-1) ** torch.arange(10)
    for targets in (y[:1000], dirty):
        rpie.fit(model := rpie.KrigingGP(x[:1000], targets), num_neighbors=8)
        calibrated = rpie.calibrate(model, 0.9, num_neighbors=8)
        widths.append(rpie.metrics.mean_width(*calibrated.interval(x[1000:])))
    assert torch.as_tensor(calibrated.report.outliers).equal(wrong) and widths[1] < 1.1 * widths[0]
    calibrated.save(tmp_path / "cleaned.pt")
    assert_close(bounds(rpie.load(tmp_path / "cleaned.pt"), x[-9:]), bounds(calibrated, x[-9:]))


def test_a_large_output_tries_its_warp_on_a_sample_of_rows(skewed, monkeypatch):
    model, calibrated, x, _ = skewed
    monkeypatch.setattr(thresholds, "NEIGHBOUR_SAMPLE_ROWS", 300)
    assert_close(bounds(rpie.calibrate(model, 0.9, num_neighbors=10), x[:9]), bounds(calibrated, x[:9]))


@pytest.mark.parametrize(("lead", "crowd"), [(0.0, 0), (0.25, 0), (0.125, 300)])
def test_forecasts_use_the_nearest_rows_of_the_past(lead, crowd):
    x, y = data(300 + crowd)
    x[:, 0] = (16 * x[:, 0]).floor() / 16
    x[:crowd, 0] = 0.5
    model, scheme = matern(x, y), Future(x[:, 0], lead)
    residuals = quick(model, 5, trend="none")._family.outputs[0].validate(scheme)
    ahead = x[:, :1] - x[:, 0]
    hidden = (ahead <= 0) | (ahead < lead)
    mean, variance = (part.masked_fill(hidden.all(1), torch.nan) for part in brute_force(model, hidden, 5))
    assert_close(tuple(residuals), (y - mean, variance.sqrt()), equal_nan=True)


def test_each_member_of_a_list_gets_its_neighbours():
    x, y = data(40)
    members = [matern(x, y), matern(x, -2 * y)]
    together = rpie.loo(gpytorch.models.IndependentModelList(*members), num_neighbors=5).mean
    assert_close(together[:, 1], rpie.loo(members[1], num_neighbors=5).mean)


def test_no_tensor_grows_with_the_square_of_the_rows():
    x, y = data(3000)
    with Largest() as largest, pytest.warns(rpie.RPIEWarning, match="did not converge"):
        rpie.fit(model := model_of("sum", x, y), num_neighbors=3, max_iterations=1)
        pickle.loads(pickle.dumps(quick(model, 3))).interval(x[:100])
        quick(matern(x, y), 3, order=torch.arange(3000) // 1000)
    assert 3000 < largest.size < 3000**2 / 10


def test_the_error_for_too_many_rows_names_num_neighbors_which_then_works(monkeypatch):
    monkeypatch.setenv("GPYTORCH_RPIE_FREE_GB", "0.002")
    model = matern(*data(500))
    with pytest.raises(NotEnoughMemoryError, match="num_neighbors=32"):
        rpie.loo(model)
    with pytest.raises(NotEnoughMemoryError, match="Use fewer"):
        rpie.loo(model, num_neighbors=400)
    assert rpie.loo(model, num_neighbors=32).z.shape == (500,)


def test_what_cannot_use_neighbours_is_refused_by_name_even_with_a_holdout():
    x, y = data(40)
    for model, cause in [
        (GP(x, y, kernels.LinearKernel()), "LinearKernel"),
        (GP(x, y, kernels.GridInterpolationKernel(kernels.RBFKernel(), 8, 2)), "GridInterpolationKernel"),
        (Eager(x, y), "evaluates its ScaleKernel on all pairs"),
        (SingleTaskGP(x, torch.stack([y, -y], 1)), "one output"),
        (SingleTaskVariationalGP(x[:5]), "num_neighbors is for an exact GP"),
    ]:
        with pytest.raises(rpie.UnsupportedModelError, match=cause):
            rpie.calibrate(model.double(), num_neighbors=5, holdout=(x, y))
    for options, error, cause in [
        ({"method": "jackknife+"}, rpie.UnsupportedModelError, "dense algebra"),
        ({"data": (x, y)}, ValueError, "Leave one of them out"),
        ({"num_neighbors": 2.5}, TypeError, "whole number"),
        ({"num_neighbors": 2, "trend": "linear"}, ValueError, "3 coefficients"),
    ]:
        with pytest.raises(error, match=cause):
            rpie.calibrate(matern(x, y), **{"num_neighbors": 5} | options)


def test_the_errors_get_a_margin_for_the_parameters_or_too_few_rows_a_warning():
    model, x = matern(*data(100)), data(5, seed=1)[0] / 2 + 0.25
    output = quick(model)._family.outputs[0]
    assert_close(output.corrected(0, None).residuals.z, 1.08**0.5 * rpie.loo(model, num_neighbors=8).z)
    assert quick(model).report.parts["correction"] == "margin"
    with pytest.warns(rpie.RPIEWarning, match="4 trained parameters are too many.*holdout="):
        quick(matern(*data(39)))
    assert bounds(quick(matern(*data(39)), holdout=data(30, seed=2)), x).isfinite().all()


def test_a_few_large_groups_do_not_become_anchors():
    x, y = data(3000)
    calibrated = quick(matern(x, y), 3, groups=torch.arange(3000) % 4)
    assert len(calibrated._result.bands[0].locality.novelty.anchors.rows) == thresholds.SAMPLE_ROWS


def test_a_point_at_any_distance_gets_finite_bounds():
    assert bounds(quick(matern(*data(60))), torch.tensor([[1e200, 0]], dtype=torch.float64)).isfinite().all()


def test_draws_have_the_calibrated_margins_and_near_points_move_together(skewed):
    _, calibrated, x, _ = skewed
    points = torch.cat([x[:3], x[:1] + 1e-3])
    draws, (lower, upper) = calibrated.sample(points, 20_000), calibrated.interval(points)
    assert_close(((lower < draws) & (draws < upper)).double().mean(0), 0.9 + 0 * lower, atol=0.01, rtol=0)
    correlation = torch.corrcoef(draws.argsort(0).argsort(0).T.double())[0]
    assert correlation[3] > 0.05 and correlation[1:3].abs().max() < 0.03
