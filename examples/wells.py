"""P90, P50 and P10 of gas production, in the manner of the paper's wells. The data are synthetic.

The industry's P90 is the volume that a well exceeds with probability 90%: it is the 0.1 quantile, the low
estimate. P10 is the 0.9 quantile.
"""

import numpy as np

import gpytorch_rpie as rpie

rng = np.random.default_rng(0)
n = 2250
east, north = rng.uniform(5.0e5, 5.4e5, n), rng.uniform(3.60e6, 3.63e6, n)  # metres
length, sand, formation = rng.uniform(800, 3000, n), rng.uniform(1, 4, n), rng.integers(3, size=n)
sweet_spot = np.exp(-((east - 5.15e5) ** 2 + (north - 3.61e6) ** 2) / 1.2e4**2)
luck = 0.25 * (1 - rng.gamma(4, 0.25, n))  # a few wells disappoint badly
gas = 0.02 * length**0.8 * np.sqrt(sand) * np.exp(sweet_spot + 0.3 * formation + 2 * luck)  # million m³
x = np.column_stack([east, north, length, sand, formation])

model = rpie.KrigingGP(x[:250], gas[:250], categorical=[4], transform="log")
rpie.fit(model)
wells = rpie.calibrate(model, quantiles=[0.1, 0.5, 0.9])
print(wells.report, end="\n\n")

quantiles = wells.quantile(x[250:], [0.1, 0.5, 0.9])
for name, column in zip(("P90", "P50", "P10"), quantiles.T, strict=True):
    exceeded = rpie.metrics.coverage(gas[250:], column, np.full(len(column), np.inf))
    print(f"{name}: {column[0]:5.1f} million m³ for the first new well; exceeded by {exceeded} of new wells")

# Neighbouring wells share some of their errors, but not all. So their quantiles do not add up, and their
# total needs joint draws.
group = np.hypot(east[250:] - east[250], north[250:] - north[250]).argsort()[:10]
totals = wells.sample(x[250:][group], 10_000).sum(1)
print("\nThe total of ten neighbouring wells:")
for name, level, summed in zip(("P90", "P50", "P10"), (0.1, 0.5, 0.9), quantiles[group].sum(0), strict=True):
    print(f"{name}: {totals.quantile(level):5.0f} million m³; the wells' own {name}s add up to {summed:.0f}")
