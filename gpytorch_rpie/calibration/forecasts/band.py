"""The band of ordered rows."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import torch
from torch import Tensor

from ... import thresholds
from ...families.base import Output, Points, Prediction, Updatable
from ...kriging.left_out import Residuals
from ...kriging.variant import Cleaning
from ...prediction.band import Curve, Evidence
from ...prediction.result import Backtest
from ...prediction.updating import LearningBand, Lesson, lies_within
from ...runtime.arguments import list_rows
from ...runtime.memory import chunk_size, chunks
from ...validation.quantiles import Multipliers
from ..plus.band import floored
from ..private_model import PrivateModel
from ..rows import Strata, strata_of
from .gross_rows import Anomaly, judge_last_row
from .pattern import Pattern
from .tracker import Tracker


@dataclass(frozen=True, eq=False, kw_only=True)
class Balance(Cleaning, kind="balance"):
    """A private model in which each of K `strata` has the same centre and spread.

    Without it, the large series in one model would spill into the forecasts of the small. `maps` (2, K + 1)
    holds each stratum's shift and scale. The last pair leaves an unseen stratum as it is.
    """

    strata: Strata
    maps: Tensor

    def affine(self, features: Tensor) -> tuple[Tensor, Tensor]:
        shift, scale = self.maps[:, self.strata.of(features)]
        return shift, scale


@dataclass(frozen=True)
class ForecastBand(LearningBand, kind="forecast"):
    """mean + multiplier(lead, level) · sd under the private `model`, with the multipliers of the `tracker`.

    Any `pattern` in the past errors first shifts the mean and scales the sd. With a `balance`, the
    private model is one of the balanced targets.

    A point is outside if it is beyond the horizon, in an unseen stratum, or much less certain than past
    forecasts at its lead were. Its interval then holds the private model's Gaussian one.

    Attributes:
        column: The input column of time, or `None` if every new point comes next.
        watched: The places among the tracked levels of the widest interval's ends; `None` for an open end.
        usual_variances: (K,), which few past forecasts passed at each lead, with the typical `noise`.
        rows: How many rows had a forecast when the band was calibrated.
        holds_rows_back: Whether a new row far outside its band is set aside.
        anomalies: The latest such rows, with those that were taken in after all.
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
    pattern: Pattern | None = None
    balance: Balance | None = None
    anomalies: list[Anomaly] = field(default_factory=list)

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
        if self.balance:
            points = points._replace(noise=points.noise * self.balance.affine(points.features)[1] ** 2)
        return self.model.of(PrivateModel(self.balance).cleaned(output)), self.model.points(points)

    def centre(self, output: Output, points: Points) -> Prediction:
        if self.balance:
            return output.predict(points)  # the private model has other units in each stratum
        return self.model.unwarped_prediction(output, points)

    def curve(self, output: Output, points: Points) -> Curve:
        private, private_points = self.dependence(output, points)
        prediction = private.predict(private_points)
        times, strata = self._times(points.features), self._strata(points.features)
        leads = times - self.tracker.latest
        mended = self.pattern.at(times, strata) if self.pattern else None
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
            if mended:
                multipliers = mended[0][:, None] + mended[1][:, None] * multipliers
            factors = floored(multipliers, scores, unusual, scores)
            bounds = self.model.to_model(prediction.mean[:, None] + factors * prediction.sd[:, None])
            shift, scale = self.balance.affine(points.features) if self.balance else (0, 1)
            return ((bounds.T - shift) / scale).T

        return Curve(at, unusual == 1)

    def steps(self, features: Tensor) -> list[Tensor]:
        times = self._times(features)
        if (too_old := times < self.tracker.latest).any():
            raise ValueError(
                "New rows must not be older than the latest that the predictor has seen, but x has older "
                f"ones in {list_rows(too_old)}. Leave them out, or build the model with them and calibrate "
                "again."
            )
        ordered, rows = times.sort(stable=True)
        counts = ordered.unique_consecutive(return_counts=True)[1].tolist()
        return list(rows.split(1 if self.column is None else counts))

    def after(self, before: Updatable, after: Updatable) -> Lesson:
        time, strata = self._times(after.features[-1:]).item(), self._strata(after.features[-1:])
        earlier, later = map(PrivateModel(self.balance).cleaned, (before, after))
        band, stratum = replace(self, model=self.model.moved(earlier, later)), int(strata)
        own, pattern = self._errors_of_last_row(band.model.of(later)), self.pattern
        z, caution = own.z, None
        if pattern:
            pattern = pattern.moved_to(time)
            shift, factor = pattern.issued[:, stratum, :, 0]
            z = (z - shift) / factor
        limit = thresholds.FAR_OUT * self.tracker.scale_before(time, stratum)
        if self.holds_rows_back and z[0].abs() > limit:
            anomaly = Anomaly(int(after.positions[-1]), time, stratum, int(z[0].sign()))
            same_stratum = self._strata(after.features) == stratum
            confirmed = anomaly.confirms(self.anomalies, self._times(after.features)[same_stratum])
            dropped, caution = judge_last_row(after, band.model.is_dropped(after), same_stratum, confirmed)
            model = self.model.moved(earlier, later, after.positions[dropped])
            anomalies = [*self.anomalies, anomaly][-thresholds.MOST_ANOMALIES :]
            band = replace(self, model=model, anomalies=anomalies)
        if pattern:
            is_kept = not band.model.is_dropped(after)[-1]
            errors = own.z if is_kept else own.z.clamp(-limit, limit)
            pattern = pattern.with_rows(strata, errors[None], own.sd[None], is_kept)

        issued = self.tracker.issued(time, stratum)
        tracker = self.tracker.after(time, stratum, z, issued)
        backtest = self.backtest.after(time, covered_by(z, issued, self.watched))
        # Staleness is judged at the shortest lead that the row had, as if the tracker had not learned.
        unchanged = covered_by(z, self.tracker.as_calibrated(stratum), self.watched)
        judged = unchanged[~(issued[:, 0] + unchanged).isnan()].tolist()
        missed = not judged[0] if judged else None
        band = replace(band, tracker=tracker, backtest=backtest, pattern=pattern)
        return Lesson(band, missed, caution, time)

    def findings(self) -> Backtest:
        if self.pattern is None or self.pattern.model is None:
            return self.backtest
        step, model = self.pattern.step, self.pattern.model
        return replace(
            self.backtest,
            autocorrelation=self.pattern.autocorrelation(),
            is_recentred=model.trust > 0,
            period=model.period and model.period * step,
            size_period=model.clock.shape[1] * step if model.clock.shape[1] > 1 else None,
        )

    def set_aside(self, output: Updatable) -> list[int]:
        return output.positions[self.model.is_dropped(output)].tolist()

    def _times(self, features: Tensor) -> Tensor:
        if self.column is None:
            return torch.full_like(features[:, 0], self.tracker.latest + 1)
        return features[:, self.column]

    def _strata(self, features: Tensor) -> Tensor:
        return strata_of(self.strata, features)

    def _errors_of_last_row(self, private: Updatable) -> Residuals:
        """Its error and sd (K,) at each lead, from the rows that are earlier by that much."""
        if self.column is None:
            return private.forecasts_of_last_row(private.positions.new_tensor([private.n - 1]))
        times = private.features[:, self.column].contiguous()
        origins, _ = self.tracker.leads.origins(times[-1:], times)
        return private.forecasts_of_last_row(origins[0] + 1)


def covered_by(z: Tensor, multipliers: Tensor, watched: list[int | None]) -> Tensor:
    """Whether errors `z` (..., K) lie between the `watched` two of the `multipliers` (K, T), or NaN."""
    return lies_within(z, *(None if place is None else multipliers[:, place] for place in watched))
