"""The scikit-learn estimator."""

import pickle

import numpy as np
import pandas
import pytest
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator
from zoo import QUICK, data

import gpytorch_rpie as rpie
from gpytorch_rpie.sklearn import RPIERegressor

X, Y = (part.numpy() for part in data(60))
SITE = np.array(["north", "south"])[np.arange(60) % 2]
FRAME, BY_SITE = pandas.DataFrame({"a": X[:, 0], "b": X[:, 1], "site": SITE}), Y + 2 * (SITE == "north")


@pytest.mark.filterwarnings("ignore::gpytorch_rpie.errors.RPIEWarning", "ignore:Skipping check")
def test_scikit_learns_own_checks():
    results = check_estimator(RPIERegressor(), on_fail=None)
    others = [(each["check_name"], each["exception"]) for each in results if each["status"] != "passed"]
    # scikit-learn skips that one for every estimator, unless an environment variable asks for it.
    assert len(results) > 40 and all(name == "check_array_api_input" for name, _ in others), others
    check_dataframe_column_names_consistency("RPIERegressor", RPIERegressor(method="scale"))


def test_it_gives_what_the_three_calls_give():
    y, groups, options = np.exp(Y), np.arange(60) // 2, {"method": QUICK, "strata": "site", "support": (0, 9)}
    model = rpie.KrigingGP(FRAME, y, kernel="rbf", trend="linear", transform="log")
    rpie.fit(model, objective="reml")
    expected = rpie.calibrate(model, 0.8, groups=groups, **options)
    regressor = RPIERegressor(
        0.8, kernel="rbf", trend="linear", target_transform="log", objective="reml", **options
    )
    regressor = pickle.loads(pickle.dumps(regressor.fit(FRAME, y, groups)))
    new = FRAME[:5]
    np.testing.assert_allclose(regressor.predict(new), expected.predict(new))
    np.testing.assert_allclose(regressor.predict_interval(new), expected.interval(new))
    np.testing.assert_allclose(regressor.predict_interval(new, 0.5), expected.interval(new, 0.5))
    np.testing.assert_allclose(
        regressor.predict_quantiles(new, [0.2, 0.5]), expected.quantile(new, [0.2, 0.5])
    )


def test_the_nearest_rows_are_used_if_asked():
    regressor = RPIERegressor(method="scale", num_neighbors=5).fit(X, Y)
    rpie.fit(model := rpie.KrigingGP(X, Y), num_neighbors=5)
    expected = rpie.calibrate(model, method="scale", num_neighbors=5).interval(X[:3])
    np.testing.assert_allclose(regressor.predict_interval(X[:3]), expected)


def test_in_a_pipeline_a_search_and_a_cross_validation():
    encoder = make_column_transformer((OrdinalEncoder(), ["site"]), remainder="passthrough")
    pipeline = make_pipeline(encoder, RPIERegressor(categorical=[0], method="scale"))
    search = GridSearchCV(pipeline, {"rpieregressor__noise": [None, 25.0]}, cv=2).fit(FRAME, BY_SITE)
    assert search.best_params_ == {"rpieregressor__noise": None}
    best = search.best_estimator_
    assert best[-1].predict_interval(best[:-1].transform(FRAME[:4]))[0].shape == (4,)

    def covered(regressor, x, y):
        return rpie.metrics.coverage(y, *regressor.predict_interval(x))

    scoring = {"covered": covered, "r2": "r2"}
    scores = cross_validate(RPIERegressor(0.8, method=QUICK), FRAME, BY_SITE, cv=3, scoring=scoring)
    assert scores["test_r2"].min() > 0.85 and 0.6 < scores["test_covered"].mean() < 0.95


@pytest.mark.parametrize("n", [1, 2, 3, 18])
def test_too_few_rows_still_predict_and_say_why_there_is_no_interval(n):
    regressor = RPIERegressor(noise=1e-6, target_transform="log").fit(FRAME[:n], np.exp(Y[:n]))
    expected = np.exp(Y[:n]) if n > 2 else np.full(n, np.exp(Y[:n]).mean())
    np.testing.assert_allclose(regressor.predict(FRAME[:n]), expected, rtol=1e-2)
    with pytest.raises(rpie.CalibrationError, match=f"at least 19 training rows, got {n}. Ask for less"):
        regressor.predict_interval(FRAME)


@pytest.mark.filterwarnings("ignore::gpytorch_rpie.errors.RPIEWarning")
def test_less_coverage_needs_fewer_rows():
    assert RPIERegressor(0.8).fit(X[:9], Y[:9]).predict_quantiles(X[:2], [0.1, 0.9]).shape == (2, 2)


def test_a_constant_target_has_no_interval():
    regressor = RPIERegressor().fit(X, np.full(60, 3.0))
    assert regressor.predict(X[:2]).tolist() == [3, 3]
    with pytest.raises(rpie.CalibrationError, match="constant"):
        regressor.predict_quantiles(X, 0.5)


