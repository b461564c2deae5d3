"""`calibrate`: from a trained model to a predictor."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from torch.distributed import ProcessGroup
from torch.nn import Module

from .. import thresholds
from ..adapter.copying.wrappers import attach
from ..adapter.exact.trend import TrendSpec
from ..adapter.requirements import result_like
from ..data.types import ColumnChoice, Duration, Labels, Observations, Probabilities, Support
from ..errors import warn
from ..families.base import Family, Need, Output, Request
from ..families.data_warnings import warn_about_groups, warn_about_jitter
from ..families.registry import read_model
from ..prediction.calibrated import CalibratedGP
from ..prediction.result import Calibration, Summary
from ..prediction.support import Limits, read_support, require_inside
from ..runtime.arguments import require_count
from ..runtime.tensors import map_tensors, own_autograd
from ..runtime.workers import Workers, progress_bar
from ..validation.leads import Order
from ..validation.levels import read_levels, watched_levels
from ..validation.schemes import Scheme
from .arguments import require_known_times, require_room_for_levels, scheme_needs, warn_if_off, whole_holdout
from .by_stratum import solve_by_stratum, strata_need
from .calibrator import Calibrator, Goal, Solution
from .forecasts.method import Forecasting
from .forecasts.order import (
    check_ordered_options,
    keep_latest,
    order_needs,
    read_orders,
    sort_rows,
    warn_if_arrival_is_time,
)
from .gross_errors import caution_about, find_gross_errors, screened_residuals
from .holdout import (
    Holdout,
    OwnDistribution,
    conformalise_each,
    holdout_calibrator,
    read_holdout,
)
from .jackknife import JackknifePlus
from .joint import check_joint, fit_box, measure_groups
from .limits import with_mass_at_limits
from .plus.method import RPIEPlus, Scale
from .published.method import RPIE
from .strata import listed, naming_uneven_columns, read_strata

METHODS = {kind.name: kind for kind in (RPIEPlus, RPIE, Scale, JackknifePlus)}


def calibrate(
    model: Module,
    coverage: Probabilities | None = None,
    *,
    quantiles: Probabilities | None = None,
    method: str | Calibrator = "rpie+",
    trend: TrendSpec = "auto",
    groups: Labels | None = None,
    holdout: Observations | None = None,
    seed: int = 0,
    progress: bool | None = None,
    process_group: "ProcessGroup | None" = None,
    joint: bool = False,
    strata: ColumnChoice | None = None,
    support: Support | None = None,
    data: Observations | None = None,
    likelihood: Module | None = None,
    num_neighbors: int | None = None,
    mixture: bool = False,
    order: int | str | Labels | None = None,
    horizon: float | Duration | None = None,
    window: int | None = None,
    scheme: Scheme | None = None,
) -> CalibratedGP:
    """Calibrate the prediction intervals of a trained model on its own training data.

    The coverage holds on average over inputs, for new points that are exchangeable with the training points.
    With `order` it holds in the long run, for points that come later.

    Args:
        model: A trained GPyTorch or BoTorch model. It is not changed.
        coverage: The share that a central interval should cover, or a list of them. Without it and
            without `quantiles`, 0.9.
        quantiles: One-sided levels.
        method: "rpie+", "rpie" (as published), "scale" or "jackknife+", or an object such as
            `RPIE(delta=0.01)` that sets options.
        trend: The part of the mean that each fold estimates again: "auto", "none", "constant", "linear",
            or a function from inputs to an (n, p) basis.
        groups: (n,) labels; rows with the same label are left out together.
        holdout: `(x, y)` that the model never saw, a `DataLoader` of them, or `(x, y, noise)` for
            per-point noise. A last split-conformal step then guarantees each level, whatever the model.
        seed: Seeds the folds, and any sample of the rows.
        progress: Whether to show a bar; by default only on a terminal or in a notebook.
        process_group: A `torch.distributed` group whose ranks all make this call, and share the work. Each
            passes its own shard of `data`, and of a holdout that is a loader.
        joint: Make `interval` a box that holds all outputs at once.
        strata: The number or the name of an input column whose values must each be covered, or a list of
            columns whose combinations must. The default is any task column and discrete fidelity columns.
            If the model imputes, rows with a gap are strata too.
        support: The least and the greatest value of the target, such as `(0, None)`. Bounds stay inside.
            With "counts" they are whole numbers, at least 0.
        data: For a variational GP, the rows that it was trained on: `(x, y)`, a dataset or a `DataLoader`.
            They are in the user's units, as is a holdout. Each row is read once, whatever the sampler.
        likelihood: The likelihood of a model that holds none.
        num_neighbors: For an exact GP too large to factorise: predict each point from so many nearest rows.
        mixture: Read the first batch dimension as draws of one model, and calibrate their mixture.
        order: For a forecast, the name or the number of the time column. For a sequential design, (n,) values
            that give the rows' order of arrival. Each row is then validated from earlier rows only.
        horizon: The longest lead wanted, in the time column's units, or a timedelta for dates. By default it
            is 24 steps, or a fifth of the rows' span if that is less.
        window: With `order`, keep only so many of the latest rows, so that `update` has a fixed cost.
        scheme: Your own `extending.Scheme`, which says which further rows are hidden from each left-out row.

    Returns:
        A predictor with `interval`, `quantile`, `cdf` and a `report`. It holds a copy of the model.

    Raises:
        CalibrationError: The method has no solution.
        UnsupportedModelError: Rows cannot be left out of the model, and there is no holdout.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> x, y = rpie.testfunctions.sample_wing_weight(60)
        >>> model = rpie.KrigingGP(x[:50], y[:50])
        >>> result = rpie.fit(model)
        >>> lower, upper = rpie.calibrate(model, 0.8).interval(x[50:])
        >>> lower.shape
        torch.Size([10])

    References:
        Acharki, Bertoncello and Garnier (2023), Computational Statistics & Data Analysis 178, 107597.
    """
    with own_autograd(), Workers(process_group, progress_bar(progress, "Calibrating")) as workers:
        model = attach(model, likelihood)
        like = result_like(model)
        workers.use(like.device)
        check_ordered_options(
            order, horizon, window, groups=groups, holdout=holdout, joint=joint, scheme=scheme
        )
        require_count(seed, "seed", 0)
        (levels, coverages), limits = read_levels(coverage, quantiles), read_support(support)
        plan = _Plan(read_method(method), levels, coverages, limits, joint, strata, order, window, scheme)
        points = whole_holdout(holdout, workers)
        request = plan.request(trend=trend, groups=groups, data=data, holdout=points, seed=int(seed))
        request = request._replace(workers=workers, num_neighbors=num_neighbors, mixture=mixture)

        family = read_model(model, request)
        plan = plan.for_family(family, request)
        unseen = None if points is None else read_holdout(points, family, levels)
        _check_targets(family, unseen, plan)
        _require_same_everywhere(workers, family, (levels, plan.method.name, vars(plan.method), seed))
        family, orders = _arrange_rows(family, plan, horizon, int(seed))
        warn_if_off(family.outputs, unseen, holds_its_rows=data is None and not family.is_held_out)

        goal = Goal(levels, quantiles is None, int(seed), unseen is not None, workers)
        goals = _goals(family, goal, strata, orders)
        solutions = _solve_each(plan.calibrator(), family.outputs, goals)
        if window is not None:
            family, solutions = keep_latest(family, solutions, window)
        result = _complete(family, solutions, unseen, goals, plan, has_groups=groups is not None)
        calibrated = CalibratedGP(family, result, like)
    calibrated._warn_if_too_coarse()
    _warn_of_doubts(family, result.summaries, has_holdout=unseen is not None)
    return calibrated


class _Plan(NamedTuple):
    """The arguments of `calibrate` that say what is wanted, as far as they are checked without the model."""

    method: Calibrator
    levels: list[float]
    coverages: list[float]
    support: Limits
    joint: bool
    strata: ColumnChoice | None
    order: object
    window: int | None
    scheme: Scheme | None

    def calibrator(self) -> Calibrator:
        """The method, in its form for ordered rows if there is an order."""
        if self.order is None:
            return self.method
        return Forecasting.of(self.method, watched_levels(self.levels, self.coverages))

    def needs(self) -> tuple[Need, ...]:
        """The abilities that the options ask of each output."""
        method, needs = self.method, order_needs(self.order, self.window)
        if isinstance(method, RPIEPlus) and method.needs is not Output:
            needs.append(Need(method.needs, "free_nugget=False", "Use free_nugget=True."))
        elif method.needs is not Output:
            needs.append(Need(method.needs, f'method="{method.name}"', 'Use method="rpie+" or "scale".'))
        if listed(self.strata) and not method.stratifies:
            needs.append(strata_need(method))
        return (*needs, *scheme_needs(self.scheme))

    def request(self, **arguments: Any) -> Request:
        """The request to the model's family, with any further `arguments` of `Request`."""
        tail_rows = round(thresholds.TAIL_ROWS / min(self.levels[0], 1 - self.levels[-1]))
        return Request(
            f'Calibration by "{self.method.name}"',
            self.calibrator().matrices,
            rows=min(max(thresholds.STREAMED_ROWS, tail_rows), thresholds.MOST_STREAMED_ROWS),
            dense=bool(self.needs()),
            whole_points=True,
            check_targets=partial(require_inside, support=self.support, name="The targets"),
            needs=self.needs(),
            scheme=self.scheme,
            **arguments,
        )

    def for_family(self, family: Family, request: Request) -> "_Plan":
        """The plan that `family` can carry out. Raises if it cannot meet a need."""
        family.layout.require_common_inputs()
        plan = self._replace(method=holdout_calibrator(self.method, request)) if family.is_held_out else self
        for need in plan.needs():
            need.require(family.outputs)
        return plan


