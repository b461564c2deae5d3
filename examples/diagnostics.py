"""Can these intervals be trusted? Four plots: python diagnostics.py [diagnostics.png]"""

import sys

from matplotlib import pyplot

import gpytorch_rpie as rpie

x, y = rpie.testfunctions.sample_morokoff_caflisch(500)
model = rpie.KrigingGP(x[:200], y[:200])
rpie.fit(model)
left_out = rpie.loo(model)
print(f"Q² {rpie.metrics.q2(y[:200], left_out.mean):.3f}")
print("left-out coverage at 90%:", rpie.metrics.loo_coverage(left_out.z))
print(rpie.metrics.shapiro_wilk(left_out.z))

published = rpie.calibrate(model, 0.9, method="rpie")
calibrated = rpie.calibrate(model, [0.5, 0.7, 0.8, 0.9, 0.95])
intervals = {coverage: calibrated.interval(x[200:], coverage) for coverage in calibrated.coverages}

figure, axes = pyplot.subplots(2, 2, figsize=(11, 8), layout="constrained")
rpie.plots.residual_distribution(published, ax=axes[0, 0])
rpie.plots.wasserstein_curve(published, ax=axes[0, 1])
rpie.plots.sorted_intervals(y[200:], *intervals[0.9], ax=axes[1, 0])
rpie.plots.calibration_curve(y[200:], intervals, ax=axes[1, 1])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "diagnostics.png", dpi=90)