@pytest.mark.parametrize("option", [{"coverage": 90}, {"method": "best"}, {"noise": np.ones(5)}])
def test_bad_options_are_refused_however_few_the_rows(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        RPIERegressor(**option).fit(X[:5], Y[:5])


DAYS = np.datetime64("2024-03-01", "us") + (X[:, :1] * 1e13).astype("m8[us]")


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_dates_in_any_unit_and_a_frame_as_its_array():
    expected = RPIERegressor(method="scale").fit((DAYS - DAYS.min()) / np.timedelta64(1, "D"), Y)
    lower = expected.predict_interval((DAYS - DAYS.min()) / np.timedelta64(1, "D"))[0]
    for x in (DAYS, pandas.DataFrame({"when": DAYS[:, 0]})):
        regressor = RPIERegressor(method="scale").fit(x, Y)
        for later in (DAYS, DAYS.astype("M8[ns]"), DAYS.astype(str)):
            np.testing.assert_allclose(regressor.predict_interval(later)[0], lower, atol=1e-5)
    with pytest.raises(TypeError, match="array of numbers"):
        expected.predict(DAYS)
    doses = FRAME.assign(site=pandas.Categorical(np.arange(60) % 3 / 2))
    regressor = RPIERegressor(method="scale").fit(doses, Y + np.arange(60) % 3)
    np.testing.assert_array_equal(regressor.predict(doses.to_numpy()), regressor.predict(doses))


def test_a_missing_value_is_refused_in_any_form():
    hole = np.arange(60)[:, None] == 4
    no_date, hidden = np.where(hole, np.datetime64("NaT", "us"), DAYS), np.ma.masked_array(X[:, :1], hole)
    for x, y in ((no_date, Y), (hidden, Y), (X, hidden[:, 0]), (X, no_date[:, 0] - DAYS.min())):
        with pytest.raises(ValueError, match=r"missing or infinite|NaN"):
            RPIERegressor().fit(x, y)
    with pytest.raises(ValueError, match="NaN"):
        RPIERegressor().fit(X[:9, :1], Y[:9]).predict(hidden)


@pytest.mark.parametrize("name", ["y", "groups"])
def test_an_index_in_another_order_warns(name):
    given = {"y": pandas.Series(BY_SITE), "groups": pandas.Series(np.arange(60) // 2)}
    with pytest.warns(rpie.RPIEWarning, match=f"and {name} have the same index in different orders"):
        RPIERegressor(method="scale").fit(FRAME, **given | {name: given[name][::-1]})


@pytest.mark.parametrize("n", [2, 12])
def test_columns_are_found_by_name(n):
    regressor = RPIERegressor().fit(FRAME[:n], Y[:n])
    expected, turned = regressor.predict(FRAME), FRAME[["site", "b", "a"]]
    for x in (FRAME.assign(note="x"), dict(turned), turned.to_dict("records")):
        np.testing.assert_array_equal(regressor.predict(x), expected)
    np.testing.assert_allclose(regressor.predict(turned.iloc[3]), expected[3:4])
    with pytest.raises(ValueError, match=r"X\[regressor.feature_names_in_\]"):
        regressor.predict(turned)
    np.testing.assert_array_equal(regressor.predict(turned[regressor.feature_names_in_]), expected)


def test_routing_brings_the_groups_to_every_fit_of_a_search(monkeypatch):
    groups, seen = np.arange(60) // 2, []

    def calibrate(*arguments, **options):
        seen.append(options["groups"])
        return rpie.calibrate(*arguments, **options)

    monkeypatch.setattr("gpytorch_rpie.sklearn.calibrate", calibrate)
    with config_context(enable_metadata_routing=True):
        regressor = RPIERegressor(method="scale").set_fit_request(groups=True)
        search = GridSearchCV(regressor, {"kernel": ["rbf"]}, cv=GroupKFold(2)).fit(X, Y, groups=groups)
    folds = [groups[train].tolist() for train, _ in GroupKFold(2).split(X, Y, groups)]
    assert [each.tolist() for each in seen] == [*folds, groups.tolist()]
    expected = RPIERegressor(method="scale", kernel="rbf").fit(X, Y, groups).predict_interval(X)
    np.testing.assert_allclose(search.best_estimator_.predict_interval(X), expected)


def test_return_std_is_the_calibrated_one():
    x, y = (part.numpy() for part in data(60))
    regressor = RPIERegressor(method="scale").fit(x, y)
    prediction, std = regressor.predict(x[:5], return_std=True)
    np.testing.assert_allclose(prediction, regressor.predict(x[:5]))
    np.testing.assert_allclose(std, regressor.calibrated_.sample(x[:5], 20_000).std(0), rtol=0.03)
