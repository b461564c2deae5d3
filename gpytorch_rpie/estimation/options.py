"""How a model is to be trained."""

from collections.abc import Callable
from typing import NamedTuple

import torch


class Options(NamedTuple):
    """The checked arguments of `fit`, with a `generator` for the restarts and a `tick` that marks a step."""

    objective: str
    seed: int
    generator: torch.Generator
    restarts: int
    iterations: int
    num_neighbors: int | None
    tick: Callable[[], object]
