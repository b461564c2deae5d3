"""Private copies of GPyTorch's and BoTorch's models, and what every family reads from their internals."""

from .._compat import register_old_modules

register_old_modules(__name__)
