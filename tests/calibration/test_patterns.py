"""Ordered rows: what repeats in the errors, rows at one time, anomalies, and missing readings."""

import pickle
import warnings
from dataclasses import replace

import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch import kernels
from matplotlib import pyplot
from zoo import GP, PLAIN, bounds, matern, series, series_model

import gpytorch_rpie as rpie
from gpytorch_rpie import plots, thresholds
from gpytorch_rpie.calibration.forecasts import repeats
from gpytorch_rpie.calibration.forecasts.pattern import Pattern, replay
from gpytorch_rpie.prediction.result import Monitor
from gpytorch_rpie.validation.leads import Leads

pytestmark = pytest.mark.filterwarnings("error::gpytorch_rpie.RPIEWarning")
WEEK = torch.tensor([1.0, 1, 1, 1, 1, -2, -3]).double()
NO_CENTRE = replace(PLAIN, autoregression=False)


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def weekly(n):
    """A series with a week, which `series_model` lacks."""
    t, y = series(n)
    return t, y + WEEK[t.long() % 7]


def width(predictor, x):
    return bounds(predictor, x).diff(dim=0)[0]


def replayed(t, y, horizon):
    """The pattern and what it issued, from the exact forecasts of a model with a known mean; and its L."""
    L = torch.linalg.cholesky(series_model(t, y).spread(t).to_dense().detach() + 0.09 * torch.eye(len(t)))
    u = torch.linalg.solve_triangular(L, y[:, None], upper=False)[:, 0]
    unseen = [L.triu(-lead) for lead in range(horizon)]
    error, sd = torch.stack([M @ u for M in unseen], 1), torch.stack([M.norm(dim=1) for M in unseen], 1)
    start = Pattern.start(t, Leads.up_to(horizon, t), 1, None, True, True)
    return *replay(start, t, torch.zeros_like(t).long(), error / sd, sd), L, u


def test_the_shift_is_the_cholesky_factor_times_the_autoregression_run_forward():
    t, y = weekly(205)
    pattern, _, _, u = replayed(t[:200], y[:200], 5)
    L, model, path = replayed(t, y, 5)[2], pattern.model, u.tolist()
    for _ in range(5):
        path.append(sum(weight * path[-lag] for lag, weight in enumerate(model.lags.tolist()) if lag))
    ahead = L[200:, 200:]
    expected = model.trust * ahead @ u.new_tensor(path[200:]) / ahead.norm(dim=1)
    assert model.period == 7 and expected.abs().max() > 3
    torch.testing.assert_close(pattern.at(t[200:], torch.zeros(5).long())[0], expected, atol=0.05, rtol=0)


def test_no_shift_or_factor_sees_a_row_after_its_origin():
    t, y = weekly(200)
    first, second = (replayed(t, values, 4)[1] for values in (y, y + (t >= 159) * normal(200)))
    for lead in range(4):
        torch.testing.assert_close(first[:, : 160 + lead, lead], second[:, : 160 + lead, lead])
        assert (first[0, 160 + lead :, lead] - second[0, 160 + lead :, lead]).abs().max() > 0.01


def test_the_record_of_each_lead_is_that_of_the_bounds_that_were_given():
    t, y = weekly(200)
    forecast, inside = rpie.calibrate(series_model(t[:140], y[:140]), order=0, horizon=3, method=PLAIN), []
    for i in range(140, 198):
        lower, upper = forecast.interval(t[i : i + 3])
        inside.append((lower <= y[i : i + 3]) & (y[i : i + 3] <= upper))
        forecast = forecast.update(t[i], y[i])
    inside, covered = torch.stack(inside).double(), forecast.report.backtests[0].covered
    assert inside.mean() < 1
    assert all(covered[140 + k :, k].equal(inside[: 58 - k, k]) for k in range(3))


@pytest.mark.parametrize("options", [{}, {"num_neighbors": 30}])
def test_a_missed_week_is_forecast_and_predict_stays_the_models_own(options):
    t, y = weekly(217)
    model = series_model(t[:210], y[:210])
    on, off = (rpie.calibrate(model, order=0, horizon=7, method=m, **options) for m in (PLAIN, NO_CENTRE))
    errors = [(each.quantile(t[210:], 0.5) - y[210:]).abs().mean() for each in (on, off)]
    assert errors[0] < 0.6 * errors[1] and on.predict(t[210:]).equal(off.predict(t[210:]))
    assert "The errors repeat every 7 in column 0" in str(on.report) and "errors repeat e" not in str(
        off.report
    )


def test_a_week_that_begins_later_is_learned_through_update_and_survives_a_file(tmp_path):
    t, y = series(300)
    y = y + 0.3 * WEEK[t.long() % 7] * (t >= 100)
    model = series_model(t[:100], y[:100])
    first = rpie.calibrate(model, order=0, horizon=7, method=PLAIN)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        half = first.update(t[100:255], y[100:255])
        half.save(tmp_path / "half.pt")
        went_on, resumed = (
            each.update(t[255:], y[255:]) for each in (half, rpie.load(tmp_path / "half.pt", model))
        )
    assert first.report.backtests[0].period is None and went_on.report.backtests[0].period == 7
    torch.testing.assert_close(bounds(went_on, t[:7] + 300), bounds(resumed, t[:7] + 300))


