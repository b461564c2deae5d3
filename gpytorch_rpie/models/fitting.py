"""Training any supported model with exact algebra."""

from dataclasses import astuple, dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch.nn import Module

from ..adapter.copying.parameters import Param, Values, write_values
from ..adapter.copying.wrappers import attach, members_of
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.priors import LEAST_LENGTHSCALE, typical_lengthscales
from ..adapter.exact.problem import Problem, rebuild_problems
from ..adapter.exact.trend import free_trend, shifted_mean
from ..errors import UnsupportedModelError, warn
from ..estimation.coordinates import Coordinates
from ..estimation.correction import FittedParameters
from ..estimation.dense import (
    _SHORTEST,
    _TOLERANCE,
    Options,
    _best_first,
    _least_lengthscales,
    _off_the_plateau,
    _summarise,
    _with_floor_as_noise,
    _with_unit_z,
)
from ..estimation.minimise import Minimum, minimise
from ..estimation.objective import CRITERIA, FLOOR, Objective, freeze_to_estimate
from ..estimation.search import best_start, data_starts, fit_warp, screen_warps
from ..families.neighbours.blocks import BlockModel
from ..families.neighbours.training import fit_by_neighbours, freeze_for_vecchia, warp_by_neighbours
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
        options = Options(objective, seed, seeded(seed), restarts, max_iterations, num_neighbors, bar.update)
        # Every member is fitted before any is written.
        fits = [_fit_one(member, options, allow_missing=bool(members)) for member in members or [model]]
        for member, found in zip(members or [model], fits, strict=True):
            write_values(member, found.params, found.values)
            if hasattr(member, "raw_targets"):
                set_warp(member, found.warp)
    evaluations = sum(found.evaluations for found in fits)
    if not all(found.sound for found in fits):
        warn(
            "fit found only flat models, or ones with a lengthscale far below the spacing of the inputs, "
            "which between them predict worse than the mean. Bound the lengthscales from below, or add some "
            "noise."
        )
    elif not all(found.converged for found in fits):
        warn(
            f"fit did not converge in {evaluations} evaluations; the model holds the best values "
            "found. Call fit again, raise max_iterations, or give the model some noise."
        )
    converged = all(found.converged and found.sound for found in fits)
    return FitResult(converged, sum(found.loss for found in fits) / len(fits), evaluations)


class _Found(NamedTuple):
    """The `values` for a model's `params`, and how they were reached."""

    params: dict[str, Param]
    values: Values
    loss: float
    converged: bool
    sound: bool
    evaluations: int
    warp: Warp | None = None


def _fit_one(model: Module, options: Options, allow_missing: bool) -> _Found:
    if options.num_neighbors is None:
        frozen = freeze_to_estimate(model, "Fitting", allow_missing, ensembles=True)
    else:
        frozen = freeze_for_vecchia(model, options.num_neighbors, allow_missing)
    if not hasattr(model, "raw_targets"):
        return _optimise(frozen, options)
    frozen = FrozenModel(raw_copy(frozen))
    plain = _optimise(frozen, options)
    if options.num_neighbors is None:
        problem = rebuild_problems(frozen, free_trend(frozen)[0].spec, None, [FLOOR])[0]
        warped = best_warp(problem, plain.values)
    else:
        warped = warp_by_neighbours(
            BlockModel(frozen), options.num_neighbors, plain.values, LEAST_GAIN, options.seed
        )
    if warped is None:
        return plain
    module = raw_copy(frozen)
    write_values(module, frozen.params, warped.values)
    set_warp(module, warped.warp)
    found = _optimise(FrozenModel(module), options)
    return found._replace(evaluations=found.evaluations + plain.evaluations, warp=warped.warp)


def _optimise(frozen: FrozenModel, options: Options) -> _Found:
    if options.num_neighbors is not None:
        fitted = fit_by_neighbours(frozen, options.num_neighbors, options)
        best = _with_floor_as_noise(frozen, fitted.values)
        return _Found(frozen.params, best, fitted.loss, fitted.converged, fitted.sound, fitted.evaluations)
    trend, profiled = free_trend(frozen)
    problems = rebuild_problems(frozen, trend.spec, None, [FLOOR] * frozen.outputs)
    if options.objective == "loo_mse" and problems[0].groups.count < frozen.n:
        raise UnsupportedModelError('objective="loo_mse" needs one value a point. Use "mle" or "reml".')
    closed_form = {param.name for param in profiled}
    params = [s for s in frozen.params.values() if s.trainable and s.name not in closed_form]
    values: Values = {}
    runs: list[Minimum] = []
    sound = True
    if params:
        coordinates = Coordinates(frozen, params)
        function = Objective(problems, coordinates, options.objective)
        guesses, typical = data_starts(frozen, coordinates), typical_lengthscales(frozen)
        descend = partial(
            minimise,
            function,
            iterations=options.iterations,
            tolerance=_TOLERANCE,
            tick=options.tick,
            least=_least_lengthscales(coordinates, typical, LEAST_LENGTHSCALE),
        )
        runs.append(descend(best_start(function, [coordinates.locate({}), *guesses])))
        for run in range(options.restarts):
            jolt = torch.randn(
                len(coordinates), generator=options.generator, dtype=torch.float64, device="cpu"
            )
            runs.append(descend(guesses[run % len(guesses)] + jolt.to(frozen.device)))
        runs, sound = _best_first(problems, coordinates, runs, guesses, descend)
        point = _off_the_plateau(function, runs[0], _least_lengthscales(coordinates, typical, _SHORTEST))
        values = _with_floor_as_noise(frozen, coordinates.values(point))
        if options.objective == "loo_mse":
            values = coordinates.values(coordinates.locate(_with_unit_z(problems, params, values)))
    beta, loss = _summarise(problems, values, options.objective)
    values = {**values, **shifted_mean(trend, profiled, beta)}
    return _Found(
        frozen.params,
        values,
        loss,
        not runs or runs[0].converged,
        sound,
        sum(run.evaluations for run in runs),
    )


def best_warp(problem: Problem, values: Values) -> Variant | None:
    """The likeliest warp with its hyper-parameters, if it clearly beats the plain fit at `values`."""
    plain = problem.under(Variant(values=dict(values)), problem.jitter)
    factor, coordinates = plain.fitted(), FittedParameters(problem).coordinates
    if coordinates is None or len(problem.targets.unique()) < 5:
        return None
    start = screen_warps(plain, factor)[1]
    warped = fit_warp(problem, coordinates, Variant(values=dict(values), warp=start.warp))
    assert warped.warp is not None
    loss = problem.under(warped, problem.jitter).fitted().negative_log_likelihood(restricted=False)
    gain = (
        factor.negative_log_likelihood(restricted=False)
        - loss
        + warped.warp.slope(problem.targets).log().sum()
    )
    return warped if gain > LEAST_GAIN else None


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
