"""Training a frozen model by Vecchia's likelihood."""

from typing import NamedTuple

import torch
from torch.nn import Module

from ..adapter.copying.parameters import Values
from ..adapter.exact.block_freezing import freeze_for_blocks, require_block_room
from ..adapter.exact.blocks import BlockModel
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.means import free_trend, shifted_mean
from ..adapter.exact.priors import require_own_priors
from .coordinates import Coordinates
from .minimise import Minimum
from .options import Options
from .soundness import is_sound_by_neighbours
from .starts import data_starts
from .vecchia import Vecchia, random_order
from .vecchia_descent import FEWEST_TERMS, Descent


class Fitted(NamedTuple):
    """The best `values`, their negative log-likelihood for each row, and how they were reached."""

    values: Values
    loss: float
    converged: bool
    sound: bool
    evaluations: int


def freeze_for_vecchia(model: Module, count: int, allow_missing: bool) -> FrozenModel:
    """The frozen model, if it can be trained with `count` neighbours."""
    frozen = freeze_for_blocks(model, "Fitting", allow_missing)
    require_own_priors(frozen)
    require_block_room(frozen, count, min(max(frozen.n - count, 1), FEWEST_TERMS), "Fitting")
    return frozen


def fit_by_neighbours(frozen: FrozenModel, count: int, options: Options) -> Fitted:
    """Descend from the best of the model's own values and some that suit the data, and from random ones."""
    model = BlockModel(frozen)
    trend, in_trend = free_trend(frozen)
    closed_form = {param.name for param in in_trend}
    params = [p for p in frozen.params.values() if p.trainable and p.name not in closed_form]
    coordinates = Coordinates(frozen, params) if params else None
    likelihood = Vecchia(model, coordinates, trend.F[0], restricted=options.objective == "reml")
    order = random_order(model, options.seed)
    descent = Descent(likelihood, count, order, options.iterations, options.tick)
    best = Minimum(model.targets[:0], 0.0, True, 0)
    if coordinates is not None:
        guesses = data_starts(model.on(model.typical_rows), coordinates)
        runs = [descent.on_sample(descent.best_start([coordinates.locate({}), *guesses]))]
        for run in range(options.restarts):
            jolt = torch.randn(
                len(coordinates), generator=options.generator, dtype=torch.float64, device="cpu"
            )
            runs.append(descent.on_sample(guesses[run % len(guesses)] + jolt.to(frozen.device)))
        best = min(runs, key=lambda run: run.value)
    best, evaluation = descent.on_all(best)
    values = {**likelihood.values(best.point), **shifted_mean(trend, in_trend, evaluation.beta[None])}
    sound = coordinates is None or is_sound_by_neighbours(model, values, count)
    return Fitted(values, evaluation.loss.item() / frozen.n, best.converged, sound, descent.evaluations)
