"""Every kind of table with every kind of column, through `KrigingGP`, `RPIERegressor` and labels."""

import numpy as np
import pandas
import polars
import pyarrow
import pytest
import torch
from zoo import data

import gpytorch_rpie as rpie
from gpytorch_rpie.data.series import read_labels
from gpytorch_rpie.data.tables import read_frame
from gpytorch_rpie.sklearn import RPIERegressor

pytestmark = pytest.mark.filterwarnings("error::gpytorch_rpie.errors.RPIEWarning", "ignore:X does not have")

X, Y = (part.numpy() for part in data(12, 1))
CODES = np.arange(12) % 3
WINTER = pandas.Series(pandas.date_range("2024-01-10", periods=3, freq="D")[CODES])
# Each column reads as CODES.
COLUMNS = {
    "numbers": pandas.Series(CODES * 1.0),
    "whole numbers": pandas.Series(CODES, dtype="Int64"),
    "text": pandas.Series(np.array(["a", "b", "c"])[CODES]),
    "categories": pandas.Series(np.array(["a", "b", "c"])[CODES], dtype="category"),
    "fractions": pandas.Series(CODES / 2),
    "long labels": pandas.Series(2**60 + CODES, dtype="Int64"),
    "longer labels": pandas.Series([2**63 - 1 + int(code) for code in CODES], dtype="UInt64"),
    "microseconds": WINTER.astype("M8[us]"),
    "nanoseconds": WINTER.astype("M8[ns]"),
    "London": WINTER.dt.tz_localize("Europe/London"),
    "dates as text": WINTER.dt.strftime("%Y-%m-%d"),
    "lengths": WINTER - WINTER.min(),
}
DECLARED = ("fractions", "long labels", "longer labels")


def masked(column):
    """A masked array, with a plausible value under the mask."""
    values = np.asarray(column.ffill())
    is_text = isinstance(values[0], str) and hasattr(np.dtypes, "StringDType")
    return np.ma.masked_array(values.astype(np.dtypes.StringDType()) if is_text else values, column.isna())


def encoded(frame):
    table = pyarrow.Table.from_pandas(frame)
    return pyarrow.table({"a": table["a"], "c": table["c"].dictionary_encode()})


def structured(frame):
    columns = {name: masked(frame[name]) for name in frame}
    kinds = [(name, object if c.dtype.kind == "T" else c.dtype) for name, c in columns.items()]
    table = np.ma.masked_all(len(frame), kinds)
    for name, kind in kinds:
        table[name] = columns[name].astype(kind)
    return table


TABLES = {
    "pandas": lambda frame: frame,
    "pandas on pyarrow": lambda frame: pyarrow.Table.from_pandas(frame).to_pandas(
        types_mapper=pandas.ArrowDtype
    ),
    "Polars": polars.from_pandas,
    "pyarrow": pyarrow.Table.from_pandas,
    "pyarrow dictionary": encoded,
    "dictionary of series": dict,
    "dictionary of lists": lambda frame: {name: list(frame[name]) for name in frame},
    "dictionary of masked arrays": lambda frame: {name: masked(frame[name]) for name in frame},
    "list of dictionaries": lambda frame: frame.to_dict("records"),
    "structured array": structured,
    "array": lambda frame: frame.astype(object).to_numpy(),
}


def frame(column):
    return pandas.DataFrame({"a": X[:, 0], "c": column})


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize("kind", TABLES)
def test_each_column_is_read_alike_from_each_table(kind, column, monkeypatch):
    monkeypatch.setattr("gpytorch_rpie.sklearn.fit", lambda *arguments, **options: None)  # only to save time
    whole = frame(COLUMNS[column])
    table, holed = TABLES[kind](whole), TABLES[kind](frame(COLUMNS[column].mask(whole.index == 4)))
    declared, expected = ["c"] * (column in DECLARED), torch.tensor(np.column_stack([X, CODES]))
    columns = read_frame(whole, declared, "x")[1]
    assert columns.encode(table, "x").equal(expected)
    with pytest.raises(ValueError, match=r"'c'.*missing.*row 4"):
        columns.encode(holed, "x")
    if kind == "array":  # it has no names, so only its times make it a table
        if not columns.times:
            return
    elif kind != "list of dictionaries":
        labels = read_labels(table["c"], "groups")
        assert len(labels.unique()) == 3 and labels.equal(labels[CODES])
        with pytest.raises(ValueError, match=r"groups.*missing.*row 4"):
            read_labels(holed["c"], "groups")
    if (kind, column) == ("pyarrow dictionary", "lengths"):  # as categories, they are sorted by their text
        expected[:, 1] = torch.tensor([0, 2, 1])[CODES]
    assert rpie.KrigingGP(table, Y, categorical=declared).train_inputs[0].equal(expected)
    regressor = RPIERegressor(categorical=declared).fit(table, Y)
    assert regressor.model_.train_inputs[0].equal(expected)
    np.testing.assert_array_equal(regressor.predict(table), regressor.predict(expected))
    for call in (regressor.predict, lambda x: regressor.fit(x, Y), lambda x: rpie.KrigingGP(x, Y)):
        with pytest.raises(ValueError, match=r"missing.*row 4"):
            call(holed)


