"""The file format: records, reading and writing, and the migration of earlier versions."""

from .._compat import register_old_modules

register_old_modules(__name__)
