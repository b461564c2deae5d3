"""`update`: equal to a fresh solve, the same in blocks, resumable, and honest about misses."""

import pickle
import warnings

import pytest
import torch
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from zoo import PLAIN, QUICK, bounds, data, matern, series, series_model

import gpytorch_rpie as rpie
from gpytorch_rpie import thresholds
from gpytorch_rpie.kriging import factor
from gpytorch_rpie.kriging.forecasts import with_rows, without_first_row
from gpytorch_rpie.prediction.result import Monitor

pytestmark = pytest.mark.filterwarnings("error::gpytorch_rpie.RPIEWarning")


def one_by_one(predictor, x, y, noise=None):
    """The predictor after each row in turn, and whether each lay in the interval given just before."""
    covered = []
    for i in range(len(y)):
        options = {} if noise is None else {"noise": noise[i : i + 1]}
        lower, upper = predictor.interval(x[i : i + 1], **options)
        covered.append((lower <= y[i]) & (y[i] <= upper))
        predictor = predictor.update(x[i : i + 1], y[i : i + 1], **options)
    return predictor, torch.cat(covered).double()


@pytest.mark.parametrize("order", [None, torch.arange(60)])
def test_rows_that_are_given_twice_draw_a_warning(order):
    x, y = data(64)
    before = rpie.calibrate(matern(x[:60], y[:60]), method=QUICK, order=order).update(x[60:62], y[60:62])
    with pytest.warns(rpie.RPIEWarning, match="1 of the 3 new rows equal an earlier row"):
        before.update(x[61:], y[61:])
    assert before.update(x[62:], y[62:]).update(x[63:], y[63:] + 0.01).report.running_coverage > 0


def test_equal_rows_are_ordinary_where_the_training_rows_have_them():
    x, y = data(60)
    x, y = x.round(decimals=1), y.round()
    groups = x.unique(dim=0, return_inverse=True)[1]
    calibrated = rpie.calibrate(matern(x, y), method=QUICK, groups=groups)
    assert calibrated.update(x[:5], y[:5]).report.running_coverage > 0


def test_a_rolled_factor_is_the_cholesky_factor():
    A = torch.randn(12, 15, dtype=torch.float64)
    K = A @ A.T
    torch.testing.assert_close(with_rows(torch.linalg.cholesky(K[:9, :9]), K[9:]), torch.linalg.cholesky(K))
    torch.testing.assert_close(without_first_row(torch.linalg.cholesky(K)), torch.linalg.cholesky(K[1:, 1:]))


