"""Confidence intervals, weak regions, the report and its figure."""

import pickle

import numpy as np
import pandas
import pytest
import scipy.stats
import torch
from gpytorch.kernels import PolynomialKernel
from matplotlib import pyplot
from zoo import GP, data, matern, series, series_model

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics, plots
from gpytorch_rpie.checking.regions import as_column, find_weak_region

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_rpie.errors.RPIEWarning")

SCALE = rpie.Scale(correction=False)
LABEL = r"<b>$\bad$</b>"


def clustered(rng, groups, shared=0.7):
    """Standard normal errors, of which a group shares a part."""
    return np.sqrt(shared) * rng.normal(size=groups.max() + 1)[groups] + np.sqrt(1 - shared) * rng.normal(
        size=len(groups)
    )


@pytest.mark.parametrize("sizes", [[10] * 30, [30] * 5, [100, 40, 20, *[3] * 20]])
def test_the_interval_of_a_coverage_allows_for_groups(sizes):
    rng, groups, held = np.random.default_rng(0), np.repeat(range(len(sizes)), sizes), []
    for _ in range(200):
        y, end = clustered(rng, groups), np.full(len(groups), 1.645)
        intervals = [
            metrics.coverage(y, -end, end, groups=each).confidence_interval() for each in (groups, None)
        ]
        held.append([low <= 0.9 <= high for low, high in intervals])
    grouped, binomial = np.mean(held, 0)
    assert grouped > 0.92 and binomial < 0.8