def test_chance_has_no_season_under_heavy_tails_bursts_or_series_that_move_together():
    found = 0
    for seed in range(25):
        noise, other = normal(2, 1, 500, seed=seed)
        bursts = noise * repeats.filtered(0.95 ** torch.arange(100.0).double(), 0.3 * other).exp()
        together = noise + 0.3 * normal(10, 500, seed=100 + seed)
        for values in (noise, noise / other, bursts, bursts.abs(), noise.cumsum(1), together):
            found += repeats.find_season(values) is not None
    assert found <= 2


@pytest.mark.parametrize(("frequency", "period", "words"), [("D", 7, "7 days"), ("h", 7, "7 hours")])
def test_the_report_and_the_plot_name_the_period_in_units_of_time(frequency, period, words):
    table = pd.DataFrame({"when": pd.date_range("2025-03-01", periods=150, freq=frequency)})
    forecast = rpie.calibrate(rpie.KrigingGP(table, weekly(150)[1]), order="when", method=PLAIN)
    assert f"The errors repeat every {words}. A periodic kernel" in str(forecast.report)
    ax = plots.error_autocorrelation(forecast)
    lag, height = max((line[1] for line in ax.collections[0].get_segments()), key=lambda top: top[1])
    assert lag == pytest.approx(period) and height > 0.5 and ax.get_xlabel() == f"lag in {words[2:]}"
    pyplot.close(ax.figure)


def test_months_and_working_days_are_even_enough_and_random_times_are_not():
    y = weekly(150)[1]
    for frequency, days in (("MS", 7 * 30.44), ("B", 49)):
        table = pd.DataFrame({"when": pd.date_range("2005-03-01", periods=150, freq=frequency)})
        values = y if frequency == "MS" else WEEK[(table.when.dt.dayofweek + 2).tolist()] + 0.3 * normal(150)
        report = rpie.calibrate(rpie.KrigingGP(table, values), order="when", method=PLAIN).report
        assert report.backtests[0].period == pytest.approx(days if frequency == "MS" else 7, rel=0.01)
    uneven = rpie.calibrate(series_model(normal(150).abs().cumsum(0), y), order=0, method=PLAIN)
    assert "was skipped" in str(uneven.report)
    with pytest.raises(ValueError, match="even steps"):
        plots.error_autocorrelation(uneven)


def test_the_width_follows_the_clock():
    t = torch.arange(488.0).double()
    sd = 0.1 + 0.9 * (t % 8 < 2)
    model = matern(t[:480], (sd * normal(488))[:480], 8.0, variance=1e-4, noise=0.25)
    forecast = rpie.calibrate(model, order=0, horizon=8, method=replace(PLAIN, outliers=False))
    ratios = width(forecast, t[480:]) / (2 * 1.645 * sd[480:])
    assert ((ratios > 0.6) & (ratios < 1.6)).all() and forecast.report.backtests[0].size_period == 8


def test_the_scale_catches_up_with_noise_that_tripled_in_the_training_rows():
    t, ratios = torch.arange(160.0).double(), []
    for seed in range(8):
        model = matern(t, normal(160, seed=seed) * (1 + 2 * (t >= 80)), 8.0, variance=1e-4, noise=5.0)
        ratios.append(width(rpie.calibrate(model, order=0, horizon=1, method=PLAIN), t[:1] + 160) / 9.87)
    assert 0.92 < torch.cat(ratios).mean() < 1.25


