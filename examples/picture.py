"""The picture in the README, on generated data whose noise grows: python picture.py [bands.png]

So that it is typical, it shows the median of several data sets, by the calibrated coverage.
"""

import sys
from types import SimpleNamespace

import torch
from matplotlib import pyplot

import gpytorch_rpie as rpie

DATA_SETS, ROWS, TESTED, DRAWN = 5, 300, 3000, 800


def experiment(seed):
    """The plain and the calibrated predictor of one data set, and its test points."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(ROWS + TESTED, generator=generator, dtype=torch.float64)
    y = torch.sin(7 * x) + (0.05 + 0.5 * x**2) * torch.randn(len(x), generator=generator, dtype=x.dtype)
    rpie.fit(model := rpie.KrigingGP(x[:ROWS], y[:ROWS]))

    @torch.no_grad()
    def plain_interval(x, coverage=0.9, noise=None):
        posterior = model.likelihood(model.eval()(x))
        return posterior.mean - 1.645 * posterior.stddev, posterior.mean + 1.645 * posterior.stddev

    calibrated = rpie.calibrate(model, 0.9)
    plain = SimpleNamespace(interval=plain_interval, predict=calibrated.predict)
    return {"Plain GP": plain, "Calibrated": calibrated}, x[ROWS:], y[ROWS:]


def calibrated_coverage(result):
    predictors, x, y = result
    return rpie.metrics.coverage(y, *predictors["Calibrated"].interval(x))


predictors, x, y = sorted(map(experiment, range(DATA_SETS)), key=calibrated_coverage)[DATA_SETS // 2]
figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.3), sharey=True, layout="constrained")
for ax, (name, predictor) in zip(axes, predictors.items(), strict=True):
    rpie.plots.band(predictor, torch.linspace(0, 1, 300), 0.9, data=(x[:DRAWN], y[:DRAWN]), ax=ax)
    interval = predictor.interval(x)
    for third, share in rpie.metrics.coverage_by_label(y, *interval, (3 * x).long()).items():
        ax.text((third + 0.5) / 3, 2.05, f"covers {share:.0%}", ha="center", fontsize=11)
    ax.vlines([1 / 3, 2 / 3], -2, 2.4, color="0.8", linewidth=1, zorder=0)
    ax.set(title=f"{name}: the 90% band, on new points", xlim=(0, 1), ylim=(-2, 2.4))
    ax.legend(loc="lower left", fontsize=8)
axes[1].get_legend().remove()
axes[1].set_ylabel(None)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "bands.png", dpi=100)
