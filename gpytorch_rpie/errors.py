"""The package's errors and its warning."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# Only CUDA's own allocator has an error class. The CPU's, MPS's and CUDA's libraries have these words.
_OUT_OF_MEMORY = ("can't allocate memory", "not enough memory", "out of memory", "ALLOC_FAILED", "bad_alloc")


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


def raise_if_out_of_memory(error: BaseException) -> None:
    """Call this first in a broad `except`, so that a lack of memory is neither swallowed nor misnamed."""
    if isinstance(error, (MemoryError, torch.OutOfMemoryError)):
        raise error
    if isinstance(error, RuntimeError) and any(words in str(error) for words in _OUT_OF_MEMORY):
        raise NotEnoughMemoryError(
            f"The device ran out of memory ({error}). Use fewer rows, or a device with more memory."
        ) from error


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
