"""Diagnostic plots. Each draws on `ax`, or on new axes, and returns it. They need the `plot` extra."""

from .diagnostics import (
    band,
    calibration_curve,
    coverage_along,
    pit_histogram,
    residual_distribution,
    sorted_intervals,
    wasserstein_curve,
)

__all__ = [
    "band",
    "calibration_curve",
    "coverage_along",
    "pit_histogram",
    "residual_distribution",
    "sorted_intervals",
    "wasserstein_curve",
]
