"""Exact outputs whose noise is more than a diagonal that new points share."""

import torch
from torch import Tensor

from ..adapter.layout import Inputs
from ..estimation.correction import Correction
from ..kriging.groups import Residuals
from ..kriging.variant import Variant
from ..runtime.workers import Workers
from .base import Correctable, Covariances, Joint, Output, Points, Prediction, Resampleable, under


class Unscalable(Resampleable, Correctable):
    """An exact output whose K is not vS + N, so that neither λ nor v may change.

    `own_noise` (n,) is noise that was fitted to each row alone. A new point has none, so it is no part of a
    left-out variance.
    """

    def __init__(self, whole: Output, own_noise: Tensor | None = None) -> None:
        assert isinstance(whole, Resampleable) and isinstance(whole, Correctable)
        super().__init__(whole.features, whole.targets, whole.groups, whole.units)
        self._whole, self._row_noise = (
            whole,
            torch.zeros_like(whole.targets) if own_noise is None else own_noise,
        )
        self.known_noise = None if whole.known_noise is None else whole.known_noise - self._row_noise
        self.positions, self.task_column = whole.positions, whole.task_column
        self.chunk_size, self.is_robust = whole.chunk_size, own_noise is not None
        self.joint_outputs = whole.joint_outputs

    @property
    def jitter(self) -> float:
        return self._whole.jitter

    def features_of(self, inputs: Inputs) -> Tensor:
        return self._whole.features_of(inputs)

    def variant(self, variant: Variant) -> Output:
        """This output at other values of the model's own parameters."""
        return Unscalable(under(self._whole, variant), self._row_noise)

    def left_out(self) -> Residuals:
        return _less(self._whole.left_out(), self._row_noise)

    def left_out_twice(self, anchors: Tensor) -> Residuals | None:
        twice = self._whole.left_out_twice(anchors)
        return twice and _less(twice, self._row_noise[anchors])

    def noise(self) -> Tensor:
        return self._whole.noise() - self._row_noise

    def covariances(self, anchors: Tensor) -> Covariances | None:
        return self._whole.covariances(anchors)

    def predict(self, points: Points, anchors: Tensor | None = None) -> Prediction:
        return self._whole.predict(points, anchors)

    def joint(self, points: Points, size: int) -> Joint:
        return self._whole.joint(points, size)

    def left_out_models(self, points: Points) -> tuple[Prediction, Tensor, Tensor]:
        return self._whole.left_out_models(points)

    def corrected(self, seed: int, workers: Workers, thorough: bool = True) -> Correction:
        correction = self._whole.corrected(seed, workers)
        error, sd = correction.residuals
        return correction._replace(
            residuals=Residuals(error, sd * self.left_out().sd / self._whole.left_out().sd)
        )


def _less(residuals: Residuals, variance: Tensor) -> Residuals:
    whole = residuals.sd.square()
    return Residuals(residuals.error, (whole - variance).maximum(1e-12 * whole).sqrt())
