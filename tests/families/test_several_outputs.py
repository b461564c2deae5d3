"""Models with several outputs or tasks, and mixtures."""

import copy
import functools
import pickle
from importlib.metadata import version

import gpytorch
import pytest
import second_device
import several_models as zoo
import torch
from botorch import models as botorch
from botorch.fit import fit_gpytorch_mll
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from zoo import GP, QUICK, bounds, data, matern, output_of

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics, plots, thresholds
from gpytorch_rpie.extending import Points

X, Y = zoo.simulate(36, 0)
NEW = zoo.simulate(7, 1)[0]
STACKED = list(zoo.SEVERAL)[:7]
newer = pytest.mark.skipif(version("botorch").startswith("0.15."), reason="this BoTorch lacks the model")
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(predicts much worse|is at its limit|lie outside|chains may not)"
)


def saas(x, y, draws=4):
    model = zoo.SINGLE["SAAS"](x, y)
    shapes = {"lengthscale": (draws, 1, 2), "outputscale": (draws,), "mean": (draws,), "noise": (draws, 1)}
    samples = {name: 0.3 + torch.rand(shape, dtype=x.dtype) for name, shape in shapes.items()}
    model.load_mcmc_samples(samples | {"noise": samples["noise"] / 10})
    return model.eval()


def blank(name):
    return (zoo.SEVERAL[name](X, Y) if name in zoo.SEVERAL else zoo.SINGLE[name](X, Y[:, 1])).double()


@functools.cache
def trained(name):
    torch.manual_seed(0)
    if name == "SAAS":
        return saas(X, Y[:, 1])
    if name == "robust":
        model = zoo.SINGLE[name](X, Y[:, 0] + 3 * (torch.arange(36) % 12 == 0))
        return fit_gpytorch_mll(
            gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model), numbers_of_outliers=[0, 3]
        ).model
    return zoo.train(blank(name), steps=20)


def without(model, row):
    """The library's own model without one point, at the same hyper-parameters."""
    keep, other = torch.arange(model.train_inputs[0].shape[-2]) != row, copy.deepcopy(model)
    several = isinstance(model.likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood)
    targets = model.train_targets[keep] if several else model.train_targets[..., keep]
    other.set_train_data([x[..., keep, :] for x in model.train_inputs], targets, strict=False)
    return other


def assert_left_out(result, row, mean, variance):
    torch.testing.assert_close(result.mean[row], mean.squeeze().detach(), atol=1e-6, rtol=1e-5)
    torch.testing.assert_close(result.variance[row], variance.squeeze().detach(), atol=1e-7, rtol=1e-5)


@pytest.mark.parametrize("name", [name for name in STACKED if name != "missing targets"])
def test_a_whole_point_left_out_equals_the_librarys_refit(name):
    result = rpie.loo(trained(name), trend="none")
    assert result.z.shape == Y.shape
    for row in (0, 17, 35):
        assert_left_out(result, row, *zoo.library_moments(without(trained(name), row), X[[row]]))


def test_the_kronecker_algebra_equals_the_dense(monkeypatch, tmp_path):
    model, method = trained("Kronecker, noise of rank 1"), rpie.RPIEPlus(correction=False, search=False)
    dense, expected = rpie.loo(model), rpie.calibrate(model, method=method)
    monkeypatch.setattr(thresholds, "SAMPLE_ROWS", 60)
    fast, calibrated = rpie.loo(model), rpie.calibrate(model, method=method)
    assert (expected._family.kind, calibrated._family.kind) == ("exact", "kronecker")
    torch.testing.assert_close((fast.mean, fast.variance), (dense.mean, dense.variance))
    torch.testing.assert_close(bounds(pickle.loads(pickle.dumps(calibrated)), NEW), bounds(expected, NEW))
    anchors, others = torch.arange(36), ~torch.eye(36, dtype=torch.bool)
    ours, theirs = (
        each._family.outputs[1].left_out_twice(anchors).z[others] for each in (calibrated, expected)
    )
    torch.testing.assert_close(ours, theirs)
    assert rpie.calibrate(model).report.parts[0]["correction"] == "newton"


