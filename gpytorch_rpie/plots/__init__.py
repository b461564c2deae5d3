"""Diagnostic plots. They need the `plot` extra.

Each draws on `ax`, or on new axes, and returns it. Only `cross_validation` makes a whole figure.
"""

from .checking import cross_validation
from .diagnostics import (
    band,
    calibration_curve,
    coverage_along,
    pit_histogram,
    residual_distribution,
    sorted_intervals,
    wasserstein_curve,
)
from .forecasts import coverage_by_lead, coverage_over_time, error_autocorrelation, forecast_fan

__all__ = [
    "band",
    "calibration_curve",
    "coverage_along",
    "coverage_by_lead",
    "coverage_over_time",
    "cross_validation",
    "error_autocorrelation",
    "forecast_fan",
    "pit_histogram",
    "residual_distribution",
    "sorted_intervals",
    "wasserstein_curve",
]
