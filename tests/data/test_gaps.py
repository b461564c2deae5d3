import pickle

import numpy as np
import pandas
import polars
import pyarrow
import pytest
import torch
from zoo import bounds, data

import gpytorch_rpie as rpie
from gpytorch_rpie.sklearn import RPIERegressor

pytestmark = pytest.mark.filterwarnings("error::gpytorch_rpie.RPIEWarning")


def wells(n, seed):
    """A table with gaps in a number that matters, in one that does not, in a category and in a date."""
    rng = np.random.default_rng(seed)
    days = rng.integers(0, 900, n)
    table = pandas.DataFrame(rng.uniform(size=(n, 3)), columns=["depth", "idle", "length"])
    table["site"] = rng.choice(["north", "south"], n)
    table["drilled"] = pandas.Timestamp("2020-01-01") + pandas.to_timedelta(days, "D")
    y = np.sin(5 * table.depth) + table.length + 0.1 * (table.site == "south") + 0.1 * rng.normal(size=n)
    for name, share in {"depth": 0.2, "idle": 0.2, "site": 0.05, "drilled": 0.05}.items():
        table[name] = table[name].mask(rng.random(n) < share)
    return table, y


@pytest.fixture(scope="module")
def calibrated():
    rpie.fit(model := rpie.KrigingGP(*wells(200, 0), missing="impute"))
    return rpie.calibrate(model, 0.9)


def test_rows_with_a_gap_are_covered_and_pay_only_for_a_column_that_matters(calibrated):
    table, y = wells(3000, 1)
    lower, upper = bounds(calibrated, table).numpy()
    hits, widths, lacks_depth = (lower <= y) & (y <= upper), upper - lower, table.depth.isna()
    kinds = [lacks_depth, table.idle.isna() & ~lacks_depth, table.notna().all(axis=1)]
    assert all(0.83 < hits[rows].mean() < 0.98 for rows in kinds)
    assert widths[kinds[0]].mean() > 2 * max(widths[rows].mean() for rows in kinds[1:])
    assert {"no gap", "gap in depth", "gap in idle"} <= {each.label for each in calibrated.report.strata}


def test_every_kind_of_table_and_a_single_row_give_the_same_bounds(calibrated):
    table = wells(60, 2)[0]
    expected, arrow = bounds(calibrated, table), pyarrow.Table.from_pandas(table)
    nullable = table.convert_dtypes().astype({"site": "category"})
    for other in (arrow, polars.from_arrow(arrow), nullable, table.to_numpy(), table.to_dict("records")):
        torch.testing.assert_close(bounds(calibrated, other), expected)
    for name in ("depth", "site", "drilled"):
        row = int(table[name].isna().argmax())
        torch.testing.assert_close(bounds(calibrated, table[row : row + 1]), expected[:, row : row + 1])
        torch.testing.assert_close(
            bounds(calibrated, dict(table.iloc[row]) | {name: None})[:, 0], expected[:, row]
        )


def test_the_fills_are_saved_and_survive_float32(calibrated, tmp_path):
    table = wells(60, 2)[0]
    expected = bounds(calibrated, table)
    calibrated.save(tmp_path / "wells.pt")
    for copy in (rpie.load(tmp_path / "wells.pt"), pickle.loads(pickle.dumps(calibrated))):
        torch.testing.assert_close(bounds(copy, table), expected)
        assert [s.label for s in copy.report.strata] == [s.label for s in calibrated.report.strata]
    torch.testing.assert_close(bounds(copy.to(torch.float32), table), expected.float())