@pytest.mark.parametrize("rank", [0, 1])
def test_the_order_of_a_distributions_values_does_not_matter(rank):
    class ByOutput(zoo.Independent):
        def forward(self, x):
            batch = MultivariateNormal(self.mean(x), self.kernel(x))
            return MultitaskMultivariateNormal.from_independent_mvns([batch[j] for j in range(3)])

    interleaved = zoo.train(zoo.Independent(X, Y, rank), steps=10)
    other = ByOutput(X, Y, rank).double()
    other.load_state_dict(interleaved.state_dict())
    torch.testing.assert_close(rpie.loo(other).z, rpie.loo(interleaved).z)
    torch.testing.assert_close(
        *(bounds(rpie.calibrate(m, method="jackknife+"), NEW) for m in (other, interleaved))
    )


def test_missing_values_are_left_out_and_counted():
    model = trained("missing targets")
    result, observed = rpie.loo(model), ~model.train_targets.isnan()
    assert result.z.isnan().equal(~observed)
    with torch.no_grad():  # GPyTorch's own variance counts missing values as observed
        noisy = model.likelihood(model.forward(X))
        K, error = noisy.covariance_matrix, (model.train_targets - noisy.mean).flatten()
    for row in (0, 17, 35):
        own = torch.arange(108) // 3 == row
        rest, seen = observed.flatten() & ~own, observed[row]
        variance = (
            K[own][:, own] - K[own][:, rest] @ torch.linalg.solve(K[rest][:, rest], K[rest][:, own])
        ).diagonal()
        torch.testing.assert_close(result.variance[row, seen], variance[seen])
        torch.testing.assert_close(
            result.mean[row, seen], zoo.library_moments(without(model, row), X[[row]])[0][0, seen]
        )
    assert error.isnan().any() and f"{int((~observed).sum())} missing values" in str(
        rpie.calibrate(model).report
    )