@pytest.mark.parametrize("trend", ["none", "linear"])
@pytest.mark.parametrize(
    "options", [{}, {"order": 0}, {"order": 0, "window": 40}, {"order": torch.arange(60) // 2}]
)
def test_the_mean_equals_a_fresh_solve_and_a_block_equals_its_rows(options, trend):
    t, y = series(90)
    first = rpie.calibrate(series_model(t[:60], y[:60]), method=PLAIN, trend=trend, **options)
    new = torch.tensor([85.0, 90.0]).double()
    assert first.report.running_coverage is None
    before = first.predict(new)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outside")
        block, (single, covered) = first.update(t[60:], y[60:]), one_by_one(first, t[60:], y[60:])
        torch.testing.assert_close(bounds(block, new), bounds(single, new))
    rows = slice(-options.get("window", 90), None)
    fresh = rpie.calibrate(series_model(t[rows], y[rows]), method=PLAIN, trend=trend)
    torch.testing.assert_close(block.predict(new), fresh.predict(new), rtol=0, atol=1e-9)
    assert (
        block.report.running_coverage
        == single.report.running_coverage
        == pytest.approx(covered.mean().item())
    )
    assert first.predict(new).equal(before) and first.report.running_coverage is None
    assert block.train_y.equal(y[:60]) and block.loo_interval().lower.shape == (60,)


@pytest.mark.parametrize("options", [{}, {"order": 0, "window": 110}])
def test_an_update_factorises_nothing_again_also_under_a_warp_and_without_an_outlier(options, monkeypatch):
    t, y = series(130)
    y = y.exp().index_fill(0, torch.tensor([13, 60]), 1e5)
    model = rpie.KrigingGP(t[:120], y[:120])
    rpie.fit(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        predictor = rpie.calibrate(model, **options).update(t[120:121], y[120:121])
        assert predictor.report.parts["warp"] and predictor.report.outliers == [13, 60]
        predictor.interval(t[121:122])
        monkeypatch.setattr(factor.Factor, "__init__", None)
        updated = one_by_one(predictor, t[121:], y[121:])[0]
        monkeypatch.undo()
        fresh = pickle.loads(pickle.dumps(updated))
        torch.testing.assert_close(bounds(updated, t[-2:] + 2), bounds(fresh, t[-2:] + 2), rtol=1e-6, atol=0)


@pytest.mark.parametrize("options", [{}, {"order": 0, "window": 50}])
def test_a_saved_predictor_resumes_where_it_stopped(options, tmp_path):
    t, y = series(100)
    model = series_model(t[:60], y[:60])
    halfway = rpie.calibrate(model, **options).update(t[60:80], y[60:80])
    halfway.save(tmp_path / "stream.pt")
    resumed, went_on = (
        each.update(t[80:], y[80:]) for each in (rpie.load(tmp_path / "stream.pt", model), halfway)
    )
    torch.testing.assert_close(bounds(resumed, t[-1:] + 1), bounds(went_on, t[-1:] + 1))
    assert repr(resumed.report) == repr(went_on.report) and "40 rows added" in repr(resumed.report)


def test_a_window_keeps_the_size_of_the_state_fixed():
    t, y = series(150)
    predictor = rpie.calibrate(series_model(t[:60], y[:60]), order=0, window=30, method=PLAIN).update(
        t[60:], y[60:]
    )
    band = predictor._result.bands[0]
    assert predictor._family.outputs[0].n == 30 and len(band.tracker.origins) <= len(band.tracker.leads) + 1


def botorch_model(kind, x, y, noise):
    if kind == "list":
        return ModelListGP(SingleTaskGP(x, y[:, :1]), SingleTaskGP(x[5:], y[5:, 1:]))
    if kind == "batch":
        return SingleTaskGP(x, y, input_transform=Normalize(2))
    return SingleTaskGP(x, y, noise, outcome_transform=Log())


@pytest.mark.filterwarnings("ignore::gpytorch_rpie.RPIEWarning")
@pytest.mark.parametrize("kind", ["list", "batch", "known noise"])
def test_several_outputs_update_as_botorch_conditions_them(kind):
    x, y = data(50)
    y = torch.stack([y, y.flip(0)], 1) + 3
    noise = 0.02 + 0.02 * torch.rand_like(y) if kind == "known noise" else None
    model = botorch_model(kind, x[:40], y[:40], None if noise is None else noise[:40])
    later = {} if noise is None else {"noise": noise[40:]}
    for options in ({}, {"order": 1}):
        x[40:, 1] = torch.linspace(1, 1.1, 10)
        first = rpie.calibrate(model, 0.8, trend="none", method=QUICK, **options)
        updated = first.update(x[40:], y[40:], **later)
        single, covered = one_by_one(first, x[40:], y[40:], later.get("noise"))
        torch.testing.assert_close(
            updated.report.running_coverage, covered.mean(0), atol=0.11 * bool(later), rtol=0
        )
        torch.testing.assert_close(bounds(updated, x[:10], **later), bounds(single, x[:10], **later))
        if noise is None:
            model.posterior(x[:1])
            inputs = [x[40:]] * 2 if kind == "list" else x[40:]
            expected = model.condition_on_observations(inputs, y[40:]).posterior(x).mean.view(50, 2)
        else:
            expected = (
                botorch_model(kind, x, y, noise).posterior(x).rsample(torch.Size([4001])).median(0).values
            )
        torch.testing.assert_close(updated.predict(x), expected, atol=0.05 if later else 1e-6, rtol=0)


@pytest.mark.filterwarnings("ignore::gpytorch_rpie.RPIEWarning")
def test_a_model_of_several_tasks_takes_a_row_of_one():
    x, y = data(60)
    x = torch.cat([x, (torch.arange(60) % 2)[:, None]], 1)
    model = MultiTaskGP(x[:50], y[:50, None], task_feature=2)
    updated = rpie.calibrate(model, 0.8, trend="none", method=QUICK).update(x[50:], y[50:])
    model.posterior(x[:1])
    expected = model.condition_on_observations(x[50:], y[50:, None]).posterior(x).mean[:, 0]
    torch.testing.assert_close(updated.predict(x), expected)


@pytest.mark.parametrize("method", ["rpie", "scale"])
def test_other_methods_keep_their_multipliers_and_narrow_at_the_new_row(method):
    x, y = data(60)
    keep = (x - x[0]).norm(dim=1) > 0.25
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first = rpie.calibrate(matern(x[keep], y[keep], 0.3, noise=0.01), 0.8, method=method)
        before, after = (bounds(each, x[:1]).diff(dim=0) for each in (first, first.update(x[:1], y[:1])))
    assert after < 0.8 * before


def test_a_repeated_input_of_a_model_without_noise_gets_jitter():
    x, _ = data(30)
    y = x.sum(1).sin()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        updated = rpie.calibrate(matern(x, y, noise=0), 0.8, method=PLAIN).update(x[:2], y[:2])
        assert bounds(updated, x + 0.01).isfinite().all() and updated.report.jitter > 0
        torch.testing.assert_close(pickle.loads(pickle.dumps(updated)).predict(x), y, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([60.0, 61.0], [0.0, torch.inf], "finite"),
        ([60.0, torch.inf], [0.0, 0.0], "finite"),
        ([60.0, 61.0], [0.0], "shape"),
        ([60.0, 61.0], 0.0, "shape"),
        ([[60.0, 1.0]], [0.0], "shape"),
        ([60.0, 58.0], [0.0, 0.0], "older"),
        ([60.0], [-200.0], "support"),
    ],
)
def test_a_bad_update_raises_and_loses_nothing(x, y, message):
    predictor = rpie.calibrate(series_model(*series(60)), order=0, method=PLAIN, support=(-100, None))
    before = predictor.state_dict()["contents"]
    with pytest.raises(ValueError, match=message):
        predictor.update(x, y)
    assert predictor.state_dict()["contents"].equal(before)


def test_unsorted_new_rows_are_taken_in_the_order_of_time():
    t, y = series(70)
    predictor, shuffle = (
        rpie.calibrate(series_model(t[:60], y[:60]), order=0, method=PLAIN),
        60 + torch.randperm(10),
    )
    first, second = predictor.update(t[60:], y[60:]), predictor.update(t[shuffle], y[shuffle])
    assert bounds(first, t[:3] + 70).equal(bounds(second, t[:3] + 70))
    assert bounds(first.update(t[:0], y[:0]), t[:3] + 70).equal(bounds(first, t[:3] + 70))


@pytest.mark.parametrize("options", [{"method": "jackknife+"}, {"num_neighbors": 10}])
def test_what_cannot_be_updated_is_refused_with_the_alternative(options):
    x, y = data(200)
    with warnings.catch_warnings(), pytest.raises(rpie.UnsupportedModelError, match="call calibrate again"):
        warnings.simplefilter("ignore")
        rpie.calibrate(matern(x, y), 0.8, **options).update(x[:1], y[:1])


def test_the_share_of_misses_is_what_the_tracker_has_moved_and_bounds_never_cross():
    """The identity behind the guarantee, on the bounds that a user was given, as the series turns wild."""
    t, y = series(260)
    y = y + (t >= 80) * (3 * torch.randn(260) + 0.1 * (t - 80))
    method = rpie.RPIEPlus(correction=False, search=False, warp=False, outliers=False)
    predictor = rpie.calibrate(series_model(t[:60], y[:60]), [0.8, 0.9], order=0, horizon=3, method=method)
    issued = []
    with pytest.warns(rpie.RPIEWarning, match="stale|far beyond"):
        for i in range(58, 260):
            if i >= 60:
                issued.append(predictor.quantile(t[i] + 2, 0.95))
                predictor = predictor.update(t[i], y[i])
            if i == 61:
                start = predictor._result.bands[0].tracker.origins[-1].offsets[0, 2, -1]
    misses = (y[62:] > torch.cat(issued[:-2])).sum()
    moved = predictor._result.bands[0].tracker.origins[-1].offsets[0, 2, -1] - start
    assert (
        misses - 0.05 * 198 == pytest.approx(moved.item() / thresholds.TRACKING_STEP, abs=1e-4) and moved != 0
    )
    quantiles = predictor.quantile(t[:3] + 260, torch.linspace(0.01, 0.99, 99).double()[2:-2])
    assert quantiles.isfinite().all() and (quantiles.diff() >= 0).all()


def test_a_stale_model_warns_once_and_training_again_ends_that():
    t, y = series(260)
    y = y + (t >= 120) * torch.randn(260)
    predictor = rpie.calibrate(series_model(t[:100], y[:100]), order=0, horizon=2, method=PLAIN).update(
        t[100:120], y[100:120]
    )
    with pytest.warns(rpie.RPIEWarning, match="stale|far outside its band") as caught:
        predictor = predictor.update(t[120:200], y[120:200])
    assert sum("stale" in str(each.message) for each in caught) == 1 and "stale" in repr(predictor.report)
    model = rpie.KrigingGP(t[120:200], y[120:200])
    rpie.fit(model)
    rpie.calibrate(model, order=0, horizon=2).update(t[200:], y[200:])


def test_chance_rarely_looks_stale_and_three_times_the_misses_soon_do():
    def rows_to_warn(share, most):
        monitor = Monitor()
        for missed in (torch.rand(most) < share).tolist():
            monitor = monitor.after(not missed, missed, 0.1)
            if monitor.is_stale:
                break
        return monitor.rows

    assert sum(rows_to_warn(0.1, 1000) < 1000 for _ in range(60)) <= 1
    assert max(rows_to_warn(0.3, 1000) for _ in range(20)) < 250


def test_a_new_spike_is_held_back_a_new_level_is_followed_and_an_outage_is_forgotten():
    t, y = series(104)
    first = rpie.calibrate(series_model(t[:100], y[:100]), order=0, horizon=4, method=PLAIN)
    with pytest.warns(rpie.RPIEWarning, match="gross error"):
        spiked = first.update(t[100], 100.0)
    assert spiked.report.outliers == [100] and spiked.report.running_coverage == 0
    recovered = spiked.update(t[101:103], y[101:103])
    assert bounds(recovered, t[103]).abs().max() < 4 and recovered.predict(t[103]).abs() > 4

    with pytest.warns(rpie.RPIEWarning, match="change of level"):
        shifted = spiked.update(t[101:103], y[101:103] + 100)
    assert shifted.report.outliers == [] and shifted.quantile(t[103], 0.5) > 70

    with pytest.warns(rpie.RPIEWarning, match="come back after 3 targets"):
        back = shifted.update(t[103], y[103])
    assert back.report.outliers == [100, 101, 102] and bounds(back, t[103] + 1).abs().max() < 6


@pytest.mark.parametrize("options", [{}, {"order": torch.arange(60)}])
def test_a_gross_new_row_that_is_not_held_back_warns(options):
    x, y = data(61)
    with pytest.warns(rpie.RPIEWarning, match="far beyond all earlier"):
        rpie.calibrate(matern(x[:60], y[:60]), method=PLAIN, **options).update(x[60:], [1e6])
