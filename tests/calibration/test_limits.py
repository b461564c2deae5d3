"""The chance of a limit of the support."""

import functools
import warnings

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from zoo import QUICK, bounds, data, matern

import gpytorch_rpie as rpie

pytestmark = pytest.mark.filterwarnings("ignore:.*lie outside")
# How each kind of target follows from a hidden one, its support, and its limit.
KINDS = {
    "lower": (lambda y: y.clamp_min(0.9), (0.9, None), 0.9),
    "upper": (lambda y: y.clamp_max(0.2), (None, 0.2), 0.2),
    "both": (lambda y: y.clamp(0.3, 1.0), (0.3, 1.0), 0.3),
    "counts": (lambda y: (2 * y - 1).floor().clamp_min(0), "counts", 0.0),
}


def rows(kind, n, seed):
    x, y = data(n, seed=seed, noise=0.5)
    return x, KINDS[kind][0](y)


@functools.cache
def calibrated(kind, method="rpie+", holdout=False):
    model, held = matern(*rows(kind, 300, 0), noise=0.1), rows(kind, 400, 2) if holdout else None
    return rpie.calibrate(model, method=method, support=KINDS[kind][1], holdout=held)


def chance_of_limit(predictor, x, kind):
    limit = KINDS[kind][2]
    return 1 - predictor.cdf(x, limit - 1e-6) if kind == "upper" else predictor.cdf(x, limit)


@pytest.mark.parametrize(
    ("kind", "options"),
    [*((kind, ()) for kind in KINDS), ("lower", ("jackknife+",)), ("lower", ("scale", True))],
)
def test_the_chance_agrees_with_new_rows_and_with_the_draws(kind, options):
    predictor, (x, y) = calibrated(kind, *options), rows(kind, 2000, 1)
    chance, is_limit = chance_of_limit(predictor, x, kind), (y == KINDS[kind][2]).double()
    for half in (chance < chance.median(), chance >= chance.median()):
        assert (chance - is_limit)[half].mean().abs() < 0.07
    drawn = (predictor.sample(x[:20], 4000) - KINDS[kind][2]).abs().lt(1e-9).double().mean(0)
    torch.testing.assert_close(drawn, chance[:20], atol=0.03, rtol=0)
    assert rpie.metrics.coverage(y, *predictor.interval(x)) > 0.88
    assert (predictor.mean(x) - y).mean().abs() < 0.06
    assert predictor.quantile(x, np.linspace(0.02, 0.98, 49)).diff().min() >= 0


@pytest.mark.parametrize("kind", KINDS)
def test_log_prob_gives_the_same_chance(kind):
    x = data(20, seed=1)[0]
    expected = chance_of_limit(calibrated(kind), x, kind)
    torch.testing.assert_close(
        calibrated(kind).log_prob(x, KINDS[kind][2]).exp(), expected, atol=1e-3, rtol=0
    )


def test_a_flat_model_learns_the_share_and_not_the_targets():
    x, y = data(200)[0], (torch.rand(200) < 0.3) * torch.rand(200).double()
    predictor = rpie.calibrate(matern(x, y, 100.0, 1e-6, noise=0.1), method=QUICK, support=(0, None))
    torch.testing.assert_close(predictor.cdf(x[:9], 0), (y == 0).double().mean().expand(9), atol=0.01, rtol=0)


def test_the_bounds_keep_their_gradient_and_survive_a_file(tmp_path):
    predictor, x = calibrated("both"), data(6, seed=1)[0]
    assert torch.autograd.gradcheck(
        lambda x: predictor.quantile(x, [0.3, 0.6]), x.clone().requires_grad_(), atol=1e-3
    )
    predictor.save(tmp_path / "saved.pt")
    loaded = rpie.load(tmp_path / "saved.pt", matern(*rows("both", 300, 0), noise=0.1))
    assert bounds(loaded, x, 0.5).equal(bounds(predictor, x, 0.5))


def test_a_holdout_keeps_its_guarantee():
    x, y = rows("lower", 400, 2)
    for level in (0.8, 0.95):
        assert (y <= calibrated("lower", "scale", True).quantile(x, level)).double().mean() >= level - 0.03


def test_the_report_names_a_shared_extreme_and_its_remedy_works():
    report = str(rpie.calibrate(matern(*rows("lower", 300, 0), noise=0.1), method=QUICK).report)
    assert "of the targets are 0.9. If that is a limit, pass support=(0.9, None)." in report
    assert "chance of that limit was learned" in str(calibrated("lower").report)
    assert "of the targets are" not in str(rpie.calibrate(matern(*data(300)), method=QUICK).report)


def test_the_report_says_where_the_chance_is_not_learned():
    predictor = rpie.calibrate(
        matern(*rows("lower", 100, 0), noise=0.1), method=QUICK, support=(0.9, None), order=0
    )
    assert "could not be learned" in str(predictor.report)


def test_a_limit_is_found_through_float32_and_a_transform():
    x, y = rows("lower", 200, 0)
    model = SingleTaskGP(x.float(), (y - 0.9).float()[:, None])
    assert "limit was learned" in str(rpie.calibrate(model, method="scale", support=(0, None)).report)


def test_targets_far_from_zero_are_not_taken_for_ties():
    x, y = data(200)
    assert "of the targets are" not in str(rpie.calibrate(matern(x, y + 1e6), method="scale").report)


def test_far_from_the_limit_its_chance_vanishes():
    x, y = data(200, d=1, noise=0.2)
    predictor = rpie.calibrate(
        matern(x, (y - 0.2).clamp_min(0), 0.3, noise=0.03), method="scale", support=(0, None)
    )
    assert predictor.cdf(x.new_tensor([[0.3]]), 0).item() < 0.005


def test_draws_keep_a_small_chance_of_a_distant_limit():
    x, y = data(400, noise=0.1)
    y = (y + 5).index_fill(0, torch.arange(0, 400, 25), 0)
    method = rpie.RPIEPlus(outliers=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rpie.RPIEWarning)
        predictor = rpie.calibrate(matern(x, y, noise=1.0), method=method, support=(0, None))
    chance = predictor.cdf(x[:9], 0)
    torch.testing.assert_close(
        (predictor.sample(x[:9], 20_000) == 0).double().mean(0), chance, atol=0.005, rtol=0
    )
    assert chance.min() > 0.01
