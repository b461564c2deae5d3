"""The default method for ordered rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import thresholds
from ...errors import CalibrationError
from ...families.base import Forecastable, Output, Updatable, offers
from ...prediction.result import Backtest
from ...runtime.tensors import median
from ...validation.leads import Order
from ...validation.levels import position, share_between
from ...validation.quantiles import quantiles_by_lead
from ...validation.schemes import Future
from ..calibrator import Calibrator, Goal, Solution
from ..plus.method import RPIEPlus, Scale
from ..private_model import PrivateModel, choose_private_model, least_gain
from ..rows import CalibrationRows, Strata, strata_of
from .band import Balance, ForecastBand, covered_by
from .description import PastForecasts, describe_forecasts, past_forecasts
from .gross_rows import screen_ordered_rows
from .order import in_sequence
from .pattern import Pattern, replay
from .tracker import Origin, ScaleHistory, Tracker, tracked_scores

_NO_LAGS = "The search for errors that repeat was skipped: it needs a time column with evenly spaced rows."


@dataclass(frozen=True)
class Forecasting(Calibrator):
    """The stages of the default that the `options` ask for, with each row validated from its past.

    The running scale takes the place of the local width. `watched` are the ends of the widest interval.
    """

    name = "rpie+"
    options: RPIEPlus
    watched: tuple[float | None, float | None]
    warns_of_errors: bool = False

    @classmethod
    def of(cls, method: Calibrator, watched: tuple[float | None, float | None]) -> "Forecasting":
        """The user's `method` for ordered rows. Raises if it has no such form."""
        options = method.as_default() if isinstance(method, Scale) else method
        if not isinstance(options, RPIEPlus) or not options.free_nugget:
            raise ValueError(
                f'order= works with method="rpie+" (with its free nugget) and "scale", got {method!r}. Use '
                "one of those, or leave order out."
            )
        return cls(options, watched, not method.sees_to_gross_errors)

    def matrices(self, n: int) -> float:
        return self.options.matrices(n) + 1  # the factor of the sorted rows

    @property
    def stratifies(self) -> bool:
        return True

    @property
    def sees_to_gross_errors(self) -> bool:
        return not self.warns_of_errors

    def solve(self, output: Output, goal: Goal) -> Solution:
        assert isinstance(output, Forecastable) and goal.order is not None
        # The private model's few numbers are fitted to all rows, as the user's hyper-parameters were.
        order, users = goal.order, output
        balance = _choose_balance(output, goal.strata, order.times) if self.options.local_width else None
        output = PrivateModel(balance).cleaned(output)
        choice = choose_private_model(output, goal, self.options.stages, screen_ordered_rows, users)
        past = past_forecasts(output, choice, order)
        if not past.z[:, 0].isfinite().any():
            raise CalibrationError(
                "No row has enough earlier rows to be forecast from. Add rows at more times, or use a "
                'smaller trend, such as trend="constant".'
            )

        usual_variances, noise = _usual_variances(output, choice.model, past.sd)
        pattern, past = self._start_pattern(output, past, goal)
        tracker, scales = self._start_tracker(output, past.z, goal)
        watched = [None if a is None else position(a, sorted({0.5, *goal.levels})) for a in self.watched]
        band = ForecastBand(
            model=choice.model,
            tracker=tracker,
            column=order.column,
            window=order.window,
            strata=goal.strata,
            watched=watched,
            usual_variances=usual_variances,
            noise=noise,
            rows=int((~past.z[:, 0].isnan()).sum()),
            holds_rows_back=self.options.outliers and order.column is not None,
            backtest=self._backtest(order, past.z / scales, tracker, watched),
            pattern=pattern,
            balance=balance,
        )
        summary = describe_forecasts(users, band, choice, past, scales[:, 0], goal)
        if pattern is None and self.options.autoregression:
            summary = summary.saying([_NO_LAGS], [])
        return Solution(band, summary)

    def _start_pattern(
        self, output: Output, past: PastForecasts, goal: Goal
    ) -> tuple[Pattern | None, PastForecasts]:
        """The pattern of the `past` errors, and those forecasts as it would have mended them at the time."""
        assert goal.order is not None
        order, parts = goal.order, (self.options.autoregression, self.options.local_width)
        if order.column is None or not any(parts):
            return None, past
        times, rows = order.times.sort(stable=True)
        count = (len(goal.strata or ()) or 1) + 1  # the last stands for unseen strata
        start = Pattern.start(times.unique_consecutive(), order.leads, count, order.window, *parts)
        if start is None:
            return None, past
        strata = strata_of(goal.strata, output.features)
        pattern, issued = replay(start, times, strata[rows], past.z[rows] / past.inflation, past.sd[rows])
        shift, factor = issued[:, rows.argsort()]
        z = (past.z - past.inflation * shift) / factor
        z = z.masked_fill(order.times[:, None] < start.latest, torch.nan)  # rows before it began are no guide
        return pattern, past._replace(mean=past.mean + shift * past.sd, sd=factor * past.sd, z=z)

    def _start_tracker(self, output: Output, z: Tensor, goal: Goal) -> tuple[Tracker, Tensor]:
        """The tracker after the errors `z` (n, K), and the scale (n, K) that each of those forecasts had.

        That scale is NaN where a row had no forecast at that lead.
        """
        assert goal.order is not None
        leads, sequence = goal.order.leads, in_sequence(output, goal.order, goal.seed)
        rows = CalibrationRows(output, z[:, 0], goal.strata)
        distinct, ranks = goal.order.times.unique(return_inverse=True)
        z, strata, times = z[sequence], rows.strata[sequence], goal.order.times[sequence]
        origins, exists = leads.origins(times, distinct)
        follows_errors = self.options.local_width

        def scales_of(history: ScaleHistory) -> Tensor:
            fixed = z.new_tensor([scale.value for scale in history.starts])[strata, None]
            scales = history.values(strata[:, None], origins) if follows_errors else fixed
            return scales.where(exists, torch.nan)

        histories = (ScaleHistory(rows, ranks, half_life) for half_life in thresholds.SLOW_HALF_LIVES)
        history = min(histories, key=lambda each: _scale_loss(z, scales_of(each)))
        scales = scales_of(history)

        scores, tracked = tracked_scores(goal.levels, len(z), z)
        by_series = strata.argsort(stable=True)  # so that neighbours in the list overlap
        quantiles = quantiles_by_lead((z / scales)[by_series], scores, self.options.correction)
        offsets = z.new_zeros(len(history.starts), len(leads), len(tracked))
        first = int((distinct < distinct[-1] - leads.edges[-1]).sum())
        recent = [
            Origin(time, history.at(rank), offsets)
            for rank, time in enumerate(distinct[first:].tolist(), first)
        ]
        starts = [scale.value for scale in history.starts]
        tracker = Tracker(leads, scores, quantiles, tracked, recent, follows_errors, starts)
        return tracker, scales[sequence.argsort()]

    def _backtest(
        self, order: Order, errors: Tensor, tracker: Tracker, watched: list[int | None]
    ) -> Backtest:
        """How the rows fared, from their `errors` (n, K) over the running scale."""
        times, rows = order.times.sort(stable=True)
        covered = covered_by(errors[rows], tracker.quantiles[:, tracker.tracked], watched)
        coverage = share_between(*self.watched)
        return Backtest(coverage, order.column, order.leads.values, times, covered).latest()


