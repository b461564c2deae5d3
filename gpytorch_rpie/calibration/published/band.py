"""The band of the published method: one Gaussian model a level."""

from dataclasses import dataclass

import torch

from ...families.base import Output, Points, under
from ...kriging.variant import Variant
from ...prediction.band import Bounds, Evidence, FixedBand
from ...validation.ranks import normal_quantile
from ..novelty import NoveltyCheck


@dataclass(frozen=True)
class ModelBand(FixedBand, kind="models"):
    """Each level's bound is that quantile of its own model."""

    models: list[Variant]
    novelty: NoveltyCheck

    @property
    def evidence(self) -> Evidence:
        return self.novelty.evidence

    def bounds(self, output: Output, points: Points) -> Bounds:
        fitted, columns = output.predict(points), []
        for level, model in zip(self.levels, self.models, strict=True):
            prediction = fitted if model.is_fitted else under(output, model).predict(points)
            columns.append(prediction.mean + normal_quantile(level) * prediction.sd)
        return Bounds(torch.stack(columns, -1), fitted.sd, self.novelty.at(points.features, fitted).outside)
