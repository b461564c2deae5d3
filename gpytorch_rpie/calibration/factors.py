"""Cholesky factors that are computed once, as far as memory allows."""

from typing import Any

from torch import Tensor

from ..adapter.problem import Problem
from ..kriging.factor import Factor
from ..kriging.groups import invert
from ..runtime.memory import free_bytes
from ..runtime.tensors import own_autograd

# A factor is kept only while this many more n×n matrices would fit: enough to compute another.
_SPARE_MATRICES = 4
# Below this size a factor is not worth asking the system about.
_SMALL_BYTES = 2**23


class Factors:
    """The factor of each (output, λ, v) of `problems`. Copies and pickles start empty."""

    def __init__(self, problems: list[Problem]) -> None:
        self._problems = problems
        self._kept: dict[tuple[int, float, float], Factor] = {}
        self._covariances: dict[int, list[Tensor]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_problems": self._problems, "_kept": {}, "_covariances": {}}

    def get(self, output: int, stretch: float = 1.0, variance: float = 1.0) -> Factor:
        """The factor, from the store or computed now."""
        factor = self._kept.get((output, stretch, variance))
        if factor is None:
            with own_autograd():
                factor = self._problems[output].factor(stretch, variance)
            self.offer(factor, output, stretch, variance)
        return factor

    def offer(self, factor: Factor, output: int, stretch: float = 1.0, variance: float = 1.0) -> None:
        """Keep `factor` if there is room."""
        if self.has_room():
            self._kept[output, stretch, variance] = factor

    def has_room(self) -> bool:
        """Whether one more factor leaves half of the memory, and working space, free."""
        size = 8 * self._problems[0].n ** 2
        if size * (len(self._kept) + 1) < _SMALL_BYTES:
            return True
        return free_bytes(self._problems[0].device) > size * max(_SPARE_MATRICES, len(self._kept))

    def left_out_covariances(self, output: int) -> list[Tensor]:
        """The blocks (K̄_GG)⁻¹ of the fitted model."""
        if output not in self._covariances:
            with own_autograd():
                blocks = self.get(output).precision_blocks(self._problems[output].groups.buckets)
                self._covariances[output] = [invert(block) for block in blocks]
        return self._covariances[output]