def _check_targets(family: Family, unseen: list[Holdout] | None, plan: _Plan) -> None:
    """Raise unless all targets lie in the support and, for a joint box, form whole points."""
    for output in family.outputs:
        require_inside(output.units.to_user(output.targets), plan.support, "The targets")
    for output, held_out in zip(family.outputs, unseen or (), strict=False):
        require_inside(output.units.to_user(held_out.targets), plan.support, "The holdout's targets")
    if plan.joint:
        check_joint(family, plan.coverages, unseen is not None)


def _arrange_rows(
    family: Family, plan: _Plan, horizon: object, seed: int
) -> tuple[Family, Sequence[Order | None]]:
    """The family with its rows in any order that was given, and each output's order. It warns of the rows."""
    if plan.order is None:
        family.warn_about_data()
        warn_about_groups(family.outputs[0])
        return family, [None] * len(family.outputs)
    orders = read_orders(plan.order, horizon, plan.window, family)
    require_known_times(family, orders)
    warn_if_arrival_is_time(orders[0], family.outputs[0].features, family.layout.table_of(0))
    return sort_rows(family, orders, seed)


def _goals(family: Family, goal: Goal, strata: object, orders: Sequence[Order | None]) -> list[Goal]:
    """`goal` for each output, with its own strata, order and column names."""
    goal = goal._replace(is_doubted=bool(family.cautions))
    goals = [
        goal._replace(
            strata=read_strata(strata, family, output), order=order, columns=family.layout.table_of(index)
        )
        for index, (output, order) in enumerate(zip(family.outputs, orders, strict=True))
    ]
    require_room_for_levels(family.outputs, goals)
    return goals


