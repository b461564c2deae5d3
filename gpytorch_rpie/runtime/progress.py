"""Progress bars."""

import sys
from collections.abc import Iterator, Sequence
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

_PATIENCE_SECONDS = 2.0


def progress_bar(progress: bool | None, description: str, total: int | None = None) -> tqdm:
    """A bar that `True` forces, `False` hides, and `None` shows only to a person, once the work is long."""
    if progress is None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return tqdm(desc=description, total=total, disable=not watched, delay=_PATIENCE_SECONDS, leave=False)
    return tqdm(desc=description, total=total, disable=not progress)


def tracked(items: Sequence[Item], description: str) -> Iterator[Item]:
    """`items`, under a bar that shows only to a person, once the work is long."""
    if len(items) < 2:
        yield from items
        return
    with progress_bar(None, description, len(items)) as bar:
        for item in items:
            yield item
            bar.update()