@pytest.mark.parametrize("kind", TABLES)
def test_a_london_winter_is_not_utc(kind):
    summer = frame(WINTER + pandas.Timedelta(days=180))
    for zoned, plain in ((frame(COLUMNS["London"]), summer), (summer, frame(COLUMNS["London"]))):
        columns = read_frame(
            zoned if kind in ("array", "pyarrow dictionary") else TABLES[kind](zoned), (), "x"
        )[1]
        with pytest.warns(rpie.RPIEWarning, match="only one has a time zone"):
            columns.encode(TABLES[kind](plain), "x")
    utc = TABLES[kind](frame(WINTER.dt.tz_localize("UTC")))
    assert read_frame(frame(WINTER), (), "x")[1].encode(utc, "x")[:, 1].tolist() == CODES.tolist()


def test_a_null_is_missing_where_only_numbers_are_read():
    holed = encoded(frame(COLUMNS["numbers"].mask(np.arange(12) == 4)))
    rows = list(np.ma.masked_array(np.column_stack([X, CODES]), np.arange(24) == 9))
    model = rpie.KrigingGP(frame(CODES).to_numpy(), Y)
    for call in (lambda: model(holed), lambda: model(rows), lambda: rpie.KrigingGP(X, holed["c"])):
        with pytest.raises(ValueError, match="row 4"):
            call()


def test_long_labels_stay_apart_or_are_refused():
    columns = read_frame(frame(COLUMNS["long labels"]), ["c"], "x")[1]
    assert columns.encode({"a": 0, "c": [2**60 + 3]}, "x").tolist() == [[0, 3]]
    assert columns.encode({"a": 0, "c": str(2**60 + 3)}, "x").tolist() == [[0, 3]]
    with pytest.raises(ValueError, match="could be any of the categories"):
        columns.encode({"a": 0, "c": 2.0**60}, "x")
    array = np.column_stack([np.arange(12), 2**60 + CODES])
    for train in (rpie.KrigingGP, lambda x, y, **options: RPIERegressor(**options).fit(x, y).model_):
        with pytest.raises(ValueError, match="float64 tells apart"):
            train(array, Y, categorical=[1])
    assert rpie.KrigingGP(dict(enumerate(array.T)), Y, categorical=[1]).train_inputs[0][:3, 1].tolist() == [
        0,
        1,
        2,
    ]


def test_an_array_holds_categories_and_a_tensor_their_codes():
    table = frame(COLUMNS["fractions"])
    values, columns, _ = read_frame(table, ["c"], "x")
    assert columns.encode(table.to_numpy(), "x").equal(values) and columns.encode(values, "x") is values
    with pytest.warns(rpie.RPIEWarning, match="could hold the categories .* or their codes"):
        assert columns.encode(table.to_numpy()[2], "x").equal(values[2])
    with pytest.warns(rpie.RPIEWarning, match="a tensor is read as their codes"):
        columns.encode(torch.tensor(table.to_numpy()), "x")


def test_series_of_a_dictionary_in_two_orders_warn():
    table = frame(CODES)
    with pytest.warns(rpie.RPIEWarning, match="same index in different orders"):
        rpie.KrigingGP({"a": table.a, "c": table.c[::-1]}, Y)
    with pytest.warns(rpie.RPIEWarning, match="same index in different orders"):
        rpie.KrigingGP(dict(table), pandas.Series(Y)[::-1])
