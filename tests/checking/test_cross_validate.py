"""`cross_validate` against folds that are written out by hand."""

import random
import warnings

import gpytorch
import numpy as np
import pandas
import polars
import pyarrow
import pytest
import several_models
import sparse_models
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log
from common import plain_intervals
from zoo import GP, bounds, data, matern, series, series_model

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics

pytestmark = pytest.mark.filterwarnings("ignore:.*(lie outside|extrapolation|repeat another|gone stale)")

X, Y = data(60)
T, SERIES = series(80)
SCALE = rpie.Scale(correction=False)
OWN_MEAN = {"method": SCALE, "trend": "none"}
TWO = torch.stack([Y, 10 * data(60, noise=0.5)[1].flip(0)], 1)


def check_of(x=X, y=Y, **options):
    return rpie.cross_validate(x, y, **{"train": matern, "folds": 2, "method": SCALE} | options)


def ends(scored):
    return torch.stack([scored.lower, scored.upper])


def folds_of(check):
    return [torch.from_numpy(check.fold == index) for index in range(check.fold.max() + 1)]


def test_both_intervals_are_those_of_folds_by_hand():
    check = check_of(folds=3, **OWN_MEAN)
    assert np.bincount(check.fold).tolist() == [20] * 3
    for new in folds_of(check):
        model = matern(X[~new], Y[~new])
        torch.testing.assert_close(
            ends(check.calibrated)[:, new], bounds(rpie.calibrate(model, **OWN_MEAN), X[new])
        )
        torch.testing.assert_close(
            ends(check.plain)[:, new], torch.stack(*plain_intervals(model, X[new], [0.9]))
        )
    for each in (check.calibrated, check.plain):
        assert repr(each.coverage) == repr(metrics.coverage(Y, *ends(each)))
        assert each.mean_width == pytest.approx(metrics.mean_width(*ends(each)))
        assert each.interval_score == pytest.approx(metrics.interval_score(Y, *ends(each)))
    assert check.gain == pytest.approx(1 - check.calibrated.interval_score / check.plain.interval_score)


def test_without_train_the_options_reach_the_model_and_fit():
    shared = {"num_neighbors": 8, "seed": 3}
    check = check_of(train=None, kernel="matern12", objective="reml", **shared)
    new = folds_of(check)[0]
    rpie.fit(model := rpie.KrigingGP(X[~new], Y[~new], kernel="matern12"), objective="reml", **shared)
    assert ends(check.calibrated)[:, new].equal(bounds(rpie.calibrate(model, method=SCALE, **shared), X[new]))


def test_groups_stay_whole_and_reach_calibrate():
    groups = np.array([f"site {row % 11}" for row in range(60)])
    check = check_of(groups=groups)
    assert all(len(set(check.fold[groups == label])) == 1 for label in groups)
    new = folds_of(check)[1]
    by_hand = rpie.calibrate(matern(X[~new], Y[~new]), method=SCALE, groups=groups[~new.numpy()])
    assert ends(check.calibrated)[:, new].equal(bounds(by_hand, X[new]))
    assert repr(check.plain.coverage) == repr(metrics.coverage(Y, *ends(check.plain), groups=groups))


COLUMNS = {"a": X[:, 0].numpy(), "b": X[:, 1].numpy()}
TABLES = {
    "pandas": pandas.DataFrame(COLUMNS, index=np.arange(60)[::-1]),
    "polars": polars.DataFrame(COLUMNS),
    "pyarrow": pyarrow.table(COLUMNS),
    "dictionary": COLUMNS,
    "records": pandas.DataFrame(COLUMNS).to_dict("records"),
    "structured": pandas.DataFrame(COLUMNS).to_records(index=False),
    "array": X.numpy(),
    "list": X.tolist(),
}


@pytest.mark.parametrize("kind", TABLES)
def test_train_gets_every_kind_of_table_in_its_own_type(kind):
    y = {"pandas": pandas.Series(Y, TABLES["pandas"].index), "polars": polars.Series(Y.numpy())}.get(
        kind, Y.tolist()
    )

    def train(rows, targets):
        assert (type(rows), type(targets)) == (type(TABLES[kind]), type(y))
        return rpie.KrigingGP(rows, targets)

    check = check_of(TABLES[kind], y, train=train)
    torch.testing.assert_close(ends(check.calibrated), ends(check_of(train=rpie.KrigingGP).calibrated))
    assert len(check._trial.columns) == 2


def test_known_noise_reaches_training_and_the_tested_rows():
    noise = 0.01 + 0.1 * X[:, 0]
    check = check_of(noise=noise)
    new = folds_of(check)[0]
    by_hand = rpie.calibrate(matern(X[~new], Y[~new], noise=noise[~new]), method=SCALE)
    assert ends(check.calibrated)[:, new].equal(bounds(by_hand, X[new], noise=noise[new]))
    looked_up = check_of(noise=noise, train=lambda x, y: matern(x, y, noise=0.01 + 0.1 * x[:, 0]))
    assert ends(looked_up.plain).equal(ends(check.plain))
    with pytest.raises(ValueError, match="this one learned it"):
        check_of(noise=noise, train=lambda x, y: matern(x, y))


