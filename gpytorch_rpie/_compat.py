"""Everything that keeps the first release's import paths, pickles and files working.

Nothing else in the package knows an old name. This module imports nothing heavy until it is used.
"""

import sys
from collections import namedtuple
from importlib import import_module
from types import ModuleType
from typing import Any

# For each module that is gone: where its names are now.
_MOVED = {
    "calibration.rpie": "calibration.published.method",
    "calibration.rpie_plus": "calibration.plus.method",
    "calibration.jackknife": "calibration.conformal.jackknife",
    "calibration.predictor": "prediction.calibrated",
    "calibration.report": "prediction.report",
    "calibration.task": "_compat",
    "calibration.factors": "_compat",
}

# Old pickles name these classes. They only have to hold what they are given.
Bound = namedtuple(
    "Bound", "z excess multiplier loo_coverage stretch variance scale far_multiplier shift wasserstein curve"
)
Solution = namedtuple("Solution", "bounds z_before parts notes cautions local")


class Factors:
    """An old pickle's store of factors, or any other part of it that is no longer read."""


def removed_class(module: str, name: str) -> type:
    """For the `__getattr__` of a module that still exists, but has lost a class which old pickles name."""
    if (module, name) != (f"{__package__}.adapter.outcome", "Outcome"):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return Factors


def _ours(name: str) -> Any:
    return import_module(f".{name}", __package__)


def register_old_modules(package: ModuleType) -> None:
    """Make the old modules of `package` importable. Each forwards to its new home on first use."""
    for old, new in _MOVED.items():
        parent, _, child = f"{__package__}.{old}".rpartition(".")
        if parent == package.__name__:
            module = sys.modules[f"{parent}.{child}"] = ModuleType(f"{parent}.{child}")
            vars(module)["__getattr__"] = lambda name, new=new: _forward(new, name)
            setattr(package, child, module)


def _forward(home: str, name: str) -> Any:
    if name.startswith("__"):  # tools that scan sys.modules must not set off an import
        raise AttributeError(name)
    return getattr(_ours(home), name)


def unpickle(contents: dict[str, Any], architecture: Any, trend: Any, like: Any) -> Any:
    """Pickles name this function, so it keeps its place and its arguments for ever."""
    return _ours("loading").from_contents(contents, architecture, trend, like.device)


def from_attributes(kind: str, attributes: dict[str, Any]) -> Any:
    """The predictor whose attributes the first release pickled."""
    problems, like = attributes["_problems"], attributes["_buffers"]["_like"]
    first = problems[0]
    module = _ours("adapter.copying").copy_model(first.frozen.module, first.frozen.device)
    for slot in first.frozen.slots.values():
        module.get_parameter(slot.raw_name).requires_grad_(slot.trainable)
    with _ours("runtime.tensors").own_autograd():
        frozen = _ours("adapter.frozen").FrozenModel(module)
        jitters = [problem.jitter for problem in problems]
        problems = _ours("adapter.problem").rebuild_problems(
            frozen, first.trend.spec, first.groups.labels, jitters
        )
    family = _ours("families.exact").Exact(problems, settled=True)
    result = _ours("runtime.records").revive(_result(kind, attributes["_state"]))
    return _ours("loading").PREDICTORS[kind](family, result, like)


def upgrade(contents: dict[str, Any]) -> dict[str, Any]:
    """The contents of a version 1 file or checkpoint entry, in version 2."""
    if contents["kind"] == "pending":
        return {**contents, "version": 2}
    result = _result(contents["kind"], contents["state"])
    return {**contents, "version": 2, "family": "exact", "state": result}


def _result(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    if kind == "bayesian":
        return {"record": "posterior", "samples": state["samples"], **state["diagnostics"]}
    return {
        "record": "calibration",
        **{key: state[key] for key in ("method", "levels", "coverages")},
        "bands": [_band(state, solution) for solution in state["solutions"]],
        "summaries": [_summary(solution) for solution in state["solutions"]],
    }


def _band(state: dict[str, Any], solution: dict[str, Any]) -> dict[str, Any]:
    bounds = solution["bounds"]
    band = {"levels": state["levels"], "shifts": [b["shift"] for b in bounds] if state["holdout"] else None}
    if state["method"] == "jackknife+":
        return band | {"record": "jackknife 1", "central": state["central"]}
    return band | {
        "record": "band 1",
        "models": [{"record": "variant", "stretch": b["stretch"], "variance": b["variance"]} for b in bounds],
        "multipliers": [b["multiplier"] for b in bounds],
        "far_multipliers": [b["far_multiplier"] for b in bounds],
        "local": solution["local"],
    }


def _summary(solution: dict[str, Any]) -> dict[str, Any]:
    bounds = [
        {"record": "level"} | {key: value for key, value in bound.items() if key != "far_multiplier"}
        for bound in solution["bounds"]
    ]
    kept = {key: solution[key] for key in ("z_before", "parts", "notes", "cautions")}
    return {"record": "summary", "bounds": bounds, **kept}
