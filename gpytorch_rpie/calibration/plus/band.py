"""The band of the default method."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...families.base import Output, Points, Prediction, under
from ...files.records import Record
from ...kriging.variant import Variant
from ...prediction.band import Band, Curve, Evidence
from ...validation.quantiles import Multipliers
from ..novelty import Novelty, NoveltyCheck
from ..strata import Strata
from .local_width import LocalWidth

# A floor fades in over this range of normal scores around the median, which keeps quantiles continuous.
_CENTRE = 0.1


class Sight(NamedTuple):
    """What the chosen model says of m points: its prediction, the local factor g (m,), and their novelty."""

    prediction: Prediction
    g: Tensor
    novelty: Novelty


@dataclass(frozen=True)
class Shape(Record, kind="shape"):
    """The chosen `model`, with its `reach` and any local `width`."""

    model: Variant
    reach: NoveltyCheck
    width: LocalWidth | None

    def at(self, output: Output, points: Points) -> Sight:
        """One pass over `points`."""
        anchors = self.reach.anchors
        prediction = under(output, self.model).predict(points, anchors.rows if self.width else None)
        distances, g = anchors.distances(points.features), torch.ones_like(prediction.mean)
        if self.width is not None:
            g = self.width.at(
                anchors.standardise(points.features), prediction.sd, distances, prediction.covariances
            )
        return Sight(prediction, g, self.reach.novelty(points.features, prediction, distances))


def floored(bounds: Tensor, floor: Tensor, weight: Tensor, scores: Tensor) -> Tensor:
    """`bounds` (m, L), moved outwards by a share `weight` (m,) of the way to `floor` where that is wider."""
    side = (scores / _CENTRE).clamp(-1, 1)
    return bounds + weight[:, None] * side * (side.sign() * (floor - bounds)).clamp_min(0)


@dataclass(frozen=True)
class PlusBand(Band, kind="plus"):
    """unwarp(mean + t(level) · g(x) · sd), which gives way to wider bounds where a point is unlike the rows.

    Where there is doubt, it is at least as wide as with the `even` multipliers, which need no g, and as the
    model's own Gaussian band. With a warp that is the warped model's. The user's own then counts too: fully
    between levels, and at a foreign point with the weight `fallback`.
    """

    shape: Shape
    multipliers: Multipliers
    even: Multipliers
    strata: Strata | None
    fallback: float

    @property
    def evidence(self) -> Evidence:
        return self.shape.reach.evidence

    def curve(self, output: Output, points: Points) -> Curve:
        model, (prediction, g, novelty) = self.shape.model, self.shape.at(output, points)
        rows = None
        if self.strata is not None:
            rows = self.strata.of(points.features)
            unseen = rows == len(self.strata)
            novelty = novelty._replace(
                doubt=novelty.doubt.where(~unseen, 1),
                between=novelty.between.where(~unseen, 1),
                outside=novelty.outside | unseen,
            )
        mean, sd = prediction.mean[:, None], prediction.sd[:, None]
        own_band = model.is_fitted or model.warp is not None
        weight = (
            novelty.between.maximum(self.fallback * novelty.foreign)
            if model.warp is not None
            else novelty.doubt
        )
        # Only the points that need the user's own model pay for a second prediction.
        needy = weight[:0].long() if model.is_fitted else (weight > 0).nonzero()[:, 0]
        fitted = output.predict(points.take(needy)) if len(needy) else None

        def at(scores: Tensor) -> Tensor:
            wide = self.even.at(scores, rows)
            if own_band:
                wide = wide.maximum(scores).where(scores > 0, wide.minimum(scores))
            t = floored(self.multipliers.at(scores, rows) * g[:, None], wide, novelty.doubt, scores)
            bounds = model.unwarp(mean + t * sd)
            if fitted is None:
                return bounds
            own = scores if len(scores) == 1 else scores[needy]
            plain = fitted.mean[:, None] + own * fitted.sd[:, None]
            return bounds.index_put((needy,), floored(bounds[needy], plain, weight[needy], own))

        return Curve(at, novelty.outside)
