"""Calibration under Lightning. It needs the `lightning` extra."""

from .callback import RPIECallback
from .checkpoints import load_calibrated

__all__ = ["RPIECallback", "load_calibrated"]
