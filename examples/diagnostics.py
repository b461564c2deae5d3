"""Can these intervals be trusted? Six plots: python diagnostics.py [diagnostics.png]"""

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
calibrated = rpie.calibrate(model, 0.9)
intervals = {coverage: calibrated.interval(x[200:], coverage) for coverage in (0.5, 0.7, 0.8, 0.9, 0.95)}

figure, axes = pyplot.subplots(3, 2, figsize=(10, 10), layout="constrained")
rpie.plots.residual_distribution(published, ax=axes[0, 0])
rpie.plots.wasserstein_curve(published, ax=axes[0, 1])
rpie.plots.sorted_intervals(y[200:], *intervals[0.9], ax=axes[1, 0])
rpie.plots.calibration_curve(y[200:], intervals, ax=axes[1, 1])
rpie.plots.pit_histogram(calibrated.cdf(x[200:], y[200:]), ax=axes[2, 0])
rpie.plots.coverage_along(x[200:, 0], y[200:], *intervals[0.9], bins=4, name="first input", ax=axes[2, 1])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "diagnostics.png", dpi=75)
