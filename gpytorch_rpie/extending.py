"""The names from which a new model family, calibration method or validation scheme is built.

The types that calls return are here too, for annotations.
"""

from .adapter.botorch.outcome import Units
from .adapter.layout import Layout
from .calibration.api import METHODS
from .calibration.calibrator import Calibrator, Goal, Solution, describe_level
from .checking.regions import WeakRegion
from .checking.report import CrossValidation, ScoredInterval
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
from .files.records import Record
from .kriging.groups import Groups, Residuals
from .kriging.variant import Cleaning, Variant
from .leave_out import LeftOut
from .models.fitting import FitResult
from .prediction.backtest import Backtest
from .prediction.band import Band, Bounds, Curve, Evidence, FixedBand
from .prediction.base import Predictor
from .prediction.report import LevelReport, Report, StratumReport
from .prediction.summary import LevelSummary, Summary
from .validation.quantiles import quantile_function
from .validation.ranks import normal_quantile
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
    "CrossValidation",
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
    "ScoredInterval",
    "Solution",
    "StratumReport",
    "Summary",
    "Units",
    "Updatable",
    "Variant",
    "Warpable",
    "WeakRegion",
    "describe_level",
    "normal_quantile",
    "quantile_function",
]