def test_the_plain_interval_is_in_the_users_units():
    check = check_of(y=Y.exp()[:, None], train=lambda x, y: SingleTaskGP(x, y, outcome_transform=Log()))
    on_logs = check_of(y=Y[:, None], train=lambda x, y: SingleTaskGP(x, y, outcome_transform=None))
    assert check.plain.lower.shape == (60, 1)
    torch.testing.assert_close(ends(check.plain).log(), ends(on_logs.plain))


@pytest.mark.filterwarnings("ignore::gpytorch_rpie.errors.RPIEWarning")
def test_a_variational_model_gets_its_folds_rows_and_its_own_likelihood():
    trained = []

    def train(x, y):
        pair = sparse_models.SVGP(x[:8]).double(), gpytorch.likelihoods.GaussianLikelihood().double()
        trained.append(sparse_models.train(*pair, x, y, steps=10))
        return trained[-1]

    check = check_of(train=train)
    for new, (model, likelihood) in zip(folds_of(check), trained, strict=True):
        by_hand = rpie.calibrate(model, method=SCALE, likelihood=likelihood, data=(X[~new], Y[~new]))
        assert ends(check.calibrated)[:, new].equal(bounds(by_hand, X[new]))
        own = likelihood(model(X[new]))
        torch.testing.assert_close(
            check.plain.upper[new], own.mean + 1.644854 * own.stddev, atol=1e-3, rtol=0
        )


@pytest.mark.filterwarnings("ignore:.*predicts much worse")
@pytest.mark.parametrize("joint", [False, True])
def test_several_outputs(joint):
    check = check_of(y=TWO, train=SingleTaskGP, joint=joint, coverage=0.8, trend="none")
    new = folds_of(check)[0]
    model = SingleTaskGP(X[~new], TWO[~new])
    assert ends(check.calibrated)[:, new].equal(
        bounds(rpie.calibrate(model, 0.8, joint=joint, **OWN_MEAN), X[new])
    )
    own = model.posterior(X[new], observation_noise=True)
    upper = own.mean + (1.644854 if joint else 1.281552) * own.variance.sqrt()
    torch.testing.assert_close(check.plain.upper[new], upper, atol=1e-4, rtol=0)
    by_row = metrics.coverage(TWO, *ends(check.calibrated), groups=range(60))
    assert repr(check.calibrated.coverage) == repr(
        metrics.joint_coverage(TWO, *ends(check.calibrated)) if joint else by_row
    )
    assert "output 1, plain" in repr(check)


@pytest.mark.filterwarnings("ignore::gpytorch_rpie.errors.RPIEWarning")
def test_batches_missing_targets_and_several_inputs():
    batch = check_of(y=TWO, train=lambda x, y: GP(x.expand(2, -1, -1), y.T).double())
    second = check_of(y=TWO[:, 1], train=lambda x, y: GP(x, y).double())
    torch.testing.assert_close(ends(batch.plain)[..., 1], ends(second.plain))
    gaps = TWO.clone()
    gaps[:7, 0] = torch.nan
    assert (
        check_of(y=gaps, train=lambda x, y: several_models.kronecker(x, y).double()).plain.coverage.count
        == 113
    )
    inputs = X, (torch.arange(60) % 3)[:, None]
    assert (
        check_of(inputs, train=lambda x, y: several_models.Hadamard(*x, y).double()).plain.coverage.count
        == 60
    )


def test_a_backtest_walks_forward_one_horizon_at_a_time():
    shuffle, options = torch.randperm(80), {"order": 0, "horizon": 7, **OWN_MEAN}
    check = check_of(T[shuffle], SERIES[shuffle], train=series_model, **options)
    calibrated, plain = (ends(each)[:, shuffle.argsort()] for each in (check.calibrated, check.plain))
    assert (
        calibrated[:, :40].isnan().all() and plain[:, :40].isnan().all() and check.plain.coverage.count == 40
    )
    for start in (40, 60):
        forecast = rpie.calibrate(series_model(T[:start], SERIES[:start]), **options)
        for origin in range(start, start + 20, 7):
            run = slice(origin, min(origin + 7, start + 20))
            torch.testing.assert_close(calibrated[:, run], bounds(forecast, T[run]))
            own = plain_intervals(series_model(T[:origin], SERIES[:origin]), T[run], [0.9])
            torch.testing.assert_close(plain[:, run], torch.stack(*own))
            forecast = forecast.update(T[run], SERIES[run])


