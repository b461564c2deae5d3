"""The default method for ordered rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import thresholds
from ...errors import CalibrationError
from ...families.base import Forecastable, Output
from ...prediction.result import Backtest
from ...validation.leads import Order
from ...validation.levels import position, share_between
from ...validation.quantiles import quantiles_by_lead
from ..calibrator import Calibrator, Goal, Solution
from ..plus.method import RPIEPlus, Scale
from ..private_model import PrivateModel, choose_private_model
from ..rows import CalibrationRows
from .band import ForecastBand, covered_by
from .description import describe_forecasts, past_forecasts
from .gross_rows import screen_ordered_rows
from .order import in_sequence
from .tracker import Origin, ScaleHistory, Tracker, tracked_scores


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
        order, choice = (
            goal.order,
            choose_private_model(output, goal, self.options.stages, screen_ordered_rows),
        )
        past = past_forecasts(output, choice, order)
        if not past.z[:, 0].isfinite().any():
            raise CalibrationError(
                "No row has enough earlier rows to be forecast from. Add rows at more times, or use a "
                'smaller trend, such as trend="constant".'
            )

        tracker, scales = self._start_tracker(output, past.z, goal)
        usual_variances, noise = _usual_variances(output, choice.model, past.sd)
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
        )
        return Solution(band, describe_forecasts(output, band, choice, past, scales[:, 0], goal))

    def _start_tracker(self, output: Output, z: Tensor, goal: Goal) -> tuple[Tracker, Tensor]:
        """The tracker after the errors `z` (n, K), and the scale (n, K) that each of those forecasts had.

        That scale is NaN where a row had no forecast at that lead.
        """
        assert goal.order is not None
        leads, sequence = goal.order.leads, in_sequence(output, goal.order, goal.seed)
        rows = CalibrationRows(output, z[:, 0], goal.strata)
        z, strata, times = z[sequence], rows.strata[sequence], goal.order.times[sequence]
        distinct, ranks = times.unique_consecutive(return_inverse=True)
        history = ScaleHistory(rows, sequence, ranks)
        origins, exists = leads.origins(times, distinct)
        follows_errors = self.options.local_width
        scales = history.values(strata[:, None], origins if follows_errors else torch.full_like(origins, -1))
        scales = scales.where(exists, torch.nan)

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
        return Backtest(
            share_between(*self.watched), order.column, order.leads.values, times, covered
        ).latest()


def _usual_variances(output: Output, model: PrivateModel, sd: Tensor) -> tuple[Tensor, float]:
    """The variance (K,) that few forecasts with these sds (n, K) passed, and the typical noise that it holds.

    Each lead takes the next one's, since a row that is held back makes every lead a step longer.
    """
    private, sd = model.of(output), sd[~model.is_dropped(output)]
    noise = private.noise()
    typical = noise.sort().values[private.n // 2]
    variances = ((sd.square() - noise[:, None]).clamp_min(0) + typical).nan_to_num(0).sort(0).values
    rare = variances[int((1 - thresholds.UNUSUAL_SHARE / 2) * private.n)].cummax(0).values
    return thresholds.OUTSIDE_FACTOR * torch.cat([rare[1:], rare[-1:]]).clamp_min(1e-300), typical.item()
