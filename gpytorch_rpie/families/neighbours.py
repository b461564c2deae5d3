"""Exact GPs too large to factorise: each point is predicted from its nearest rows."""

import torch
from torch.nn import Module

from .. import thresholds
from ..adapter.exact.block_freezing import freeze_for_blocks, require_block_room
from ..adapter.exact.blocks import BlockModel
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.metric import is_of_tasks, is_unknown
from ..adapter.exact.neighbourhoods import Finder
from ..adapter.exact.problem import read_groups, rebuild_problems
from ..adapter.exact.snapshot import restore, snapshot
from ..adapter.exact.trend import Trend, TrendSpec
from ..errors import FileFormatError, UnsupportedModelError
from ..files.records import State
from ..kriging.groups import Groups
from ..kriging.search import ABSENT
from ..kriging.variant import Variant
from ..runtime.arguments import require_count
from ..runtime.workers import Workers
from ..validation.schemes import LeaveOut
from .base import Family, Request
from .data_warnings import PROBED_ROWS, warn_about_repeats, warn_about_scales
from .model_list import members_of
from .neighbour_output import NeighbourOutput
from .neighbour_system import NeighbourSystem
from .system import System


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
    def accepts(cls, model: Module, request: Request) -> bool:
        return request.num_neighbors is not None and members_of(model) is None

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
        if request.dense:
            raise UnsupportedModelError(
                f'{request.purpose} needs dense algebra, which num_neighbors replaces. Use method="rpie+" or '
                '"scale", or leave num_neighbors out.'
            )
        frozen = freeze_for_blocks(model, request.purpose, request.allow_missing)
        require_block_room(frozen, count, 1, request.purpose)
        # Only a list's members allow missing targets, and the ranks divide those among them, not their rows.
        workers = None if request.allow_missing else request.workers
        return cls(BlockModel(frozen), count, request.trend, read_groups(request.groups, frozen), workers)

    def state(self) -> State:
        system = self.output.system
        return {
            "model": snapshot(system.model.frozen),
            "neighbours": self._count,
            "trend": None if callable(self.trend) else self.trend,
            "trend_rows": system.trend.F[0, :8],
            "groups": self.output.groups.labels,
            "jitter": self.output.jitter,
        }

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        frozen, spec = restore(state["model"], model, device), state["trend"] or trend
        if spec is None:
            raise FileFormatError("This calibration used a trend function. Pass the same one as trend=.")
        blocks, saved = BlockModel(frozen), state["trend_rows"]
        if spec == "auto" and saved.shape[1] > _local_trend(blocks, spec, state["neighbours"]).F.shape[-1]:
            spec = "constant"  # what earlier releases took under a kernel of tasks
        family = cls(blocks, state["neighbours"], spec, Groups(state["groups"]))
        family.output.most_jitter = state["jitter"]
        rows = family.output.system.trend.F[0, :8]
        if rows.shape != saved.shape or not torch.allclose(
            rows @ rows.T, saved @ saved.T, atol=1e-6 / frozen.n
        ):
            raise FileFormatError("The trend differs from the saved one. Pass the same function as trend=.")
        return family

    def warn_about_data(self) -> None:
        warn_about_repeats(self.output)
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
