"""Training any supported model with exact algebra."""

import math
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import torch
from torch.nn import Module

from .. import thresholds
from ..adapter.copying.parameters import Param, Values, write_values
from ..adapter.copying.wrappers import attach, members_of
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.problem import rebuild_problems
from ..adapter.exact.trend import Trend, free_trend
from ..errors import UnsupportedModelError, warn
from ..estimation.coordinates import Coordinates
from ..estimation.correction import FittedParameters
from ..estimation.dense import DenseLikelihood
from ..estimation.objective import CRITERIA, FLOOR, freeze_to_estimate
from ..estimation.search import Likelihood, Options, Trained, refit_warped, train
from ..families.neighbours.blocks import BlockModel
from ..families.neighbours.training import NeighbourLikelihood, freeze_for_vecchia
from ..kriging.variant import Variant, Warp
from ..runtime.arguments import require_count
from ..runtime.tensors import own_autograd, seeded
from ..runtime.workers import progress_bar

# A warp has two parameters, so it must gain more log-likelihood than this.
LEAST_GAIN = 3.0


@dataclass(frozen=True)
class FitResult:
    """How training ended.

    Attributes:
        converged: Whether the optimiser reached a minimum at which the model can predict between its rows.
        loss: The negative log-likelihood a point (restricted for "reml"), without the priors, or for
            "loo_mse" the left-out mean squared error. It is in the model's units, averaged over outputs.
        evaluations: How often the objective was evaluated.
    """

    converged: bool
    loss: float
    evaluations: int


def fit(
    model: Module,
    *,
    objective: str = "mle",
    seed: int = 0,
    progress: bool | None = None,
    restarts: int = 0,
    max_iterations: int = 500,
    num_neighbors: int | None = None,
) -> FitResult:
    """Train `model` in place by L-BFGS, from the best of its own values and some that suit the data.

    Priors, constraints and frozen parameters are respected. A free constant or linear mean is estimated
    in closed form. The model changes only at the very end, so an error or Ctrl-C leaves it as it was.

    Args:
        model: An `ExactGP` with training data, or a list of them.
        objective: "mle", "reml" (the trend integrated out), or "loo_mse". The last minimises the left-out
            squared error, which leaves the scale open, and then sets the scale so that mean(z²) = 1.
            A known, non-zero noise already fixes the scale.
        seed: Seeds the restarts, and the order of the rows for `num_neighbors`.
        progress: Whether to show a bar; by default only on a terminal or in a notebook.
        restarts: How many further runs to start from random points.
        max_iterations: The limit for each run.
        num_neighbors: For a model too large to factorise: use Vecchia's (1988) likelihood, in which each row
            depends on only this many nearest rows before it in a random order. With n − 1 it is exact.

    Returns:
        Whether it converged, and the loss that it reached.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> model = rpie.KrigingGP(*rpie.testfunctions.sample_wing_weight(40))
        >>> rpie.fit(model).converged
        True
    """
    if objective not in CRITERIA:
        raise ValueError(f"objective must be one of {tuple(CRITERIA)}, got {objective!r}.")
    require_count(restarts, "restarts", 0)
    require_count(max_iterations, "max_iterations", 1)
    if num_neighbors is not None:
        require_count(num_neighbors, "num_neighbors", 1)
        if objective == "loo_mse":
            raise ValueError(
                'objective="loo_mse" needs dense algebra. With num_neighbors, use "mle" or "reml".'
            )
    members = members_of(model := attach(model))
    with own_autograd(), progress_bar(progress, "Fitting") as bar:
        options = Options(seed, num_neighbors, objective, max_iterations, restarts, seeded(seed), bar.update)
        # Every member is fitted before any is written.
        fits = [_fit_one(member, options, allow_missing=bool(members)) for member in members or [model]]
        for member, found in zip(members or [model], fits, strict=True):
            write_values(member, found.params, found.trained.values)
            if hasattr(member, "raw_targets"):
                set_warp(member, found.warp)
    results = [found.trained for found in fits]
    evaluations = sum(found.evaluations for found in results)
    if not all(found.sound for found in results):
        warn(
            "fit found only flat models, or ones with a lengthscale far below the spacing of the inputs, "
            "which between them predict worse than the mean. Bound the lengthscales from below, or add some "
            "noise."
        )
    elif not all(found.converged for found in results):
        warn(
            f"fit did not converge in {evaluations} evaluations; the model holds the best values "
            "found. Call fit again, raise max_iterations, or give the model some noise."
        )
    converged = all(found.converged and found.sound for found in results)
    return FitResult(converged, sum(found.loss for found in results) / len(fits), evaluations)


