"""What the calibrated and the Bayesian predictor share: shapes, units, devices and files."""

from .._compat import register_old_modules

register_old_modules(__name__)
