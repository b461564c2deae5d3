"""The likelihood of an exact GP in dense algebra, and telling a sound optimum from a useless optimum."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .. import thresholds
from ..adapter.copying.parameters import Param, Values
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.priors import LEAST_LENGTHSCALE, lengthscale_range, per_output, typical_lengthscales
from ..adapter.exact.problem import Problem
from ..adapter.layout import take_rows
from ..errors import FactorisationError
from ..kriging.factor import Factor
from ..kriging.left_out import Residuals
from ..kriging.variant import Cleaning, Variant, Warps
from ..runtime.tensors import first_with_label, median
from .coordinates import Coordinates, PoolingPrior
from .correction import FittedParameters
from .minimise import Minimum, minimise
from .objective import FLOOR, Objective
from .search import (
    Likelihood,
    Options,
    Refit,
    Trained,
    WarpScreen,
    best_start,
    data_starts,
    variances,
    with_floor_as_noise,
)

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


class DenseLikelihood(Likelihood):
    """The objective of `problems`, which are outputs of one model. A refit has a single problem.

    `factor` gives the first problem's factor, where a caller may hold it already.
    """

    def __init__(
        self,
        problems: list[Problem],
        coordinates: Coordinates | None,
        options: Options,
        warps: Warps | None = None,
        factor: Callable[[], Factor] | None = None,
    ) -> None:
        self._problems, self._first, self._factor = problems, problems[0], factor or problems[0].fitted
        self.coordinates, self.options, self.warps = coordinates, options, warps
        self.values, self.targets = problems[0].values, problems[0].targets

    @cached_property
    def _objective(self) -> Objective:
        assert self.coordinates is not None
        frozen, precision = self._first.frozen, self._first.pooling
        penalty = PoolingPrior(frozen, self.coordinates, precision) if precision else None
        return Objective(
            self._problems, self.coordinates, self.options.objective, penalty=penalty, warps=self.warps
        )

    def guesses(self) -> list[Tensor]:
        assert self.coordinates is not None
        return data_starts(self._first.frozen, self.coordinates)

    def rough_value(self, point: Tensor) -> float:
        return self._objective.value(point)

    def descend(self, start: Tensor) -> Minimum:
        options, is_refit = self.options, self.options.generator is None
        return minimise(
            self._objective,
            start,
            iterations=options.iterations,
            tolerance=thresholds.REFIT_TOLERANCE if is_refit else _TOLERANCE,
            tick=options.tick,
            least=None if is_refit else self._least_lengthscales(LEAST_LENGTHSCALE),
        )

    def trained(self, runs: list[Minimum]) -> Trained:
        values: Values = {}
        coordinates, objective, sound = self.coordinates, self.options.objective, True
        if coordinates is not None:
            runs, sound = self._best_first(runs, coordinates)
            frozen, best = self._first.frozen, self._off_the_plateau(runs[0])
            values = with_floor_as_noise(frozen, coordinates.values(best))
            if objective == "loo_mse":
                scaled = _with_unit_z(self._problems, coordinates.params, values)
                values = coordinates.values(coordinates.locate(scaled))
        beta, loss = _summarise(self._problems, values, objective)
        converged = not runs or runs[0].converged
        return Trained(values, beta, loss, converged, sound, sum(run.evaluations for run in runs))

    def refitted(self, best: Minimum) -> Refit:
        assert self.coordinates is not None
        u, warp_point = best.point.tensor_split([len(self.coordinates)])
        warp = None if self.warps is None else self.warps.warp(warp_point)
        values = dict(self.coordinates.values(u))
        model = Variant(values=values, warp=warp, jitter=FLOOR, pooling=self._first.pooling)
        return Refit(model, best.value, self._first.n)

    def screen_warps(self) -> WarpScreen:
        """Each warp of the grid costs O(n²)."""
        problem, factor = self._first, self._factor()
        whole, rows = problem.frozen.targets[problem.output], problem.row_index
        mean = problem.frozen.train_mean()[problem.output, rows]

        def loss(y: Tensor) -> Tensor:
            return problem.n / 2 * factor.squared_norms((y - mean).T).log()

        families = [Warps(whole, side) for side in (1.0, -1.0)]
        grids = [warps.grid() for warps in families]
        warped = [warps.apply(grid, rows) for warps, grid in zip(families, grids, strict=True)]
        y, log_slope = torch.cat(warped, 1)
        gains = (loss(problem.targets[None]) - loss(y) + log_slope.sum(1)).nan_to_num(-torch.inf)
        side, index = divmod(int(gains.argmax()), len(grids[0]))
        return WarpScreen(gains.max().item(), families[side], grids[side][index])

    def warped(self, warps: Warps) -> Likelihood:
        problem = _to_refit(self._first, self._first.pooling)
        return DenseLikelihood([problem], self.coordinates, self.options, warps)

    def cleaned(self, cleaning: Cleaning) -> Likelihood:
        """It is the likelihood of a sample of the kept rows."""
        whole = self._first.cleaned(replace(cleaning, model=Variant(jitter=FLOOR)))
        sample = whole.on(whole.scheme.sample(thresholds.SAMPLE_ROWS, self.options.seed))
        return DenseLikelihood([sample], FittedParameters(whole).coordinates, self.options)

    def _best_first(self, runs: list[Minimum], coordinates: Coordinates) -> tuple[list[Minimum], bool]:
        """The runs in order of merit, with more if the best is doubtful, and whether the first is sound."""
        runs = sorted(runs, key=lambda run: run.value)
        if not any(judge(self._problems, coordinates.values(runs[0].point))):
            return runs, True
        runs += map(self.descend, self.guesses())
        runs = sorted((run for run in runs if math.isfinite(run.value)), key=lambda run: run.value)
        for index, run in enumerate(runs):
            verdict = judge(self._problems, coordinates.values(run.point))
            if not verdict.wild:  # a flat model is no answer if a wild model found structure
                return [run, *runs[:index], *runs[index + 1 :]], not (index and verdict.flat)
        return runs, False

    def _off_the_plateau(self, run: Minimum) -> Tensor:
        """The point of `run` with its very short lengthscales raised, unless that fits worse.

        Along a column of labels every short lengthscale is the same model, and the shortest are lost in
        rounding.
        """
        raised = run.point.maximum(self._least_lengthscales(_SHORTEST))
        if raised.equal(run.point):
            return run.point
        fits_as_well = self.rough_value(raised) <= run.value + _TOLERANCE * min(abs(run.value), 1)
        return raised if fits_as_well else run.point

    def _least_lengthscales(self, share: float) -> Tensor:
        """The coordinates (P,) of lengthscales at a `share` of their typical values; −∞ for all others."""
        assert self.coordinates is not None
        typical = typical_lengthscales(self._first.frozen)
        least, longer = (
            self.coordinates.locate({name: factor * value for name, value in typical.items()})
            for factor in (share, 2 * share)
        )
        # A coordinate that does not rise from there is held by the model's own constraint.
        return least.where(least < longer, -torch.inf)


def _to_refit(problem: Problem, pooling: float) -> Problem:
    """`problem` as a refit sees it. Under `pooling`, a row that is a copy of another counts once.

    Among many columns such copies are no replicates, and they would prove that there is no noise.
    """
    problem = problem.under(Variant(jitter=FLOOR, pooling=pooling), problem.jitter)
    if not pooling:
        return problem
    place = torch.column_stack([problem.features, problem.targets]).unique(dim=0, return_inverse=True)[1]
    rows = torch.arange(problem.n, device=problem.device)
    return problem.on((first_with_label(place) == rows).nonzero()[:, 0])


def refit_afresh(problem: Problem, pooling: float = 0.0) -> Refit:
    """The most probable model of `problem` under that `pooling`, found without its trained values."""
    problem = _to_refit(problem, pooling)
    likelihood = DenseLikelihood([problem], FittedParameters(problem).coordinates, Options(0))
    return likelihood.refitted(likelihood.descend(best_start(likelihood.rough_value, likelihood.guesses())))


def unseen_residuals(problem: Problem, pooling: float, seed: int) -> Residuals:
    """Each row's left-out residual, under hyper-parameters that were refitted without the row's fold."""
    error, sd = torch.empty_like(problem.targets), torch.empty_like(problem.targets)
    folds = problem.scheme.shuffle(seed) % thresholds.REFIT_FOLDS
    for fold in folds.unique():
        inside = folds == fold
        model = refit_afresh(problem.on((~inside).nonzero()[:, 0]), pooling).model
        left_out = problem.scheme.residuals(problem.under(model, problem.jitter).factor())
        error[inside], sd[inside] = left_out.error[inside], left_out.sd[inside]
    return Residuals(error, sd)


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
    return bool(median(latent) > _WILD * targets.var())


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
    before, after = variances(frozen, values), variances(frozen, scaled)
    return scaled if torch.allclose(after, before * ratios[:, None, None], rtol=1e-6, atol=0) else values