def _choose_balance(output: Forecastable, strata: Strata | None, times: Tensor) -> Balance | None:
    """A balance, if the rows are clearly more likely under it, with errors of each stratum's own size."""
    if strata is None or not offers(output, Updatable):
        return None
    members = strata.of(output.features) == torch.arange(len(strata), device=output.device)[:, None]
    targets = output.targets.where(members, torch.nan)
    centres = targets.nanquantile(0.5, 1)
    spreads = (targets - centres[:, None]).abs().nanmean(1)
    scales = (spreads.mean() / spreads).nan_to_num(1, 1)
    maps = torch.stack([centres.mean() - scales * centres, scales])
    maps = torch.cat([maps, maps.new_tensor([[0], [1]])], 1)
    balance = Balance(output.positions[:0], strata=strata, maps=maps)
    own, balanced = (
        each.validate(Future(times)).error.abs().where(members, torch.nan).nanmean(1)
        for each in (output, PrivateModel(balance).cleaned(output))
    )
    gain = (members.sum(1) * (own * scales / balanced).log()).nan_to_num(0, 0, 0).sum()
    return balance if gain > len(strata) * least_gain(output.n) else None


def _scale_loss(z: Tensor, scales: Tensor) -> float:
    """The Laplace log-loss of errors `z` (n, K) at the best multiple of each lead's `scales`, summed."""
    sizes = (z / scales).abs().clamp_max(thresholds.FAR_OUT**2).where(z.isfinite(), torch.nan)
    return (sizes.nanmean(0).log() + scales.log().nanmean(0)).nansum().item()


def _usual_variances(output: Output, model: PrivateModel, sd: Tensor) -> tuple[Tensor, float]:
    """The variance (K,) that few forecasts with these sds (n, K) passed, and the typical noise that it holds.

    Each lead takes the next one's, since a row that is held back makes every lead a step longer.
    """
    private, sd = model.of(output), sd[~model.is_dropped(output)]
    noise = private.noise()
    typical = median(noise)
    variances = ((sd.square() - noise[:, None]).clamp_min(0) + typical).nan_to_num(0).sort(0).values
    rare = variances[int((1 - thresholds.UNUSUAL_SHARE / 2) * private.n)].cummax(0).values
    return thresholds.OUTSIDE_FACTOR * torch.cat([rare[1:], rare[-1:]]).clamp_min(1e-300), typical.item()
