"""Private copies of a user's model, which can be evaluated at other parameter values."""

from functools import partial

from ..._compat import old_name

__getattr__ = partial(old_name, __name__)
