"""Bounds for counts."""

import pytest
import torch
from zoo import QUICK, bounds, matern

import gpytorch_rpie as rpie


def counts(n, seed, rate=6.0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(n, 1, generator=generator, dtype=torch.float64)
    return x, torch.poisson(rate * x[:, 0] ** 2, generator)


def pair(rate=6.0, noise=2.0, **options):
    model = matern(*counts(120, 0, rate), 1.0, rate**2, noise)
    return (rpie.calibrate(model, support=support, **options) for support in ("counts", (0, None)))


@pytest.mark.parametrize(
    "options",
    [
        {"method": QUICK},
        {"method": QUICK, "rate": 0.3, "noise": 0.1, "coverage": 0.3},
        {"method": "jackknife+", "holdout": counts(60, 2)},
        {"method": "rpie", "noise": 0.3},
    ],
)
@pytest.mark.filterwarnings("ignore:.*(predicts much worse|is at its limit)")
def test_an_interval_holds_just_the_counts_that_the_continuous_one_does(options, monkeypatch):
    # This is about the rounding. The chance of a zero is learned otherwise for counts, so it is left out.
    monkeypatch.setattr("gpytorch_rpie.thresholds.LIMIT_ROWS", torch.inf)
    whole, continuous = pair(**options)
    x, candidates = counts(200, 1)[0], torch.arange(60)[:, None]
    for (lower, upper), (low, high) in (
        (whole.interval(x), continuous.interval(x)),
        (whole.loo_interval(), continuous.loo_interval()),
    ):
        assert lower.equal(lower.round()) and upper.equal(upper.round())
        assert (lower >= 0).all() and (lower <= upper).all()
        ours = (lower <= candidates) & (candidates <= upper)
        theirs = (low - 1e-6 <= candidates) & (candidates <= high + 1e-6)
        assert (ours >= theirs).all() and (ours.sum(0) - theirs.sum(0)).max() <= 1
        assert (ours.sum(0) == theirs.sum(0).clamp_min(1)).double().mean() > 0.9


def test_quantiles_never_cross_cover_and_agree_with_the_cdf(tmp_path):
    calibrated, (x, y) = next(pair(method=QUICK)), counts(2000, 1)
    # One training set's coverage scatters by three points, so the mean of several is judged.
    models = [matern(*counts(120, seed), 1.0, 36.0, 2.0) for seed in range(4)]
    intervals = [rpie.calibrate(model, support="counts").interval(x) for model in models]
    assert 0.87 < sum(rpie.metrics.coverage(y, *interval) for interval in intervals) / 4 < 0.95
    levels, x, y = torch.linspace(0.02, 0.98, 49).double(), x[:100], y[:100]
    quantiles = calibrated.quantile(x, levels)
    assert (quantiles.diff() >= 0).all() and quantiles[:, 20].equal(calibrated.quantile(x, levels[20]))
    gap = calibrated.cdf(x, y)[:, None] - levels
    assert ((quantiles <= y[:, None]) == (gap > 0))[gap.abs() > 1e-6].all()
    calibrated.save(tmp_path / "saved.pt")
    assert bounds(rpie.load(tmp_path / "saved.pt", matern(x, y)), x).equal(bounds(calibrated, x))


def test_other_targets_are_refused_and_the_remedy_works():
    x, y = counts(40, 0)
    with pytest.raises(ValueError, match=r"whole numbers.*support=\(0, None\)"):
        rpie.calibrate(matern(x, y + 0.5), support="counts")
    assert rpie.calibrate(matern(x, y + 0.5), method=QUICK, support=(0, None)).interval(x).lower.min() >= 0
    with pytest.raises(TypeError, match='"counts"'):
        rpie.calibrate(matern(x, y), support="count")
