"""Dates and lengths of time give what their number of days gives."""

import io
import pickle
from datetime import timedelta

import numpy as np
import pandas
import polars
import pyarrow
import pytest
import torch
from zoo import bounds, data

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics, plots
from gpytorch_rpie.data.tables import read_frame

X, Y = data(40, 1)
SECONDS = (X[:, 0].numpy() * 200 * 86400).round()
DAYS = (SECONDS - SECONDS.min()) / 86400
START = pandas.Timestamp("2024-01-20")
WHEN = pandas.Series(START + pandas.to_timedelta(SECONDS, "s"), name="when")
BERLIN = WHEN.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")  # it crosses into summer time


def calibrate(x, **options):
    return rpie.calibrate(rpie.KrigingGP(x, Y, **options), 0.8, method="jackknife+")


def frame(column):
    return pandas.DataFrame({"when": column})


@pytest.mark.parametrize(
    "table",
    [
        *(frame(WHEN.astype(f"datetime64[{unit}]")) for unit in ("s", "ms", "ns")),
        frame(BERLIN),
        frame(WHEN.astype(object)),
        frame(WHEN.dt.to_period("s")),
        frame(WHEN.dt.strftime("%Y%m%dT%H%M%SZ")),
        frame(WHEN.dt.strftime("%Y-%m-%dT%H:%M:%S.000-03:30")),
        frame(WHEN - WHEN.min()),
        frame([length.isoformat() for length in WHEN - WHEN.min()]),
        pandas.read_csv(io.StringIO(frame(BERLIN).to_csv(index=False))),
        frame(BERLIN).convert_dtypes(dtype_backend="pyarrow"),
        polars.from_pandas(frame(BERLIN)),
        polars.from_pandas(frame(WHEN - WHEN.min())),
        pyarrow.table({"when": BERLIN}),
        WHEN,
        WHEN.to_numpy(),
    ],
)
def test_every_form_is_its_number_of_days(table):
    values, columns, categorical = read_frame(table, (), "x")
    np.testing.assert_allclose(values[:, 0], DAYS, atol=1e-9)
    assert columns.is_time(0) and not categorical


def test_dates_times_of_day_and_nanoseconds():
    table = pandas.DataFrame(
        {
            "day": pandas.to_datetime(["1066-10-14", "1066-10-16"]).date,
            "month": ["2024-02", "2024-03"],
            "clock": ["06:00", "18:00:00"],
            "tick": pandas.to_datetime([2**60, 2**60 + 1]),
        }
    )
    values = read_frame(table, (), "x")[0]
    np.testing.assert_allclose(values.diff(dim=0)[0], [2, 29, 0.5, 1e-9 / 86400], rtol=1e-6)


def test_the_origin_is_saved_and_a_later_zone_does_not_matter(tmp_path):
    expected, calibrated = bounds(calibrate(DAYS), DAYS)[:, 20:], calibrate(frame(BERLIN))
    calibrated.save(tmp_path / "saved.pt")
    tokyo = BERLIN[20:].dt.tz_convert("Asia/Tokyo")
    for predictor in (rpie.load(tmp_path / "saved.pt"), pickle.loads(pickle.dumps(calibrated))):
        for later in (frame(tokyo), frame(tokyo.astype(str)), polars.from_pandas(frame(tokyo)), tokyo):
            torch.testing.assert_close(bounds(predictor, later), expected)
    torch.testing.assert_close(bounds(calibrated, tokyo.iloc[0]), expected[:, :1])
    with pytest.warns(rpie.RPIEWarning, match="only one has a time zone"):
        torch.testing.assert_close(bounds(calibrated, frame(WHEN[20:])), expected)


def test_a_date_that_is_named_categorical_is_matched_in_any_form():
    days = frame(WHEN.dt.to_period("M").dt.start_time)
    values, columns, categorical = read_frame(days, ["when"], "x")
    assert categorical == [0] and not columns.is_time(0)
    for later in (days.astype("datetime64[ns]"), days.astype(str), frame(days.when.dt.date)):
        assert columns.encode(later, "x").equal(values)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%d.%m.%y %H:%M", "%d %b %Y", "%B %d, %Y", "%I:%M %p"])
def test_other_text_gets_a_message_and_both_remedies_work(form):
    text, message = WHEN.dt.strftime(form), r"'when'.*ISO 8601.*to_datetime.*categorical="
    is_in_digits = "%m" in form
    with (
        pytest.raises(ValueError, match=message)
        if is_in_digits
        else pytest.warns(rpie.RPIEWarning, match=message)
    ):
        rpie.KrigingGP(frame(text), Y)
    assert read_frame(frame(pandas.to_datetime(text, format=form)), (), "x")[1].is_time(0)
    assert read_frame(frame(text), ["when"], "x")[2] == [0]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (WHEN.mask(WHEN.index == 3), "missing.*row 3"),
        (WHEN - START, "must hold dates"),
        (DAYS, "held dates"),
        (["2024-01-01", "soon"], "'soon'"),
        (["2024-01-01T10:00", "2024-01-01T10:00+02:00"], "mixes"),
    ],
)
def test_a_flawed_date_column_names_the_cause(column, message):
    with pytest.raises(ValueError, match=message):
        read_frame(frame(WHEN), (), "x")[1].encode(frame(column), "x")


def test_columns_convert_lengths_of_time_and_numbers():
    values, columns, _ = read_frame(frame(WHEN).assign(depth=DAYS), (), "x")
    for length in (timedelta(hours=12), pandas.Timedelta("12h"), np.timedelta64(720, "m")):
        assert columns.from_duration(0, length) == 0.5
    assert (columns.to_times(0, values[:, 0]) == WHEN.to_numpy()).all()
    assert pandas.Timestamp(columns.label(0, 0.0)) == WHEN.min()
    with pytest.raises(TypeError, match="holds no dates"):
        columns.from_duration(1, timedelta(1))


def test_metrics_and_plots_take_dates():
    calibrated = calibrate(WHEN)
    ends = calibrated.interval(WHEN)
    assert metrics.worst_slab_coverage(frame(WHEN), Y, *ends) == metrics.worst_slab_coverage(DAYS, Y, *ends)
    months = WHEN.to_numpy().astype("datetime64[M]").astype("datetime64[ns]")
    assert metrics.coverage_by_label(Y, *ends, months)[months[0]].count == (months == months[0]).sum()
    by_date, by_day = (plots.coverage_along(x, Y, *ends, bins=4).lines[1] for x in (BERLIN, DAYS))
    np.testing.assert_allclose(
        by_date.get_xydata() - by_date.get_xydata()[0], by_day.get_xydata() - by_day.get_xydata()[0]
    )
    ax = plots.band(calibrated, frame(WHEN), data=(WHEN[5:], Y[5:]))
    ax.figure.canvas.draw()
    assert (ax.lines[0].get_xdata() == np.sort(WHEN)).all()
    assert set(ax.lines[1].get_xdata()) <= set(WHEN[5:].to_numpy())