@pytest.mark.parametrize("has_noise", [False, True])
def test_series_of_unlike_scale_each_get_their_own_width(has_noise):
    x = torch.cartesian_prod(torch.arange(101.0), torch.arange(3.0)).double()
    sizes = 30 ** x[:, 1]
    y, noise = sizes * normal(303), lambda rows: {"noise": sizes[rows] ** 2} if has_noise else {}
    model = rpie.KrigingGP(x[:240], y[:240], **noise(slice(240)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first = rpie.calibrate(model, order=0, horizon=1, strata=1, window=200, method=PLAIN)
        later = first.update(x[240:300], y[240:300], **noise(slice(240, 300)))
    ends = bounds(later, x[300:], **noise(slice(300, None)))
    ratios = ends.diff(dim=0)[0] / (2 * 1.645 * sizes[300:])
    assert ((ratios > 0.6) & (ratios < 1.5)).all()
    torch.testing.assert_close(
        bounds(pickle.loads(pickle.dumps(later)), x[300:], **noise(slice(300, None))), ends
    )
    lower, upper = first.loo_interval()
    assert ((upper - lower) / sizes[:240])[30:].max() < 7
    assert 0.85 < ((lower <= y[:240]) & (y[:240] <= upper)).double().mean() < 0.96


def shared_shocks(days, rows):
    t = torch.arange(float(days)).double()[:, None].expand(-1, rows)
    y = normal(days, 1) + 0.5 * normal(days, rows, seed=1)
    model = matern(t[:30].flatten(), y[:30].flatten(), 0.01, noise=0.25)
    return t, y, rpie.calibrate(model, order=0, horizon=1, method=PLAIN)


def test_rows_at_one_time_are_one_step_in_any_order_and_in_any_number_of_calls():
    t, y, first = shared_shocks(33, 12)
    whole = first.update(t[30:32].flatten(), y[30:32].flatten())
    backwards = first.update(t[30:32].flatten().flip(0), y[30:32].flatten().flip(0))
    parts = first.update(t[30, :5], y[30, :5]).update(t[30:32].flatten()[5:], y[30:32].flatten()[5:])
    for other in (backwards, parts):
        torch.testing.assert_close(bounds(other, t[32, :1]), bounds(whole, t[32, :1]))
        assert other._result.monitors[0].evidence == pytest.approx(whole._result.monitors[0].evidence)
    assert backwards.report.running_coverage == whole.report.running_coverage

    upper = first.interval(t[30]).upper
    values = y[30] - y[30].mean() + upper
    moved = first.update(t[30], values)._result.bands[0].tracker.origins[-1].offsets[0, 0, -1]
    assert moved == pytest.approx(thresholds.TRACKING_STEP * ((values > upper).double().mean() - 0.05))


def test_days_whose_rows_all_miss_together_rarely_look_stale():
    def is_stale(share, seed):
        monitor = Monitor()
        for day, missed in enumerate((torch.special.ndtr(normal(200, seed=seed)) < share).tolist()):
            for _ in range(10):
                monitor = monitor.after(not missed, missed, 0.1, day)
        return monitor.is_stale

    assert not any(is_stale(0.1, seed) for seed in range(10)) and all(is_stale(0.4, s) for s in range(3))


@pytest.mark.parametrize("kernel_has_week", [True, False])
def test_a_holiday_is_reported_and_forgotten_and_a_new_weekly_dip_is_learned(kernel_has_week):
    t = torch.arange(260.0).double()
    y = WEEK[t.long() % 7] + 0.1 * normal(260)
    model = series_model(t[:140], y[:140], 1.0)
    if kernel_has_week:
        periodic, decay = kernels.PeriodicKernel(), kernels.RBFKernel()
        periodic.period_length, decay.lengthscale = 7.0, 100.0
        model = GP(t[:140], y[:140], periodic * decay).double()
        model.likelihood.noise = 0.01
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first = rpie.calibrate(model, order=0, horizon=7, method=PLAIN).update(t[140:149], y[140:149])
    with pytest.warns(rpie.RPIEWarning, match="far outside its band"):
        dipped = first.update(t[149:156], (y - 3 * (t == 149))[149:156])
    calm = first.update(t[149:156], y[149:156])
    assert dipped.report.outliers == [149]
    assert (dipped.quantile(t[156], 0.5) - calm.quantile(t[156], 0.5)).abs() < 0.25 * width(calm, t[156])

    lasting = y - 3 * ((t >= 149) & (t % 7 == 2))
    with pytest.warns(rpie.RPIEWarning, match="far outside its band|stale"):
        changed = first.update(t[149:254], lasting[149:254])
    assert changed.report.outliers == [] and changed.p_value(t[254:255], lasting[254:255]) > 0.02


def test_a_missing_reading_is_skipped_for_its_own_output_alone():
    t, y = series(64)
    x, y = t[:, None] / 64, torch.stack([y, y.flip(0)], 1)
    first = rpie.calibrate(SingleTaskGP(x[:60], y[:60]), order=0, method=PLAIN, support=(-50, None))
    gaps = y[60:63].clone()
    gaps[:, 0], gaps[1, 1] = torch.nan, torch.nan
    updated, expected = first.update(x[60:63], gaps), first.update(x[[60, 62]], y[[60, 62]])
    torch.testing.assert_close(bounds(updated, x[63:])[..., 0], bounds(first, x[63:])[..., 0])
    torch.testing.assert_close(bounds(updated, x[63:])[..., 1], bounds(expected, x[63:])[..., 1])
    assert updated.report.running_coverage[0].isnan() and "2 rows added" in str(updated.report)
    assert first.update(x[60:63], gaps * torch.nan).report.running_coverage is None
    with pytest.raises(ValueError, match="finite"):
        rpie.calibrate(SingleTaskGP(x[:60], y[:60]), method=PLAIN).update(x[60:63], gaps)


@pytest.mark.parametrize("kind", ["constant", "exact week", "long gap"])
def test_odd_series_keep_finite_bounds(kind):
    t = torch.arange(160.0).double()
    y = {"constant": 1 + (t < 3) * normal(160), "exact week": WEEK[t.long() % 7]}.get(kind, weekly(160)[1])
    t = t + 7000 * (t >= 130) * (kind == "long gap")
    forecast = rpie.calibrate(series_model(t[:100], y[:100]), order=0, horizon=5, method=PLAIN)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rpie.RPIEWarning)
        ends = bounds(forecast.update(t[100:155], y[100:155]), t[150:] + 0.25)
    assert ends.isfinite().all() and (ends.diff(dim=0) >= 0).all() and ends.abs().max() < 20
