import warnings

import pytest
import torch
from botorch.models import SingleTaskGP
from zoo import data

import gpytorch_rpie as rpie


def averages(seed, are_singles_exact=False):
    """The means of one or four readings, their counts, and their squared standard errors."""
    x, truth = data(60, seed=seed, noise=0.0)
    counts = 1 + 3 * (torch.arange(60) % 4 > 0)
    readings = 0.3 * torch.randn(60, 4, generator=torch.Generator().manual_seed(seed), dtype=x.dtype)
    errors = readings.mean(1).where(counts > 1, readings[:, 0] * (not are_singles_exact))
    return x, truth + errors, counts, readings.var(1) / 4 * (counts > 1)


def warns(model):
    rpie.fit(model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rpie.calibrate(model, 0.9, method="scale")
    return any("known noise is zero in rows 0, 4, 8" in str(each.message) for each in caught)


def test_a_zero_that_the_residuals_contradict_mostly_warns_and_the_remedy_works():
    draws = list(map(averages, range(4)))
    assert sum(warns(rpie.KrigingGP(x, y, noise=noise)) for x, y, _, noise in draws) >= 3
    for x, y, counts, noise in draws:
        assert not warns(rpie.KrigingGP(x, y, noise=(4 * noise[counts > 1]).mean() / counts))


@pytest.mark.parametrize("seed", range(3))
def test_rows_that_really_are_exact_draw_no_warning(seed):
    x, y, _, noise = averages(seed, are_singles_exact=True)
    assert not warns(rpie.KrigingGP(x, y, noise=noise))


@pytest.mark.filterwarnings("ignore:Very small noise")
def test_a_zero_that_botorch_rounded_up_warns_too():
    draws = map(averages, range(3))
    assert sum(warns(SingleTaskGP(x, y[:, None], noise[:, None])) for x, y, _, noise in draws) >= 2
