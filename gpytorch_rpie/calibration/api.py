"""`calibrate`: from a trained model to a predictor."""

from typing import Any

from gpytorch.models import ExactGP
from torch import Tensor

from ..adapter.doubts import warn_about_data, warn_about_groups, warn_about_jitter
from ..adapter.frozen import FrozenModel
from ..adapter.guard import freeze
from ..adapter.problem import Problem, read_problems
from ..adapter.snapshot import fingerprint
from ..adapter.support import result_like
from ..adapter.trend import TrendSpec
from ..errors import warn
from ..prediction.levels import read_levels
from ..runtime.arguments import require_count
from ..runtime.progress import progress_bar
from ..runtime.tensors import own_autograd
from ..runtime.workers import Workers
from .factors import Factors
from .holdout import read_holdout
from .jackknife import JackknifePlus
from .predictor import CalibratedGP
from .rpie import RPIE
from .rpie_plus import RPIEPlus, Scale
from .task import Calibrator, Task

METHODS = {kind.name: kind for kind in (RPIEPlus, RPIE, Scale, JackknifePlus)}


def calibrate(
    model: ExactGP,
    coverage: Any = None,
    *,
    quantiles: Any = None,
    method: str | Calibrator = "rpie+",
    trend: TrendSpec = "auto",
    groups: Any = None,
    holdout: Any = None,
    seed: int = 0,
    progress: bool | None = None,
    process_group: Any = None,
) -> CalibratedGP:
    """Calibrate the prediction intervals of a trained model on its own training data.

    The coverage holds on average over inputs, for new points that are exchangeable with the training points.

    Args:
        model: A trained `ExactGP` or BoTorch model. It is not changed.
        coverage: The share that a central interval should cover, or a list of them. Without it and
            without `quantiles`, 0.9.
        quantiles: One-sided levels.
        method: "rpie+", "rpie" (as published), "scale" or "jackknife+", or an object such as
            `RPIE(delta=0.01)` that sets options.
        trend: The part of the mean that each fold estimates again: "auto", "none", "constant", "linear",
            or a function from inputs to an (n, p) basis.
        groups: (n,) labels; rows with the same label are left out together.
        holdout: `(x, y)` that the model never saw, or `(x, y, noise)` for per-point noise. A last
            split-conformal step then guarantees each level, whatever the model.
        seed: Seeds the folds.
        progress: Whether to show a bar; by default only on a terminal or in a notebook.
        process_group: A `torch.distributed` group whose ranks all make this call, and share the work.

    Raises:
        CalibrationError: The method has no solution.
        UnsupportedModelError: The model cannot be handled exactly.
    """
    with own_autograd(), Workers(process_group, progress_bar(progress, "Calibrating")) as workers:
        levels, coverages = read_levels(coverage, quantiles)
        calibrator = read_method(method)
        require_count(seed, "seed", 0)
        task = f'Calibration by "{calibrator.name}"'
        frozen = freeze(model, task, lambda n, outputs: calibrator.matrices(n) * outputs)
        problems = read_problems(frozen, trend, groups)
        unseen = None if holdout is None else read_holdout(holdout, frozen, levels)
        _require_same_everywhere(workers, frozen, problems[0].groups.labels, (levels, calibrator, seed))
        warn_about_data(problems)
        warn_about_groups(problems[0])
        central = quantiles is None
        factors = Factors(problems)

        def solve(problem: Problem, crew: Workers) -> tuple[dict[str, Any], float]:
            fitted = problem.fitted()
            factors.offer(fitted, problem.output)
            crew.bar.update()
            job = Task(
                problem, fitted, problem.residuals(fitted), levels, central, seed, unseen is not None, crew
            )
            solution = calibrator.solve(job)
            return {**solution._asdict(), "bounds": [b._asdict() for b in solution.bounds]}, problem.jitter

        if len(problems) >= max(2, workers.size):
            results = workers.map(lambda problem: solve(problem, workers.alone()), problems, frozen.device)
        else:
            results = [solve(problem, workers) for problem in problems]
        for problem, (_, jitter) in zip(problems, results, strict=True):
            problem.jitter = jitter
        solutions = [solution for solution, _ in results]
        state = {"method": calibrator.name, "levels": levels, "coverages": coverages, "central": central}
        calibrated = CalibratedGP(
            problems, {**state, "holdout": 0, "solutions": solutions}, result_like(model), factors
        )
        if unseen is not None:
            calibrated._conformalise(unseen)
    warn_about_jitter(max(problem.jitter for problem in problems))
    for caution in dict.fromkeys(line for solution in solutions for line in solution["cautions"]):
        warn(caution)
    return calibrated


def read_method(method: Any) -> Calibrator:
    """The calibrator that `method` names or is."""
    if isinstance(method, Calibrator):
        return method
    if not isinstance(method, str) or method not in METHODS:
        error = ValueError if isinstance(method, str) else TypeError
        raise error(f"method must be one of {tuple(METHODS)} or an object such as RPIE(), got {method!r}.")
    return METHODS[method]()


def _require_same_everywhere(workers: Workers, frozen: FrozenModel, labels: Tensor, arguments: tuple) -> None:
    if workers.size == 1:
        return
    parts = (*fingerprint(frozen), frozen.targets.cumsum(-1), labels.double().cumsum(0))
    ours = [part.abs().sum().item() for part in parts]
    for rank, (theirs, their_arguments) in enumerate(workers.everyones((ours, arguments))):
        if their_arguments != arguments or any(
            abs(a - b) > 1e-6 * a for a, b in zip(ours, theirs, strict=True)
        ):
            raise ValueError(
                f"Every rank must hold the same model, data and arguments, but rank {rank} differs from rank "
                f"{workers.rank}. Broadcast the parameters, and do not shard the training data."
            )
