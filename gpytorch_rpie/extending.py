"""The names from which a new model family, calibration method or validation scheme is built.

The types that calls return are here too, for annotations.
"""

from .adapter.botorch.outcome import Step, Units
from .adapter.exact.problem import Rows
from .adapter.layout import Layout, Tasks
from .calibration.api import METHODS
from .calibration.calibrator import Calibrator, Goal, Solution, describe_level
from .calibration.rows import Strata
from .checking.regions import Column, WeakRegion
from .checking.report import CrossValidation, ScoredInterval, Trial
from .data.dates import Time, TimeAxis
from .data.tables import Columns
from .data.types import Table
from .families.base import (
    Adjustable,
    Cleanable,
    Correctable,
    Correction,
    Covariances,
    Family,
    Forecastable,
    Joint,
    Need,
    Output,
    Points,
    Prediction,
    Refittable,
    Request,
    Resampleable,
    Rescalable,
    Updatable,
    Validatable,
    Warpable,
)
from .files.format import Record
from .kriging.factor import Factor
from .kriging.left_out import Groups, Residuals
from .kriging.spectrum import Spectrum
from .kriging.variant import Cleaning, Variant, Warp
from .leave_out import LeftOut
from .metrics import Coverage
from .models.fitting import FitResult
from .prediction.band import Band, Bounds, Curve, Evidence, FixedBand
from .prediction.base import Interval, Predictor
from .prediction.report import LevelReport, Report, StratumReport
from .prediction.result import Backtest, LevelSummary, StratumSummary, Summary
from .runtime.workers import Workers
from .validation.leads import Leads, Order
from .validation.levels import normal_quantile
from .validation.quantiles import Multipliers, quantile_function
from .validation.schemes import Future, LeaveOut, Scheme
from .validation.widths import Anchors, LocalWidth, ValidatedRows, Width, WidthModel

__all__ = [
    "METHODS",
    "Adjustable",
    "Anchors",
    "Backtest",
    "Band",
    "Bounds",
    "Calibrator",
    "Cleanable",
    "Cleaning",
    "Column",
    "Columns",
    "Correctable",
    "Correction",
    "Covariances",
    "Coverage",
    "CrossValidation",
    "Curve",
    "Evidence",
    "Factor",
    "Family",
    "FitResult",
    "FixedBand",
    "Forecastable",
    "Future",
    "Goal",
    "Groups",
    "Interval",
    "Joint",
    "Layout",
    "Leads",
    "LeaveOut",
    "LeftOut",
    "LevelReport",
    "LevelSummary",
    "LocalWidth",
    "Multipliers",
    "Need",
    "Order",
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
    "Rows",
    "Scheme",
    "ScoredInterval",
    "Solution",
    "Spectrum",
    "Step",
    "Strata",
    "StratumReport",
    "StratumSummary",
    "Summary",
    "Table",
    "Tasks",
    "Time",
    "TimeAxis",
    "Trial",
    "Units",
    "Updatable",
    "Validatable",
    "ValidatedRows",
    "Variant",
    "Warp",
    "Warpable",
    "WeakRegion",
    "Width",
    "WidthModel",
    "Workers",
    "describe_level",
    "normal_quantile",
    "quantile_function",
]
