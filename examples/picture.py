"""The picture in the README, on synthetic data whose noise grows: python picture.py [bands.png]"""

import sys
from types import SimpleNamespace

import torch
from matplotlib import pyplot

import gpytorch_rpie as rpie

generator = torch.Generator().manual_seed(0)
x = torch.rand(1300, generator=generator, dtype=torch.float64)
y = torch.sin(7 * x) + (0.03 + 0.7 * x**3) * torch.randn(1300, generator=generator, dtype=x.dtype)
model = rpie.KrigingGP(x[:300], y[:300])
rpie.fit(model)


def plain_interval(x, coverage, noise):
    posterior = model.likelihood(model.eval()(x))
    return posterior.mean - 1.645 * posterior.stddev, posterior.mean + 1.645 * posterior.stddev


calibrated = rpie.calibrate(model, 0.9)
plain = SimpleNamespace(interval=plain_interval, predict=calibrated.predict)
test_x, test_y, noisy = x[300:], y[300:], x[300:] > 0.75
figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
for ax, name, predictor in zip(axes, ("Plain GP", "Calibrated"), (plain, calibrated), strict=True):
    rpie.plots.band(predictor, torch.linspace(0, 1, 300), 0.9, data=(test_x, test_y), ax=ax)
    covered = rpie.metrics.coverage(test_y[noisy], *predictor.interval(test_x[noisy], 0.9, noise=None))
    ax.set_title(f'{name}: the "90%" band covers {covered:.0%} beyond x = 0.75', fontsize=11)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "bands.png", dpi=100)
