"""A dense kriging problem with the results that are computed once, as far as memory allows."""

from functools import cached_property
from weakref import WeakKeyDictionary

from torch import Tensor

from ..adapter.problem import Problem
from ..estimation.correction import Correction, correct
from ..kriging.factor import Factor
from ..kriging.groups import Residuals, invert
from ..kriging.variant import Variant
from ..runtime.memory import free_bytes
from ..runtime.tensors import own_autograd
from ..runtime.workers import Workers

# A factor is kept only while this many more n×n matrices would fit: enough to compute another.
_SPARE_MATRICES = 4
# Below this size a factor is not worth asking the system about.
_SMALL_BYTES = 2**23


class System:
    """`problem`, which several outputs may share. If its jitter is not `settled`, the first factor does that."""

    def __init__(self, problem: Problem, settled: bool) -> None:
        self.problem, self._settled = problem, settled
        self._factor: Factor | None = None
        self._variants: WeakKeyDictionary[Variant, System] = WeakKeyDictionary()
        self._corrections: dict[int, Correction] = {}

    @property
    def jitter(self) -> float:
        """The least jitter that makes the factor reliable."""
        if not self._settled:
            self.factor()
        return self.problem.jitter

    def factor(self) -> Factor:
        """The factor, from the store or computed now."""
        if self._factor is not None:
            return self._factor
        with own_autograd():
            factor = self.problem.factor() if self._settled else self.problem.fitted()
        self._settled, size = True, 8 * self.problem.n**2
        if size < _SMALL_BYTES or free_bytes(self.problem.device) > _SPARE_MATRICES * size:
            self._factor = factor
        return factor

    @cached_property
    def _left_out(self) -> tuple[list[Tensor], Residuals]:
        factor, groups = self.factor(), self.problem.groups
        with own_autograd():
            blocks = factor.precision_blocks(groups.buckets)
            return [invert(block) for block in blocks], groups.residuals(blocks, factor.alpha)

    @property
    def left_out_covariances(self) -> list[Tensor]:
        """The blocks (K̄_GG)⁻¹."""
        return self._left_out[0]

    @property
    def residuals(self) -> Residuals:
        """The left-out residuals."""
        return self._left_out[1]

    def corrected(self, seed: int, workers: Workers) -> Correction:
        """The residuals, corrected for the fitted hyper-parameters."""
        if seed not in self._corrections:
            self._corrections[seed] = correct(self.problem, self.factor(), self.residuals, seed, workers)
        return self._corrections[seed]

    def variant(self, variant: Variant) -> "System":
        """The system under other hyper-parameters, with the same jitter."""
        if variant.is_fitted:
            return self
        if variant not in self._variants:
            self._variants[variant] = System(self.problem.under(variant, self.jitter), settled=True)
        return self._variants[variant]
