"""A request with a size is refused by name where it cannot fit, and else makes nothing needlessly large."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from zoo import Largest, bounds, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie.errors import NotEnoughMemoryError
from gpytorch_rpie.families.neighbours.algebra import Neighbourhoods
from gpytorch_rpie.runtime import memory
from gpytorch_rpie.validation.levels import read_levels

X, Y = data(100)


def levels(count):
    return torch.linspace(0.05, 0.95, count, dtype=torch.float64)


@pytest.mark.filterwarnings("ignore:.*lie outside")
def test_many_levels_of_ordered_rows_take_no_table_of_all_pairs():
    x = data(1500, seed=1)[0]
    x[:, 0] = 1 + 0.01 * x[:, 0]
    with Largest() as largest:
        calibrated = rpie.calibrate(matern(X, Y), 0.9, quantiles=levels(3000), method="scale", order=0)
        calibrated = calibrated.update(x[:1], Y[:1])
        found = bounds(calibrated, x)
    assert largest.size < 3000**2 / 2
    assert_close(found[:, -3:], bounds(calibrated, x[-3:]))
    assert_close(calibrated.cdf(x[-200:], found[1, -200:]), torch.full((200,), 0.95).double())


@pytest.mark.parametrize("tracked", [[0.05, 0.25, 0.95], [0.9], [0.1, 0.3], [0.5]])
def test_a_level_borrows_its_offset_from_the_tracked_levels_on_its_side(tracked):
    tracker = (
        rpie.calibrate(matern(X, Y), quantiles=tracked, method="scale", order=0)._result.bands[0].tracker
    )
    known, offsets = tracker.scores[tracker.tracked], torch.randn(len(tracker.tracked)).double()
    expected = [
        np.interp(score, known[side], offsets[side]) if (side := known * score > 0).any() else 0.0
        for score in tracker.scores
    ]
    assert tracker._at_every_score(offsets).tolist() == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, {"order": 0}, {"num_neighbors": 8}], ids=str)
def test_too_many_levels_are_refused_and_any_level_can_be_asked_for_later(options, monkeypatch):
    monkeypatch.setenv(memory.OVERRIDE, "0.1")
    with pytest.raises(NotEnoughMemoryError, match=r"100,000 levels on 100 rows.*fewer in coverage="):
        rpie.calibrate(matern(X, Y), quantiles=levels(100_000), **options)
    assert rpie.calibrate(matern(X, Y), **options).quantile(X[:2], levels(1000)).shape == (2, 1000)


def test_of_levels_within_the_tolerance_the_first_is_kept():
    near = [0.05 - 9e-8, 0.05 + 9e-8, 0.5 + 9e-8, 0.5 - 9e-8, 0.3, 0.3 + 2e-7]
    assert read_levels(0.9, near)[0] == [0.05, 0.3, 0.3 + 2e-7, 0.5, 0.95]


@pytest.mark.parametrize(("rows", "count", "limit"), [(6000, 500, 200), (100, 60, 50)])
def test_too_many_strata_are_refused_with_the_limit_which_then_works(rows, count, limit):
    x, y = data(rows)
    x[:, 1] = torch.arange(rows) % count
    with pytest.raises(ValueError, match=f"{count} values.*at most {limit},"):
        rpie.calibrate(matern(x, y), strata=1, num_neighbors=3)
    x[:, 1] = torch.arange(rows) % limit
    with Largest() as largest:
        calibrated = rpie.calibrate(matern(x, y, 3.0), strata=1, num_neighbors=3, method="scale")
    assert len(calibrated.report.strata) == limit and largest.size < 6000 * 200 / 2


def test_a_horizon_beside_which_the_rows_vanish_is_refused():
    with pytest.raises(ValueError, match=r"horizon must be.*Pass at most"):
        rpie.calibrate(matern(X, Y), order=0, horizon=1e308)
    with pytest.warns(rpie.RPIEWarning, match="shorter horizon"):
        assert bounds(rpie.calibrate(matern(X, Y), order=0, horizon=1e9), X[:1]).isfinite().all()


@pytest.mark.filterwarnings("ignore:.*lie outside")
def test_no_large_batch_is_given_to_a_solver_that_cuda_lacks_for_it():
    class Batches(Largest):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            if "linalg_qr" in str(function):
                assert arguments[0].shape[:-2].numel() == 1
            if "linalg_eigh" in str(function):
                assert arguments[0].shape[:-2].numel() <= 2048
            return function(*arguments, **(options or {}))

    model = matern(*data(2100))
    with Batches():
        rpie.loo(model, num_neighbors=8, trend="linear")
        rpie.loo(model, order=0, trend="linear")


def test_a_local_trend_keeps_its_digits_where_the_neighbours_are_very_close():
    steps = torch.randn(50, 9, 2, dtype=torch.float64)
    signal, noise = (-torch.cdist(steps, steps)).exp(), torch.full((50, 9), 0.1).double()
    slopes = torch.tensor([2.0, -3.0]).double()
    basis = torch.cat([torch.ones_like(steps[..., :1]), 0.7 + 1e-3 * steps], -1)
    local = Neighbourhoods(signal, noise, torch.ones(50, 8, dtype=torch.bool), basis)
    assert_close(local.predict(steps[:, :-1] @ slopes)[0], steps[:, -1] @ slopes, atol=1e-4, rtol=0)
