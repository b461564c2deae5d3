"""Private refits on a sample of Vecchia's terms: to warped targets, and without some rows."""

import math
from functools import reduce

import torch
from torch import Tensor

from .. import thresholds
from ..adapter.copying.parameters import Param, Values
from ..adapter.exact.blocks import BlockModel, BlockPrior
from ..adapter.exact.means import free_trend, shifted_mean
from ..kriging.neighbours import Terms, Totals
from ..kriging.variant import Cleaning, Variant
from ..kriging.warp import Warps
from .coordinates import Coordinates
from .starts import data_starts
from .vecchia import Conditioning, Vecchia, random_order, with_noise
from .vecchia_descent import Descent, sample_size

# A guard against a search that never settles. Refits take some thirty steps.
_STEPS = 100
# Priors and constraints cannot tell units that differ by less than this factor.
_OTHER_UNITS = 1.5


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