@pytest.mark.parametrize("by_arrival", [False, True])
def test_no_bound_knows_a_row_of_its_own_time_or_later(by_arrival):
    step = torch.arange(60) // 4
    frame = pandas.DataFrame(
        {"a": X[:, 0], "when": pandas.Timestamp("2024-01-01") + pandas.to_timedelta(step, "D")}
    )
    options = {"order": step} if by_arrival else {"order": "when", "horizon": pandas.Timedelta("1D")}
    x = X if by_arrival else frame
    before, after = (
        ends(check_of(x, y, train=rpie.KrigingGP, **options).calibrated) for y in (Y, Y + 0.3 * (step >= 10))
    )
    assert before[:, 32:44].equal(after[:, 32:44]) and (before[:, 44:] != after[:, 44:]).all()


def test_a_row_beyond_the_horizon_is_not_tested():
    check = check_of(T + 10 * (T >= 50), SERIES, train=series_model, order=0, horizon=4)
    assert check.plain.lower[40:].isnan().nonzero().tolist() == [[10]]


def test_a_model_without_update_is_tested_on_first_forecasts():
    with pytest.warns(rpie.RPIEWarning, match="only its first forecast"):
        check = check_of(T, SERIES, train=series_model, order=0, horizon=10, num_neighbors=8)
    assert check.plain.coverage.count == 20
    assert (
        check_of(
            T, SERIES, train=series_model, order=0, horizon=10, num_neighbors=8, folds=4
        ).plain.coverage.count
        == 40
    )


def test_a_column_number_must_mean_the_same_in_the_model():
    frame, options = (
        pandas.DataFrame({"id": -T, "t": T}),
        {"train": lambda x, y: rpie.KrigingGP(x[["t"]], y), "folds": 1},
    )
    with pytest.raises(ValueError, match="'id' in x, but 't' in the model"):
        check_of(frame, SERIES, order=0, **options)
    assert check_of(frame, SERIES, order="t", **options).plain.coverage.count == 40


def test_the_seed_decides_and_the_global_random_state_is_left_alone():
    def train(x, y):
        return matern(x, y, 0.3 + 0.1 * (torch.rand(()).item() + np.random.rand() + random.random()))

    def state():
        return torch.get_rng_state().tolist(), str(np.random.get_state()), random.getstate()

    before, first = state(), check_of(train=train)
    assert state() == before
    train(X, Y)
    assert ends(check_of(train=train).plain).equal(ends(first.plain))
    assert (check_of(seed=1).fold != first.fold).any()


def test_a_failure_names_the_fold_and_the_cause():
    models = [matern]
    with pytest.raises(RuntimeError, match="In fold 1: IndexError: pop from empty list"):
        check_of(train=lambda x, y: models.pop()(x, y))
    with pytest.raises(ValueError, match=r"In fold \d.*must be finite.*numbered within the fold"):
        check_of(y=Y.where(Y[50] != Y, torch.nan), train=None)


def test_a_repeated_warning_is_given_once_with_its_count(capsys):
    def train(x, y):
        warnings.warn(f"The loss is {y.sum():.2f} in rows 1, {len(y)}.", FutureWarning, stacklevel=1)
        return matern(x, y)

    with pytest.warns(FutureWarning, match="In 3 of 3 folds") as caught:
        check_of(y=Y + 5, train=train, folds=3, progress=True)
    assert sum(each.category is FutureWarning for each in caught) == 1
    assert "3/3" in capsys.readouterr().err


def test_a_model_that_may_have_seen_the_tested_rows_draws_a_warning():
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())
    for train in (lambda x, y: matern(X, Y), lambda x, y: matern(x, y, kernel=kernel)):
        with pytest.warns(rpie.RPIEWarning, match="may have seen the tested rows"):
            check_of(train=train)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coverage": [0.8, 0.9]}, "one number"),
        ({"folds": 1}, "at least 2"),
        ({"groups": [0, 1, 2] * 20, "folds": 4}, "fewer folds"),
        ({"order": [0] * 59 + [1]}, "fewer folds"),
        ({"groups": range(59)}, "groups must have 60 rows"),
        ({"noise": torch.ones(70)}, "noise must have 60 rows"),
        ({"x": X[:50]}, "x must have 60 rows"),
        ({"data": (X, Y)}, "Leave data= out"),
        ({"kernel": "rbf"}, "set it inside train"),
        ({"train": None, "metod": "scale"}, "got metod="),
        ({"train": lambda x, y: None}, "must return a model"),
        ({"y": TWO, "train": lambda x, y: matern(x, y[:, 0])}, "each of 1 outputs"),
        ({"order": 0, "groups": range(60)}, "does not go with order"),
        ({"order": "a", "x": {"a": ["p", "q"] * 30}}, "numbers or dates"),
        ({"order": 0, "horizon": 1e-9}, "longer horizon"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        check_of(**options)
