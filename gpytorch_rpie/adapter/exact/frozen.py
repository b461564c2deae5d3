"""The prior of a frozen float64 model, as dense tensors."""

import copy
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import gpytorch
import torch
from gpytorch.kernels import AdditiveKernel, Kernel
from linear_operator import to_dense
from torch import Tensor

from ...runtime.memory import chunk_size, chunks
from ..botorch.outcome import Units, read_units
from ..copying.parameters import Values, find_params, substitute
from ..copying.replicas import Replica, Replicas, listen
from ..layout import (
    Inputs,
    Layout,
    fidelity_columns,
    fills_of,
    find_tasks,
    index_kernels,
    is_hadamard,
    named_columns,
    take_rows,
)
from ..requirements import is_botorch, known_noise
from .fast_kernels import cross_and_variance, diagonal, last_rows, use_fast_matern, use_lookups

Key = TypeVar("Key")


class TrainPrior(NamedTuple):
    """The prior at the training inputs: `mean` (B, n), `signal` (B, n, n) and `noise` (B, n)."""

    mean: Tensor
    signal: Tensor
    noise: Tensor

    def of(self, output: int) -> "TrainPrior":
        """The part for one output. Squeezing, unlike indexing, has a backward pass that copies nothing."""
        return TrainPrior(*(part.squeeze(0) if len(part) == 1 else part[output] for part in self))


class NewPrior(NamedTuple):
    """The prior at m new inputs: `cross` is (B, m, n); the rest are (B, m). `noise` is the learned part."""

    mean: Tensor
    cross: Tensor
    variance: Tensor
    noise: Tensor


class JointPrior(NamedTuple):
    """The prior of m new points with t values each.

    `cross` is (B, mt, n), `covariance` is (B, mt, mt), and the learned `noise` is (B, m, t, t).
    """

    cross: Tensor
    covariance: Tensor
    noise: Tensor


def call_prior(model: Any, inputs: Inputs) -> Any:
    """The prior of an exact GP. `settings.prior_mode` would give it too, but to every thread's model."""
    return gpytorch.Module.__call__(model, *inputs)


