"""BoTorch's `StratifiedStandardize`, which gives each task a shift and a scale."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..copying.parameters import Values
from ..copying.replicas import Replica
from ..exact.frozen import FrozenModel, JointPrior, NewPrior, TrainPrior
from ..layout import Inputs
from .outcome import Units, read_units, stratified_transform


class StratifiedModel(FrozenModel):
    """The model with that transform undone. For each task's a and b, it is a + b·f(x).

    Its targets, prior and noise are all in those units, so that `Units` need not depend on the point.
    """

    def _set_batch(self, batch_shape: torch.Size, targets: Tensor, columns: int) -> None:
        super()._set_batch(batch_shape, targets, columns)
        self._shift, self._scale = self._moments(self.encode(self.inputs, training=True))
        self.targets = self._shift + self._scale * self.targets
        if self.known_noise is not None:
            self.known_noise = self.known_noise * self._scale.square()

    def on_rows(self, inputs: Inputs, targets: Tensor, noise: Tensor, points: Tensor) -> FrozenModel:
        other = super().on_rows(inputs, targets, noise, points)
        assert isinstance(other, StratifiedModel)
        other._shift, other._scale = self._moments(self.encode(inputs, training=True))
        return other

    def _read_units(self, columns: int) -> list[Units]:
        return read_units(self.module, self.batch_shape, columns, strata_are_undone=True)

    def _moments(self, encoded: Inputs) -> tuple[Tensor, Tensor]:
        """The shift and the scale (B, m) of each point."""
        x = encoded[0].detach()
        zeros = torch.zeros_like(x[..., :1])
        shift, variance = stratified_transform(self.module).untransform(zeros, zeros + 1, X=x)
        return self.flatten(shift[..., 0]), self.flatten(variance[..., 0].sqrt())

    def train_mean(self) -> Tensor:
        return self._shift + self._scale * super().train_mean()

    def train_prior(
        self, values: Values, rows: Tensor | None = None, prepare: Callable[[Replica], None] | None = None
    ) -> TrainPrior:
        mean, signal, noise = super().train_prior(values, rows, prepare)
        index = slice(None) if rows is None else rows
        shift, scale = self._shift[:, index], self._scale[:, index]
        return TrainPrior(shift + scale * mean, (signal * scale[:, :, None]).mul_(scale[:, None]), noise)

    def new_prior(self, inputs: Inputs, values: Values) -> NewPrior:
        mean, cross, variance, noise = super().new_prior(inputs, values)
        shift, scale = self._moments(self.encode(inputs))
        cross = cross * scale[:, :, None] * self._scale[:, None]
        return NewPrior(shift + scale * mean, cross, variance * scale.square(), noise)

    def joint_prior(self, inputs: Inputs, values: Values) -> JointPrior:
        cross, covariance, noise = super().joint_prior(inputs, values)
        scale = self._moments(self.encode(inputs))[1][:, :, None]
        return JointPrior(cross * scale * self._scale[:, None], covariance * scale * scale.mT, noise)

    def _learned_noise(self, likelihood: Any, inputs: Inputs) -> Tensor:
        return super()._learned_noise(likelihood, inputs) * self._moments(inputs)[1].square()
