"""Exact GPs in dense algebra: one output, a batch of independent ones, or several modelled jointly."""

import torch
from gpytorch.models import ExactGP
from torch.nn import Module

from ..adapter.exact.freezing import freeze, require_room
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.multitask import StackedModel
from ..adapter.exact.problem import Problem, read_problems, rebuild_problems
from ..adapter.exact.snapshot import restore, snapshot
from ..adapter.exact.trend import TrendSpec
from ..errors import FileFormatError
from ..files.records import State
from .base import Family, Output, Request
from .data_warnings import warn_about_repeats, warn_about_scales
from .exact_output import ExactOutput
from .system import System
from .unscalable import Unscalable


class Exact(Family, kind="exact"):
    """One dense problem for each independent output of a frozen model, or one for all that are not."""

    def __init__(self, problems: list[Problem], settled: bool) -> None:
        self.frozen: FrozenModel = problems[0].frozen
        self.systems = [System(problem, settled) for problem in problems]
        self.trend, self.point_count = problems[0].trend.spec, len(self.frozen.observed)
        super().__init__(self.frozen.module, self.frozen.layout, self._outputs())

    def _outputs(self) -> list[Output]:
        frozen = self.frozen
        if isinstance(frozen, StackedModel):
            outputs = [ExactOutput(self.systems[0], frozen.row_outputs == j, j) for j in range(frozen.width)]
            return [Unscalable(output) if frozen.has_correlated_noise else output for output in outputs]
        outputs = [ExactOutput(system) for system in self.systems]
        if not hasattr(frozen.module, "rpie_outlier_noise"):
            return list(outputs)
        robust = [
            Unscalable(*pair)
            for pair in zip(outputs, frozen.flatten(frozen.module.rpie_outlier_noise), strict=True)
        ]
        for output in robust if not frozen.module.rpie_noise_was_known else ():
            output.known_noise = None
        return list(robust)

    @classmethod
    def accepts(cls, model: Module, request: Request) -> bool:
        return isinstance(model, ExactGP)

    @classmethod
    def read(cls, model: Module, request: Request) -> Family:
        return cls.of(cls.freeze(model, request), request)

    @staticmethod
    def freeze(model: Module, request: Request) -> FrozenModel:
        """The checked copy of a model that holds its own data."""
        if request.data is not None:
            raise ValueError("data= is for a variational GP. This model holds its own data, so leave it out.")
        return freeze(model, request.purpose, request.matrices_of, request.allow_missing)

    @classmethod
    def of(cls, frozen: FrozenModel, request: Request) -> "Exact":
        """The family of a model that is already frozen."""
        require_room(frozen, request.purpose, request.matrices_of)
        return cls(read_problems(frozen, request.trend, request.groups, request.whole_points), settled=False)

    def state(self) -> State:
        return state_of(self.systems[0].problem, [system.jitter for system in self.systems])

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        return cls(restore_problems(state, model, trend, device), settled=True)

    def warn_about_data(self) -> None:
        warn_about_repeats(self.outputs[0])
        self.warn_about_model()

    def warn_about_model(self) -> None:
        warn_about_scales(self.systems[0])


def state_of(problem: Problem, jitters: list[float]) -> State:
    """The state of a frozen model with the trend and the groups of `problem`."""
    return {
        "model": snapshot(problem.frozen),
        "trend": None if callable(problem.trend.spec) else problem.trend.spec,
        "trend_rows": problem.trend.F[:, :8],
        "groups": problem.groups.labels,
        "jitter": jitters,
    }


def restore_problems(
    state: State, model: Module, trend: TrendSpec | None, device: torch.device
) -> list[Problem]:
    """The inverse of `state_of`."""
    frozen, spec = restore(state["model"], model, device), state["trend"] or trend
    if spec is None:
        raise FileFormatError("This calibration used a trend function. Pass the same one as trend=.")
    problems = rebuild_problems(frozen, spec, state["groups"], state["jitter"])
    rows, saved = problems[0].trend.F[:, :8], state["trend_rows"]
    if rows.shape != saved.shape or not torch.allclose(rows @ rows.mT, saved @ saved.mT, atol=1e-6):
        raise FileFormatError("The trend differs from the saved one. Pass the same function as trend=.")
    return problems
