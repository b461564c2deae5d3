"""Labels are not positions: rows, columns and categories."""

import io
import warnings

import numpy as np
import pandas
import pyarrow
import pytest
import torch
from zoo import data

import gpytorch_rpie as rpie
from gpytorch_rpie.data.tables import read_frame

X, Y = data(40)
FRAME = pandas.DataFrame({"a": X[:, 0].numpy(), "k": np.arange(40) % 3})
TARGET, NOISE = pandas.Series(Y.numpy()), pandas.Series(np.linspace(0.01, 0.05, 40))
SORTED = FRAME.sort_values("a")


def calibrate(x=FRAME, noise=None, **options):
    return rpie.calibrate(rpie.KrigingGP(x, Y, noise=noise), 0.8, method="jackknife+", **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda order: rpie.KrigingGP(SORTED, order(TARGET)),
        lambda order: rpie.KrigingGP(SORTED, Y, noise=order(NOISE)),
        lambda order: calibrate(holdout=(SORTED.assign(a=SORTED.a + 1e-3), order(TARGET))),
        lambda order: rpie.loo(rpie.KrigingGP(SORTED, Y), groups=order(FRAME.k)),
        lambda order: calibrate().cdf(SORTED, order(TARGET)),
        lambda order: calibrate(noise=NOISE).interval(SORTED, noise=order(NOISE)),
        lambda order: rpie.metrics.q2(SORTED.a, order(TARGET)),
        lambda order: rpie.metrics.coverage_by_label(SORTED.a, Y, Y, order(FRAME.k)),
    ],
)
def test_one_index_in_two_orders_warns_and_both_remedies_work(call):
    with pytest.warns(rpie.RPIEWarning, match="same index in different orders"):
        call(lambda series: series)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*same index")
        call(lambda series: series.loc[SORTED.index])
        call(lambda series: series.to_numpy())
        call(lambda series: series.set_axis(series.index + 100))


def test_a_row_is_matched_by_name():
    calibrated = calibrate()
    expected = calibrated.predict(FRAME[1:2])
    for row in (
        FRAME.iloc[1][["k", "a"]],
        FRAME.assign(note="x").iloc[1],
        pandas.Series(FRAME.to_numpy()[1]),
    ):
        torch.testing.assert_close(calibrated.predict(row), expected)
    with pytest.raises(ValueError, match="lacks the column 'k'"):
        calibrated.predict(FRAME.iloc[1].rename({"k": "j"}))
    single = calibrate(FRAME[["a"]])
    torch.testing.assert_close(single.predict(FRAME.iloc[1]), single.predict(FRAME.a)[1:2])


def test_a_number_that_is_also_a_name_warns_and_text_settles_it():
    numbered = pandas.DataFrame({1: FRAME.k, 2: np.arange(40) % 2, 3: FRAME.a})
    with pytest.warns(rpie.RPIEWarning, match="1 is a position.*named '2'"):
        rpie.KrigingGP(numbered, Y, categorical=[1])
    with pytest.warns(rpie.RPIEWarning, match="In strata, 1 is a position"):
        calibrate(numbered, strata=1)
    with pytest.raises(ValueError, match="write '3'"):
        rpie.KrigingGP(numbered, Y, categorical=[3])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert (
            read_frame(numbered, ["1"], "x")[2]
            == read_frame(FRAME.set_axis([0, 1], axis=1), [0], "x")[2]
            == [0]
        )
        assert len(calibrate(numbered, strata="1").report.strata) == 3


def test_categories_survive_a_file_and_float32():
    table = pandas.DataFrame({"code": ["01", "02", "10"], "dose": [0.1, 0.2, 0.1]})
    values, columns, _ = read_frame(table, ["code", "dose"], "x")
    later = pandas.read_csv(io.StringIO(table.to_csv(index=False))).astype({"dose": "float32"})
    assert columns.encode(later, "x").equal(values)
    assert (
        read_frame(later, ["code", "dose"], "x")[1]
        .encode(table.assign(code=1), "x")[:, 1]
        .equal(values[:, 1])
    )
    assert columns.encode(later.assign(code=3, dose=0.3), "x").tolist() == [[3, 2]] * 3
    with pytest.raises(ValueError, match="how the number is written"):
        columns.encode(table.assign(code="1"), "x")


def test_a_number_that_fits_two_categories_is_refused_and_text_works():
    text = "code\n1\n01\n"
    values, columns, _ = read_frame(pandas.DataFrame({"code": ["1", "01"]}), ["code"], "x")
    with pytest.raises(ValueError, match=r"any of the categories.*dtype=str"):
        columns.encode(pandas.read_csv(io.StringIO(text)), "x")
    assert columns.encode(pandas.read_csv(io.StringIO(text), dtype=str), "x").equal(values)


def test_a_pyarrow_table_is_a_frame():
    table = FRAME.assign(site=["n", "s"] * 20, soil=pandas.Categorical([3, 5, 8, 3] * 10))
    ours, theirs = read_frame(pyarrow.Table.from_pandas(table), (), "x"), read_frame(table, (), "x")
    assert ours[0].equal(theirs[0]) and ours[1:] == theirs[1:]


def test_a_masked_value_is_missing():
    with pytest.raises(ValueError, match="row 2"):
        rpie.KrigingGP(X, np.ma.masked_array(Y.numpy(), np.arange(40) == 2))


@pytest.mark.parametrize("separator", [";", "\t"])
def test_a_file_with_another_separator_is_refused_and_sep_works(separator):
    text = FRAME.to_csv(index=False, sep=separator)
    with pytest.raises(ValueError, match="several columns in one"):
        rpie.KrigingGP(pandas.read_csv(io.StringIO(text)), Y)
    assert rpie.KrigingGP(pandas.read_csv(io.StringIO(text), sep=separator), Y).rpie_columns == ["a", "k"]


def test_text_that_never_repeats_warns_unless_it_is_named():
    table = FRAME.assign(a=[f"{value:.4f} kg" for value in FRAME.a])
    with pytest.warns(rpie.RPIEWarning, match=r"40 values in 40 rows.*categorical="):
        rpie.KrigingGP(table, Y)
    assert read_frame(table, ["a"], "x")[2] == [0]


def test_another_unicode_form_is_not_an_unseen_category():
    columns = read_frame(pandas.DataFrame({"site": ["S\u00e3o"]}), (), "x")[1]
    with pytest.raises(ValueError, match="Spell them alike"):
        columns.encode(pandas.DataFrame({"site": ["Sa\u0303o"]}), "x")


@pytest.mark.parametrize(
    "labels",
    [
        ["4 Mar 2024", "5 Mar 2024"],
        ["8:00 am", "2:00 pm"],
        ["08:00-12:00", "12:00-16:00"],
        ["2024-W05", "2024-W06"],
        ["2010-11", "2011-12", "2012-13"],
        ["08:00", "14:00", "night"],
        ["(1)", "(2)"],
        ["1-", "2-"],
    ],
)
def test_labels_that_look_like_dates_or_numbers_stay_categories_with_a_warning(labels):
    table = pandas.DataFrame({"label": labels})
    with pytest.warns(rpie.RPIEWarning, match="categorical=.*each value is a category"):
        assert read_frame(table, (), "x")[1].categories == {"label": sorted(labels)}
    assert read_frame(table, ["label"], "x")[2] == [0]


def test_a_superscript_makes_another_category():
    assert read_frame(pandas.DataFrame({"term": ["x2", "x²"]}), (), "x")[0].tolist() == [[0], [1]]
