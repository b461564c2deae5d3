"""The band of the default method."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...families.base import Correction, Output, Points, Prediction, under
from ...files.format import Record
from ...kriging.left_out import Residuals
from ...kriging.variant import Variant
from ...prediction.band import Band, Curve, Evidence
from ...validation.quantiles import Multipliers
from ..novelty import Novelty, NoveltyCheck
from ..rows import Strata
from .local_width import LocalWidth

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
