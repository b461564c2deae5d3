"""The calibrators, and `calibrate`, which runs them."""

from .._compat import register_old_modules

register_old_modules(__name__)
