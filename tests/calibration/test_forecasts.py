"""Ordered rows: validation from the past, the band of each lead, and what is refused."""

import warnings
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from zoo import GP, PLAIN, bounds, matern, series, series_model, state

import gpytorch_rpie as rpie
from gpytorch_rpie import plots
from gpytorch_rpie.families.base import Request
from gpytorch_rpie.families.registry import read_model
from gpytorch_rpie.validation.leads import Leads
from gpytorch_rpie.validation.quantiles import quantile_function, quantiles_by_lead
from gpytorch_rpie.validation.schemes import Future

pytestmark = pytest.mark.filterwarnings("error::gpytorch_rpie.RPIEWarning")


def refit(model, basis, row, past):
    """The error and the variance of universal kriging from the rows `past`, by one bordered solve."""
    x, y = model.train_inputs[0], model.train_targets
    K = model.spread(x).to_dense().detach() + model.likelihood.noise.detach() * torch.eye(len(y))
    F, p = basis(x), basis(x).shape[1]
    if torch.linalg.matrix_rank(F[past]) < p:
        return torch.nan, torch.nan
    bordered = torch.cat(
        [torch.cat([K[past][:, past], F[past]], 1), torch.cat([F[past].T, F.new_zeros(p, p)], 1)]
    )
    right = torch.cat([K[past, row], F[row]])
    weights = torch.linalg.solve(bordered, right)
    return y[row] - weights[:-p] @ y[past], K[row, row] - weights @ right


def untidy(n=30):
    """Unsorted rows at uneven times with ties, and one more input."""
    x = torch.rand(n, 2, dtype=torch.float64)
    x[:, 1] = (x[:, 1] * 40).round() / 10
    return matern(x, x.sum(1).sin() + 0.2 * torch.randn(n, dtype=x.dtype), 1.0, noise=0.05)


BASES = {
    "constant": lambda x: torch.ones_like(x[:, :1]),
    "linear": lambda x: torch.cat([x[:, :1] ** 0, x], 1),
}


