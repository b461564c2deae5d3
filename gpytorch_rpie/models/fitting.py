"""Training any supported model with exact algebra."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from ..adapter.copying.parameters import Param, Values, write_values
from ..adapter.copying.wrappers import attach
from ..adapter.exact.blocks import BlockModel
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.means import free_trend, shifted_mean
from ..adapter.exact.problem import Problem, rebuild_problems
from ..adapter.exact.scales import LEAST_LENGTHSCALE, per_output, typical_lengthscales
from ..errors import UnsupportedModelError, warn
from ..estimation.coordinates import Coordinates
from ..estimation.minimise import Minimum, evaluate, minimise
from ..estimation.objective import FLOOR, Objective, freeze_to_estimate
from ..estimation.options import Options
from ..estimation.soundness import judge
from ..estimation.starts import best_start, data_starts
from ..estimation.vecchia_fit import fit_by_neighbours, freeze_for_vecchia
from ..estimation.vecchia_refits import warp_by_neighbours
from ..families.model_list import members_of
from ..kriging.objectives import CRITERIA
from ..kriging.warp import Warp
from ..runtime.arguments import require_count, seeded
from ..runtime.progress import progress_bar
from ..runtime.tensors import own_autograd
from .auto_warp import LEAST_GAIN, best_warp, raw_copy, set_warp

_TOLERANCE = 0.01
# At this share of its typical value, a lengthscale still leaves a squared distance nine digits.
_SHORTEST = 1e-3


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


def _best_first(
    problems: list[Problem],
    coordinates: Coordinates,
    runs: list[Minimum],
    guesses: list[Tensor],
    descend: Callable[[Tensor], Minimum],
) -> tuple[list[Minimum], bool]:
    """The runs in order of merit, with more if the best is doubtful, and whether the first is sound."""
    runs = sorted(runs, key=lambda run: run.value)
    if not any(judge(problems, coordinates.values(runs[0].point))):
        return runs, True
    runs += map(descend, guesses)
    runs = sorted((run for run in runs if math.isfinite(run.value)), key=lambda run: run.value)
    for index, run in enumerate(runs):
        verdict = judge(problems, coordinates.values(run.point))
        if not verdict.wild:  # a flat model is no answer if a wild one found structure
            return [run, *runs[:index], *runs[index + 1 :]], not (index and verdict.flat)
    return runs, False


def _off_the_plateau(function: Objective, run: Minimum, least: Tensor) -> Tensor:
    """The point of `run` with its very short lengthscales raised to `least`, unless that fits worse.

    Along a column of labels every short lengthscale is the same model, and the shortest are lost in rounding.
    """
    raised = run.point.maximum(least)
    if raised.equal(run.point):
        return run.point
    value = evaluate(partial(function, with_gradient=False), raised)[0]
    return raised if value <= run.value + _TOLERANCE * min(abs(run.value), 1) else run.point


def _least_lengthscales(coordinates: Coordinates, typical: Values, share: float) -> Tensor:
    """The coordinates (P,) of lengthscales at a `share` of their `typical` values, and −∞ for all others."""
    least, longer = (
        coordinates.locate({name: factor * value for name, value in typical.items()})
        for factor in (share, 2 * share)
    )
    # A coordinate that does not rise from there is held by the model's own constraint.
    return least.where(least < longer, -torch.inf)


def _summarise(problems: list[Problem], values: Values, objective: str) -> tuple[Tensor, float]:
    betas, losses = [], []
    for problem in problems:
        factor = problem.fitted(values)
        betas.append(factor.beta)
        if objective == "loo_mse":
            losses.append(problem.scheme.residuals(factor).error.square().mean())
        else:
            losses.append(factor.negative_log_likelihood(restricted=objective == "reml") / problem.n)
    return torch.stack(betas), torch.stack(losses).mean().item()


def _with_unit_z(problems: list[Problem], params: list[Param], values: Values) -> Values:
    """The paper's rule for the variance: multiply K by mean(z²), which changes no prediction."""
    frozen = problems[0].frozen
    z = torch.stack([problem.scheme.residuals(problem.fitted(values)).z for problem in problems])
    ratios = z.square().mean(-1)
    scaled = dict(values)
    for param in params:
        if param.role in ("outputscale", "noise"):
            scaled[param.name] = values[param.name] * per_output(ratios, param)
    # Where some part of K cannot be scaled, the squared error has already chosen the variance.
    before, after = _variances(frozen, values), _variances(frozen, scaled)
    return scaled if torch.allclose(after, before * ratios[:, None, None], rtol=1e-6, atol=0) else values


def _with_floor_as_noise(frozen: FrozenModel, values: Values) -> Values:
    """The jitter acted as noise during the search, so a learned noise takes it over."""
    floor, result = FLOOR * _variances(frozen, values)[..., 0].mean(-1), dict(values)
    for name, value in values.items():
        if frozen.params[name].role == "noise":
            result[name] = (value + per_output(floor, frozen.params[name])).minimum(
                frozen.params[name].bounds()[1]
            )
    return result


def _variances(frozen: FrozenModel, values: Values) -> Tensor:
    prior = frozen.train_prior(values, torch.arange(3, device=frozen.device))
    return torch.stack([prior.signal.diagonal(dim1=-2, dim2=-1), prior.noise], -1)
