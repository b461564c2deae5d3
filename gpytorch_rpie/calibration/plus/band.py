"""The band of the default method."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ... import thresholds
from ...families.base import Output, Points, Prediction, under
from ...files.format import Record
from ...kriging.stationary import squared_distances
from ...prediction.band import Band, Curve, Evidence
from ...runtime.branches import rows_needing, with_rows
from ...runtime.memory import chunk_size, chunks
from ...validation.quantiles import Multipliers
from ...validation.widths import Anchors, LocalWidth
from ..novelty import Novelty, NoveltyCheck
from ..private_model import PrivateModel
from ..rows import Strata

# A floor fades in over this range of normal scores around the median, which keeps quantiles continuous. So
# it holds in full for every central interval from 8% on. Saved bands depend on this value.
_CENTRE = 0.1


@dataclass(frozen=True)
class Locality(Record, kind="locality"):
    """How a band varies from place to place: its `novelty` check, and any local `width`."""

    novelty: NoveltyCheck
    width: LocalWidth | None

    def at(self, output: Output, points: Points) -> tuple[Prediction, Tensor, Novelty]:
        """The prediction of `output` at m `points`, the local factor g (m,), and their novelty."""
        anchors = self.novelty.anchors
        prediction = output.predict(points, anchors.rows if self.width else None)
        distances, g = anchors.distances(points.features), torch.ones_like(prediction.mean)
        if self.width is not None:
            g = self.width.at(anchors.standardise(points.features), prediction, distances)
        return prediction, g, self.novelty.at(points.features, prediction, distances)


@dataclass(frozen=True)
class ErrorShares(Record, kind="error shares"):
    """The shares of all rows that are gross errors `below` and `above` the others."""

    below: float
    above: float

    def clean_scores(self, like: Tensor) -> Multipliers:
        """From a level's normal score to the score that the clean rows need, as the errors count as misses.

        A tail of share a needs (a − b)/(1 − b̄) of the clean rows, for a share b of errors on its side and b̄
        in all. It never gets less than `LEAST_TAIL`·a. What it then lacks is taken from the other tail.
        """
        scores = torch.linspace(0, 4, 81, dtype=like.dtype, device=like.device)
        tail, total = torch.special.ndtr(-scores), self.below + self.above
        least = thresholds.LEAST_TAIL * tail
        lower, upper = (
            torch.special.ndtri((tail - side).minimum(2 * tail - total - least).maximum(least) / (1 - total))
            for side in (self.below, self.above)
        )
        return Multipliers(
            torch.cat([-scores[1:].flip(0), scores]), torch.cat([lower[1:].flip(0), -upper])[None]
        )


def floored(bounds: Tensor, floor: Tensor, weight: Tensor, scores: Tensor) -> Tensor:
    """`bounds` (m, L), moved outwards by a share `weight` (m,) of the way to `floor` where that is wider."""
    side = (scores / _CENTRE).clamp(-1, 1)
    return bounds + weight[:, None] * side * (side.sign() * (floor - bounds)).clamp_min(0)


@dataclass(frozen=True)
class PlusBand(Band, kind="plus"):
    """mean + t(level) · g(x) · sd under the private `model`, and wider where a point is unlike the rows.

    At an unusual point it holds the band of the `even` multipliers, which need no g, and the private model's
    Gaussian band. The model before any warp or search is then a floor as well: between the values of a
    discrete column, and with the weight `fallback` beyond the rows.

    Attributes:
        errors: If rows are set aside, their shares. They count as misses, which moves every level outwards.
        all_rows: If those rows may be real, the band that was calibrated with them. It is a floor near them.
        holds_own: Whether the model before any warp or search is a floor everywhere, as its residuals could
            not be corrected.
    """

    model: PrivateModel
    locality: Locality
    multipliers: Multipliers
    even: Multipliers
    strata: Strata | None
    fallback: float
    errors: ErrorShares | None = None
    all_rows: Band | None = None
    holds_own: bool = False

    @property
    def evidence(self) -> Evidence:
        return self.locality.novelty.evidence

    @property
    def is_rough(self) -> bool:
        return self.multipliers.slopes is None

    def dependence(self, output: Output, points: Points) -> tuple[Output, Points]:
        return self.model.of(output), self.model.points(points)

    def without_errors(self) -> "PlusBand":
        return self if self.errors is None else replace(self, errors=None, all_rows=None)

    def centre(self, output: Output, points: Points) -> Prediction:
        return self.model.unwarped_prediction(output, points)

    def curve(self, output: Output, points: Points) -> Curve:
        clean = self._curve_of_kept_rows(self.model.cleaned(output), self.model.points(points))
        if self.errors is None:
            return Curve(lambda scores: self.model.uncleaned(clean.at(scores)), clean.outside)
        clean_scores = self.errors.clean_scores(points.noise)
        floor = None
        if self.all_rows and rows_needing(near := self._nearness(output, points)) is not None:
            floor = self.all_rows.curve(output, points)

        def at(scores: Tensor) -> Tensor:
            bounds = self.model.uncleaned(clean.at(clean_scores.at(scores)))
            return bounds if floor is None else floored(bounds, floor.at(scores), near, scores)

        return Curve(at, clean.outside)

    def _curve_of_kept_rows(self, output: Output, points: Points) -> Curve:
        """The quantiles if there were no gross errors, from the cleaned `output` and in its units."""
        model, strata = self.model.variant, None
        prediction, g, (unusual, beyond, between, outside) = self.locality.at(under(output, model), points)
        if self.strata is not None:
            strata = self.strata.of(points.features)
            unseen = strata == len(self.strata)
            unusual, between, outside = unusual.where(~unseen, 1), between.where(~unseen, 1), outside | unseen
        mean, sd = prediction.mean[:, None], prediction.sd[:, None]
        is_rescaled = not model.is_fitted and model.warp is None and not model.pooling
        users_weight = unusual if is_rescaled else between.maximum(self.fallback * beyond)
        if self.holds_own:
            users_weight = torch.ones_like(unusual)
        # Only the points that need the user's own model pay for a second prediction.
        needy: Tensor | slice | None
        needy, users = (slice(None) if self.holds_own else None), prediction
        if not model.is_fitted and (needy := rows_needing(users_weight)) is not None:
            users = output.predict(points.take(needy))
        needs_floor = rows_needing(unusual) is not None

        def at(scores: Tensor) -> Tensor:
            multipliers = self.multipliers.at(scores, strata) * g[:, None]
            if needs_floor:
                floor = self.even.at(scores, strata)
                if not is_rescaled:
                    floor = floor.maximum(scores).where(scores > 0, floor.minimum(scores))
                multipliers = floored(multipliers, floor, unusual, scores)
            bounds = model.unwarp(mean + multipliers * sd)
            if needy is None:
                return bounds
            scores = scores.expand_as(bounds)[needy]
            users_bounds = users.mean[:, None] + scores * users.sd[:, None]
            return with_rows(bounds, needy, floored(bounds[needy], users_bounds, users_weight[needy], scores))

        return Curve(at, outside)

    def _nearness(self, output: Output, points: Points) -> Tensor:
        """A weight (m,) that is 1 where an error is the nearest row, and fades as more rows come between."""
        is_dropped = self.model.is_dropped(output)
        standardise = Anchors.of(output.features, output.scheme, 0).standardise
        errors, others = standardise(output.features[is_dropped]), standardise(output.features[~is_dropped])
        weights = []
        for rows in chunks(max(len(points.noise), 1), chunk_size(output.n)):
            x = standardise(points.features[rows])
            nearest = squared_distances(x, others).topk(thresholds.DOUBT_NEIGHBOURS, largest=False).values
            first, last = nearest[:, 0], nearest[:, -1]
            weights.append((last - squared_distances(x, errors).amin(1)) / (last - first).clamp_min(1e-12))
        return torch.cat(weights).clamp(0, 1)
