"""The only code that knows the internals of GPyTorch and BoTorch."""

from .._compat import register_old_modules

register_old_modules(__name__)
