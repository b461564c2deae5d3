"""A dense kriging problem with the results that are computed once, as far as memory allows."""

from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .. import thresholds
from ..adapter.exact.multitask import StackedModel
from ..adapter.exact.problem import Problem, Rows, on_data
from ..estimation.correction import Correction, FittedParameters, correct_by_newton, inflated
from ..estimation.dense import refit_afresh, unseen_residuals
from ..kriging.factor import Factor
from ..kriging.left_out import Residuals, invert
from ..kriging.variant import Cleaning, Variant
from ..runtime.memory import free_bytes
from ..runtime.tensors import own_autograd
from ..runtime.workers import Workers
from .updated import EarlierFactor

# A factor is kept only while this many more n×n matrices would fit: enough to compute another.
_SPARE_MATRICES = 4
# Below this size a factor is not worth asking the system about.
_SMALL_BYTES = 2**23


class System:
    """`problem`, which several outputs may share. Unless `settled`, its first factor sets its jitter."""

    def __init__(self, problem: Problem, settled: bool, parameters: FittedParameters | None = None) -> None:
        self.problem, self._settled = problem, settled
        self._factor: Factor | None = None
        self._earlier: EarlierFactor | None = None
        self._reordered: tuple[Tensor, Factor] | None = None
        self._has_new_rows = False
        self._variants: WeakKeyDictionary[Variant | Cleaning, System] = WeakKeyDictionary()
        self._samples: dict[int, System] = {}
        self._unseen: dict[tuple[float, int], Residuals] = {}
        self._correction: Correction | None = None
        self.parameters = parameters or FittedParameters(problem)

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
            factor = self._factorise()
        self._settled, size = True, 8 * self.problem.n**2
        # A rolled factor takes the place of the earlier one.
        if size < _SMALL_BYTES or self._earlier or free_bytes(self.problem.device) > _SPARE_MATRICES * size:
            self._factor, self._earlier = factor, None
        return factor

    def _factorise(self) -> Factor:
        problem = self.problem
        rolled = self._earlier and self._earlier.rolled_to(problem)
        if rolled:
            return rolled
        if self._has_new_rows:  # they may repeat an input of a model without noise
            return problem.fitted(least_jitter=problem.jitter)
        return problem.factor() if self._settled else problem.fitted()

    def on_rows(self, rows: Rows) -> "System":
        """The system of the same model on other `rows`. It reuses what it can of the present factors."""
        problem, jitter = self.problem, self.jitter
        basis = problem.trend.at(tuple(rows.inputs))[problem.output]
        if basis.shape[1] > 1 and torch.linalg.matrix_rank(basis) < basis.shape[1]:
            raise ValueError(
                f"The {len(rows)} rows in the window do not determine the trend's {basis.shape[1]} "
                'coefficients. Calibrate with a longer window, or with trend="constant".'
            )
        other = System(on_data(problem, rows, basis), True, self.parameters)
        other.problem.jitter = jitter
        other.inherit(self)
        return other

    def inherit(self, earlier: "System") -> None:
        """Start from the factors that this model and its private models had on `earlier` rows.

        Each is brought up to date only once it is needed.
        """
        problem, self._has_new_rows = earlier.problem, True
        self._earlier = earlier._earlier
        if earlier._factor is not None:
            self._earlier = EarlierFactor(earlier._factor, problem.frozen.points, problem.jitter)
        self.problem.jitter = max(self.problem.jitter, problem.jitter)
        # A cleaning names rows by their place, so it holds only while they keep it.
        keeps_places = self.problem.frozen.points[: problem.n].equal(problem.frozen.points)
        for model, system in list(earlier._variants.items()):
            if isinstance(model, Variant):
                self.variant(model).inherit(system)
            elif keeps_places or not len(model.dropped):
                self.cleaned(model).inherit(system)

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
        """The residuals with each group left out."""
        return self._left_out[1]

    @cached_property
    def residuals_by_scheme(self) -> Residuals:
        """The residuals under the problem's scheme, whose rule may hide more rows than a group."""
        if self.problem.scheme.rule is None:
            return self.residuals
        with own_autograd():
            return self.problem.scheme.residuals(self.factor())

    def factor_in(self, order: Tensor) -> Factor:
        """The factor of the rows in another `order` (n,). The latest such factor is kept."""
        if order.diff().eq(1).all():
            return self.factor()
        if self._reordered is None or not self._reordered[0].equal(order):
            self._reordered = order, self.problem.on(order).fitted(least_jitter=self.jitter)
        return self._reordered[1]

    def variant(self, variant: Variant) -> "System":
        """The system under other hyper-parameters, with the same jitter."""
        if variant.is_fitted:
            return self
        if variant not in self._variants:
            with own_autograd():  # the first call may be a prediction under inference_mode
                problem = self.problem.under(variant, self.jitter)
            self._variants[variant] = self._private(problem, None if variant.pooling else self.parameters)
        return self._variants[variant]

    @cached_property
    def pooled(self) -> Variant | None:
        """The refit with pooled lengthscales, if the model has many lengthscales for its rows."""
        count = self.parameters.poolable
        if self.problem.frozen.n >= thresholds.ROWS_PER_LENGTHSCALE * count or count > thresholds.MOST_POOLED:
            return None
        return refit_afresh(self.problem, thresholds.POOLING * count / self.problem.n).model

    def unseen_residuals(self, pooling: float, seed: int) -> Residuals:
        """The problem's `unseen_residuals`, computed once for all outputs that share it."""
        if (pooling, seed) not in self._unseen:
            self._unseen[pooling, seed] = unseen_residuals(self.problem, pooling, seed)
        return self._unseen[pooling, seed]

    def cleaned(self, cleaning: Cleaning) -> "System":
        """The system of the private model that `cleaning` describes."""
        if cleaning not in self._variants:
            with own_autograd():
                self._variants[cleaning] = self._private(self.problem.cleaned(cleaning), None)
        return self._variants[cleaning]

    def _private(self, problem: Problem, parameters: FittedParameters | None) -> "System":
        system = System(problem, True, parameters)
        system._has_new_rows = self._has_new_rows
        return system

    def sample(self, seed: int) -> "System":
        """The system on whole groups with about `SAMPLE_ROWS` rows; itself if it has no more."""
        if self.problem.n <= thresholds.SAMPLE_ROWS or self.problem.rows is not None:
            return self
        if seed not in self._samples:
            part = self.problem.on(self.problem.scheme.sample(thresholds.SAMPLE_ROWS, seed))
            part.jitter = self.jitter
            self._samples[seed] = System(part, True, self.parameters)
        return self._samples[seed]

    def corrected(self, seed: int, workers: Workers, residuals: Residuals | None = None) -> Correction:
        """The left-out residuals, or other `residuals` of these rows, corrected for the hyper-parameters.

        The Newton step runs on the groups of the sample. Any other residuals grow as the sample's do.
        """
        sample = self.sample(seed)
        if sample._correction is None:
            sample._correction = correct_by_newton(sample.problem, sample.factor(), self.parameters, workers)
        part, size = sample._correction, sample.problem.n
        if sample is self and residuals is None:
            return part
        residuals = self.residuals if residuals is None else residuals
        if part.kind is not None:
            residuals = inflated(residuals, sample.residuals, part.residuals, size / self.problem.n)
        unit = "values" if isinstance(self.problem.frozen, StackedModel) else "rows"
        note = part.note if sample is self else f"{part.note[:-1]}, on {size:,} of the {unit}."
        return part._replace(residuals=residuals, note=note)
