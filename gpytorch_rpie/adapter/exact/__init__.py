"""Exact GPs: their prior as dense tensors, their trend, and the checks on both."""

from ..._compat import register_old_modules

register_old_modules(__name__)
