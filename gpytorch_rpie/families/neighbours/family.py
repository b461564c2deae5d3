"""Exact GPs too large to factorise: each point is predicted from its nearest rows."""

from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn import Module

from ... import thresholds
from ...adapter.copying.parameters import trained_params
from ...adapter.exact.frozen import FrozenModel
from ...adapter.exact.problem import read_groups, rebuild_problems
from ...adapter.exact.snapshot import restore
from ...adapter.exact.trend import Trend, TrendSpec
from ...adapter.layout import Inputs, take_rows
from ...errors import UnsupportedModelError
from ...estimation.correction import margin
from ...estimation.search import Options, refit_warped, refit_without
from ...files.format import State
from ...kriging.left_out import Groups, Residuals
from ...kriging.variant import Cleaning, Variant
from ...runtime.arguments import require_count
from ...runtime.memory import chunk_size, chunks
from ...runtime.tensors import own_autograd
from ...runtime.workers import Workers
from ...validation.schemes import Future, LeaveOut
from ..base import (
    Cleanable,
    Correctable,
    Correction,
    Family,
    Forecastable,
    Joint,
    Output,
    Points,
    Prediction,
    Request,
    Resampleable,
    Rescalable,
    Updatable,
    Validatable,
    View,
    Warpable,
    why_not_to_warp,
)
from ..data_warnings import PROBED_ROWS, warn_about_repeats, warn_about_scales
from ..exact_state import require_same_trend, saved_trend, state_of
from ..system import System
from .blocks import BlockModel, freeze_for_blocks, require_block_room
from .metric import is_of_tasks, is_unknown
from .search import ABSENT
from .system import Finder, Local, NeighbourSystem
from .training import NeighbourLikelihood, refitted_params

# The left-out rows of one piece of work, for the progress bar and the ranks: under a second's worth.
_PIECE = 16_384


class Neighbours(Family, kind="neighbours"):
    """`model` with `count` neighbours, the user's `trend` argument, and the rows in `groups`."""

    def __init__(
        self, model: BlockModel, count: int, trend: TrendSpec, groups: Groups, workers: Workers | None = None
    ) -> None:
        frozen = model.frozen
        self.trend, self.point_count, self._count = trend, len(frozen.observed), count
        count = min(count, frozen.n)
        system = NeighbourSystem(model, count, _local_trend(model, trend, count), Variant())
        self.output = NeighbourOutput(system, groups, workers)
        self.notes = [f"Each point is predicted from its {count:,} nearest rows."]
        if unknown := sorted({type(leaf).__name__ for leaf in model.leaves if is_unknown(leaf)}):
            self.notes.append(f"For {' and '.join(unknown)}, candidates are near in the standardised inputs.")
        super().__init__(frozen.module, frozen.layout, [self.output])

    @classmethod
    def read(cls, model: Module, request: Request) -> Family:
        require_count(request.num_neighbors, "num_neighbors", 1)
        count = int(request.num_neighbors or 0)
        if request.data is not None:
            raise ValueError(
                "num_neighbors is for an exact GP, which holds its own data, and data= for a variational GP. "
                "Leave one of them out."
            )
        if request.mixture:
            raise UnsupportedModelError(
                "num_neighbors is for one model, not for a mixture. Leave one of the two out."
            )
        frozen = freeze_for_blocks(model, request.purpose, request.allow_missing)
        require_block_room(frozen, count, 1, request.purpose)
        # Only a list's members allow missing targets, and the ranks divide those among them, not their rows.
        workers = None if request.allow_missing else request.workers
        family = cls(BlockModel(frozen), count, request.trend, read_groups(request.groups, frozen), workers)
        family.output.scheme = family.output.scheme.with_rule(request.scheme, frozen.points)
        return family

    def state(self) -> State:
        system = self.output.system
        return state_of(system.model.frozen, system.trend, self.output.groups, []) | {
            "neighbours": self._count,
            "trend": None if callable(self.trend) else self.trend,
            "jitter": self.output.jitter,
        }

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        blocks, spec = BlockModel(restore(state["model"], model, device)), saved_trend(state, trend)
        if spec == "auto" and state["trend_rows"].shape[-1] and any(map(is_of_tasks, blocks.leaves)):
            spec = "auto" if state["neighbours"] >= blocks.frozen.n - 1 else "constant"  # as in release 0.3
        family = cls(blocks, state["neighbours"], spec, Groups(state["groups"]))
        family.output.most_jitter = state["jitter"]
        require_same_trend(state, family.output.system.trend)
        return family

    def warn_about_data(self) -> None:
        warn_about_repeats(self.output, fills=self.layout.fills)
        self.warn_about_model()

    def warn_about_model(self) -> None:
        frozen = _on_patches(self.output.system.model)
        warn_about_scales(System(rebuild_problems(frozen, "constant", None, [0.0])[0], settled=False))


