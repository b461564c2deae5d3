"""Hourly demand from a frame with dates: forecast 12 hours ahead, then take in each new hour.

The data are synthetic. It saves `forecast.png`.
"""

import gpytorch
import numpy as np
import pandas as pd
from matplotlib import pyplot

import gpytorch_rpie as rpie
from gpytorch_rpie import plots

rng = np.random.default_rng(0)
hours = np.arange(560)
weather = np.convolve(rng.normal(size=len(hours) + 29), np.hanning(30) / 3, "valid")
noise = 2 * rng.standard_t(5, len(hours))
table = pd.DataFrame({"when": pd.date_range("2025-03-01", periods=len(hours), freq="h")})
table["demand"] = 100 + 15 * np.sin(2 * np.pi * hours / 24) + 4 * weather + noise
table["demand"] += 6 * (hours % 10 < 1)  # a pump on a ten-hour timer, which the kernel lacks
history, later, future = table[:240], table[240:-12], table[-12:]

# Dates count days, so without standardising, a period of 1 is a day.
daily = gpytorch.kernels.PeriodicKernel()
daily.period_length = 1.0
daily.raw_period_length.requires_grad_(False)
kernel = gpytorch.kernels.ScaleKernel(daily) + gpytorch.kernels.ScaleKernel(
    gpytorch.kernels.MaternKernel(1.5)
)
model = rpie.KrigingGP(history[["when"]], history["demand"], kernel=kernel, standardise=False)
rpie.fit(model)

forecast = rpie.calibrate(model, 0.9, order="when", horizon=pd.Timedelta("12h"), window=240)
forecast = forecast.update(later, later["demand"])  # the same as one row at a time
print(forecast.report, end="\n\n")

lower, upper = forecast.interval(future)
print(
    future[["when"]]
    .assign(lower=lower.numpy(), upper=upper.numpy())
    .to_string(index=False, float_format="%.1f")
)

figure, axes = pyplot.subplot_mosaic("AAA;BCD", figsize=(11, 6), layout="constrained")
plots.forecast_fan(forecast, table[-60:], data=(table[-60:], table["demand"][-60:]), ax=axes["A"])
plots.coverage_by_lead(forecast, ax=axes["B"])
plots.coverage_over_time(forecast, ax=axes["C"])
plots.error_autocorrelation(forecast, ax=axes["D"])
figure.savefig("forecast.png", dpi=100)
