"""The prior of a frozen model on many small sets of points at once. Nothing of size n×n is made."""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from gpytorch.models import ExactGP
from torch import Tensor

from ...adapter.botorch.held_data import has_outlier_noise
from ...adapter.copying.parameters import Values
from ...adapter.copying.private_copy import copy_model
from ...adapter.copying.replicas import Replica, listen
from ...adapter.exact.fast_kernels import diagonal
from ...adapter.exact.freezing import freeze, trying
from ...adapter.exact.frozen import FrozenModel, call_prior, encode
from ...adapter.layout import Inputs, is_hadamard, take_rows
from ...adapter.requirements import (
    check_architecture,
    check_data,
    is_mixture,
    is_multitask,
    refuse,
    variational_layers,
)
from ...errors import raise_if_out_of_memory
from ...kriging.stationary import in_lengthscales
from ...runtime.memory import MODEL_ROWS, chunk_size, chunks, require_bytes
from ...runtime.tensors import algebra_device
from .algebra import stationary_blocks
from .metric import Metric, Seen, is_global, is_of_tasks, leaves_of, outermost_kernels
from .search import tie_ranks

# A shortcut is checked against the model's own code on this many blocks of this many rows.
_CHECKED_BLOCKS, _CHECKED_ROWS = 3, 5
# GPyTorch's own Matérn 1/2 is good to about this share of the variance.
_TOLERANCE = 1e-6
# Enough rows to tell the spread of a column, and how much a category matters.
_TYPICAL_ROWS = 256
# The parameters that change nothing but the lengthscales, the variance and the noise of a stationary model.
_STATIONARY_ROLES = ("lengthscale", "outputscale", "noise")
_ONE_OUTPUT = (
    "num_neighbors is for a model with one output and one noise. Give each output a model of its own, or "
    "leave num_neighbors out."
)
# The most matrices of a block's size that are held at once, with their gradients (measured: 9).
_BLOCK_MATRICES = 12


class Sites(NamedTuple):
    """m points: `inputs` as `BlockPrior.signal` takes them, the prior `mean` (m,), and the `views`."""

    inputs: Inputs
    mean: Tensor
    views: list[Tensor]

    def take(self, rows: Tensor | slice) -> "Sites":
        return Sites(tuple(x[rows] for x in self.inputs), self.mean[rows], [x[rows] for x in self.views])


