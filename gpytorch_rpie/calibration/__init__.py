"""The calibrators, and the predictor that they produce."""

import sys

from .._compat import register_old_modules

register_old_modules(sys.modules[__name__])
