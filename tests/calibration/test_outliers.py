"""Gross errors in the targets are set aside and named, and real extremes are not."""

import pickle
import warnings

import numpy as np
import problems
import pytest
import scipy.stats
import second_device
import several_models
import torch
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms.outcome import StratifiedStandardize
from reference import Kriging
from zoo import GP, adam, bounds, data, matern, output_of, state

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics
from gpytorch_rpie.calibration.gross_errors import find_gross_errors
from gpytorch_rpie.calibration.plus.band import ErrorShares
from gpytorch_rpie.extending import Output, Residuals

ROWS = [7, 40, 99, 131]
SPOILERS = {
    "penalty": lambda y: torch.full_like(y, -1e6),
    "code": lambda y: torch.full_like(y, -999),
    "spike": lambda y: y + 10 * (-1) ** torch.arange(len(y)),
    "slipped decimal": lambda y: 10 * (y + 3) - 3,
}
(X, Y), (NEW, NEW_Y) = data(150, noise=0.1), data(1500, seed=1, noise=0.1)
CLEAN_WIDTH = 2 * 1.645 * 0.1
named = lambda: pytest.warns(rpie.RPIEWarning, match="look like gross errors")  # noqa: E731
may_stand_apart = pytest.mark.filterwarnings("ignore:.*stand far apart")


def spoiled(kind, y=Y, rows=ROWS):
    return y.index_put((torch.as_tensor(rows),), SPOILERS[kind](y[rows]))