@pytest.mark.parametrize("trend", BASES)
@pytest.mark.parametrize("lead", [0.0, 0.75])
def test_forecasts_equal_refits_on_the_past(trend, lead):
    model = untidy()
    times = model.train_inputs[0][:, 1]
    output = read_model(model, Request("", lambda n: 1, trend=trend)).outputs[0]
    error, sd = output.validate(Future(times, lead))
    pasts = [(times < time) & (times <= time - lead) for time in times]
    expected = torch.tensor(
        [refit(model, BASES[trend], *pair) for pair in enumerate(pasts)], dtype=torch.float64
    )
    assert error.isfinite().sum() > 15
    torch.testing.assert_close(torch.stack([error, sd**2], 1), expected, equal_nan=True, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("given", ["column", "tensor", "list", "dates"])
def test_loo_predicts_each_row_from_earlier_ones_in_the_users_order(given):
    model = untidy()
    times = model.train_inputs[0][:, 1]
    dates = pd.Series(pd.to_datetime((times * 10).round().numpy(), unit="D"))
    left_out = rpie.loo(
        model, order={"column": 1, "tensor": times, "list": times.tolist(), "dates": dates}[given]
    )
    errors = [refit(model, BASES["constant"], row, times < time)[0] for row, time in enumerate(times)]
    torch.testing.assert_close(model.train_targets - left_out.mean, times.new_tensor(errors), equal_nan=True)


def test_no_row_sees_its_future():
    t, y = series(80)
    changed = y + 3.0 * (t >= 60)
    first, second = (rpie.loo(series_model(t, values), order=0).z for values in (y, changed))
    torch.testing.assert_close(first[:60], second[:60], equal_nan=True)
    assert (first[60] - second[60]).abs() > 3


@pytest.mark.parametrize("horizon", [None, 0.3, 7, 1000])
def test_a_forecast_counts_for_the_lead_that_it_has(horizon):
    times = (torch.rand(400, dtype=torch.float64) * 4).ceil().cumsum(0)
    leads = Leads.up_to(horizon, times)
    assert len(leads) <= 24 and leads.values[-1] >= leads.horizon
    origins, exists = leads.origins(times, times)
    for row in (0, 5, 399):
        for k, (low, high) in enumerate(zip(leads.edges, leads.edges[1:], strict=False)):
            able = [j for j in range(row) if low <= times[row] - times[j] < high]
            assert bool(exists[row, k]) == bool(able)
            assert not able or origins[row, k] == able[-1]


def test_overlapping_errors_are_worth_fewer_and_borrow_from_the_lead_before():
    """A random walk's standardised errors are normal at every lead, so each interval's coverage is known."""
    walks, scores = (
        torch.randn(100, 52, dtype=torch.float64).cumsum(1),
        torch.tensor([-1.645, 1.645]).double(),
    )
    z = torch.stack([(walks[:, 12:] - walks[:, 12 - k : -k]) / k**0.5 for k in range(1, 13)], -1)
    by_lead = torch.stack([quantiles_by_lead(errors, scores, True) for errors in z])
    naive = torch.stack([quantile_function(errors[:, -1]).at(scores[None]) for errors in z])
    assert (torch.special.ndtr(by_lead).diff().mean(0) - 0.9).abs().max() < 0.04
    assert torch.special.ndtr(naive).diff().mean() < 0.85


def test_each_lead_gets_the_width_that_its_errors_need():
    """A random walk, under a model that expects it to return."""
    t, steps = torch.arange(400.0).double(), torch.randn(400).double()
    y = steps.cumsum(0) / 10
    model = matern(t, y, 30.0, variance=0.05, noise=0.02)
    forecast = rpie.calibrate(model, 0.9, order=0, horizon=20, method=PLAIN)
    covered = forecast.report.backtests[0].covered.nanmean(0)
    assert covered.shape == (20,) and (covered - 0.9).abs().max() < 0.07
    widths = bounds(forecast, t[:20] + 400).diff(dim=0)[0]
    assert widths[-1] > 2 * widths[0]


def test_the_band_follows_recent_errors():
    t, y = series(200)
    noisy = y + torch.randn(200) * (t >= 185)
    calm, wild, fixed = (
        bounds(rpie.calibrate(series_model(t, values), order=0, method=method), t[:1] + 200).diff(dim=0)
        for values, method in ((y, PLAIN), (noisy, PLAIN), (noisy, rpie.Scale(correction=False)))
    )
    assert wild > 1.4 * calm and wild > 1.2 * fixed


def test_the_order_of_the_table_does_not_matter_and_the_model_is_left_alone():
    t, y = series(90)
    t, shuffle = (t / 2).floor() * 2, torch.randperm(90)
    model = series_model(t[shuffle], y[shuffle])
    before = state(model)
    first, second = rpie.calibrate(series_model(t, y), order=0), rpie.calibrate(model, order=0)
    assert state(model) == before
    new = torch.tensor([40.0, 89.0, 95.0])
    torch.testing.assert_close(bounds(first, new), bounds(second, new))
    torch.testing.assert_close(first.loo_interval().upper[shuffle], second.loo_interval().upper)
    assert second.train_y.equal(y[shuffle])


def test_the_whole_distribution_of_a_warped_forecast_is_consistent():
    t, y = series(150)
    model = rpie.KrigingGP(t, (1.5 * y).exp())
    rpie.fit(model)
    forecast = rpie.calibrate(model, 0.9, order=0, horizon=10, support=(0, None))
    assert forecast.report.parts["warp"]
    new, levels = torch.tensor([100.5, 150.0, 153.5, 159.0]).double(), [0.2, 0.5, 0.8, 0.95]
    quantiles = forecast.quantile(new, levels)
    assert (quantiles.diff() > 0).all() and (forecast.quantile(new, 0.01) >= 0).all()
    torch.testing.assert_close(forecast.cdf(new, quantiles[:, 2]), torch.full_like(new, 0.8))
    draws = forecast.sample(new, 4000)
    assert ((draws <= quantiles[:, 2]).double().mean(0) - 0.8).abs().max() < 0.03
    slope = (forecast.cdf(new, quantiles[:, 2] + 1e-5) - 0.8) / 1e-5
    torch.testing.assert_close(forecast.log_prob(new, quantiles[:, 2]).exp(), slope, rtol=1e-2, atol=0)


def test_each_series_of_one_model_gets_its_own_width():
    t, y = series(150, noise=0.1)
    x = torch.stack([t.repeat(2), torch.arange(2.0).repeat_interleave(150) * 1e3], 1)
    y = torch.cat([y, series(150, 1, noise=1.0)[1]])
    forecast = rpie.calibrate(series_model(x, y, 0.5), order=0, strata=1, method=PLAIN)
    quiet, noisy = bounds(forecast, x.new_tensor([[150, 0], [150, 1e3]])).diff(dim=0)[0]
    assert noisy > 2 * quiet
    assert all(abs(each.after[0.95] - each.after[0.05] - 0.9) < 0.06 for each in forecast.report.strata)
    assert forecast.outside(x.new_tensor([[150, 0], [150, 500]])).tolist() == [False, True]


def test_spikes_and_outages_are_set_aside_and_a_change_of_level_is_not():
    t, y = series(200)
    spiked = y.index_fill(0, torch.tensor([70, 120, 121, 122, 123, 199]), 500.0)
    with pytest.warns(rpie.RPIEWarning, match="gross errors"):
        forecast = rpie.calibrate(series_model(t, spiked), order=0, horizon=5)
    clean = rpie.calibrate(series_model(t, y), order=0, horizon=5)
    assert forecast.report.outliers == [70, 120, 121, 122, 123, 199]
    dirty_ends, clean_ends = (bounds(each, t[:5] + 200) for each in (forecast, clean))
    assert (dirty_ends.diff(dim=0) < 1.5 * clean_ends.diff(dim=0)).all()
    assert (dirty_ends[0] - clean_ends[0]).abs().max() < 0.5

    for start in (120, 198):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            shifted = rpie.calibrate(series_model(t, y + 40 * (t >= start)), order=0, horizon=5)
        assert shifted.report.outliers == []


def test_points_beyond_the_horizon_are_outside_and_the_past_is_not():
    t, y = series(120)
    forecast = rpie.calibrate(series_model(t, y, 1.0), order=0, horizon=6, method=PLAIN)
    assert forecast.outside(torch.tensor([50.0, 119.0, 125.0, 126.0])).tolist() == [False, False, False, True]
    far = t[:30] + 126
    with pytest.warns(rpie.RPIEWarning, match="longer horizon="):
        lower, upper = forecast.interval(far)
    model = series_model(t, y, 1.0).eval()
    assert ((upper - lower) / 2 >= 1.644 * model.likelihood(model(far)).stddev).all()
    rpie.calibrate(series_model(t, y, 1.0), order=0, horizon=40, method=PLAIN).interval(far)


def frame_model(n=100):
    when = pd.date_range("2025-03-01", periods=n + 30, freq="h")
    model = rpie.KrigingGP(pd.DataFrame({"when": when[:n]}), series(n)[1])
    rpie.fit(model)
    return model, pd.DataFrame({"when": when[n:]})


def test_an_unordered_calibration_names_the_time_column_and_that_advice_works():
    model, later = frame_model()
    with pytest.warns(rpie.RPIEWarning, match="order='when'"):
        rpie.calibrate(model).interval(later[:20])
    rpie.calibrate(model, order="when").interval(later[:20])


@pytest.mark.parametrize("horizon", [pd.Timedelta("12h"), timedelta(hours=12), np.timedelta64(720, "m")])
def test_a_horizon_of_dates_is_a_length_of_time(horizon):
    model, later = frame_model()
    forecast = rpie.calibrate(model, order="when", horizon=horizon, method=PLAIN)
    assert forecast.outside(later).tolist() == [False] * 12 + [True] * 18
    with pytest.raises(TypeError, match="number of days"):
        rpie.calibrate(model, order="when", horizon=np.timedelta64(1, "M"))


def test_an_initial_design_that_arrived_together_can_be_calibrated():
    model = untidy(40)
    together = rpie.calibrate(model, 0.8, order=torch.zeros(40))
    x = torch.rand(5, 2, dtype=torch.float64)
    ratio = bounds(together, x).diff(dim=0) / bounds(rpie.calibrate(model, 0.8), x).diff(dim=0)
    assert ((ratio > 0.5) & (ratio < 2)).all()


def test_order_works_with_nearest_neighbours():
    t, y = series(100)
    dense = rpie.calibrate(series_model(t, y), order=0, horizon=4, method=PLAIN)
    near = rpie.calibrate(series_model(t, y), order=0, horizon=4, method=PLAIN, num_neighbors=100)
    torch.testing.assert_close(bounds(dense, t[:4] + 100), bounds(near, t[:4] + 100), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 3}, "Pass order="),
        ({"window": 30}, "Pass order="),
        ({"order": torch.arange(60), "horizon": 3}, "order of arrival"),
        ({"order": torch.arange(59)}, r"shape \(60,\)"),
        ({"order": torch.full((60,), torch.nan)}, "finite"),
        ({"order": ["a"] * 60}, "numbers or dates"),
        ({"order": 0.5}, "name or the number"),
        ({"order": 3}, "column number"),
        ({"order": "when"}, "no column names"),
        ({"order": 0, "horizon": -1}, "positive"),
        ({"order": 0, "horizon": timedelta(1)}, "without dates"),
        ({"order": 0, "horizon": 20, "window": 10}, "longer window"),
        ({"order": 0, "groups": torch.arange(60)}, "leave groups out"),
        ({"order": 0, "holdout": (torch.ones(30), torch.ones(30))}, "update"),
        ({"order": 0, "joint": True}, "Leave joint out"),
        ({"order": 0, "method": "rpie"}, "rpie"),
        ({"order": 0, "method": rpie.RPIEPlus(free_nugget=False)}, "free nugget"),
        ({"order": 0, "window": 30, "num_neighbors": 5}, "window=.*needs dense algebra"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, message):
    with pytest.raises((ValueError, TypeError, rpie.UnsupportedModelError), match=message):
        rpie.calibrate(series_model(*series(60)), **options)


