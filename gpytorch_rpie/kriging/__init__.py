"""Dense float64 kriging algebra: tensors in, tensors out, no GPyTorch."""

from .._compat import register_old_modules

register_old_modules(__name__)
