"""Training and refitting a model by Vecchia's likelihood."""

from functools import reduce

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import pad

from ... import thresholds
from ...adapter.copying.parameters import Param, Values, trained_params
from ...adapter.exact.frozen import FrozenModel
from ...adapter.exact.priors import lengthscale_range, require_own_priors
from ...adapter.exact.trend import Trend, free_trend, shifted_mean
from ...estimation.coordinates import Coordinates
from ...estimation.dense import SHORT, between_rows, is_wild
from ...estimation.minimise import Minimum
from ...estimation.search import (
    Likelihood,
    Options,
    Refit,
    Trained,
    WarpScreen,
    data_starts,
    with_floor_as_noise,
)
from ...kriging.variant import Cleaning, Variant, Warps
from ...runtime.memory import chunks
from .algebra import Neighbourhoods, Terms, Totals, blocks_at_once
from .blocks import BlockModel, BlockPrior, freeze_for_blocks, require_block_room
from .descent import FEWEST_TERMS, Descent, sample_size
from .search import ABSENT
from .system import Finder, block_inputs
from .vecchia import Conditioning, Vecchia, random_order, with_noise

# Priors and constraints cannot tell units that differ by less than this factor.
_OTHER_UNITS = 1.5


def freeze_for_vecchia(model: Module, count: int, allow_missing: bool) -> FrozenModel:
    """The frozen model, if it can be trained with `count` neighbours."""
    frozen = freeze_for_blocks(model, "Fitting", allow_missing)
    require_own_priors(frozen)
    require_block_room(frozen, count, min(max(frozen.n - count, 1), FEWEST_TERMS), "Fitting")
    return frozen


def refitted_params(model: BlockModel) -> list[Param]:
    """The hyper-parameters that a refit may change: all but a network's, and the trend's in closed form."""
    in_trend = {param.name for param in free_trend(model.frozen)[1]}
    params = trained_params(
        p for p in model.frozen.params.values() if p.role != "network" and p.name not in in_trend
    )
    return params if sum(param.value.numel() for param in params) <= thresholds.MOST_PARAMETERS else []


class NeighbourLikelihood(Likelihood):
    """Vecchia's likelihood of `model` at `values`. A refit descends on a sample of its terms alone."""

    other_units = _OTHER_UNITS

    def __init__(
        self,
        model: BlockModel,
        trend: Trend,
        coordinates: Coordinates | None,
        options: Options,
        values: Values | None = None,
        warps: Warps | None = None,
    ) -> None:
        self._model, self._trend, self._count = model, trend, options.num_neighbors or 0
        self.coordinates, self.options, self.warps = coordinates, options, warps
        self.values, self.targets = values or {}, model.targets
        self._order = random_order(model, options.seed)
        self._vecchia = Vecchia(model, coordinates, trend.F[0], options.objective == "reml", warps)
        self._descent = Descent(self._vecchia, self._count, self._order, options.iterations, options.tick)

    @classmethod
    def to_refit(
        cls, model: BlockModel, options: Options, values: Values | None = None
    ) -> "NeighbourLikelihood":
        """The likelihood over the `refitted_params`, with the seed and the neighbours of `options`."""
        params = refitted_params(model)
        coordinates = Coordinates(model.frozen, params) if params else None
        trend = free_trend(model.frozen)[0]
        return cls(model, trend, coordinates, Options(options.seed, options.num_neighbors), values)

    def guesses(self) -> list[Tensor]:
        assert self.coordinates is not None
        return data_starts(self._model.on(self._model.typical_rows), self.coordinates)

    def rough_value(self, point: Tensor) -> float:
        return self._descent.rough_value(point)

    def descend(self, start: Tensor) -> Minimum:
        return self._descent.on_sample(start)

    def trained(self, runs: list[Minimum]) -> Trained:
        start = min(runs, key=lambda run: run.value, default=Minimum(self.targets[:0], 0.0, True, 0))
        best, evaluation = self._descent.on_all(start)
        values, loss = self._vecchia.values(best.point), evaluation.loss.item() / len(self.targets)
        sound = not runs or is_sound_by_neighbours(self._model, values, self._count)
        values = with_floor_as_noise(self._model.frozen, values)
        return Trained(values, evaluation.beta[None], loss, best.converged, sound, self._descent.evaluations)

    def refitted(self, best: Minimum) -> Refit:
        evaluation = self._vecchia.at(best.point, self._descent.sample(best.point))
        mean = shifted_mean(*free_trend(self._model.frozen), evaluation.beta[None])
        warp = None if self.warps is None else self.warps.warp(best.point[self._vecchia.size :])
        model = Variant(values={**self.values, **self._vecchia.values(best.point), **mean}, warp=warp)
        return Refit(model, evaluation.value.item(), len(self.targets))

    def warped(self, warps: Warps) -> Likelihood:
        return NeighbourLikelihood(
            self._model, self._trend, self.coordinates, self.options, self.values, warps
        )

    def cleaned(self, cleaning: Cleaning) -> Likelihood:
        frozen = self._model.on(cleaning.kept(len(self.targets)), cleaning.shift, cleaning.scale)
        return self.to_refit(BlockModel(frozen), self.options)

    def screen_warps(self) -> WarpScreen:
        prior, targets, F = self._model.at(self.values), self.targets, self._trend.F[0]
        sample = Conditioning.of(prior, self._count, self._order, sample_size(self._count, 0))
        term_rows, weights = sample.terms()
        rows = torch.cat([sample.head, sample.blocks.flatten()]).unique()
        candidates = [
            (warps, point) for warps in (Warps(targets, s) for s in (1.0, -1.0)) for point in warps.grid()
        ]
        columns = targets.new_empty(len(rows), 1 + len(candidates))
        log_slopes = targets.new_empty(len(candidates))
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
        # The gain counts only the terms of the sample, as a dense screen counts only its own sample.
        gain = gains.max().item() * len(term_rows) / len(targets)
        return WarpScreen(gain, *candidates[int(gains.argmax())])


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
