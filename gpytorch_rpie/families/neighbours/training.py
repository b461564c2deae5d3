"""Training and refitting a model by Vecchia's likelihood."""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import pad

from ... import thresholds
from ...adapter.copying.parameters import Param, Values
from ...adapter.exact.frozen import FrozenModel
from ...adapter.exact.priors import lengthscale_range, require_own_priors
from ...adapter.exact.trend import free_trend, shifted_mean
from ...estimation.coordinates import Coordinates
from ...estimation.dense import SHORT, Options, between_rows, is_wild
from ...estimation.minimise import Minimum
from ...estimation.search import data_starts
from ...kriging.variant import Cleaning, Variant, Warps
from ...runtime.memory import chunks
from .algebra import Neighbourhoods, Terms, Totals, blocks_at_once
from .blocks import BlockModel, BlockPrior, freeze_for_blocks, require_block_room
from .descent import FEWEST_TERMS, Descent, sample_size
from .search import ABSENT
from .system import Finder, block_inputs
from .vecchia import Conditioning, Vecchia, random_order, with_noise

# A guard against a search that never settles. Refits take some thirty steps.
_STEPS = 100
# Priors and constraints cannot tell units that differ by less than this factor.
_OTHER_UNITS = 1.5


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


def refitted_params(model: BlockModel) -> list[Param]:
    """The hyper-parameters that a refit may change: all but a network's, and the trend's in closed form."""
    in_trend = {param.name for param in free_trend(model.frozen)[1]}
    params = [p for p in model.frozen.params.values() if p.role != "network" and p.name not in in_trend]
    # A model that was frozen as a whole has been trained all the same.
    params = [param for param in params if param.trainable] or params
    return params if sum(param.value.numel() for param in params) <= thresholds.MOST_PARAMETERS else []


def warp_by_neighbours(
    model: BlockModel, count: int, values: Values, least_gain: float, seed: int
) -> Variant | None:
    """The likeliest warp with its refit from `values`, unless a screen promises less than `least_gain`.

    That gain in log-likelihood is on the terms of the sample alone.
    """
    F, order = free_trend(model.frozen)[0].F[0], random_order(model, seed)
    prior = BlockPrior(model, values) if values else model.fitted
    sample = Conditioning.of(prior, count, order, sample_size(count, 0))
    gain, warps, place = _screen(prior, sample, F)
    if gain * len(sample.terms()[0]) / len(order) < least_gain:
        return None
    return _refit(model, count, values, seed, (warps, place))[1]


def clean_by_neighbours(model: BlockModel, count: int, dropped: Tensor, seed: int) -> Cleaning:
    """The most probable private model of the other rows.

    As in dense algebra, they are fitted as they are, and at the mean and the spread of all the targets, which
    the model's priors and constraints may suit better.
    """
    if not refitted_params(model):
        return Cleaning(dropped)
    kept, fits = Cleaning(dropped).kept(model.frozen.n), []
    scale = (model.targets.std() / model.targets[kept].std()).item()
    choices = [(0.0, 1.0)]
    if scale > _OTHER_UNITS:
        choices.append(((model.targets.mean() - scale * model.targets[kept].mean()).item(), scale))
    for units in choices:
        value, variant = _refit(BlockModel(model.on(kept, *units)), count, {}, seed)
        fits.append((value - len(kept) * math.log(units[1]), Cleaning(dropped, *units, variant)))
    return min(fits, key=lambda fit: fit[0])[1]


def _refit(
    model: BlockModel, count: int, values: Values, seed: int, warp: tuple[Warps, Tensor] | None = None
) -> tuple[float, Variant]:
    """The negative log posterior and the model at its minimum. `warp` is a family, and a start in it."""
    trend, in_trend = free_trend(model.frozen)
    warps, place = warp or (None, model.targets[:0])
    coordinates = Coordinates(model.frozen, refitted_params(model))
    likelihood = Vecchia(model, coordinates, trend.F[0], warps=warps)
    descent = Descent(likelihood, count, random_order(model, seed), _STEPS)
    # A fit to skewed or dirty targets can be far from any good fit to the new ones.
    starts = [coordinates.locate(values), *data_starts(model.on(model.typical_rows), coordinates)]
    point = descent.on_sample(descent.best_start([torch.cat([u, place]) for u in starts])).point
    best = likelihood.at(point, descent.sample(point))
    refitted = {**values, **likelihood.values(point), **shifted_mean(trend, in_trend, best.beta[None])}
    fitted_warp = None if warps is None else warps.warp(point[likelihood.size :])
    return best.value.item(), Variant(values=refitted, warp=fitted_warp)


def _screen(prior: BlockPrior, sample: Conditioning, F: Tensor) -> tuple[float, Warps, Tensor]:
    """The gain in log-likelihood of the best warp of a grid under `prior`, with its family and its point.

    The scale of the covariance is profiled out, so that a model which is merely too wide favours no warp.
    """
    targets, (term_rows, weights) = prior.model.targets, sample.terms()
    rows = torch.cat([sample.head, sample.blocks.flatten()]).unique()
    candidates = [
        (warps, point) for warps in (Warps(targets, s) for s in (1.0, -1.0)) for point in warps.grid()
    ]
    columns, log_slopes = (
        targets.new_empty(len(rows), 1 + len(candidates)),
        targets.new_empty(len(candidates)),
    )
    columns[:, 0], terms = targets[rows], torch.searchsorted(rows, term_rows)
    for index, (warps, point) in enumerate(candidates):
        columns[:, 1 + index], log_slope = warps.apply(point, rows)
        log_slopes[index] = log_slope[terms] @ weights

    def totals(blocks: Tensor, t: int, weights: Tensor) -> Totals:
        mean, K = with_noise(prior, blocks)
        centred = columns[torch.searchsorted(rows, blocks)] - mean[..., None]
        return Terms(K, torch.cat([F[blocks], centred], -1), t, weights).totals

    gram, p = reduce(Totals.plus, (totals(*batch) for batch in sample.batches())).gram, F.shape[1]
    squares = gram.diagonal()[p:] - (gram[:p, p:] * torch.linalg.solve(gram[:p, :p], gram[:p, p:])).sum(0)
    gains = (len(targets) / 2 * (squares[0] / squares[1:]).log() + log_slopes).nan_to_num(-torch.inf)
    return gains.max().item(), *candidates[int(gains.argmax())]


def is_sound_by_neighbours(model: BlockModel, values: Values, count: int) -> bool:
    """Whether the `count` nearest rows predict the points between the rows, as `judge` asks of all rows."""
    if lengthscale_range(model.frozen, values)[0] >= SHORT:
        return True
    prior = BlockPrior(model, values)
    sites = prior.sites(between_rows(model.frozen))
    rows, latent = Finder(prior, min(count, model.frozen.n)).nearest(sites), []
    for part in chunks(len(rows), blocks_at_once(rows.shape[1] + 1)):
        signal = prior.signal(block_inputs(prior.rows, rows[part], sites.take(part)))
        noise = pad(prior.noise + model.known_noise[rows[part]], (0, 1))
        latent.append(Neighbourhoods(signal, noise, rows[part] != ABSENT).variance)
    return not is_wild(torch.cat(latent), model.targets)
