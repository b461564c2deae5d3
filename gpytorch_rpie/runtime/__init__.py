"""Memory, devices, progress bars and process groups. Nothing here knows about Gaussian processes."""

from .._compat import register_old_modules

register_old_modules(__name__)