def _on_patches(model: BlockModel) -> FrozenModel:
    """The model on a few rows and their nearest at other inputs, which lie as densely as all rows do."""
    places = Groups(model.features.unique(dim=0, return_inverse=True)[1])
    probes = model.order[model.frozen.spread_rows(PROBED_ROWS)]
    finder = Finder(model.fitted, min(thresholds.SAMPLE_ROWS // PROBED_ROWS - 1, model.frozen.n))
    near = finder.left_out(probes, LeaveOut(places, model.features, model.targets).withheld, places)
    return model.on(torch.cat([probes, near[near != ABSENT]]).unique())


def _local_trend(model: BlockModel, spec: TrendSpec, count: int) -> Trend:
    """The trend that each point's neighbours estimate.

    A few neighbours tell a level well, and a slope badly. So "auto" takes only the constant from them, and
    the rest from the model's own mean, unless all rows are neighbours. Under a kernel of tasks it takes none:
    the rows of one task cannot tell the level from the signal, which another task may scale or reverse.
    """
    trend = Trend(model.frozen, spec)
    F = trend.F[0]
    if spec == "auto" and F.shape[1] and count < model.frozen.n - 1:
        holds_constant = F.sum(0).square().sum() > (1 - 1e-9) * len(F)
        is_local = holds_constant and not any(map(is_of_tasks, model.leaves))
        return Trend(model.frozen, "constant" if is_local else "none")
    if count < F.shape[1]:
        raise ValueError(
            f"Each point's neighbours estimate the trend's {F.shape[1]} coefficients, so num_neighbors must "
            f'be at least that, got {count}. Use more neighbours, or trend="auto".'
        )
    return trend


class NeighbourOutput(Correctable, Warpable, Cleanable, Forecastable, Validatable):
    """The rows of `system`, in `groups`. While they are at work, `workers` share the left-out predictions.

    Attributes:
        most_jitter: The most that the block of any left-out row has needed so far.
    """

    obstacle_to_export = "it searches for the nearest neighbours of each point"

    def __init__(self, system: NeighbourSystem, groups: Groups, workers: Workers | None = None) -> None:
        frozen = system.model.frozen
        super().__init__(system.model.features, system.targets, groups, frozen.units[0])
        self.system, self._workers, self.most_jitter = system, workers, 0.0
        self.positions, self.chunk_size = frozen.points, chunk_size(system.count, least=1)
        self.known_noise = None if frozen.known_noise is None else system.model.known_noise
        self.task_column = None if frozen.layout.tasks is None else frozen.layout.tasks.column
        self._private: WeakKeyDictionary[Variant | Cleaning, NeighbourOutput] = WeakKeyDictionary()

    @property
    def jitter(self) -> float:
        return self.most_jitter

    @cached_property
    def _left_out(self) -> Local:
        # Rows that are close in the order of ties are close in space, and share their neighbours.
        model, parts, workers = self.system.model, chunks(self.n, _PIECE), self._workers

        def piece(part: slice) -> Local:
            return self.left_out_rows(model.order[part])

        with own_autograd():
            pieces = workers.map(piece, parts, self.device) if workers else list(map(piece, parts))
            local = Local(*(torch.cat(each)[model.ranks] for each in zip(*pieces, strict=True)))
        self.most_jitter = max(self.most_jitter, local.jitter.max().item())
        return local

    def left_out_rows(self, rows: Tensor) -> Local:
        return self.system.left_out(rows, self.scheme.withheld, self.groups)

    def left_out(self) -> Residuals:
        return self.system.residuals(self._left_out.mean, self._left_out.latent)

    def corrected(self, seed: int, workers: Workers, thorough: bool = True) -> Correction:
        """The errors times the `margin` for the trained parameters.

        With the rows that this family is meant for, that is next to 1, and a Newton step would add nothing.
        Each parameter counts twice, which stands in for the step.
        """
        count = sum(param.value.numel() for param in trained_params(self.system.model.frozen.params.values()))
        error, sd = self.left_out()
        if self.n < thresholds.ROWS_PER_WEIGHT * count:
            caution = (
                f"{count:,} trained parameters are too many to correct for on {self.n:,} rows, so the bounds "
                "may be too narrow on new data. Pass holdout=(x, y) with points that the model never saw."
            )
            return Correction(self.left_out(), None, "No correction: the rows are too few.", caution)
        note = f"Residuals have a margin for {count:,} fitted hyper-parameters."
        return Correction(Residuals(error * margin(2 * count, self.n), sd), "margin", note, None)

    def validate(self, scheme: Future) -> Residuals:
        local = self.system.forecast(scheme)
        self.most_jitter = max(self.most_jitter, local.jitter.max().item())
        return self.system.residuals(local.mean, local.latent)

    def local_sizes(self) -> Tensor:
        return self._left_out.sizes

    def noise(self) -> Tensor:
        return self.system.noise

    def features_of(self, inputs: Inputs) -> Tensor:
        return self.system.model.frozen.features(inputs, 0)

    def predict(self, points: Points, anchors: Tensor | None = None) -> Prediction:
        local = self.system.predict(points.inputs, points.noise)
        noise = self.system.prior.noise + points.noise
        return Prediction(local.mean, local.latent, noise, local_sizes=local.sizes)

    def joint(self, points: Points, size: int) -> Joint:
        latent = self.system.covariances(points.inputs, points.noise, size)
        return Joint(latent, self.system.prior.noise.expand(len(points.noise), 1, 1))

    def variant(self, variant: Variant) -> "NeighbourOutput":
        if variant.is_fitted:
            return self
        if variant not in self._private:
            with own_autograd():  # the first call may be a prediction under inference_mode
                system = NeighbourSystem(self.system.model, self.system.count, self.system.trend, variant)
                other = NeighbourOutput(system, self.groups, self._workers)
            other.units, other.scheme, self._private[variant] = self.units, self.scheme, other
        return self._private[variant]

    def sample(self, seed: int) -> Warpable:  # type: ignore[override]
        if self.n <= thresholds.NEIGHBOUR_SAMPLE_ROWS:
            return self
        return _Sample(self, self.scheme.sample(thresholds.NEIGHBOUR_SAMPLE_ROWS, seed), seed)

    def obstacle(self, ability: type[Output]) -> str | None:
        if issubclass(ability, (Rescalable, Resampleable, Updatable)):
            return "it needs dense algebra, which num_neighbors= replaces"
        if issubclass(ability, Warpable):
            return why_not_to_warp(self, bool(refitted_params(self.system.model)))
        return super().obstacle(ability)

    def fit_warp(self, least_gain: float, seed: int = 0) -> Variant | None:
        return refit_warped(self._likelihood(seed), least_gain)

    def _likelihood(self, seed: int) -> NeighbourLikelihood:
        system = self.system
        return NeighbourLikelihood.to_refit(system.model, Options(seed, system.count), system.prior.values)

    def deletion_residuals(self, candidates: Tensor) -> Tensor:
        """Only the `candidates`, which come largest first, are predicted again, each without the larger."""
        places = torch.full_like(self.positions, len(candidates))
        places[candidates] = torch.arange(len(candidates), device=self.device)

        def withheld(rows: Tensor, others: Tensor) -> Tensor:
            return self.scheme.withheld(rows, others) | (places[others] < places[rows])

        local = self.system.left_out(candidates, withheld, self.groups)
        return self.left_out().z.index_put((candidates,), self.system.residuals(*local[:2], candidates).z)

    def refit_without(self, rows: Tensor, seed: int) -> Cleaning:
        return refit_without(self._likelihood(seed), rows)

    def cleaned(self, cleaning: Cleaning) -> "NeighbourOutput":
        if cleaning not in self._private:
            system, kept = self.system, cleaning.kept(self.n)
            with own_autograd():
                model = BlockModel(system.model.on(kept, cleaning.shift, cleaning.scale))
                trend = Trend(model.frozen, system.trend.spec)
                system = NeighbourSystem(model, system.count, trend, cleaning.model)
                other = NeighbourOutput(system, Groups(self.groups.labels[kept]), self._workers)
            other.units = self.units.then_affine(cleaning.shift, cleaning.scale)
            other.scheme, self._private[cleaning] = self.scheme.on(kept), other
        return self._private[cleaning]

    def points_at(self, rows: Tensor) -> Points:
        model = self.system.model
        return Points(take_rows(model.frozen.inputs, rows), self.features[rows], model.known_noise[rows])


class _Sample(View, Warpable):
    """A view for cheap trials, which predicts only its own rows."""

    whole: NeighbourOutput

    def __init__(self, whole: NeighbourOutput, rows: Tensor, seed: int) -> None:
        super().__init__(whole, rows)
        self._seed = seed

    def left_out(self) -> Residuals:
        local = self.whole.left_out_rows(self._rows)
        return self.whole.system.residuals(local.mean, local.latent, self._rows)

    def variant(self, variant: Variant) -> "_Sample":
        return _Sample(self.whole.variant(variant), self._rows, self._seed)

    def sample(self, seed: int) -> "_Sample":
        return self

    def fit_warp(self, least_gain: float) -> Variant | None:
        return self.whole.fit_warp(least_gain, self._seed)