class BlockModel:
    """A frozen model with one output, and the fastest way to evaluate it that gives its own results.

    Attributes:
        ranks: The rank (n,) of each row in a tie.
        order: The rows (n,) by that rank.
        known_noise: The noise variances (n,) that the model was given, or zeros.
        leaves: The parts of its kernels that are no sum, product or scale.
        nu: The smoothness, if its covariance is one Matérn or RBF kernel times a number.
        takes_batches: Whether its `forward` can be given inputs (B, s, d).
    """

    def __init__(self, frozen: FrozenModel) -> None:
        self.frozen, self.targets, self.features = frozen, frozen.targets[0], frozen.train_features(0)
        known = frozen.known_noise
        self.known_noise = torch.zeros_like(self.targets) if known is None else known[0]
        self.ranks = tie_ranks(self.features, torch.stack([self.targets, self.known_noise], 1))
        self.order = self.ranks.argsort()
        self.typical_rows = self.order[frozen.spread_rows(_TYPICAL_ROWS)]
        self.kernels = outermost_kernels(frozen.module)
        self.leaves = list(dict.fromkeys(leaf for kernel in self.kernels for leaf in leaves_of(kernel)))
        seen = self.trace({}, take_rows(frozen.inputs, self.typical_rows), training=True)[2]
        self.leaves = list(seen)
        if all(map(is_global, self.leaves)):
            names = " and ".join(sorted({type(leaf).__name__ for leaf in self.leaves})) or "covariance"
            refuse(
                frozen.module,
                f"num_neighbors needs a kernel under which near rows say the most, and its {names} is not "
                "one. Add a MaternKernel to it, or leave num_neighbors out.",
            )
        self.nu: float | None = None
        self.takes_batches = True
        self.takes_batches = self._reproduces({})
        self._recognise_stationary(seen)

    def trace(self, values: Values, inputs: Inputs, training: bool) -> tuple[Inputs, Tensor, Seen]:
        """The encoded `inputs` (m, d), the prior mean (m,) there, and what each leaf sees of them."""
        seen: dict[Any, list[Tensor]] = {}

        def record(leaf: Any, x: Tensor) -> None:
            seen.setdefault(leaf, []).append(x.reshape(-1, x.shape[-1]))

        def prepare(replica: Replica) -> None:
            for leaf in self.leaves:
                listen(replica[leaf], partial(record, leaf))

        model = self.frozen.replica(values, prepare).root
        inputs = encode(model, inputs, training)
        prior = self.frozen.call(model, inputs)
        diagonal(prior.lazy_covariance_matrix)
        return inputs, prior.mean.reshape(-1), seen

    @cached_property
    def fitted(self) -> "BlockPrior":
        """The prior at the model's own values."""
        return BlockPrior(self, {})

    def at(self, values: Values) -> "BlockPrior":
        """The prior at `values`. Without any it is `fitted`, which keeps its rows."""
        return BlockPrior(self, values) if values else self.fitted

    def on(self, rows: Tensor, shift: float = 0.0, scale: float = 1.0) -> FrozenModel:
        """The frozen model on only some `rows`, with the targets `shift` + `scale` · y."""
        frozen, targets = self.frozen, shift + scale * self.targets[rows]
        noise = scale**2 * self.known_noise[rows]
        return frozen.on_rows(take_rows(frozen.inputs, rows), targets, noise, frozen.points[rows])

    def _recognise_stationary(self, seen: Seen) -> None:
        leaf, calls = next(iter(seen.items()))
        nu = {RBFKernel: math.inf, MaternKernel: getattr(leaf, "nu", None)}.get(type(leaf))
        names = [name for name, p in self.frozen.params.items() if (leaf, "raw_lengthscale") in p.owners]
        if len(seen) == len(calls) == len(names) == 1 and nu is not None:
            # At this lengthscale the rows are neither independent nor identical, so that the shape shows.
            spread = calls[0].double().var(0).sum().sqrt().clamp_min(1e-100)
            self.nu = nu
            if not self._reproduces({names[0]: spread.expand_as(self.frozen.params[names[0]].value)}):
                self.nu = None

    def _reproduces(self, values: Values) -> bool:
        """Whether blocks that are evaluated as now planned equal the model's own, taken one at a time."""
        count = _CHECKED_BLOCKS * _CHECKED_ROWS
        places = torch.arange(count, device=self.frozen.device)
        rows = self.typical_rows[places * len(self.typical_rows) // count]
        blocks, prior = places.view(_CHECKED_ROWS, -1).T, BlockPrior(self, values)
        sites = prior.sites(take_rows(self.frozen.inputs, rows), training=True)
        expected = [self.frozen.train_prior(values, rows[block]).of(0) for block in blocks]
        mean, signal, _ = (torch.stack(part) for part in zip(*expected, strict=True))
        try:
            inputs = sites.take(blocks).inputs
            ours = (sites.mean[blocks], prior.signal(inputs)) if self.nu else prior.call(inputs)
        except Exception as error:  # a user's forward may refuse a batch in any way
            raise_if_out_of_memory(error)
            return False
        size = signal.abs().max()
        return all(
            a.shape == b.shape and bool(((a - b).abs() <= _TOLERANCE * scale).all())
            for a, b, scale in zip(ours, (mean, signal), (size.sqrt(), size), strict=True)
        )


class BlockPrior:
    """`model` at some `values`. Results are differentiable in them, and in new inputs.

    Attributes:
        noise: The learned noise variance, a scalar.
    """

    def __init__(self, model: BlockModel, values: Values) -> None:
        self.model, self.values, self._replica = model, values, model.frozen.replica(values)
        first = model.typical_rows[:1]
        _, signal, noise = model.frozen.train_prior(values, first).of(0)
        self._variance, self.noise = signal[0, 0], (noise - model.known_noise[first])[0].clamp_min(0)

    @cached_property
    def _metric(self) -> Metric:
        model = self.model
        typical = model.trace(self.values, take_rows(model.frozen.inputs, model.typical_rows), training=True)
        return Metric(model.kernels, self._replica, typical[2])

    def sites(self, inputs: Inputs, training: bool = False) -> Sites:
        """Points (m, d) as the user gives them, made ready for `signal` and for a search."""
        encoded, mean, seen = self.model.trace(self.values, inputs, training)
        if self.model.nu:
            encoded = (seen[self.model.leaves[0]][0].double(),)
        return Sites(tuple(x.reshape(-1, x.shape[-1]) for x in encoded), mean, self._metric.coordinates(seen))

    @cached_property
    def rows(self) -> Sites:
        """The training rows."""
        frozen, step = self.model.frozen, chunk_size(1)
        with torch.no_grad():
            parts = [self.sites(take_rows(frozen.inputs, part), True) for part in chunks(frozen.n, step)]
            inputs, means, views = zip(*parts, strict=True)
            return Sites(
                tuple(map(torch.cat, zip(*inputs, strict=True))),
                torch.cat(means),
                list(map(torch.cat, zip(*views, strict=True))),
            )

    def of_rows(self, blocks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean (B, s), the signal (B, s, s) and the noise (B, s) of `blocks` (B, s) of training rows."""
        model, frozen = self.model, self.model.frozen
        noise = self.noise + model.known_noise[blocks]
        if model.nu and all(frozen.params[name].role in _STATIONARY_ROLES for name in self.values):
            rows = model.fitted.rows
            return rows.mean[blocks], self.signal((rows.inputs[0][blocks],)), noise
        inputs = take_rows(frozen.inputs, blocks.flatten())
        if model.nu:
            _, mean, seen = model.trace(self.values, inputs, training=True)
            points = seen[model.leaves[0]][0].unflatten(0, blocks.shape)
            return mean.view(blocks.shape), self.signal((points,)), noise
        encoded = encode(self._replica.root, inputs, training=True)
        return *self.call(tuple(x.reshape(*blocks.shape, -1) for x in encoded)), noise

    def signal(self, inputs: Inputs) -> Tensor:
        """Fresh covariances (B, s, s), without noise, for the `inputs` (B, s, d) of sites."""
        if self.model.nu is None:
            return self.call(inputs)[1].clone()
        x, lengthscales = inputs[0], self._replica[self.model.leaves[0]].lengthscale.flatten()
        points = in_lengthscales(x - x[:, -1:], lengthscales, self.model.nu)
        return stationary_blocks(points, self._variance, self.model.nu)

    def cross(self, inputs: Inputs, part: slice) -> Tensor:
        """The covariances (c, s) of a `part` of some sites, with `inputs` (s, d), with all of them."""
        if self.model.nu is None:
            covariance = self.model.frozen.call(self._replica.root, inputs).lazy_covariance_matrix
            return covariance[..., part, :].to_dense().reshape(-1, len(inputs[0]))  # type: ignore[no-any-return]
        x = inputs[0] - inputs[0].mean(0)
        return self._variance * self._replica[self.model.leaves[0]].forward(x[part], x)  # type: ignore[no-any-return]

    def distances(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """k(x, x) + k(x′, x′) − 2k(x, x′), (B, s − 1), for the last site x of each block, and k(x, x).

        A task that is −3 times another says as much as a copy of it. So under a kernel of tasks, x′ is first
        given the scale and the sign of x, which ranks the sites by their absolute correlation.
        """
        if self.model.takes_batches:
            covariance = self.model.frozen.call(self._replica.root, inputs).lazy_covariance_matrix
            size = inputs[0].shape[1]
            variances, last = diagonal(covariance), covariance[..., size - 1 : size, :].to_dense()[:, 0]
        else:
            covariance = self.call(inputs)[1]
            variances, last = covariance.diagonal(dim1=1, dim2=2), covariance[:, -1]
        own = variances[:, -1:]
        if any(map(is_of_tasks, self.model.leaves)):
            variances, last = own, last.abs() * (own / variances.clamp_min(1e-300)).sqrt()
        return (variances + own - 2 * last)[:, :-1], own

    def call(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """The mean (B, s) and the signal (B, s, s) at encoded `inputs` (B, s, d), by the model's own code."""
        frozen, model, (count, size) = self.model.frozen, self._replica.root, inputs[0].shape[:2]
        if self.model.takes_batches:
            prior = frozen.call(model, inputs)
            return prior.mean, prior.lazy_covariance_matrix.to_dense()
        means, signals = [], []
        for part in chunks(count, max(MODEL_ROWS // size, 1)):  # a few blocks as one list of points
            prior = frozen.call(model, tuple(x[part].flatten(0, 1) for x in inputs))
            means.append(prior.mean.reshape(-1, size))
            whole = prior.lazy_covariance_matrix.to_dense().reshape(len(means[-1]), size, -1, size)
            signals.append(whole.diagonal(dim1=0, dim2=2).permute(2, 0, 1))
        return torch.cat(means), torch.cat(signals)


def freeze_for_blocks(model: Any, purpose: str, allow_missing: bool) -> FrozenModel:
    """The checked copy of `model`. No step evaluates the kernel on all pairs of rows."""
    if not isinstance(model, ExactGP) and variational_layers(model):
        refuse(model, "num_neighbors is for an exact GP. Leave it out, and calibrate this one with data=.")
    outermost_kernels(model)  # refuses approximate ones, with a remedy that suits num_neighbors
    check_architecture(model)
    check_data(model, allow_missing)
    if is_mixture(model) or has_outlier_noise(model):
        refuse(model, "BoTorch trains it on all pairs of rows. For num_neighbors, use a SingleTaskGP.")
    if is_multitask(model) or is_hadamard(model.likelihood) or model.train_targets.shape[:-1].numel() > 1:
        refuse(model, _ONE_OUTPUT)
    device = algebra_device(model.train_targets.device)
    with trying(model, device):
        _require_lazy(copy_model(model, device))
    frozen = freeze(model, purpose, lambda n, outputs: 0.0, allow_missing)
    if frozen.outputs > 1 or type(frozen) is not FrozenModel:
        refuse(model, _ONE_OUTPUT)
    return frozen


def require_block_room(frozen: FrozenModel, count: int, blocks: int, purpose: str) -> None:
    """Refuse `purpose` unless memory holds that many `blocks` of `count` rows, and all rows' neighbours."""
    size = min(count + 1, frozen.n)
    needed = 8 * (_BLOCK_MATRICES * blocks * size**2 + 3 * frozen.n * size)
    subject = f"{purpose} with {count:,} neighbours"
    require_bytes(needed, frozen.device, subject, "Use fewer, such as num_neighbors=32.")


def _require_lazy(duplicate: Any) -> None:
    """A `forward` that evaluates its kernel at once would do so on all pairs when it is given all rows."""
    seen: dict[str, Tensor] = {}
    for kernel in (part for part in duplicate.modules() if isinstance(part, Kernel)):
        listen(kernel, partial(seen.__setitem__, type(kernel).__name__))
    inputs = tuple(x[:, None] if x.ndim == 1 else x for x in duplicate.train_inputs)
    with torch.no_grad():
        call_prior(duplicate.eval(), encode(duplicate, take_rows(inputs, slice(3)), training=True))
    if seen:
        refuse(
            duplicate,
            f"its forward evaluates its {next(iter(seen))} on all pairs of rows, which num_neighbors is "
            "meant to avoid. Combine the kernels themselves, as in k1 * k2 with active_dims, and return the "
            "result of one call as it is.",
        )