def _complete(
    family: Family,
    solutions: list[Solution],
    unseen: list[Holdout] | None,
    goals: list[Goal],
    plan: _Plan,
    has_groups: bool,
) -> Calibration:
    """The steps that follow any method: a joint box, the groups' shared error, the limits, and a holdout."""
    box = fit_box(family, solutions, unseen, goals, plan.coverages) if plan.joint else None
    correlations = None
    if has_groups and not family.is_held_out:
        correlations, solutions = measure_groups(family.outputs, solutions, goals)
    final = [
        with_mass_at_limits(output, solution, plan.support, plan.order is not None, family.is_held_out)
        for output, solution in zip(family.outputs, solutions, strict=True)
    ]
    if unseen is not None:
        final = conformalise_each(family, final, unseen, goals)
    if box is not None and any(new.band is not old.band for new, old in zip(final, solutions, strict=True)):
        box = replace(box, bands=[solution.band for solution in solutions])
    bands, summaries = [each.band for each in final], [each.summary for each in final]
    result = Calibration(plan.method.name, plan.levels, plan.coverages, bands, summaries, plan.support, box)
    largest = None if plan.order is not None else [_largest_error(output) for output in family.outputs]
    return replace(result, group_correlations=correlations, largest_errors=largest)


def _largest_error(output: Output) -> float:
    observed, predicted = output.targets, output.targets - output.left_out().error
    return (output.units.to_user(observed) - output.units.to_user(predicted)).abs().max().item()


def _warn_of_doubts(family: Family, summaries: list[Summary], has_holdout: bool) -> None:
    warn_about_jitter(max(output.jitter for output in family.outputs))
    cautions = [line for summary in summaries for line in summary.cautions]
    for caution in dict.fromkeys([*(() if has_holdout else family.cautions), *cautions]):
        warn(caution)


def _solve_each(calibrator: Calibrator, outputs: list[Output], goals: list[Goal]) -> list[Solution]:
    """The ranks divide the outputs where there are enough, and else the work within each."""
    workers = goals[0].workers

    def solve(index: int, crew: Workers) -> Solution:
        output, goal = outputs[index], goals[index]._replace(workers=crew)
        if goal.strata is None or calibrator.stratifies:
            solution = calibrator.solve(output, goal)
        else:
            solution = solve_by_stratum(calibrator, output, goal)
        if goal.order is None and not isinstance(calibrator, OwnDistribution):
            solution = naming_uneven_columns(solution, output, goal)
        if calibrator.sees_to_gross_errors:
            return solution
        found = find_gross_errors(output, screened_residuals(output), goal.strata)
        return solution.with_cautions(caution_about(output, found))

    if len(outputs) < max(2, workers.size):
        return [solve(index, workers) for index in range(len(outputs))]
    return workers.map(lambda index: solve(index, workers.alone()), range(len(outputs)), outputs[0].device)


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
