"""Prediction intervals for GPyTorch models that cover what they claim."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import (
    CalibrationError,
    FactorisationError,
    FileFormatError,
    NotEnoughMemoryError,
    RPIEError,
    RPIEWarning,
    UnsupportedModelError,
)

if TYPE_CHECKING:
    from . import metrics, plots, testfunctions
    from .bayes.predictor import BayesianGP
    from .bayes.sampling import sample_posterior
    from .calibration.api import calibrate
    from .calibration.jackknife import JackknifePlus
    from .calibration.plus.method import RPIEPlus, Scale
    from .calibration.published.method import RPIE
    from .checking.api import cross_validate
    from .leave_out import loo
    from .loading import load
    from .models.fitting import fit
    from .models.kriging_gp import KrigingGP
    from .prediction.calibrated import CalibratedGP

__version__ = "0.4.0"

__all__ = [
    "RPIE",
    "BayesianGP",
    "CalibratedGP",
    "CalibrationError",
    "FactorisationError",
    "FileFormatError",
    "JackknifePlus",
    "KrigingGP",
    "NotEnoughMemoryError",
    "RPIEError",
    "RPIEPlus",
    "RPIEWarning",
    "Scale",
    "UnsupportedModelError",
    "calibrate",
    "cross_validate",
    "fit",
    "load",
    "loo",
    "metrics",
    "plots",
    "sample_posterior",
    "testfunctions",
]

# Names load on first use, because importing GPyTorch imports Pyro, which patches torch.
_HOMES = {
    "BayesianGP": "bayes.predictor",
    "CalibratedGP": "prediction.calibrated",
    "JackknifePlus": "calibration.jackknife",
    "KrigingGP": "models.kriging_gp",
    "RPIE": "calibration.published.method",
    "RPIEPlus": "calibration.plus.method",
    "Scale": "calibration.plus.method",
    "calibrate": "calibration.api",
    "cross_validate": "checking.api",
    "fit": "models.fitting",
    "load": "loading",
    "loo": "leave_out",
    "sample_posterior": "bayes.sampling",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in ("botorch", "extending", "lightning", "metrics", "plots", "sklearn", "testfunctions"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