class FrozenModel:
    """Takes over `module`, a result of `copy_model`, and evaluates it at any hyper-parameters.

    `inputs` are as the user gave them; `targets` (B, n) and everything returned are in the model's units.
    """

    def __init__(self, module: Any) -> None:
        self.module = module
        self.inputs: Inputs = tuple(x[:, None] if x.ndim == 1 else x for x in module.train_inputs)
        self.device = self.inputs[0].device
        self.n = self.inputs[0].shape[-2]
        if hasattr(module, "input_transform"):
            module.input_transform.eval()  # or BoTorch's Warp would learn its bounds again on the way
        module.eval()
        self.params = find_params(module)
        module.requires_grad_(False)
        self.priors = [
            (owner, prior, closure)
            for owner in module.modules()
            for prior, closure, _ in getattr(owner, "_priors", {}).values()
        ]
        self._replicas = Replicas(module)
        self._sums = [kernel for kernel in module.modules() if type(kernel) is AdditiveKernel]
        self._caching = self._kernels_that_cache()
        # A row's training point, and which points have no missing value.
        self.observed: Tensor = getattr(
            module, "rpie_observed", torch.ones_like(self.inputs[0].flatten()[: self.n], dtype=torch.bool)
        )
        self.points = self.observed.nonzero()[:, 0]
        self._read_shapes()

    def call(self, model: Any, inputs: Inputs) -> Any:
        """The prior of a replica at encoded inputs."""
        return call_prior(model, inputs)

    def on_rows(self, inputs: Inputs, targets: Tensor, noise: Tensor, points: Tensor) -> "FrozenModel":
        """The model on n other rows. Every output of a batch gets the same `targets` and `noise` (n,)."""
        other = copy.copy(self)
        other.inputs, other.n, other.targets = inputs, len(targets), targets.expand(self.outputs, -1)
        other.known_noise = None if self.known_noise is None else noise.expand(self.outputs, -1)
        other.observed, other.points = torch.ones_like(targets, dtype=torch.bool), points
        return other

    def _read_shapes(self) -> None:
        targets, prior = self.module.train_targets, self.lazy_prior(self.spread_rows(2))
        several = is_botorch(self.module) and not hasattr(self.module, "_task_feature")
        batch_shape = torch.broadcast_shapes(prior.batch_shape, targets.shape[:-1])
        self._set_batch(batch_shape, targets, getattr(self.module, "_num_outputs", 1) if several else 1)

    def _set_batch(self, batch_shape: torch.Size, targets: Tensor, columns: int) -> None:
        self.batch_shape, self.outputs = batch_shape, batch_shape.numel()
        self.targets, noise = self.flatten(targets.double()), known_noise(self.module)
        self.known_noise = None if noise is None else self.flatten(noise)
        indexed = list(self.inputs_of(dict(enumerate(index_kernels(self.module))), None).values())
        tasks = find_tasks(self.module, self.inputs, indexed)
        table, fills = named_columns(self.module), fills_of(self.module)
        self.layout = Layout(self.inputs, batch_shape, columns, table, tasks, fills=fills)
        self.layout.fidelities = fidelity_columns(self.module, self.layout.width)
        self.units = self._read_units(columns)

    def _read_units(self, columns: int) -> list[Units]:
        return read_units(self.module, self.batch_shape, columns)

    def _kernels_that_cache(self) -> list[Any]:
        """Other libraries' kernels may keep results in eval mode, which changed parameters would not reach.

        Those that give the same prior in training mode are evaluated in that mode.
        """
        kernels = [
            module
            for module in self.module.modules()
            if isinstance(module, Kernel)
            and not type(module).__module__.startswith(("gpytorch.", "gpytorch_rpie."))
        ]
        if not kernels:
            return []

        def prior(in_training: list[Kernel]) -> Tensor:
            self._caching = in_training
            replica = self.replica({}).root
            few = encode(replica, take_rows(self.inputs, slice(4)), training=True)
            return call_prior(replica, few).lazy_covariance_matrix.to_dense()

        cached, fresh = prior([]), prior(kernels)
        return kernels if (cached - fresh).abs().max() <= 1e-4 * cached.abs().max() else []

    def inputs_of(self, kernels: Mapping[Key, Any], rows: Tensor | None) -> dict[Key, Tensor]:
        """What each of `kernels` sees of some rows, after any transform, network and choice of columns."""
        seen: dict[Key, Tensor] = {}

        def prepare(replica: Replica) -> None:
            for key, kernel in kernels.items():
                listen(replica[kernel], partial(seen.__setitem__, key))

        if kernels:
            diagonal(self.lazy_prior(rows, prepare).lazy_covariance_matrix)
        return seen

    def flatten(self, tensor: Tensor, event_dims: int = 1) -> Tensor:
        """Broadcast the batch dimensions of `tensor`, and merge them into one of size B."""
        if not self.batch_shape and tensor.ndim == event_dims:
            return tensor[None]
        event = tensor.shape[tensor.ndim - event_dims :]
        return tensor.expand(*self.batch_shape, *event).reshape(self.outputs, *event)

    def rescaled(self, factor: float, values: Values | None = None) -> Values:
        """`values`, or the model's own, with every lengthscale multiplied by `factor`."""
        values = dict(values or {})
        for name, param in self.params.items():
            if param.role == "lengthscale":
                values[name] = factor * values.get(name, param.value)
        return values

    def replica(self, values: Values, prepare: Callable[[Replica], None] | None = None) -> Replica:
        """A throwaway copy of the model at `values`, which `prepare` may alter."""
        replica = self._replicas.make()
        substitute(replica, self.params, values)
        for kernel in self._sums:
            vars(replica[kernel])["forward"] = partial(_dense_sum, replica[kernel])
        for kernel in self._caching:
            replica[kernel].training = True
            replica[kernel]._buffers.update(
                {k: v.clone() for k, v in kernel._buffers.items() if v is not None}
            )
        if prepare is not None:
            prepare(replica)
        return replica

    def encode(self, inputs: Inputs, training: bool = False) -> Inputs:
        """The inputs after any input transform, at the model's own values."""
        return encode(self.replica({}).root, inputs, training)

    def features(self, inputs: Inputs, output: int) -> Tensor:
        """All the input columns of one output side by side, (m, d)."""
        return torch.cat([self.flatten(x, 2)[output].double() for x in inputs], -1)

    def train_features(self, output: int) -> Tensor:
        """The `features` of the training rows."""
        return self.features(self.inputs, output)

    def spread_rows(self, count: int) -> Tensor:
        """Up to `count` rows, evenly spaced."""
        count = min(count, self.n)
        return torch.arange(count, device=self.device) * self.n // count

    def lazy_prior(self, rows: Tensor | None = None, prepare: Callable[[Replica], None] | None = None) -> Any:
        """The model's own, lazy distribution at the training inputs, or at some `rows`."""
        replica = self.replica({}, prepare)
        inputs = self.inputs if rows is None else take_rows(self.inputs, rows)
        return self.call(replica.root, encode(replica.root, inputs, training=True))

    def train_mean(self) -> Tensor:
        """The prior mean (B, n) at the training inputs."""
        return self.flatten(self.lazy_prior().mean)

    def train_noise(self, values: Values) -> Tensor:
        """The noise variance (B, n) of the training rows."""
        model = self.replica(values).root
        noise = self._learned_noise(model.likelihood, encode(model, self.inputs, training=True))
        return noise if self.known_noise is None else noise + self.known_noise

    def train_prior(
        self, values: Values, rows: Tensor | None = None, prepare: Callable[[Replica], None] | None = None
    ) -> TrainPrior:
        """The prior at the training inputs, or at some `rows` of them; differentiable in `values`."""
        replica = self.replica(values, prepare)
        inputs = encode(
            replica.root, self.inputs if rows is None else take_rows(self.inputs, rows), training=True
        )
        prior = self.call(replica.root, inputs)
        signal = self.flatten(self._dense(prior.lazy_covariance_matrix), 2)
        noise = self._learned_noise(replica.root.likelihood, inputs)
        if self.known_noise is not None:
            noise = noise + (self.known_noise if rows is None else self.known_noise[:, rows])
        return TrainPrior(self.flatten(prior.mean), signal, noise)

    def new_prior(self, inputs: Inputs, values: Values) -> NewPrior:
        """The prior at new inputs and between them and the training inputs; differentiable in `inputs`."""
        prior, noise = self._with_training_rows(inputs, values)
        mean, (cross, variance) = (
            prior.mean[..., self.n :],
            cross_and_variance(prior.lazy_covariance_matrix, self.n),
        )
        return NewPrior(self.flatten(mean), self.flatten(cross, 2), self.flatten(variance), noise)

    def joint_prior(self, inputs: Inputs, values: Values) -> JointPrior:
        """The prior among new inputs, and between them and the training inputs; differentiable likewise."""
        prior, noise = self._with_training_rows(inputs, values)
        rows = self.flatten(last_rows(prior.lazy_covariance_matrix, self.n), 2)
        return JointPrior(rows[..., : self.n], rows[..., self.n :], noise[..., None, None])

    def _with_training_rows(self, inputs: Inputs, values: Values) -> tuple[Any, Tensor]:
        """The lazy prior of the training inputs followed by `inputs`, and the learned noise at the latter."""
        with_graph = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        replica = self.replica(values, None if with_graph else partial(use_fast_matern, self.params))
        if self.layout.tasks is not None:
            use_lookups(replica)
        model = replica.root
        inputs = encode(model, inputs)
        prior = self.call(model, tuple(map(stack_rows, encode(model, self.inputs, training=True), inputs)))
        return prior, self._learned_noise(model.likelihood, inputs)

    def _dense(self, covariance: Any) -> Tensor:
        n = covariance.shape[-1]
        step = chunk_size(n, least=64)  # filling it in blocks bounds the kernel's temporaries
        if n <= step or torch.is_grad_enabled():
            dense = covariance.to_dense()
            # Callers write into the result, which a user's kernel may have stored or expanded.
            return dense if torch.is_grad_enabled() else dense.clone(memory_format=torch.contiguous_format)
        dense = self.targets.new_empty(covariance.shape)
        for rows in chunks(n, step):
            dense[..., rows, rows] = covariance[..., rows, rows].to_dense()
            if rows.start:
                block = covariance[..., rows, : rows.start].to_dense()
                dense[..., rows, : rows.start] = block
                dense[..., : rows.start, rows] = block.mT
        return dense

    def _learned_noise(self, likelihood: Any, inputs: Inputs) -> Tensor:
        m = inputs[0].shape[-2]
        if is_hadamard(likelihood):
            tasks = inputs[0][..., getattr(likelihood, "task_feature_index", None) or 0]
            # As in the likelihood itself, a label that is no task's number gets no noise.
            is_task = tasks.long()[..., None] == torch.arange(likelihood.num_tasks, device=self.device)
            return self.flatten((is_task * likelihood.noise[..., None, :]).sum(-1))
        source = likelihood.noise_covar if self.known_noise is None else likelihood.second_noise_covar
        if source is None:
            return self.targets.new_zeros(self.outputs, m)
        return self.flatten(source.noise).expand(-1, m)


def _dense_sum(kernel: Any, x1: Tensor, x2: Tensor, **options: object) -> Tensor:
    """GPyTorch's own sum factorises the other terms to add a linear kernel, which is slow and can fail."""
    return reduce(torch.add, (to_dense(term(x1, x2, **options)) for term in kernel.kernels))


def encode(model: Any, inputs: Inputs, training: bool = False) -> Inputs:
    """Apply a BoTorch model's input transform, which may treat training inputs differently."""
    if not (is_botorch(model) and hasattr(model, "input_transform")):
        return inputs
    transform = model.input_transform
    return (transform.preprocess_transform(inputs[0]) if training else transform(inputs[0]),)


def stack_rows(first: Tensor, second: Tensor) -> Tensor:
    """The rows of both, with their batch dimensions broadcast."""
    if first.shape[:-2] == second.shape[:-2]:
        return torch.cat([first, second], -2)
    batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([x.expand(*batch, *x.shape[-2:]) for x in (first, second)], -2)
