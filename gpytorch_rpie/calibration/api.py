"""`calibrate`: from a trained model to a predictor."""

from torch.distributed import ProcessGroup
from torch.nn import Module

from ..adapter.requirements import result_like
from ..adapter.trend import TrendSpec
from ..errors import warn
from ..families.base import Family, Output, Request
from ..families.data_warnings import warn_about_groups, warn_about_jitter
from ..families.registry import read_model
from ..prediction.calibrated import CalibratedGP, Calibration
from ..prediction.levels import read_levels
from ..runtime.arguments import require_count
from ..runtime.progress import progress_bar
from ..runtime.tensors import map_tensors, own_autograd
from ..runtime.workers import Workers
from .calibrator import Calibrator, Goal, Solution
from .conformal.holdout import conformalise, read_holdout
from .conformal.jackknife import JackknifePlus
from .plus.method import RPIEPlus, Scale
from .published.method import RPIE

METHODS = {kind.name: kind for kind in (RPIEPlus, RPIE, Scale, JackknifePlus)}


def calibrate(
    model: Module,
    coverage: object = None,
    *,
    quantiles: object = None,
    method: str | Calibrator = "rpie+",
    trend: TrendSpec = "auto",
    groups: object = None,
    holdout: object = None,
    seed: int = 0,
    progress: bool | None = None,
    process_group: "ProcessGroup | None" = None,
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
        request = Request(f'Calibration by "{calibrator.name}"', calibrator.matrices, trend, groups)
        family = read_model(model, request)
        unseen = None if holdout is None else read_holdout(holdout, family, levels)
        _require_same_everywhere(workers, family, (levels, calibrator, seed))
        family.warn_about_data()
        warn_about_groups(family.outputs[0])
        goal = Goal(levels, quantiles is None, int(seed), unseen is not None, workers)
        solutions = _solve_each(calibrator, family.outputs, goal)
        if unseen is not None:
            solutions = [
                conformalise(*each, goal) for each in zip(family.outputs, solutions, unseen, strict=True)
            ]
        bands, summaries = [each.band for each in solutions], [each.summary for each in solutions]
        result = Calibration(calibrator.name, levels, coverages, bands, summaries)
        calibrated = CalibratedGP(family, result, result_like(model))
    warn_about_jitter(max(output.jitter for output in family.outputs))
    for caution in dict.fromkeys(line for summary in summaries for line in summary.cautions):
        warn(caution)
    return calibrated


def _solve_each(calibrator: Calibrator, outputs: list[Output], goal: Goal) -> list[Solution]:
    """The ranks divide the outputs where there are enough, and else the work within each."""
    workers = goal.workers
    if len(outputs) < max(2, workers.size):
        return [calibrator.solve(output, goal) for output in outputs]
    alone = goal._replace(workers=workers.alone())
    return workers.map(lambda output: calibrator.solve(output, alone), outputs, outputs[0].device)


def read_method(method: object) -> Calibrator:
    """The calibrator that `method` names or is."""
    if isinstance(method, Calibrator):
        return method
    if not isinstance(method, str) or method not in METHODS:
        error = ValueError if isinstance(method, str) else TypeError
        raise error(f"method must be one of {tuple(METHODS)} or an object such as RPIE(), got {method!r}.")
    return METHODS[method]()


def _require_same_everywhere(workers: Workers, family: Family, arguments: tuple) -> None:
    if workers.size == 1:
        return
    ours: list[float] = []
    # Running sums see the order of the rows too.
    map_tensors(
        lambda part: ours.append(part.flatten().cpu().double().abs().nan_to_num(0, 0).cumsum(0).sum().item()),
        family.state(),
    )
    for rank, (theirs, their_arguments) in enumerate(workers.everyones((ours, arguments))):
        if (
            their_arguments != arguments
            or len(ours) != len(theirs)
            or any(abs(a - b) > 1e-6 * a for a, b in zip(ours, theirs, strict=True))
        ):
            raise ValueError(
                f"Every rank must hold the same model, data and arguments, but rank {rank} differs from rank "
                f"{workers.rank}. Broadcast the parameters, and do not shard the training data."
            )