def fitted(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a fit to spoiled targets may well be flat
        rpie.fit(model)
    return model


MODELS = {
    "kriging": lambda y: fitted(rpie.KrigingGP(X, y)),
    "botorch": lambda y: fitted(SingleTaskGP(X, y[:, None])),
    "botorch in raw units": lambda y: fitted(SingleTaskGP(X, y[:, None], outcome_transform=None)),
    "tutorial": lambda y: adam(GP(X, y).double()),
    "known noise": lambda y: fitted(rpie.KrigingGP(X, y, noise=0.01)),
}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning", "ignore:The model looks untrained")
@pytest.mark.parametrize(
    ("kind", "name"),
    [*((kind, "kriging") for kind in SPOILERS), *(("code", name) for name in list(MODELS)[1:])],
)
def test_errors_are_named_and_count_as_misses(kind, name):
    model = MODELS[name](spoiled(kind))
    before = state(model)
    with pytest.warns(rpie.RPIEWarning, match=r"rows 7, 40, 99, 131.*\.predict is still your own.*quantile"):
        calibrated = rpie.calibrate(model, 0.9)
    lower, upper = calibrated.interval(NEW)
    assert calibrated.report.outliers == ROWS and state(model) == before
    assert (upper - lower).median() < 1.4 * CLEAN_WIDTH
    assert 0.87 < metrics.coverage(spoiled(kind, NEW_Y, list(range(40))), lower, upper) < 0.94
    assert 0.87 < metrics.coverage(calibrated.train_y, *calibrated.loo_interval()) < 0.94
    # The remedy for the prediction.
    assert metrics.q2(NEW_Y, calibrated.quantile(NEW, 0.5)) > 0.95


@may_stand_apart
@pytest.mark.parametrize("whole_numbers", [False, True])
def test_a_target_that_is_mostly_zero_loses_its_codes_and_no_real_value(whole_numbers):
    generator, rows = torch.Generator().manual_seed(1), [5, 50, 100]
    x = torch.rand(200, 2, generator=generator).double()
    level = x[:, 0] + 0.3 * torch.randn(200, generator=generator)
    y = 5 * (level - level.quantile(0.93)).clamp_min(0)
    y = y.ceil() if whole_numbers else y
    clean, dirty = (fitted(rpie.KrigingGP(x, targets)) for targets in (y, spoiled("code", y, rows)))
    assert rpie.calibrate(clean, 0.9).report.outliers == []
    with named():
        assert rpie.calibrate(dirty, 0.9).report.outliers == rows


def test_the_other_remedies_and_the_users_own_prediction():
    model = MODELS["kriging"](spoiled("code"))
    with named():
        calibrated = rpie.calibrate(model)
    kept = rpie.calibrate(model, method=rpie.RPIEPlus(outliers=False))
    assert kept.report.outliers == [] and bounds(kept, NEW).diff(dim=0).mean() > 2 * CLEAN_WIDTH
    torch.testing.assert_close(calibrated.predict(NEW), kept.predict(NEW))
    good = np.delete(np.arange(150), calibrated.report.outliers)
    assert rpie.calibrate(fitted(rpie.KrigingGP(X[good], Y[good]))).report.outliers == []


def test_it_saves_and_works_with_groups_strata_and_a_holdout(tmp_path):
    x, new = (torch.column_stack([part, torch.arange(len(part)) % 2]) for part in (X, NEW))
    model = fitted(rpie.KrigingGP(x, spoiled("penalty"), categorical=[2]))
    holdout = (new[:300], spoiled("penalty", NEW_Y[:300], list(range(8))))
    with named():
        calibrated = rpie.calibrate(model, groups=torch.arange(150) // 3, strata=2, holdout=holdout)
    assert bounds(calibrated, new).diff(dim=0).median() < 1.5 * CLEAN_WIDTH
    calibrated.save(tmp_path / "saved.pt")
    for other in (rpie.load(tmp_path / "saved.pt"), pickle.loads(pickle.dumps(calibrated))):
        torch.testing.assert_close(bounds(other, new), bounds(calibrated, new))
        assert other.report.outliers == ROWS


@pytest.mark.parametrize("as_list", [False, True])
def test_each_output_has_its_own_errors(as_list):
    y = torch.stack([Y, spoiled("code", -Y)], 1)
    model = ModelListGP(*(SingleTaskGP(X, y[:, [j]]) for j in range(2))) if as_list else SingleTaskGP(X, y)
    with named():
        calibrated = rpie.calibrate(fitted(model), joint=True)
    assert calibrated.report.outliers == [[], ROWS]
    assert (bounds(calibrated, NEW).diff(dim=0)[0].median(0).values < 1.7 * CLEAN_WIDTH).all()


@pytest.mark.filterwarnings("ignore:.*(predicts much worse|is at its limit)")
@pytest.mark.parametrize("method", ["scale", "jackknife+", rpie.RPIEPlus(free_nugget=False)])
def test_other_methods_warn(method):
    with pytest.warns(rpie.RPIEWarning, match="rows 7, 40, 99, 131.*cannot set them aside"):
        assert (
            rpie.calibrate(matern(X, spoiled("spike"), noise=1e-3), 0.8, method=method).report.outliers == []
        )


def test_jointly_modelled_outputs_warn():
    model = several_models.kronecker(X[:60], torch.stack([Y, spoiled("spike")], 1)[:60]).double()
    with pytest.warns(rpie.RPIEWarning, match="rows 7, 40.*cannot set them aside"):
        rpie.calibrate(model)


@pytest.mark.parametrize("by_task", [False, True])
def test_errors_among_tasks_are_set_aside(by_task):
    x, new = (torch.column_stack([part, torch.arange(len(part)) % 2]) for part in (X, NEW))
    y = spoiled("code", Y * (1 + x[:, 2]) + 3 * x[:, 2], [7, 41, 99])
    options = {"outcome_transform": StratifiedStandardize(2, torch.tensor([0, 1]))} if by_task else {}
    with named():
        calibrated = rpie.calibrate(fitted(MultiTaskGP(x, y[:, None], -1, **options)))
    widths = bounds(calibrated, new).diff(dim=0)[0] / (1 + new[:, 2])
    assert calibrated.report.outliers == [7, 41, 99]
    assert widths.view(-1, 2).median(0).values.max() < 1.6 * CLEAN_WIDTH


def test_too_many_errors_for_the_coverage_are_said_to_be():
    with pytest.warns(rpie.RPIEWarning, match="more than 97%.*too many for the coverage"):
        calibrated = rpie.calibrate(MODELS["kriging"](spoiled("code")), 0.98)
    assert bounds(calibrated, NEW).diff(dim=0).median() < 3 * CLEAN_WIDTH


def extreme(name, x, rng):
    base, noise = (6 * x[:, 0]).sin() + x[:, 1], torch.from_numpy(rng.normal(size=len(x)))
    return {
        "peak": base + 0.1 * noise + 10 * (-(x - 0.5).square().sum(1) / 0.01).exp(),
        "region": (base + 0.1 * noise).where(x.sum(1) < 1.65, -999),
        "heavy tail": base + 0.1 * torch.from_numpy(rng.standard_t(3, len(x))),
        "skewed": (base + 0.7 * noise).exp(),
    }[name]


@may_stand_apart
@pytest.mark.parametrize("name", ["peak", "region", "heavy tail", "skewed"])
@pytest.mark.parametrize("seed", range(3))
def test_real_extremes_are_kept(name, seed):
    x = data(200, seed=seed)[0]
    model = fitted(rpie.KrigingGP(x, extreme(name, x, np.random.default_rng(seed))))
    assert rpie.calibrate(model, method=rpie.RPIEPlus(False, warp=False)).report.outliers == []


@pytest.mark.parametrize("neighbours", [None, 16])
def test_sixty_codes_among_a_thousand_rows_are_named(neighbours):
    x, y = data(1000, seed=2)
    rows = sorted(np.random.default_rng(0).choice(1000, 60, replace=False).tolist())
    with named():
        calibrated = rpie.calibrate(matern(x, spoiled("code", y, rows), noise=1e4), num_neighbors=neighbours)
    assert calibrated.report.outliers == rows
    assert bounds(calibrated, NEW).diff(dim=0).median() < 1.5 * 2 * 1.645 * 0.2


class Flat(Output):
    """A model that predicts a gentle slope, so that the sizes of equal codes follow their place."""

    def left_out(self):
        return Residuals(self.targets - 0.1 * self.features[:, 0], torch.ones_like(self.targets))

    predict = None


NOISES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "heavy": lambda rng, n: rng.standard_t(3, n),
    "counts": lambda rng, n: rng.negative_binomial(1, 0.4, n) + 0.0,
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("share", [0, 0.005, 0.08])
@pytest.mark.parametrize("n", [2000, 50_000])
def test_at_any_size_the_codes_are_found_and_hardly_another_row(n, share, noise):
    rng = np.random.default_rng(n)
    x, y = rng.uniform(size=(n, 2)), NOISES[noise](rng, n)
    # The codes are somewhat more frequent on one side, which does not make them real.
    codes = rng.uniform(size=n) < share * (0.75 + 0.5 * x[:, 1])
    output = Flat(torch.from_numpy(x), torch.from_numpy(np.where(codes, -999, y)))
    rows = find_gross_errors(output, output.left_out().z).rows.numpy()
    assert codes[rows].sum() == codes.sum() and len(rows) <= codes.sum() + 3


@pytest.mark.parametrize("patches", [1, 200])
def test_among_many_rows_even_small_patches_of_failures_are_real(patches):
    x, y = data(50_000)
    distances = torch.cdist(x, data(patches, seed=1)[0]).amin(1)
    output = Flat(x, y.where(distances > distances.quantile(0.02), -999))
    found = find_gross_errors(output, output.left_out().z)
    assert not len(found.rows) and len(found.kept) == 1000


def test_a_loud_stratum_at_another_level_loses_its_code_and_no_other_row():
    is_loud = torch.arange(150) % 12 == 0
    y = Y + is_loud * (30 + 3 * torch.randn(150))
    x = torch.column_stack([X, is_loud])
    assert rpie.calibrate(fitted(rpie.KrigingGP(x, y)), strata=2).report.outliers == []
    with named():
        report = rpie.calibrate(fitted(rpie.KrigingGP(x, spoiled("code", y, [7, 24]))), strata=2).report
    assert report.outliers == [7, 24] and [stratum.count for stratum in report.strata] == [137, 13]


@pytest.mark.parametrize(("top", "errors"), [(100.0, []), (1e6, [0])])
def test_the_top_of_a_real_cluster_is_real_unless_it_dwarfs_it(top, errors):
    x, y = data(1000)
    cluster = (x - x[0]).norm(dim=1).argsort()[:12]
    output = Flat(x, y.index_fill(0, cluster, 20).index_fill(0, cluster[:1], top))
    assert find_gross_errors(output, output.left_out().z).rows.tolist() == errors


@pytest.mark.parametrize(
    ("is_bad", "reason"), [(X.sum(1) > 1.65, "too close together"), (torch.arange(150) % 5 == 0, "too many")]
)
def test_rows_beyond_a_gap_that_are_kept_draw_a_warning(is_bad, reason):
    model = fitted(rpie.KrigingGP(X, Y.masked_fill(is_bad, -999)))
    with pytest.warns(rpie.RPIEWarning, match=f"{is_bad.sum()} of 150 targets stand far apart.*{reason}"):
        assert rpie.calibrate(model).report.outliers == []
    # The two remedies give no warning.
    rpie.calibrate(model, method=rpie.RPIEPlus(outliers=False))
    rpie.calibrate(fitted(rpie.KrigingGP(X[~is_bad], Y[~is_bad])))


def test_steep_edges_that_the_model_predicts_are_no_errors():
    # As in an optimiser's data: most rows lie in the valleys, and three on the slopes.
    x = data(400, seed=3)[0]
    x = x[problems.branin(x) < 35][:45]
    x = torch.cat([x, x.new_tensor([[0.07, 0.1], [0.65, 0.98], [0.88, 0.99]])])
    model = fitted(SingleTaskGP(x, problems.branin(x)[:, None] + 3 * torch.randn(48, 1)))
    assert rpie.calibrate(model).report.outliers == []


def test_rare_events_are_no_errors():
    model = matern(X, (torch.arange(150) % 20 == 0).double())
    assert rpie.calibrate(model, method=rpie.RPIEPlus(False, warp=False)).report.outliers == []


@pytest.mark.parametrize(
    "rows", [(X - X[0]).norm(dim=1).argsort()[:2].tolist(), [int(X.sum(1).argmax())]], ids=["pair", "corner"]
)
def test_near_errors_that_may_be_real_the_band_holds_that_of_all_rows(rows, tmp_path):
    model = MODELS["kriging"](spoiled("code", rows=rows))
    with pytest.warns(rpie.RPIEWarning, match="look like gross errors.*allow for both"):
        calibrated = rpie.calibrate(model)
    near, all_rows = X[rows] + 1e-3, rpie.calibrate(model, method=rpie.RPIEPlus(outliers=False))
    (lower, upper), (least, most) = calibrated.interval(near), all_rows.interval(near)
    assert (lower <= least + 1e-6).all() and (upper >= most - 1e-6).all()
    assert bounds(calibrated, NEW).diff(dim=0).quantile(0.9) < 1.4 * CLEAN_WIDTH
    calibrated.save(tmp_path / "saved.pt")
    torch.testing.assert_close(bounds(rpie.load(tmp_path / "saved.pt"), near), bounds(calibrated, near))


def test_errors_are_set_aside_on_another_device():
    rows, method = (X - X[0]).norm(dim=1).argsort()[:2].tolist(), rpie.RPIEPlus(warp=False, search=False)
    model, new = matern(X, spoiled("spike", rows=rows)), X[:20] + 1e-3
    with named():
        expected = bounds(rpie.calibrate(model, method=method), new)
    with second_device.elsewhere() as device, pytest.warns(rpie.RPIEWarning, match="allow for both"):
        calibrated = rpie.calibrate(model.to(device), method=method)
        result = bounds(calibrated, new)
        assert result.device == device and calibrated.report.outliers == sorted(rows)
        result = result.cpu()
    torch.testing.assert_close(result, expected, atol=1e-3, rtol=1e-3)


@torch.no_grad()
def test_deleting_rows_equals_refits_without_them():
    x, y = X[:40], spoiled("spike", Y[:40], [3, 20]) + 5 * (torch.arange(40) == 3)
    z, reference = output_of(matern(x, y)).deletion_residuals(torch.tensor([20, 3])), Kriging(x, y)
    first, both = np.arange(40) == 3, np.isin(np.arange(40), [3, 20])
    np.testing.assert_allclose(z[[3, 20]], [reference.z()[3], reference.without(first).z()[19]])
    np.testing.assert_allclose(z[~both], reference.without(both).z(), atol=1e-8)


@pytest.mark.parametrize(("below", "above"), [(0.03, 0.0), (0.01, 0.02), (0.0, 0.06)])
def test_the_clean_levels_leave_a_tenth_of_all_rows_outside(below, above):
    scores = torch.tensor([[-1.6449, 1.6449]], dtype=torch.float64)
    clean_scores = ErrorShares(below, above).clean_scores(scores)
    lower, upper = scipy.stats.norm.cdf(clean_scores.at(scores)[0])
    assert (upper - lower) * (1 - below - above) == pytest.approx(0.9, abs=1e-3)
    assert above > 0.05 or below + lower * (1 - below - above) == pytest.approx(0.05, abs=1e-3)
    assert (clean_scores.values.diff() >= 0).all()


def test_errors_on_one_side_widen_that_side_so_that_a_twentieth_of_all_rows_lie_beyond():
    model = matern(X, spoiled("code"), noise=0.01)
    with named():
        lower, upper = rpie.calibrate(model, method=rpie.RPIEPlus(local_width=False, warp=False)).interval(
            NEW
        )
    kept = np.delete(np.arange(150), ROWS)
    clean = rpie.calibrate(fitted(matern(X[kept], Y[kept])), method="scale")
    # Of the 7.5 rows that may lie below, 4 are errors.
    expected = clean.quantile(NEW, [3.5 / 146, 1 - 7.5 / 146])
    assert (torch.stack([lower, upper], 1) - expected).median(0).values.abs().max() < 0.012
