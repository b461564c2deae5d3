"""Forecasting a model's errors from earlier ones: a shift of the band's centre, and a factor on its sd."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import thresholds
from ...files.format import Record
from ...validation.leads import Leads
from . import repeats
from .repeats import filtered


@dataclass(frozen=True)
class ErrorModel(Record, kind="error model"):
    """What was found in the one-step errors u of S series, for H steps ahead.

    Attributes:
        lags: The weight of each lag, from 0, in the autoregression of u.
        trust: The share of its forecasts that is used.
        response: ψ (H,). The error at lead h is Σᵢ ψᵢ u[t − i] over i < h, in one-step sds.
        echo: (H,), how one new error carries on through the autoregression.
        stretch: (H,), how much more than the first lead's each lead's errors have grown of late.
        clock: The factor (S, P) on the size of u at each of P phases.
        spread: The size of u over the size of what the autoregression leaves of it.
        period: The season of u in steps, if the autoregression uses one.
    """

    lags: Tensor
    trust: float
    response: Tensor
    echo: Tensor
    stretch: Tensor
    clock: Tensor
    spread: float = 1.0
    period: int | None = None


@dataclass(frozen=True)
class Pattern(Record, kind="pattern"):
    """The latest errors of S series on a grid of time, and what they say of the next H steps.

    A model's error z at lead h becomes (z − shift) / factor, where, with û the autoregression's forecasts,
    c the clock and Ψ the response of the model and the autoregression together,

        shift = trust · Σᵢ ψᵢ û[h − i] / ‖ψ‖,    factor² = stretch² · Σᵢ Ψᵢ² c²[h − i] / ‖Ψ‖²,    over i < h.

    Attributes:
        step: The grid's step, in the units of the time column.
        latest: The time of the grid's last step.
        memory: How many steps are kept.
        shortest: The least lead (K,) in steps that counts for each of the band's leads.
        sums: (5, S, M). For each step, its rows' count and sums of u, u² and the last lead's error; then û.
        issued: (2, S, K, 1 + H). The shift and the factor that each lead gave the last step and the next H.
        moves_centre: Whether to fit an autoregression.
        follows_clock: Whether to fit a clock.
        model: The latest fit, once there is one.
        age: The steps since that fit.
    """

    step: float
    latest: float
    memory: int
    shortest: Tensor
    sums: Tensor
    issued: Tensor
    moves_centre: bool
    follows_clock: bool
    model: ErrorModel | None = None
    age: int = 0

    @classmethod
    def start(
        cls, times: Tensor, leads: Leads, series: int, window: int | None, centre: bool, clock: bool
    ) -> "Pattern | None":
        """An empty pattern for rows at the distinct, sorted `times`, unless they are too uneven for lags."""
        gaps = times.diff() / leads.values[0]
        is_whole = (gaps - gaps.round().clamp_min(1)).abs() < thresholds.UNEVEN
        if is_whole.double().mean() < 1 - thresholds.UNEVEN or gaps.sum() > 2 * len(gaps):
            return None
        step = (times.diff()[is_whole].sum() / gaps[is_whole].round().sum()).item()  # months differ in length
        memory = min(window or thresholds.PATTERN_STEPS, thresholds.PATTERN_STEPS)
        *shortest, beyond = (times.new_tensor(leads.edges) / leads.values[0] - 0.25).ceil().clamp_min(1)
        issued = times.new_ones(2, series, len(leads), min(int(beyond), thresholds.PATTERN_STEPS // 2))
        issued[0], sums = 0, times.new_zeros(5, series, 1)
        first = times[times > times[-1] - 2 * thresholds.PATTERN_STEPS * step][0].item()
        return cls(step, first, memory, torch.stack(shortest), sums, issued, centre, clock)

    @property
    def errors(self) -> Tensor:
        """The mean one-step error (S, M) of each step's rows, or NaN."""
        return self.sums[1] / self.sums[0]

    def autocorrelation(self) -> Tensor:
        """The autocorrelation of the one-step errors over their local size, from lag 1 to half the steps."""
        errors = self.errors / repeats.local_size(self.errors)
        products = repeats.lagged_products(errors, errors)
        return (products[1 : len(products) // 2 + 1] / products[0]).nan_to_num(0)

    def at(self, times: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and the factor (m,) at `times`. The past and the far future have only the clock."""
        if self.model is None:
            return torch.zeros_like(times), torch.ones_like(times)
        steps, (table, _), clock = (times - self.latest) / self.step, self._ahead, self.model.clock
        place = (steps - 1).clamp(0, table.shape[2] - 1)
        below, above = table[:, series, place.floor().long()], table[:, series, place.ceil().long()]
        shift, factor = below.lerp(above, place.frac())
        alone = self.model.spread * clock[series, (steps.round().long() + self.age) % clock.shape[1]]
        is_ahead = (steps > thresholds.UNEVEN) & (steps < table.shape[2] + 0.5)
        return shift.where(is_ahead, 0), factor.where(is_ahead, alone)

    def moved_to(self, time: float) -> "Pattern":
        """The pattern whose last step is at `time`, with no rows there yet. Every so often it fits again."""
        gap = round((time - self.latest) / self.step)
        if gap < 1:
            return self
        reach, issued, model = self.issued.shape[3] - 1, self.issued, self.model
        sums = pad(self.sums, (0, min(gap, self.memory)))
        if model is not None:
            (table, guesses), first = self._ahead, self.sums.shape[2]
            sums[4, :, first : first + reach] = guesses[:, : min(gap, self.memory)]
            is_far_enough = torch.arange(reach + 1, device=sums.device) >= self.shortest[:, None]
            issued = pad(table, (1, 0))[:, :, None].where(is_far_enough, issued)
            issued = pad(issued[..., gap:], (0, min(gap, reach + 1)))
            issued[1, ..., max(reach + 1 - gap, 0) :] = model.spread
        later = replace(self, latest=time, sums=sums[..., -self.memory :], issued=issued, age=self.age + gap)
        if later.age < thresholds.REFIT_STEPS or later.sums.shape[2] < thresholds.FEW_ROWS:
            return later
        return replace(later, model=later._fitted(), age=0)

    def with_rows(self, series: Tensor, z: Tensor, sd: Tensor, is_kept: bool = True) -> "Pattern":
        """The pattern with m more rows at its last step. `z` and `sd` (m, K) are the model's own.

        Of rows that are not kept only the size counts, so that a day with many anomalies gets a wider band.
        """
        near, far = z[:, 0], z[:, -1] * sd[:, -1] / sd[:, 0]
        terms = torch.stack([torch.ones_like(near), near, near.square(), far]).where(near.isfinite(), 0)
        terms[[0, 1, 3]] *= is_kept
        sums = self.sums.clone()
        sums[:4, :, -1].index_add_(1, series, terms)
        return replace(self, sums=sums)

    @cached_property
    def _ahead(self) -> tuple[Tensor, Tensor]:
        """The shifts and the factors (2, S, H) of the next H steps, and û (S, H)."""
        assert self.model is not None
        model, reach = self.model, len(self.model.response)
        past = self.errors.where(self.sums[0] > 0, self.sums[4])
        guesses = filtered(model.echo, filtered(model.lags, pad(past, (0, reach)))[:, -reach:])
        largest = past.abs().amax(1, keepdim=True)  # an autoregression may be unstable
        guesses = guesses.clamp(-largest, largest)
        both = model.response.lerp(filtered(model.echo, model.response), model.trust)
        phases = (self.age + 1 + torch.arange(reach, device=past.device)) % model.clock.shape[1]
        variance = filtered(both.square(), model.clock[:, phases].square()).clamp_min(1e-12)
        shift = model.trust * filtered(model.response, guesses) / model.response.square().cumsum(0).sqrt()
        return torch.stack([shift, model.stretch * (variance / both.square().cumsum(0)).sqrt()]), guesses

    def _fitted(self) -> ErrorModel:
        errors, (count, _, squares, far, guesses) = self.errors, self.sums
        reach, none = self.issued.shape[3] - 1, torch.zeros_like(errors)
        lags, fitted = repeats.fit_autoregression(errors) if self.moves_centre else (none[0], none)
        trust = repeats.earned_trust(errors, guesses) if lags.any() else 0.0
        rest = errors - trust * fitted
        squares = (squares / count.clamp_min(1)).where(count + squares > 0, torch.nan)
        sizes = (squares + (rest.square() - errors.square()).nan_to_num(0)).clamp_min(0).sqrt()
        clock = repeats.fit_clock(sizes) if self.follows_clock else torch.ones_like(none[:, :1])
        spread = (squares.sqrt().nansum() / sizes.nansum()).nan_to_num(1).item()

        identity = torch.diag(errors.new_ones(reach))
        recursion = identity - repeats.toeplitz(lags, reach)
        echo = torch.linalg.solve_triangular(recursion, identity[:, :1], upper=False)[:, 0]
        steps = min(int(self.shortest[-1]), reach)
        response = pad(repeats.fit_response(errors, far / count, steps), (0, reach - steps))
        # The growth of the errors with the lead is judged against the model's and its own, in equal parts.
        expected = (response.square().cumsum(0).sqrt() * repeats.growth(errors, response)).sqrt()
        both = response.lerp(filtered(echo, response), trust)
        stretch = (repeats.growth(rest, both) / expected).nan_to_num(1)
        season = repeats.find_season(errors) if trust else None
        period = season.period if season and lags[:: season.period].sum() > 0 else None
        return ErrorModel(lags, trust, response, echo, stretch, clock, spread, period)


def replay(pattern: Pattern, times: Tensor, series: Tensor, z: Tensor, sd: Tensor) -> tuple[Pattern, Tensor]:
    """The `pattern` after n rows in order, and the shifts and factors (2, n, K) that it gave them before."""
    issued, first = torch.stack([torch.zeros_like(z), torch.ones_like(z)]), 0
    distinct, counts = times.unique_consecutive(return_counts=True)
    for time, count in zip(distinct.tolist(), counts.tolist(), strict=True):
        rows, first = slice(first, first + count), first + count
        if time >= pattern.latest:
            pattern = pattern.moved_to(time).with_rows(series[rows], z[rows], sd[rows])
            issued[:, rows] = pattern.issued[:, series[rows], :, 0]
    return pattern, issued
