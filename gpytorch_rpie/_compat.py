"""Everything that keeps the import paths and the pickles of earlier releases working.

This module imports nothing heavy until it is used.
"""

import sys
from collections import namedtuple
from importlib import import_module
from inspect import getattr_static
from types import ModuleType
from typing import Any

# For each module that is gone: where its names are now.
_MOVED = {
    "adapter.cholesky_strategy": "models.kriging_gp",
    "adapter.exact.cholesky_strategy": "models.kriging_gp",
    "adapter.exact.other_data": "adapter.exact.problem",
    "adapter.frozen": "adapter.exact.frozen",
    "adapter.outcome": "adapter.botorch.outcome",
    "adapter.parameters": "adapter.copying.parameters",
    "adapter.problem": "adapter.exact.problem",
    "adapter.trend": "adapter.exact.trend",
    "adapter.wrappers": "adapter.copying.wrappers",
    "calibration.conformal": "calibration",
    "calibration.conformal.jackknife": "calibration.jackknife",
    "calibration.factors": "_compat",
    "calibration.predictor": "prediction.calibrated",
    "calibration.report": "prediction.report",
    "calibration.rpie": "calibration.published.method",
    "calibration.rpie_plus": "calibration.plus.method",
    "calibration.task": "_compat",
    "files.records": "files.format",
    "kriging.groups": "kriging.left_out",
    "kriging.warp": "kriging.variant",
    "prediction.backtest": "prediction.result",
    "prediction.levels": "validation.levels",
    "prediction.summary": "prediction.result",
    "runtime.records": "files.format",
}
# The same for single names, which have left their module or have been renamed.
_MOVED_NAMES = {
    "adapter.copying._nothing": "adapter.copying.private_copy._nothing",
    "adapter.outcome.Outcome": "_compat.Factors",
    "adapter.parameters.Slot": "_compat.Factors",
}

# The first release's pickles name these classes. They only have to hold what they are given.
Bound = namedtuple(
    "Bound", "z excess multiplier loo_coverage stretch variance scale far_multiplier shift wasserstein curve"
)
Solution = namedtuple("Solution", "bounds z_before parts notes cautions local")


class Factors:
    """An old pickle's store of factors, or any other part of it that is no longer read."""


def register_old_modules(package_name: str) -> None:
    """Make the old modules of a package importable. Each forwards to its new home on first use."""
    for old in _MOVED:
        parent, _, child = f"{__package__}.{old}".rpartition(".")
        if parent in (package_name, f"{package_name}.conformal"):
            module = sys.modules[f"{parent}.{child}"] = ModuleType(f"{parent}.{child}")
            vars(module)["__getattr__"] = lambda name, module=module: old_name(module.__name__, name)
            setattr(sys.modules[parent], child, module)


def old_name(module_name: str, name: str) -> Any:
    """What `name` stood for in an earlier release. It serves as a module's `__getattr__`."""
    module = module_name.removeprefix(f"{__package__}.")
    if f"{module}.{name}" in _MOVED_NAMES:
        home, _, name = _MOVED_NAMES[f"{module}.{name}"].rpartition(".")
        return getattr(_ours(home), name)
    # Tools that scan sys.modules ask for special names, and must not set off an import.
    if module not in _MOVED or name.startswith("__"):
        raise AttributeError(f"module {module_name!r} has no attribute {name!r}")
    return getattr(_ours(_MOVED[module]), name)


def old_obstacle(output: Any, ability: type) -> str | None:
    """The obstacle that an output names by overriding one of the three attributes of release 0.3."""
    for kind in ability.__mro__:
        for name in vars(kind).keys() & {"can_be_cleaned", "can_be_ordered", "obstacle_to_warp"}:
            if getattr_static(output, name) is not vars(kind)[name]:
                answer = getattr(output, name)
                if reason := answer() if callable(answer) else None if answer else kind.lacking:  # type: ignore[attr-defined]
                    return str(reason)
    return None


def _ours(name: str) -> Any:
    return import_module(f".{name}", __package__)


def unpickle(contents: dict[str, Any], architecture: Any, trend: Any, like: Any) -> Any:
    """Pickles name this function, so it keeps its place and its arguments for ever."""
    return _ours("loading").from_contents(contents, architecture, trend, like.device)


def from_attributes(kind: str, attributes: dict[str, Any]) -> Any:
    """The predictor whose attributes the first release pickled."""
    problems, like = attributes["_problems"], attributes["_buffers"]["_like"]
    first = problems[0]
    module = _ours("adapter.copying.private_copy").copy_model(first.frozen.module, first.frozen.device)
    for slot in first.frozen.slots.values():
        module.get_parameter(slot.raw_name).requires_grad_(slot.trainable)
    with _ours("runtime.tensors").own_autograd():
        frozen = _ours("adapter.exact.frozen").FrozenModel(module)
        jitters = [problem.jitter for problem in problems]
        problems = _ours("adapter.exact.problem").rebuild_problems(
            frozen, first.trend.spec, first.groups.labels, jitters
        )
    family = _ours("families.exact").Exact(problems, settled=True)
    result = _ours("files.format").revive(
        _ours("files.migration").result_of_version_1(kind, attributes["_state"])
    )
    return _ours("loading").PREDICTORS[kind](family, result, like)
