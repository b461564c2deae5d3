"""The band of the default method."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ... import thresholds
from ...families.base import Cleanable, Correction, Output, Points, Prediction, under
from ...files.format import Record
from ...kriging.left_out import Residuals
from ...kriging.stationary import squared_distances
from ...kriging.variant import Cleaning, Variant
from ...prediction.band import Band, Curve, Evidence
from ...runtime.memory import chunk_size
from ...validation.quantiles import Multipliers
from ...validation.widths import Anchors, LocalWidth
from ..novelty import Novelty, NoveltyCheck
from ..private_model import _in_private_units
from ..rows import Strata

# A floor fades in over this range of normal scores around the median, which keeps quantiles continuous. So
# it holds in full for every central interval from 8% on. Saved bands depend on this value.
_CENTRE = 0.1


@dataclass(frozen=True)
class ChosenModel(Record, kind="shape"):
    """The `model` that the bounds come from, with its `novelty` check and any local `width`."""

    model: Variant
    novelty: NoveltyCheck
    width: LocalWidth | None

    def at(self, output: Output, points: Points) -> tuple[Prediction, Tensor, Novelty]:
        """The model's prediction at m `points`, the local factor g (m,), and their novelty."""
        anchors = self.novelty.anchors
        prediction = under(output, self.model).predict(points, anchors.rows if self.width else None)
        distances, g = anchors.distances(points.features), torch.ones_like(prediction.mean)
        if self.width is not None:
            g = self.width.at(anchors.standardise(points.features), prediction, distances)
        return prediction, g, self.novelty.at(points.features, prediction, distances)


def floored(bounds: Tensor, floor: Tensor, weight: Tensor, scores: Tensor) -> Tensor:
    """`bounds` (m, L), moved outwards by a share `weight` (m,) of the way to `floor` where that is wider."""
    side = (scores / _CENTRE).clamp(-1, 1)
    return bounds + weight[:, None] * side * (side.sign() * (floor - bounds)).clamp_min(0)


@dataclass(frozen=True)
class PlusBand(Band, kind="plus"):
    """unwarp(mean + t(level) · g(x) · sd), which gives way to wider bounds where a point is unlike the rows.

    At an unusual point it holds the band of the `even` multipliers, which need no g, and the model's Gaussian
    band. Under a warp that is the warped model's. The user's own model is then a floor as well: between the
    values of a discrete column, and with the weight `fallback` beyond the rows.
    """

    chosen: ChosenModel
    multipliers: Multipliers
    even: Multipliers
    strata: Strata | None
    fallback: float

    @property
    def evidence(self) -> Evidence:
        return self.chosen.novelty.evidence

    @property
    def is_rough(self) -> bool:
        return self.multipliers.slopes is None

    def dependence(self, output: Output, points: Points) -> tuple[Output, Points]:
        return under(output, self.chosen.model), points

    def curve(self, output: Output, points: Points) -> Curve:
        model, strata = self.chosen.model, None
        prediction, g, (unusual, beyond, between, outside) = self.chosen.at(output, points)
        if self.strata is not None:
            strata = self.strata.of(points.features)
            unseen = strata == len(self.strata)
            unusual, between, outside = unusual.where(~unseen, 1), between.where(~unseen, 1), outside | unseen
        mean, sd = prediction.mean[:, None], prediction.sd[:, None]
        is_rescaled = not model.is_fitted and model.warp is None
        users_weight = unusual if is_rescaled else between.maximum(self.fallback * beyond)
        # Only the points that need the user's own model pay for a second prediction.
        needy = unusual[:0].long() if model.is_fitted else (users_weight > 0).nonzero()[:, 0]
        users = output.predict(points.take(needy)) if len(needy) else None
        needs_floor = bool(unusual.any())

        def at(scores: Tensor) -> Tensor:
            multipliers = self.multipliers.at(scores, strata) * g[:, None]
            if needs_floor:
                floor = self.even.at(scores, strata)
                if not is_rescaled:
                    floor = floor.maximum(scores).where(scores > 0, floor.minimum(scores))
                multipliers = floored(multipliers, floor, unusual, scores)
            bounds = model.unwarp(mean + multipliers * sd)
            if users is None:
                return bounds
            scores = scores.expand_as(bounds)[needy]
            users_bounds = users.mean[:, None] + scores * users.sd[:, None]
            return bounds.index_put(
                (needy,), floored(bounds[needy], users_bounds, users_weight[needy], scores)
            )

        return Curve(at, outside)