def test_a_single_output_may_be_missing_only_under_the_mask_policy(tmp_path):
    x, y = data(40)
    model, keep = matern(x, y.where(torch.arange(40) % 8 > 0, torch.nan)), torch.arange(40) % 8 > 0
    with pytest.raises(ValueError, match="must be finite"):
        rpie.calibrate(model)
    with gpytorch.settings.observation_nan_policy("mask"):
        calibrated, z = rpie.calibrate(model, groups=torch.arange(40) // 2), rpie.loo(model).z
        assert rpie.fit(copy.deepcopy(model)).converged
    complete = matern(x[keep], y[keep])
    torch.testing.assert_close(z[keep], rpie.loo(complete).z)
    calibrated.save(tmp_path / "saved.pt")
    loaded = rpie.load(tmp_path / "saved.pt", GP(x, y))
    torch.testing.assert_close(
        bounds(loaded, NEW), bounds(rpie.calibrate(complete, groups=torch.arange(40)[keep] // 2), NEW)
    )
    assert "5 missing values" in str(loaded.report) and loaded.train_y.isnan().equal(~keep)


def test_a_list_gives_each_members_own_result():
    uneven = botorch.ModelListGP(
        botorch.SingleTaskGP(X, Y[:, :1]), botorch.SingleTaskGP(X[:25], 100 * Y[:25, 1:2])
    )
    result, calibrated = rpie.loo(uneven, trend="none"), rpie.calibrate(uneven)
    for j, member in enumerate(uneven.models):
        mean, variance = zoo.library_moments(without(member, 3), X[[3]])
        torch.testing.assert_close(
            (result.mean[j][3], result.variance[j][3]), (mean.squeeze(), variance.squeeze())
        )
        torch.testing.assert_close(bounds(calibrated, NEW)[..., j], bounds(rpie.calibrate(member), NEW))
    assert (
        [len(y) for y in calibrated.train_y]
        == [len(end) for end in calibrated.loo_interval().upper]
        == [36, 25]
    )
    assert (
        plots.residual_distribution(calibrated).lines and rpie.loo(trained("ModelListGP")).z.shape == Y.shape
    )


@pytest.mark.parametrize("name", ["MultiTaskGP", "Hadamard"])
def test_a_row_of_a_task_left_out_equals_the_librarys_refit(name):
    model = trained(name)
    result = rpie.loo(model, trend="none")
    for row in (0, 30, 71):
        mean, variance = zoo.library_moments(without(model, row), model.train_inputs[0][[row], :2])
        assert_left_out(result, row, mean[0, row // 24], variance[0, row // 24])


@pytest.mark.parametrize("name", ["SAAS", pytest.param("ensemble", marks=newer)])
def test_a_mixtures_members_are_weighted_by_the_other_points(name):
    model = trained(name)
    result = rpie.loo(model)
    for row in (0, 20):
        posterior = without(model, row).posterior(X[[row]], observation_noise=True)
        mean, variance = posterior.mean.flatten(), posterior.variance.flatten()
        weights = (-torch.distributions.Normal(mean, variance.sqrt()).log_prob(Y[row, 1])).softmax(0)
        assert_left_out(result, row, weights @ mean, weights @ (variance + mean**2) - (weights @ mean) ** 2)


def test_a_robust_model_gives_a_left_out_outlier_the_noise_of_a_new_point():
    model = trained("robust")
    result, noise = rpie.loo(model, trend="none"), model.likelihood.noise_covar
    outlier = noise.support[0]
    assert outlier % 12 == 0
    with torch.no_grad():
        own = model.likelihood(prior := model.forward(X), X).covariance_matrix.diagonal() - prior.variance
    for row in (outlier, 5):
        keep = torch.arange(36) != row
        other = botorch.SingleTaskGP(
            X[keep],
            model.train_targets[keep, None],
            own[keep, None],
            covar_module=model.covar_module,
            mean_module=model.mean_module,
            outcome_transform=None,
        )
        posterior = other.posterior(X[[row]])
        assert_left_out(
            result,
            row,
            *model.outcome_transform.untransform(posterior.mean, posterior.variance + noise.base_noise.noise),
        )


@pytest.mark.parametrize("name", [*zoo.SEVERAL, "SAAS", "robust", pytest.param("ensemble", marks=newer)])
def test_every_kind_calibrates_saves_and_moves(name, tmp_path):
    model, x = trained(name), zoo.with_each_task(NEW) if name == "Hadamard" else NEW
    before, (mean, _) = copy.deepcopy(model.state_dict()), zoo.library_moments(model, NEW)
    for method in (rpie.RPIE(max_lengthscale_factor=1.5), "jackknife+", "rpie+"):
        try:
            calibrated = rpie.calibrate(model, 0.8, method=method, trend="none")
        except (rpie.UnsupportedModelError, rpie.CalibrationError) as error:
            assert isinstance(method, rpie.RPIE) and "rpie+" in str(error)
            assert isinstance(error, rpie.CalibrationError) or name in (
                *zoo.SINGLE,
                "Kronecker, noise of rank 1",
                "KroneckerMultiTaskGP",
            )
            continue
        torch.testing.assert_close(calibrated.predict(x).view_as(mean), mean, atol=1e-5, rtol=0)
        seen = ~calibrated.train_y.isnan()
        lower, upper = (end[seen] for end in calibrated.loo_interval())
        assert metrics.coverage(calibrated.train_y[seen], lower, upper) == pytest.approx(0.8, abs=0.09)
    expected = bounds(calibrated, x)
    assert expected.shape[1:] == {"Hadamard": (21,)}.get(name, (7,) if name in zoo.SINGLE else (7, 3))
    assert all(value.equal(before[key]) for key, value in model.state_dict().items())
    calibrated.save(tmp_path / "saved.pt")
    loaded = rpie.load(tmp_path / "saved.pt", blank(name))
    assert str(loaded.report) == str(calibrated.report)
    torch.testing.assert_close(bounds(loaded, x), expected)
    torch.testing.assert_close(bounds(pickle.loads(pickle.dumps(loaded)), x), expected)


@pytest.mark.parametrize("name", ["independent", "Kronecker, noise of rank 1", "IndependentModelList"])
def test_on_another_device(name):
    joint = name != "IndependentModelList"
    expected = bounds(rpie.calibrate(trained(name), 0.8, method=QUICK, joint=joint), NEW)
    with second_device.elsewhere() as device:
        moved = rpie.calibrate(trained(name), 0.8, method=QUICK, joint=joint).to(device)
        model = blank(name)
        model.load_state_dict(trained(name).state_dict())
        for member in getattr(model, "models", [model]):
            member.to(device)
        for calibrated in (moved, rpie.calibrate(model, 0.8, method=QUICK, joint=joint)):
            torch.testing.assert_close(bounds(calibrated, NEW.to(device)).cpu(), expected, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore:A prior is on a function")
@pytest.mark.parametrize(
    "name", ["independent", "missing targets", "IndependentModelList", "MultiTaskGP", "KroneckerMultiTaskGP"]
)
def test_fit_and_sampling(name):
    model, (x, y) = blank(name), zoo.simulate(200, 5)
    rpie.fit(model)
    assert metrics.q2(y, zoo.library_moments(model, x)[0]) > 0.85
    posterior = rpie.sample_posterior(model, num_samples=4, warmup=3, chains=1, target_accept=0.3)
    assert metrics.coverage(y, *posterior.interval(x)) > 0.7
    torch.testing.assert_close(bounds(pickle.loads(pickle.dumps(posterior)), NEW), bounds(posterior, NEW))


@pytest.mark.parametrize("method", ["rpie+", "jackknife+"])
def test_each_task_is_covered_and_a_small_one_borrows(method):
    def rows(n, seed):
        x, y = data(n, seed=seed, noise=0.05)
        task = (torch.arange(n) % 100 < 30).long() + (torch.arange(n) % 100 < 2)
        return x, task[:, None], y + 0.5 * (task == 1) * torch.randn(n, dtype=x.dtype)

    (x, task, y), model = rows(3000, 1), zoo.train(zoo.Hadamard(*rows(300, 0)), steps=25)
    calibrated = rpie.calibrate(model, method=method)
    shares = metrics.coverage_by_label(y, *calibrated.interval((x, task)), task[:, 0])
    assert shares[0] == pytest.approx(0.9, abs=0.06) and shares[1] == pytest.approx(0.9, abs=0.07)
    assert [own.borrows for own in calibrated.report.strata] == [False, False, True]
    assert "borrow from the others: 2" in str(calibrated.report)


def test_the_task_column_may_be_given_or_left_out():
    calibrated = rpie.calibrate(trained("MultiTaskGP"), 0.8, method=QUICK)
    given = torch.column_stack(zoo.with_each_task(NEW))
    torch.testing.assert_close(bounds(calibrated, given).view(2, 7, 3), bounds(calibrated, NEW))
    with pytest.raises(ValueError, match="task 5, which was never seen"):
        calibrated.interval(torch.column_stack([NEW, torch.full((7,), 5)]))


@pytest.mark.parametrize("held_out", [False, True])
def test_the_joint_box_covers_and_beats_bonferroni(held_out):
    (x, y), shares, volumes = zoo.simulate(2000, 9), [], []
    for seed in range(4):
        model = copy.deepcopy(trained("independent"))
        model.set_train_data(*zoo.simulate(200, seed), strict=False)
        joint = rpie.calibrate(
            model, method=QUICK, joint=True, holdout=zoo.simulate(300, 20 + seed) if held_out else None
        )
        box, bonferroni = bounds(joint, x), joint.quantile(x, [0.05 / 3, 1 - 0.05 / 3]).movedim(-1, 0)
        shares.append(metrics.joint_coverage(y, *box))
        volumes.append((box.diff(dim=0).prod(-1).mean() / bonferroni.diff(dim=0).prod(-1).mean()).item())
    assert sum(shares) / 4 == pytest.approx(0.9, abs=0.03) and sum(volumes) / 4 < 0.95


def test_what_makes_no_sense_is_refused_with_a_way_forward():
    for call, error, message in (
        (
            lambda: rpie.loo(zoo.kronecker(X, Y.index_fill(1, torch.tensor(1), torch.nan))),
            ValueError,
            "Output 1 has 0",
        ),
        (lambda: rpie.loo(zoo.Multitask(X, Y[:-1], trained("LCM").kernel)), ValueError, r"shape \(36, 3\)"),
        (lambda: rpie.calibrate(trained("LCM"), holdout=(X, Y[:, :2])), ValueError, r"shape \(36, 3\)"),
        (lambda: rpie.calibrate(matern(X, Y[:, 0]), joint=True), ValueError, "several outputs"),
        (lambda: rpie.calibrate(trained("LCM"), quantiles=0.9, joint=True), ValueError, "needs coverage="),
        (
            lambda: rpie.calibrate(trained("IndependentModelList"), joint=True),
            rpie.UnsupportedModelError,
            "Bonferroni",
        ),
        (lambda: rpie.calibrate(blank("SAAS")), ValueError, "not been fitted"),
        (lambda: rpie.fit(trained("SAAS")), rpie.UnsupportedModelError, "then call calibrate"),
        (lambda: rpie.sample_posterior(trained("robust")), rpie.UnsupportedModelError, "then call calibrate"),
    ):
        with pytest.raises(error, match=message):
            call()


def test_a_band_is_drawn_for_one_output():
    calibrated, line = (
        rpie.calibrate(zoo.Independent(X[:, :1], Y).double(), 0.8, method=QUICK),
        torch.linspace(0, 1, 9),
    )
    drawn = plots.band(calibrated, line, output=2).lines[0].get_ydata()
    assert drawn.tolist() == calibrated.predict(line)[:, 2].tolist()
    with pytest.raises(ValueError, match="output="):
        plots.band(calibrated, line)


@pytest.mark.parametrize("name", ["ensemble", "SAAS"])
def test_a_mixtures_variance_holds_the_spread_of_its_members(name):
    model, new = trained(name), 1.5 * X[:5]
    with torch.no_grad():
        output, posterior = output_of(model), model.posterior(new, observation_noise=True)
    prediction = output.predict(Points((new,), new, torch.zeros(5, dtype=X.dtype)))
    sd = output.units.to_user(prediction.mean + prediction.sd) - output.units.to_user(prediction.mean)
    torch.testing.assert_close(sd, posterior.mixture_variance[:, 0].sqrt(), rtol=1e-5, atol=0)


def test_the_joint_box_is_the_same_for_the_mirror_image_of_the_targets():
    (x, y), (held_x, held_y) = zoo.simulate(60, 0), zoo.simulate(100, 1)
    boxes = []
    for sign in (1, -1):
        model = botorch.SingleTaskGP(x, sign * y)
        box = rpie.calibrate(model, method=rpie.Scale(False), joint=True, holdout=(held_x, sign * held_y))
        boxes.append((sign * bounds(box, x)).sort(0).values)
    torch.testing.assert_close(*boxes)


def test_a_box_counts_the_rows_of_a_group_as_one_where_they_are_near_copies():
    generator = torch.Generator().manual_seed(0)
    x, y = (torch.randn(40, 2, generator=generator).double().repeat(6, 1) for _ in range(2))
    y = y + 0.01 * torch.randn(240, 2, generator=generator)
    calibrated = rpie.calibrate(
        botorch.SingleTaskGP(x, y), method="scale", joint=True, groups=torch.arange(240) % 40
    )
    box = calibrated._result.box
    # Split conformal prediction on 40 points takes the 37th score, which is the last of 6 · 37 rows.
    assert box.score(0.9) == box.scores[6 * 37 - 1]


def test_a_box_with_strata_covers_a_loud_stratum_too():
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(4400, 2, generator=generator, dtype=torch.float64)
    x[:, 1] = (x[:, 1] < 0.15).double()
    noise = (0.1 + 0.9 * x[:, 1:]) * torch.randn(4400, 6, generator=generator, dtype=x.dtype)
    y = (5 * x[:, :1] + torch.arange(6)).sin() + noise
    model = botorch.SingleTaskGP(x[:400], y[:400])
    lower, upper = rpie.calibrate(model, 0.9, method="scale", joint=True, strata=1).interval(x[400:])
    assert 0.88 < ((lower <= y[400:]) & (y[400:] <= upper)).all(1).double().mean() < 0.95