@pytest.mark.parametrize("method", ["rpie+", "jackknife+"])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_a_gap_in_a_column_that_had_none_is_outside(method, has_gaps):
    x, y = data(60, 3)
    x[: 25 * has_gaps, 1] = torch.nan
    rpie.fit(model := rpie.KrigingGP(x, y, missing="impute"))
    new = torch.tensor([[0.5, 0.5, 0.5], [0.5, torch.nan, 0.5], [torch.nan, 0.5, 0.5]])
    assert rpie.calibrate(model, 0.8, method=method).outside(new).tolist() == [False, not has_gaps, True]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_real_value_is_taken_for_a_gap(dtype):
    levels = torch.arange(30.0, dtype=dtype) % 3
    x = torch.stack([levels, levels + 2**22, torch.ones_like(levels), levels - 1], 1)
    x[:3] = torch.nan
    model = rpie.KrigingGP(x, torch.arange(30.0, dtype=dtype), categorical=[3], missing="impute")
    filled = model.train_inputs[0]
    assert (filled == filled[0]).equal(x.isnan()) and x.isnan().sum() == 12
    torch.testing.assert_close(filled[0, :3], x[3:, :3].mean(0), atol=1e-3, rtol=1e-6)
    torch.testing.assert_close(model.eval()(x[2:5]).mean, model(filled[2:5]).mean)


def test_gaps_are_crossed_with_the_users_strata():
    table, y = wells(150, 0)
    model = rpie.KrigingGP(table[["depth", "site"]], y, missing="impute")
    labels = {
        each.label for each in rpie.calibrate(model, 0.8, method="jackknife+", strata="site").report.strata
    }
    assert {"north / no gap", "south / gap in depth", "missing / no gap"} <= labels


def test_by_default_a_gap_is_an_error_that_names_the_option():
    (table, y), (x, targets) = wells(40, 0), data(30)
    gappy, whole = x.index_fill(0, torch.tensor([4]), torch.nan), table.dropna()
    for call in (
        lambda: rpie.KrigingGP(table, y),
        lambda: rpie.KrigingGP(gappy, targets),
        lambda: rpie.KrigingGP(whole, y[whole.index]).eval()(table),
        lambda: rpie.calibrate(rpie.KrigingGP(x, targets), 0.8).interval(gappy),
        lambda: RPIERegressor().fit(table, y),
        lambda: RPIERegressor().fit(gappy.numpy(), targets.numpy()),
        lambda: RPIERegressor().fit(x.numpy(), targets.numpy()).predict(gappy.numpy()),
    ):
        with pytest.raises(ValueError, match='missing="impute"'):
            call()


def test_what_cannot_be_imputed_is_refused():
    table, y = wells(40, 0)
    for message, x, targets in [
        ("'idle' of train_x must have a value", table.assign(idle=np.nan), y),
        ("infinite values in row 0", table.assign(idle=[np.inf, *table.idle[1:]]), y),
        ("infinite values in row 0", np.array([np.inf, *table.idle[1:]]), y),
        ("train_y must be finite", table, y.mask(y > 1)),
    ]:
        with pytest.raises(ValueError, match=message):
            rpie.KrigingGP(x, targets, missing="impute")
    with pytest.raises(ValueError, match='"error" or "impute"'):
        rpie.KrigingGP(table, y, missing="drop")
    table.loc[3, "drilled"] = None
    with pytest.raises(ValueError, match="every row's time"):
        rpie.calibrate(rpie.KrigingGP(table, y, missing="impute"), order="drilled")


@pytest.mark.parametrize("as_array", [False, True])
def test_the_regressor_imputes_as_the_model_does(as_array):
    table, y = wells(80, 0)
    x = table[["depth", "idle", "length"]].to_numpy() if as_array else table
    rpie.fit(model := rpie.KrigingGP(x, y, missing="impute"))
    ours = RPIERegressor(missing="impute").fit(x, y).predict_interval(x[:20])
    np.testing.assert_allclose(ours, bounds(rpie.calibrate(model), x[:20]))


@pytest.mark.parametrize("call", [rpie.calibrate, rpie.loo])
@pytest.mark.parametrize("order", [None, torch.arange(60)])
def test_rows_with_a_gap_are_not_taken_for_twins(call, order, recwarn):
    x = torch.rand(60, dtype=torch.float64)
    y = (3 * x).sin() + 0.3 * torch.randn(60)
    call(rpie.KrigingGP(x.where(torch.arange(60) % 3 > 0, torch.nan), y, missing="impute"), order=order)
    assert not [warning for warning in recwarn if "repeat another" in str(warning.message)]