def test_a_horizon_that_the_rows_cannot_support_warns():
    with pytest.warns(rpie.RPIEWarning, match="shorter horizon"):
        forecast = rpie.calibrate(GP(*series(40)).double(), order=0, horizon=100, method=PLAIN)
    assert bounds(forecast, torch.tensor([139.0])).isfinite().all()


def test_the_plots_show_the_bounds_and_the_record_against_dates():
    model, later = frame_model()
    forecast = rpie.calibrate(model, 0.9, order="when", horizon=timedelta(hours=3), method=PLAIN)
    values, hits = series(130)[1][100:], []
    for i in range(20):
        lower, upper = forecast.interval(later[i : i + 1])
        hits.append(lower <= values[i] <= upper)
        forecast = forecast.update(later[i : i + 1], values[i : i + 1])
    share = torch.cat(hits).double().mean().item()
    figure, (fan, by_lead, over_time) = pyplot.subplots(3)

    plots.forecast_fan(forecast, later[:23][::-1].assign(note="text"), [0.9], ax=fan)
    heights = fan.collections[0].get_paths()[0].vertices[:, 1]
    ends = bounds(forecast, later[:23])
    assert [heights.min(), heights.max()] == pytest.approx([ends.min().item(), ends.max().item()])
    assert fan.lines[0].get_xdata()[0] == later["when"][0] and fan.get_xlabel() == "when"

    leads, shares = plots.coverage_by_lead(forecast, ax=by_lead).lines[-1].get_data()
    assert leads == pytest.approx([1, 2, 3]) and shares[0] == pytest.approx(share)
    assert by_lead.get_xlabel() == "lead in hours"
    assert plots.coverage_over_time(forecast, rows=20, ax=over_time).lines[0].get_ydata()[
        -1
    ] == pytest.approx(share)
    with pytest.raises(ValueError, match="order="):
        plots.coverage_by_lead(rpie.calibrate(model, method=PLAIN))
    pyplot.close(figure)
