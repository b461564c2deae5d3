"""The package's errors and its warning."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class RPIEError(Exception):
    """Base class of the package's own errors."""


class CalibrationError(RPIEError):
    """The method has no solution for this model, these data and this level."""


class UnsupportedModelError(RPIEError):
    """The model cannot be handled exactly."""


class NotEnoughMemoryError(RPIEError, MemoryError):
    """The problem cannot fit in the device's free memory."""


class FactorisationError(CalibrationError):
    """A covariance matrix is not positive definite to working precision."""


class FileFormatError(RPIEError, ValueError):
    """A file is not a whole save of this package, or does not match the given model."""


class RPIEWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""


def warn(message: str) -> None:
    """Raise an `RPIEWarning` that points at the first caller outside the package."""
    inside = (os.path.dirname(__file__) + os.sep, contextmanager.__code__.co_filename)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RPIEWarning, stacklevel=level)


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a failed import in the block into one that gives the install command."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"This needs the {extra!r} extra ({error}). Install it with "
            f'`pip install "gpytorch-rpie[{extra}]"`, or `pip install ".[{extra}]"` in a checkout.'
        ) from error
