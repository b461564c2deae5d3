"""The likelihood of an exact GP in dense algebra, and telling a sound optimum from a useless one."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..adapter.copying.parameters import Param, Values
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.priors import lengthscale_range, per_output
from ..adapter.exact.problem import Problem
from ..adapter.layout import take_rows
from ..errors import FactorisationError
from ..kriging.variant import Variant
from .coordinates import Coordinates
from .minimise import Minimum, evaluate
from .objective import FLOOR, Objective

# A lengthscale below this share of its typical value may have slipped between the rows of a grid.
SHORT = 0.05
# A model that explains less than this share of the variance may have missed a better optimum.
_FLAT = 0.1
# Between its rows, a model may be this many times less sure than the targets' variance.
_WILD = 2.0
# So many probes move this share of the way to a value that is this share of the rows higher. The first is
# the golden section, which stays far from every simple fraction.
_PROBES, _OFF_GRID, _NEARBY = 64, 0.382, 0.125
_TOLERANCE = 0.01
# At this share of its typical value, a lengthscale still leaves a squared distance nine digits.
_SHORTEST = 1e-3


class Options(NamedTuple):
    """The checked arguments of `fit`, with a `generator` for the restarts and a `tick` that marks a step."""

    objective: str
    seed: int
    generator: torch.Generator
    restarts: int
    iterations: int
    num_neighbors: int | None
    tick: Callable[[], object]


class Verdict(NamedTuple):
    """Whether a fit has a `short` lengthscale, explains little (`flat`), or loses to the mean (`wild`)."""

    short: bool
    flat: bool
    wild: bool


def judge(problems: Sequence[Problem], values: Values) -> Verdict:
    """The verdict on the hyper-parameters `values`.

    On a grid the likelihood has a plateau where a lengthscale is far below the spacing. Each line of the
    grid then fits its own points perfectly, so no left-out error shows that nothing joins the lines.
    """
    short, flat, wild = lengthscale_range(problems[0].frozen, values)[0] < SHORT, False, False
    for problem in problems:
        model = problem.under(Variant(values=dict(values)), problem.jitter)
        try:
            factor, variance = model.fitted(), problem.targets.var()
        except FactorisationError:  # a lengthscale is so short that distances have no digits left
            return Verdict(short=True, flat=True, wild=True)
        flat = flat or bool(model.scheme.residuals(factor).error.square().mean() > (1 - _FLAT) * variance)
        if short:
            prior = model.new_prior(between_rows(problem.frozen))
            latent = prior.variance - factor.squared_norms(prior.cross.T)
            wild = wild or is_wild(latent, problem.targets)
    return Verdict(short, flat, wild)


def is_wild(latent: torch.Tensor, targets: torch.Tensor) -> bool:
    return bool(latent.sort().values[len(latent) // 2] > _WILD * targets.var())


def between_rows(frozen: FrozenModel) -> tuple[torch.Tensor, ...]:
    """Test points near some rows, each moved a little towards the higher values of every column.

    On a grid most of them fall between two lines. Few of them fall into a gap between two or three clusters,
    where no model needs to predict. Columns of a few whole numbers, such as codes, stay as they are.
    """
    inputs, tasks = frozen.inputs, frozen.layout.tasks
    count = inputs[0].shape[-2]
    rows = torch.arange(_PROBES, device=frozen.device) * count // _PROBES
    points = []
    for x, start in zip(inputs, take_rows(inputs, rows), strict=True):
        ordered = x.mT.sort(-1).values.contiguous()
        above = torch.searchsorted(ordered, start.mT.contiguous(), right=True) + int(_NEARBY * count)
        end = ordered.gather(-1, above.clamp_max(count - 1)).mT
        codes = ((x % 1 == 0) & (x.abs() < 5)).all(-2, keepdim=True) | (not x.is_floating_point())
        if tasks is not None and len(inputs) == 1:
            codes = codes | (torch.arange(x.shape[-1], device=x.device) == tasks.column)
        points.append(start.where(codes, start + _OFF_GRID * (end - start)).to(x.dtype))
    return tuple(points)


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
