"""The band of ordered rows."""

from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

from ... import thresholds
from ...families.base import Output, Points, Updatable
from ...prediction.band import Curve, Evidence
from ...prediction.result import Backtest
from ...prediction.updating import LearningBand, Lesson, lies_within
from ...runtime.arguments import list_rows
from ...runtime.memory import chunk_size, chunks
from ...validation.quantiles import Multipliers
from ..plus.band import floored
from ..private_model import PrivateModel
from ..rows import Strata, strata_of
from .gross_rows import judge_last_row
from .tracker import Tracker


@dataclass(frozen=True)
class ForecastBand(LearningBand, kind="forecast"):
    """mean + multiplier(lead, level) · sd under the private `model`, with the multipliers of the `tracker`.

    A point is outside if it is beyond the horizon, in an unseen stratum, or much less certain than past
    forecasts at its lead were. Its interval then holds the private model's Gaussian one.

    Attributes:
        column: The input column of time, or `None` if every new point comes next.
        watched: The places among the tracked levels of the widest interval's ends; `None` for an open end.
        usual_variances: (K,), which few past forecasts passed at each lead, with the typical `noise`.
        rows: How many rows had a forecast when the band was calibrated.
        holds_rows_back: Whether a new row that looks like a gross error is set aside.
    """

    model: PrivateModel
    tracker: Tracker
    column: int | None
    window: int | None
    strata: Strata | None
    watched: list[int | None]
    usual_variances: Tensor
    noise: float
    rows: int
    holds_rows_back: bool
    backtest: Backtest

    @property
    def evidence(self) -> Evidence:
        return Evidence(self.rows, 0)

    @property
    def outside_advice(self) -> str:
        if self.column is None:
            return "The model is much less sure of them than of the rows when those arrived. Add data there."
        return (
            "They are beyond the horizon, before the first row, in a new stratum or at unusual inputs. Pass "
            "a longer horizon=, or give the rows up to then to update()."
        )

    def dependence(self, output: Output, points: Points) -> tuple[Output, Points]:
        return self.model.of(output), self.model.points(points)

    def curve(self, output: Output, points: Points) -> Curve:
        prediction = self.model.of(output).predict(self.model.points(points))
        leads, strata = self._times(points.features) - self.tracker.latest, self._strata(points.features)
        each = torch.arange(len(leads), device=leads.device)
        # Each point has a table with every calibrated level, so with many levels few are held at once.
        parts = chunks(max(len(leads), 1), chunk_size(len(self.tracker.scores), least=1))

        @lru_cache(1)
        def table(index: int) -> Multipliers:
            return self.tracker.multipliers(leads[parts[index]], strata[parts[index]])

        excess = (prediction.latent + self.noise) / self.usual_variances[self.tracker.leads.between(leads)[1]]
        uncalibrated = self.tracker.leads.exceeded_by(leads) | (strata == len(self.tracker.starts) - 1)
        unusual = ((excess - 1) / (thresholds.OUTSIDE_FACTOR - 1)).clamp(0, 1).masked_fill(uncalibrated, 1)

        def at(scores: Tensor) -> Tensor:
            multipliers = scores.new_empty(len(leads), scores.shape[1])
            for index, part in enumerate(parts):
                wanted = scores if len(scores) == 1 else scores[part]
                multipliers[part] = table(index).at(wanted, each[part] - part.start)
            factors = floored(multipliers, scores, unusual, scores)
            return self.model.to_model(prediction.mean[:, None] + factors * prediction.sd[:, None])

        return Curve(at, unusual == 1)

    def sequence(self, features: Tensor) -> list[int]:
        times = self._times(features)
        if (too_old := times < self.tracker.latest).any():
            raise ValueError(
                "New rows must not be older than the latest that the predictor has seen, but x has older "
                f"ones in {list_rows(too_old)}. Leave them out, or build the model with them and calibrate "
                "again."
            )
        return times.argsort(stable=True).tolist()

    def after(self, before: Updatable, after: Updatable) -> Lesson:
        time, stratum = self._times(after.features[-1:]).item(), int(self._strata(after.features[-1:]))
        model = self.model.moved(before, after)
        z, caution = self._errors_of_last_row(model.of(after)), None
        if self.holds_rows_back:
            same_stratum = self._strata(after.features) == stratum
            size = self.tracker.origins[-1].scales[stratum].value
            dropped, caution = judge_last_row(
                after, model.is_dropped(after), same_stratum, z[0].item() / size
            )
            if caution:
                model = self.model.moved(before, after, after.positions[dropped])
                z = z * torch.inf if dropped[-1] else z

        issued = self.tracker.issued(time, stratum)
        tracker = self.tracker.after(time, stratum, z, issued)
        backtest = self.backtest.after(time, covered_by(z, issued, self.watched))
        # Staleness is judged at the shortest lead that the row had, as if the band had not learned.
        unchanged = covered_by(z, self.tracker.as_calibrated(stratum), self.watched)
        judged = unchanged[~(issued[:, 0] + unchanged).isnan()].tolist()
        missed = not judged[0] if judged else None
        return Lesson(replace(self, model=model, tracker=tracker, backtest=backtest), missed, caution)

    def set_aside(self, output: Updatable) -> list[int]:
        return output.positions[self.model.is_dropped(output)].tolist()

    def _times(self, features: Tensor) -> Tensor:
        if self.column is None:
            return torch.full_like(features[:, 0], self.tracker.latest + 1)
        return features[:, self.column]

    def _strata(self, features: Tensor) -> Tensor:
        return strata_of(self.strata, features)

    def _errors_of_last_row(self, private: Updatable) -> Tensor:
        """Its standardised error (K,) at each lead, from the rows that are earlier by that much."""
        if self.column is None:
            return private.forecasts_of_last_row(private.positions.new_tensor([private.n - 1])).z
        times = private.features[:, self.column].contiguous()
        origins, _ = self.tracker.leads.origins(times[-1:], times)
        return private.forecasts_of_last_row(origins[0] + 1).z


def covered_by(z: Tensor, multipliers: Tensor, watched: list[int | None]) -> Tensor:
    """Whether errors `z` (..., K) lie between the `watched` two of the `multipliers` (K, T), or NaN."""
    return lies_within(z, *(None if place is None else multipliers[:, place] for place in watched))