class _Found(NamedTuple):
    """What training found for a model with these `params`, and the `warp` of a transform that is "auto"."""

    params: dict[str, Param]
    trained: Trained
    warp: Warp | None = None


def _fit_one(model: Module, options: Options, allow_missing: bool) -> _Found:
    if options.num_neighbors is None:
        frozen = freeze_to_estimate(model, "Fitting", allow_missing, ensembles=True)
    else:
        frozen = freeze_for_vecchia(model, options.num_neighbors, allow_missing)
    if not hasattr(model, "raw_targets"):
        return _train(frozen, options)
    frozen = FrozenModel(raw_copy(frozen))
    plain = _train(frozen, options)
    warped = _best_warp(frozen, plain.trained.values, options)
    if warped is None:
        return plain
    module = raw_copy(frozen)
    write_values(module, frozen.params, warped.values)
    set_warp(module, warped.warp)
    params, trained, _ = _train(FrozenModel(module), options)
    evaluations = trained.evaluations + plain.trained.evaluations
    return _Found(params, trained._replace(evaluations=evaluations), warped.warp)


def _train(frozen: FrozenModel, options: Options) -> _Found:
    def likelihood_of(trend: Trend, coordinates: Coordinates | None) -> Likelihood:
        if options.num_neighbors is not None:
            return NeighbourLikelihood(BlockModel(frozen), trend, coordinates, options)
        problems = rebuild_problems(frozen, trend.spec, None, [FLOOR] * frozen.outputs)
        if options.objective == "loo_mse" and problems[0].groups.count < frozen.n:
            raise UnsupportedModelError('objective="loo_mse" needs one value a point. Use "mle" or "reml".')
        return DenseLikelihood(problems, coordinates, options)

    return _Found(frozen.params, train(frozen, likelihood_of))


def _best_warp(frozen: FrozenModel, values: Values, options: Options) -> Variant | None:
    """The likeliest warp with its hyper-parameters, if it clearly beats the plain fit at `values`."""
    if options.num_neighbors is not None:
        return refit_warped(NeighbourLikelihood.to_refit(BlockModel(frozen), options, values), LEAST_GAIN)
    (problem,) = rebuild_problems(frozen, free_trend(frozen)[0].spec, None, [FLOOR])
    if len(problem.targets.unique()) < thresholds.WARP_VALUES:
        return None
    plain = problem.under(Variant(values=dict(values)), FLOOR)
    # Dense algebra can afford to judge the refit itself, and not only the screen.
    likelihood = DenseLikelihood([plain], FittedParameters(problem).coordinates, Options(options.seed))
    warped = refit_warped(likelihood, -math.inf)
    if warped is None or warped.warp is None:
        return None
    before, after = (
        each.fitted().negative_log_likelihood(False) for each in (plain, problem.under(warped, FLOOR))
    )
    return warped if before - after + warped.warp.slope(problem.targets).log().sum() > LEAST_GAIN else None


def set_warp(model: Any, warp: Warp | None) -> None:
    """Make `model` one of its raw targets under `warp`."""
    numbers = model.outcome_transform.numbers
    numbers.copy_(torch.zeros_like(numbers) if warp is None else numbers.new_tensor(astuple(warp)))
    model.rewarp()


def raw_copy(frozen: FrozenModel) -> Any:
    """The module of `frozen`, trainable again and without its warp."""
    module = frozen.module.train()
    for param in frozen.params.values():
        module.get_parameter(param.raw_name).requires_grad_(param.trainable)
    set_warp(module, None)
    return module
