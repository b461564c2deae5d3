"""The names from which a new model family, calibration method or validation scheme is built.

The types that calls return are here too, for annotations.
"""

from .adapter.botorch.outcome import Units
from .adapter.layout import Layout
from .calibration.api import METHODS
from .calibration.calibrator import Calibrator, Goal, Solution, describe_level
from .families.base import (
    Cleanable,
    Correctable,
    Correction,
    Covariances,
    Family,
    Forecastable,
    Joint,
    Output,
    Points,
    Prediction,
    Refittable,
    Request,
    Resampleable,
    Rescalable,
    Updatable,
    Warpable,
)
from .files.format import Record
from .kriging.left_out import Groups, Residuals
from .kriging.variant import Cleaning, Variant
from .leave_out import LeftOut
from .models.fitting import FitResult
from .prediction.band import Band, Bounds, Curve, Evidence, FixedBand
from .prediction.base import Predictor
from .prediction.report import LevelReport, Report, StratumReport
from .prediction.result import Backtest, LevelSummary, Summary
from .validation.levels import normal_quantile
from .validation.quantiles import quantile_function
from .validation.schemes import Future, LeaveOut, Scheme

__all__ = [
    "METHODS",
    "Backtest",
    "Band",
    "Bounds",
    "Calibrator",
    "Cleanable",
    "Cleaning",
    "Correctable",
    "Correction",
    "Covariances",
    "Curve",
    "Evidence",
    "Family",
    "FitResult",
    "FixedBand",
    "Forecastable",
    "Future",
    "Goal",
    "Groups",
    "Joint",
    "Layout",
    "LeaveOut",
    "LeftOut",
    "LevelReport",
    "LevelSummary",
    "Output",
    "Points",
    "Prediction",
    "Predictor",
    "Record",
    "Refittable",
    "Report",
    "Request",
    "Resampleable",
    "Rescalable",
    "Residuals",
    "Scheme",
    "Solution",
    "StratumReport",
    "Summary",
    "Units",
    "Updatable",
    "Variant",
    "Warpable",
    "describe_level",
    "normal_quantile",
    "quantile_function",
]
