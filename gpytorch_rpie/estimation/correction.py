"""Choosing how to correct residuals for hyper-parameters that were fitted on the same points."""

import math
from typing import NamedTuple

import torch

from ..adapter.parameters import Slot
from ..adapter.problem import Problem
from ..adapter.trend import automatic_kind
from ..kriging.factor import Factor
from ..kriging.groups import Residuals
from ..runtime.workers import Workers
from .coordinates import Coordinates
from .sensitivity import Fitted, average, newton_step, refit_folds

# Above this many points the correction moves the coverage by less than its sampling error.
LARGEST = 3000
_LARGEST_FOR_REFITS = 600
# With fewer points a parameter than this, data are scarce.
_SCARCE = 10
_MOST_PARAMETERS = 150


class Correction(NamedTuple):
    """The corrected residuals; `kind` is "refits", "newton" or `None`."""

    residuals: Residuals
    kind: str | None
    note: str
    caution: str | None


def correct(problem: Problem, factor: Factor, plain: Residuals, seed: int, workers: Workers) -> Correction:
    """Correct by refits at small n, by a Newton step at moderate n, and not at all at large n."""
    fitted = Fitted(problem, factor, plain, seed, workers)
    slots, left_alone = _fitted_slots(problem)
    coordinates = _acting(problem, Coordinates(problem.frozen, slots)) if slots else None
    count = 0 if coordinates is None else len(coordinates)
    residuals, kind, note = plain, None, "No correction: there is no hyper-parameter to refit."
    if problem.n > LARGEST:
        note = f"No correction for fitted hyper-parameters: it is dropped above {LARGEST:,} points."
        left_alone += count * (problem.n < 50 * count)
    elif coordinates is not None and count:
        if problem.n <= _LARGEST_FOR_REFITS:
            scarce = problem.groups.count < _SCARCE * count
            residuals, kind, how = refit_folds(fitted, coordinates, scarce), "refits", "refits on folds"
            if not scarce:
                # A fold moves the parameters further than one point would, and a Newton step less far.
                residuals = average([residuals, newton_step(fitted, coordinates)])
        else:
            residuals, kind, how = newton_step(fitted, coordinates), "newton", "one Newton step"
        note = f"Residuals are corrected for {count} fitted hyper-parameters, by {how}."
    caution = None
    if left_alone:
        caution = (
            f"{left_alone} trained parameters are too many to correct for, so the bounds may be too narrow "
            "on new data. Pass holdout=(x, y) with points that the model never saw."
        )
    return Correction(residuals, kind, note, caution)


def _fitted_slots(problem: Problem) -> tuple[list[Slot], int]:
    """The parameters to correct for, and how many fitted ones are left over."""
    frozen = problem.frozen
    # A model that was frozen as a whole has been trained all the same.
    slots = [s for s in frozen.slots.values() if s.trainable] or list(frozen.slots.values())
    if problem.trend.kind != "none" and problem.trend.kind == automatic_kind(frozen):
        slots = [slot for slot in slots if slot.role != "mean"]  # each fold estimates the trend anyway
    kept, room, left_alone = [], _MOST_PARAMETERS, 0
    for slot in sorted(slots, key=lambda slot: slot.value.numel()):
        size = math.ceil(slot.value.numel() / frozen.outputs)
        if slot.role != "network" and size <= room:
            kept.append(slot)
            room -= size
        else:
            left_alone += size
    few = [slot for slot in slots if slot.role == "network"]
    if left_alone and left_alone <= min(room, problem.n // _SCARCE):
        return kept + few, 0
    return kept, left_alone


def _acting(problem: Problem, coordinates: Coordinates) -> Coordinates:
    """Without the coordinates that do not touch this output."""
    rows = torch.arange(0, problem.n, math.ceil(problem.n / 256), device=problem.device)
    with torch.enable_grad():
        u = coordinates.locate({}).requires_grad_()
        prior = problem.frozen.train_prior(coordinates.values(u), rows)
        total = torch.stack([part[problem.output].sum() for part in prior]).sum() + 0 * u.sum()
        (slope,) = torch.autograd.grad(total, u)
    return coordinates.restricted(slope != 0)
