"""Frozen models with several outputs or tasks, which each need their own view of the prior."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import (
    BlockDiagLinearOperator,
    BlockInterleavedLinearOperator,
    KroneckerProductLinearOperator,
)
from torch import Tensor

from ..botorch.outcome import Units, read_units, stratified_transform
from ..copying.parameters import Values
from ..copying.replicas import Replica
from ..layout import Inputs, Layout, take_rows
from ..requirements import refuse
from .fast_kernels import cross_and_variance, diagonal
from .frozen import FrozenModel, JointPrior, NewPrior, TrainPrior, call_prior, encode, stack_rows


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


def task_noise(likelihood: Any) -> Tensor:
    """The covariance (t, t) of the noise at one point."""
    t = likelihood.num_tasks
    return likelihood._shaped_noise_covar(torch.Size([1, t])).to_dense()


class IndependentModel(FrozenModel):
    """Outputs that share nothing but parameters, seen as the batch that they were made from."""

    def call(self, model: Any, inputs: Inputs) -> MultivariateNormal:
        prior = call_prior(model, inputs)
        return MultivariateNormal(prior.mean.mT, prior.lazy_covariance_matrix.base_linear_op)

    def _read_shapes(self) -> None:
        targets = self.module.train_targets
        self._set_batch(targets.shape[-1:], targets.mT, columns=targets.shape[-1])

    def _learned_noise(self, likelihood: Any, inputs: Inputs) -> Tensor:
        return task_noise(likelihood).diagonal()[:, None].expand(-1, inputs[0].shape[-2])


class StackedModel(FrozenModel):
    """All observed values as the rows of one problem, in the order of the points.

    Its `inputs` have a last tensor that names each row's output, and so must new inputs. Noise that is
    correlated within a point counts as signal between its rows.
    """

    def _read_shapes(self) -> None:
        self.point_inputs, targets = self.inputs, self.module.train_targets
        prior = self.lazy_prior(None)
        if not isinstance(prior, MultitaskMultivariateNormal) or prior.batch_shape or targets.ndim != 2:
            refuse(self.module, "its multitask likelihood needs one unbatched MultitaskMultivariateNormal.")
        if prior.event_shape != targets.shape or self.module.likelihood.num_tasks != targets.shape[1]:
            raise ValueError(
                f"The model gives {tuple(prior.event_shape)} values and its likelihood has "
                f"{self.module.likelihood.num_tasks} tasks, but the targets have shape "
                f"{tuple(targets.shape)}."
            )
        self.observed, self.width = ~targets.isnan(), targets.shape[1]
        self.points, self.row_outputs = self.observed.nonzero().unbind(1)
        self.inputs = (*take_rows(self.point_inputs, self.points), self.row_outputs[:, None])
        self.n, self.batch_shape, self.outputs = len(self.points), torch.Size(), 1
        self.targets, self.known_noise = targets[self.observed].double()[None], None
        self.layout = Layout(self.point_inputs, targets.shape[1:], self.width, last=True)
        self.units = read_units(self.module, targets.shape[1:], self.width)
        noise = task_noise(self.module.likelihood)
        has_rank = getattr(self.module.likelihood, "rank", 0) > 0
        self.has_correlated_noise = has_rank or bool(noise.triu(1).any())
        self.is_interleaved = prior._interleaved
        kind = BlockInterleavedLinearOperator if prior._interleaved else BlockDiagLinearOperator
        blocks = isinstance(prior.lazy_covariance_matrix, kind) and self.width > 1
        self.is_independent = blocks and not self.has_correlated_noise and bool(self.observed.all())

    def encode(self, inputs: Inputs, training: bool = False) -> Inputs:
        return (*super().encode(inputs[:-1], training), inputs[-1])

    def lazy_prior(self, rows: Tensor | None = None, prepare: Callable[[Replica], None] | None = None) -> Any:
        return self._at(self.replica({}, prepare).root, None if rows is None else self.points[rows].unique())

    def train_mean(self) -> Tensor:
        return self.lazy_prior().mean[self.observed][None]

    def train_noise(self, values: Values) -> Tensor:
        return task_noise(self.replica(values).root.likelihood).diagonal()[self.row_outputs][None]

    def train_prior(
        self, values: Values, rows: Tensor | None = None, prepare: Callable[[Replica], None] | None = None
    ) -> TrainPrior:
        model, index = self.replica(values, prepare).root, slice(None) if rows is None else rows
        points, local = self.points[index].unique(return_inverse=True)
        prior, outputs = self._at(model, points), self.row_outputs[index]
        flat = self._flat(local, outputs, len(points))
        signal, noise = prior.lazy_covariance_matrix.to_dense()[flat][:, flat], task_noise(model.likelihood)
        if self.has_correlated_noise:
            between = noise - torch.diag(noise.diagonal())
            signal = signal + between[outputs][:, outputs] * (local[:, None] == local)
        return TrainPrior(prior.mean[local, outputs][None], signal[None], noise.diagonal()[outputs][None])

    def new_prior(self, inputs: Inputs, values: Values) -> NewPrior:
        model, outputs = self.replica(values).root, inputs[-1][:, 0]
        prior, n, t = self._jointly(model, inputs[:-1]), len(self.observed), self.width
        new, covariance = torch.arange(len(outputs), device=self.device), prior.lazy_covariance_matrix
        columns = self._flat(self.points, self.row_outputs, n + len(new))
        if self.is_interleaved and isinstance(covariance, LazyEvaluatedKernelTensor):
            places = new * t + outputs
            cross, variance = (part[places] for part in cross_and_variance(covariance, n * t))
        else:
            places = self._flat(n + new, outputs, n + len(new))
            cross = covariance.to_dense()[places]
            variance = cross[new, places]
        mean, noise = prior.mean[n + new, outputs], task_noise(model.likelihood).diagonal()[outputs]
        return NewPrior(mean[None], cross[:, columns][None], variance[None], noise[None])

    def joint_prior(self, inputs: Inputs, values: Values) -> JointPrior:
        """The prior is of all outputs together, so `inputs` have no task column."""
        model = self.replica(values).root
        covariance = self._jointly(model, inputs).lazy_covariance_matrix
        n, m, t = len(self.observed), inputs[0].shape[-2], self.width
        values_of_new = torch.arange(n * t, (n + m) * t, device=self.device)
        new = self._flat(values_of_new // t, values_of_new % t, n + m)
        if self.is_interleaved and isinstance(covariance, LazyEvaluatedKernelTensor):
            rows = covariance[n * t :, :].to_dense()
        else:
            rows = covariance.to_dense()[new]
        old, noise = self._flat(self.points, self.row_outputs, n + m), task_noise(model.likelihood)
        return JointPrior(rows[None, :, old], rows[None, :, new], noise.expand(1, m, t, t))

    def kronecker_factors(self) -> tuple[Tensor, Tensor] | None:
        """Kₓ (n, n) and B (t, t), if the prior covariance is Kₓ ⊗ B and nothing is missing."""
        if not (self.is_interleaved and self.observed.all()):
            return None
        if self._factors(self.lazy_prior(self.spread_rows(2)).lazy_covariance_matrix) is None:
            return None
        return self._factors(self.lazy_prior().lazy_covariance_matrix)

    def kronecker_prior(self, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        """At new points of such a model: the mean (m, t), kₓ with the old points (m, n), and kₓ(x, x)."""
        prior, n, t = self._jointly(self.replica({}).root, inputs), len(self.observed), self.width
        covariance = prior.lazy_covariance_matrix
        if isinstance(covariance, LazyEvaluatedKernelTensor):
            factors = self._factors(covariance[: n * t, n * t :])
            assert factors is not None
            variance = diagonal(covariance[n * t :, n * t :]).view(-1, t).sum(1) / factors[1].trace()
            return prior.mean[n:], factors[0].mT, variance
        whole = covariance.linear_ops[0].to_dense()  # lazy evaluation is switched off
        return prior.mean[n:], whole[n:, :n], whole.diagonal()[n:]

    def kronecker_rows(self, inputs: Inputs) -> Tensor:
        """kₓ (m, n + m) between new points and all points, with the training points first."""
        n = len(self.observed)
        covariance = self._jointly(self.replica({}).root, inputs).lazy_covariance_matrix
        if not isinstance(covariance, LazyEvaluatedKernelTensor):
            return covariance.linear_ops[0].to_dense()[n:]
        factors = self._factors(covariance[n * self.width :, :])
        assert factors is not None
        return factors[0]

    def _factors(self, covariance: Any) -> tuple[Tensor, Tensor] | None:
        is_lazy = isinstance(covariance, LazyEvaluatedKernelTensor)
        product = covariance.evaluate_kernel() if is_lazy else covariance
        if not isinstance(product, KroneckerProductLinearOperator) or len(product.linear_ops) != 2:
            return None
        over_points, over_outputs = (part.to_dense() for part in product.linear_ops)
        return (over_points, over_outputs) if over_outputs.shape == (self.width, self.width) else None

    def _at(self, model: Any, points: Tensor | None) -> Any:
        inputs = self.point_inputs if points is None else take_rows(self.point_inputs, points)
        return call_prior(model, encode(model, inputs, training=True))

    def _jointly(self, model: Any, inputs: Inputs) -> Any:
        old, new = encode(model, self.point_inputs, training=True), encode(model, inputs)
        return call_prior(model, tuple(map(stack_rows, old, new)))

    def _flat(self, points: Tensor, outputs: Tensor, count: int) -> Tensor:
        """The places of some values in the covariance of `count` points."""
        return points * self.width + outputs if self.is_interleaved else outputs * count + points