class Stages(NamedTuple):
    """The results of the stages, from which a band and its report are made.

    Attributes:
        chosen: The model that the bounds come from.
        correction: Its corrected left-out residuals.
        residuals: The same, with each standard deviation multiplied by the local width.
        loss_ratio: The left-out loss of a warped model over that of the user's, or 1.
        finite_sample: Whether quantiles allow for the number of residuals.
        searched: Whether other λ could be tried.
        notes: What each stage has to say.
    """

    chosen: ChosenModel
    correction: Correction
    residuals: Residuals
    loss_ratio: float
    finite_sample: bool
    searched: bool
    notes: list[str | None]


@dataclass(frozen=True)
class SetAside(Record, kind="set aside"):
    """The `cleaning` of an output, and the shares of its rows that are errors `below` and `above`.

    They `may_be_real` if they lie somewhat closer together, or further to one side, than is usual by chance.
    """

    cleaning: Cleaning
    below: float
    above: float
    may_be_real: bool

    def clean_scores(self, like: Tensor) -> Multipliers:
        """From the normal score of a level to the one that gives it once the errors count as misses.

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


@dataclass(frozen=True)
class CleanedBand(Band, kind="cleaned"):
    """The `inner` band of the private model without the errors, at levels that count them as misses.

    If the errors may be real, then near them it also holds the band that was calibrated on `all_rows`.
    """

    inner: Band
    set_aside: SetAside
    all_rows: Band | None = None

    @property
    def evidence(self) -> Evidence | None:
        return self.inner.evidence

    @property
    def is_rough(self) -> bool:
        return self.inner.is_rough

    def dependence(self, output: Output, points: Points) -> tuple[Output, Points]:
        assert isinstance(output, Cleanable)
        cleaning = self.set_aside.cleaning
        return self.inner.dependence(output.cleaned(cleaning), _in_private_units(points, cleaning))

    def curve(self, output: Output, points: Points) -> Curve:
        assert isinstance(output, Cleanable)
        cleaning, clean_scores = self.set_aside.cleaning, self.set_aside.clean_scores(points.noise)
        inner = self.inner.curve(output.cleaned(cleaning), _in_private_units(points, cleaning))
        near = self._nearness(output, points) if self.all_rows else torch.zeros_like(points.noise)
        floor = self.all_rows.curve(output, points) if self.all_rows and near.any() else None

        def at(scores: Tensor) -> Tensor:
            bounds = (inner.at(clean_scores.at(scores)) - cleaning.shift) / cleaning.scale
            return bounds if floor is None else floored(bounds, floor.at(scores), near, scores)

        return Curve(at, inner.outside)

    def _nearness(self, output: Output, points: Points) -> Tensor:
        """A weight (m,) that is 1 where an error is the nearest row, and fades as more rows come between."""
        cleaning, standardise = self.set_aside.cleaning, Anchors.of(output, 0).standardise
        errors = standardise(output.features[cleaning.dropped])
        others = standardise(output.features[cleaning.kept(output.n)])
        weights = []
        for x in standardise(points.features).split(chunk_size(output.n)):
            nearest = squared_distances(x, others).topk(thresholds.DOUBT_NEIGHBOURS, largest=False).values
            first, last = nearest[:, 0], nearest[:, -1]
            weights.append((last - squared_distances(x, errors).amin(1)) / (last - first).clamp_min(1e-12))
        return torch.cat(weights).clamp(0, 1)