def test_groups_of_one_of_all_and_without_a_miss():
    y, end = np.arange(40.0), np.full(40, 35.0)
    exact = scipy.stats.binomtest(36, 40).proportion_ci()
    assert metrics.coverage(y, -end, end, groups=torch.arange(40)).confidence_interval() == pytest.approx(
        exact
    )
    assert metrics.coverage(y, -end, end, groups=["a"] * 40).confidence_interval() == (0, 1)
    no_miss = pickle.loads(pickle.dumps(metrics.coverage(y, y, y, groups=y // 4)))
    assert no_miss.effective_count == 10 and no_miss.confidence_interval()[0] < 0.025**0.1
    with pytest.raises(ValueError, match=r"groups must have shape \(40,\)"):
        metrics.coverage(y, y, y, groups=[1, 2])


@pytest.mark.parametrize(("size", "edge"), [(1, 1.645), (10, 1.645), (1, 1.0)])
def test_no_region_is_named_where_the_coverage_is_even(size, edge):
    rng, groups, named = np.random.default_rng(0), np.arange(300) // size, []
    columns = [as_column(str(j), rng.normal(size=300)[groups]) for j in range(3)]
    for _ in range(60):
        hits = (abs(clustered(rng, groups)) < edge)[:, None].astype(float)
        named.append(find_weak_region(columns, hits, groups, 0.9) is not None)
    assert np.mean(named) <= 0.07


ROWS = np.arange(200)
DAYS = pandas.date_range("2024-01-01", periods=200)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (15.0 * ROWS + 3, "above 2,400"),
        (np.where(ROWS > 159, np.nan, ROWS), "missing"),
        (pandas.Series(np.where(ROWS > 159, None, "a")), "missing"),
        (np.where(ROWS > 159, "north", "south"), "north"),
        (torch.where(torch.arange(200) > 159, 0.1, 0.7), "0.1"),
        (DAYS, "after 2024-06-07"),
    ],
)
def test_a_region_is_named_in_the_users_words(values, words):
    hits = np.where(ROWS > 159, ROWS % 2, 1.0)[:, None]
    region = find_weak_region([as_column("depth", values)], hits, ROWS, 0.9)
    assert region.words == words and float(region.coverage) == hits[region.rows].mean()


@pytest.fixture(scope="module")
def sites():
    x, y = data(300, noise=0.1)
    frame = pandas.DataFrame({"a": x[:, 0], "b": x[:, 1], LABEL: np.where(np.arange(300) % 5, "calm", LABEL)})
    noise = np.random.default_rng(0).normal(size=300) * (frame[LABEL] == LABEL)
    frame["y"] = y.numpy() + noise

    def run(**options):
        def train(rows, y):
            return rpie.KrigingGP(rows.drop(columns="y"), y)

        return rpie.cross_validate(frame, frame.y, train=train, folds=2, method=SCALE, **options)

    return run


def test_a_weak_category_is_reported_and_strata_mend_it(sites):
    check = sites()
    assert (check.weak_region.column, check.weak_region.words) == (LABEL, LABEL)
    assert f"where {LABEL} is {LABEL}: {float(check.weak_region.coverage):.0%} of 60 rows" in repr(check)
    assert repr(check).endswith(check.verdict) and "strata=" in check.verdict
    assert "<b>" not in check._repr_html_() and "&lt;b&gt;" in check._repr_html_()
    assert repr(pickle.loads(pickle.dumps(check))) == repr(check)
    assert sites(strata=LABEL).verdict == "The bounds held, and calibrating helped."


def test_the_figure_shows_the_weak_region_and_keeps_text_as_text(sites):
    check = sites()
    figure = plots.cross_validation(check)
    figure.canvas.draw()
    left, right = figure.axes
    assert len(left.lines[-1].get_xdata()) == round(300 * (1 - check.calibrated.coverage))
    assert [text.get_text() for text in right.get_yticklabels()] == ["all rows", LABEL, "calm"]
    assert list(right.lines[0].get_xdata()[:2]) == [check.calibrated.coverage, check.weak_region.coverage]
    pyplot.close(figure)
    with pytest.raises(ValueError, match="output must be from 0 to 0"):
        plots.cross_validation(check, output=1)


def test_bounds_that_fail_are_reported_and_a_holdout_mends_them():
    def on_smoothed_targets(x, y):
        return matern(x, matern(x, y, noise=0.01).eval()(x + 1e-6).mean.detach())

    options = {"train": on_smoothed_targets, "folds": 2, "method": SCALE}
    assert "did not hold," in rpie.cross_validate(*data(200), **options).verdict
    assert "bounds held" in rpie.cross_validate(*data(200), holdout=data(300, seed=1), **options).verdict


def test_a_backtest_that_fails_is_mended_by_a_kernel_that_follows_the_series():
    t = torch.arange(160, dtype=torch.float64)
    y, options = t**2 / 10 + torch.randn(160), {"order": 0, "horizon": 8, "folds": 2, "method": "scale"}
    short = rpie.cross_validate(t, y, train=lambda t, y: matern(t, y, 2.0, noise=1.0), **options)
    assert short.verdict.startswith("The bounds did not hold") and "follows the series" in short.verdict
    parabola = rpie.cross_validate(t, y, train=lambda t, y: GP(t, y, PolynomialKernel(2)).double(), **options)
    assert "did not hold" not in parabola.verdict and parabola.calibrated.coverage > 0.8


def test_a_backtest_of_one_forecast_has_no_interval_for_its_gain():
    check = rpie.cross_validate(*series(40), train=series_model, order=0, horizon=30, folds=1, method="scale")
    assert "no confidence interval" in str(check) and "nan" not in str(check)


def test_few_rows_leave_it_open():
    check = rpie.cross_validate(*data(16), train=matern, folds=2, method=SCALE)
    assert check.verdict.startswith("It is open") and check.verdict.endswith("more rows.")


def test_the_gains_interval_is_a_jackknife_of_whole_groups():
    (x, y), groups = data(60), torch.arange(60) % 12
    check = rpie.cross_validate(x, y, train=matern, folds=2, method=SCALE, groups=groups)

    def log_ratio(rows):
        ours, plain = (
            metrics.interval_score(y[rows], s.lower[rows], s.upper[rows])
            for s in (check.calibrated, check.plain)
        )
        return np.log(ours / plain)

    half = (
        1.5 * scipy.stats.t.ppf(0.975, 11) * np.sqrt(11 * np.var([log_ratio(groups != g) for g in range(12)]))
    )
    assert check.gain_interval == pytest.approx(1 - np.exp(log_ratio(groups >= 0) + np.array([half, -half])))
