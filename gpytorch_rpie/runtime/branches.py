"""The only places where a prediction looks at values: to check its input, and to skip idle work.

Neither changes a result. So both are off while a prediction is recorded for `export`, and no work is skipped
on a GPU, where looking would make it wait for the host.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

_MAY_BRANCH = ContextVar("may_branch", default=True)


@contextmanager
def without_branches() -> Iterator[None]:
    """A block in which this thread runs the same operations on any points, and does not check them."""
    token = _MAY_BRANCH.set(False)
    try:
        yield
    finally:
        _MAY_BRANCH.reset(token)


def may_branch() -> bool:
    """Whether a check may look at the values of new points."""
    return _MAY_BRANCH.get()


def rows_needing(weights: Tensor) -> Tensor | slice | None:
    """Rows that include all whose `weights` (m,) are not zero, or `None` if none need be taken."""
    if not (weights.is_cpu and may_branch()):
        return slice(None)
    rows = weights.nonzero()[:, 0]
    return rows if len(rows) else None


def with_rows(whole: Tensor, rows: Tensor | slice, part: Tensor) -> Tensor:
    """`whole` (m, ...), with `part` in the `rows` that `rows_needing` gave."""
    return part if isinstance(rows, slice) else whole.index_put((rows,), part)
