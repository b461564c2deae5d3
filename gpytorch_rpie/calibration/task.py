"""What a calibrator is given, and what it gives back."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from ..adapter.problem import Problem
from ..kriging.factor import Factor
from ..kriging.groups import Residuals
from ..runtime.workers import Workers

_FOLDS = 10


class Task(NamedTuple):
    """One output to calibrate. `central` says that only two-sided intervals were asked for."""

    problem: Problem
    fitted: Factor
    residuals: Residuals
    levels: list[float]
    central: bool
    seed: int
    has_holdout: bool
    workers: Workers

    def folds(self) -> list[Tensor]:
        """Up to ten (n,) masks that share out the groups at random."""
        fold_of = self.problem.shuffled_groups(self.seed) % _FOLDS
        return [fold_of == fold for fold in range(min(_FOLDS, self.problem.groups.count))]


class Bound(NamedTuple):
    """The bound at one level: mean + `multiplier` · sd · g(x) + `shift` · fitted sd · g(x).

    The mean and the sd are those of K = `variance` · S(λ = `stretch`) + N, and g is the local width, if
    any. Far from the data, `multiplier` · g gives way to `far_multiplier` where that is wider.
    `z` (n,) holds the calibrated left-out residuals, `excess` (n,) each target less its left-out bound, and
    `curve` (2, k) the search's λ and W₂².
    """

    z: Tensor
    excess: Tensor
    multiplier: float
    loo_coverage: float
    stretch: float = 1.0
    variance: float = 1.0
    scale: float = 1.0
    far_multiplier: float = 0.0
    shift: float = 0.0
    wasserstein: float | None = None
    curve: Tensor | None = None


def variance_scale(multiplier: float, q: float) -> float:
    """The factor on K that turns the normal quantile `q` into `multiplier`; 1 where only a shift can."""
    return (multiplier / q) ** 2 if multiplier * q > 0 else 1.0


class Solution(NamedTuple):
    """The calibration of one output, as tensors and builtins.

    `parts` says what was used, `notes` explain, and `cautions` become warnings.
    """

    bounds: list[Bound]
    z_before: Tensor
    parts: dict[str, Any]
    notes: list[str]
    cautions: list[str]
    local: dict[str, Any] | None = None


class Calibrator(ABC):
    """A way to turn left-out residuals into bounds."""

    name: ClassVar[str]

    @abstractmethod
    def matrices(self, n: int) -> float:
        """The most n×n matrices that `solve` holds at once."""

    @abstractmethod
    def solve(self, task: Task) -> Solution:
        """Calibrate every level of `task`."""
