"""Proof, on a few points, that our algebra reproduces a model's own prior and posterior."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from gpytorch import settings
from torch import Tensor

from ...kriging.factor import Factor
from ...runtime.tensors import to_double
from ..botorch.held_data import has_swapped_inputs
from ..copying.private_copy import copy_model
from ..layout import take_rows
from ..requirements import is_botorch, known_noise, refuse
from .frozen import FrozenModel, call_prior, encode
from .multitask import StackedModel
from .priors import LEAST_LENGTHSCALE, lengthscale_range

_POINTS = 8
_CHOLESKY_SIZE = 256
_TOLERANCE = 1e-5
# GPyTorch adds jitter to a matrix that is nearly singular, and then is no reference.
_WORST_CONDITION = 1e7
NOT_POINTWISE = (
    "its forward depends on the other points in the batch, or is random, even in eval mode. "
    "Store statistics of the training inputs as buffers instead of computing them in forward, as "
    "gpytorch.utils.grid.ScaleToBounds does with their minimum and maximum."
)
_OTHER_POSTERIOR = (
    "its own posterior differs from the one that its prior and its noise imply. Move any "
    "scaling out of __call__ or posterior and into forward, and use a standard likelihood."
)


def check_restored_inputs(model: Any, duplicate: Any) -> None:
    """A BoTorch model in eval mode keeps its raw inputs aside, and `set_train_data` does not update them."""
    if not has_swapped_inputs(model):
        return
    raw, transform = duplicate.train_inputs[0], copy.deepcopy(duplicate.input_transform)
    held = to_double(model.train_inputs[0], raw.device)
    # The second form learns the transform anew, for a model whose mode Lightning has switched.
    for encoded in (lambda: transform.eval().preprocess_transform(raw), lambda: transform.train()(raw)):
        if not differ(encoded(), held, 100 * held.abs().max()):
            return
    raise ValueError(
        "The model's transformed training inputs do not come from the raw ones that it keeps. Call "
        "model.train(), then set_train_data with raw inputs, or build a new model."
    )


def differ(ours: Tensor, theirs: Tensor, scale: Tensor) -> bool:
    return ours.shape != theirs.shape or not ((ours - theirs).abs() <= _TOLERANCE * scale).all()


def check_pointwise(frozen: FrozenModel) -> None:
    """The prior at a few points must be the same alone as among all the others."""
    rows = frozen.spread_rows(min(_POINTS, frozen.n - 1))
    few = take_rows(frozen.inputs, rows)
    for encoded in (frozen.encode(few), frozen.encode(few, training=True)):
        if encoded[0].shape[-2] != len(rows):
            refuse(frozen.module, "its input transform changes the number of points. Remove that transform.")
    whole = frozen.lazy_prior()
    if whole.event_shape != (frozen.n,):
        refuse(frozen.module, "it gives several values a point. Give it a MultitaskGaussianLikelihood.")
    k = min(3, frozen.n - 1)
    among = frozen.flatten(whole.lazy_covariance_matrix[..., :k, :k].to_dense(), 2)
    # As `whole` is, this is the model's own prior, before a subclass changes its units.
    alone = FrozenModel.train_prior(frozen, {}, torch.arange(k, device=frozen.device))
    if not (among.isfinite().all() and whole.mean.isfinite().all()):
        raise ValueError(
            "The model's prior is NaN or infinite at its training inputs. Check its parameters, and use "
            "float64 for very large values."
        )
    size = alone.signal.abs().amax((-2, -1))[:, None] + alone.noise
    mean_among = frozen.flatten(whole.mean)[:, :k]
    if differ(alone.signal, among, size[..., None]) or differ(alone.mean, mean_among, size.sqrt()):
        _refuse_mismatch(frozen, NOT_POINTWISE)


def check_posterior(frozen: FrozenModel) -> None:
    """Conditioned on a few training points, the model's own posterior must equal ours."""
    rows = frozen.spread_rows(_POINTS)
    prior = frozen.train_prior({}, rows)
    K, count = prior.signal + torch.diag_embed(prior.noise), len(rows)
    while count > 1 and not (torch.linalg.cond(K[:, :count, :count]) < _WORST_CONDITION).all():
        count //= 2
    small = _conditioned_on(frozen, rows[:count])
    x = take_rows(frozen.inputs, (rows[:3] + 1) % frozen.n)
    if x[0].equal(small.inputs[0]):  # GPyTorch would warn that the mode looks wrong
        x = take_rows(x, slice(-1) if count > 1 else rows.new_zeros(2))
    # Going through rescaled() puts the route that every λ takes under the same test.
    train, new = small.train_prior(small.rescaled(1.0)), small.new_prior(x, small.rescaled(1.0))
    mean, variance, noise = _posterior_by_model(small, x)
    for b in range(small.outputs):
        K, y = train.signal[b] + torch.diag(train.noise[b]), small.targets[b] - train.mean[b]
        factor = Factor(K, y, K[:, :0])
        ours = factor.predict(new.cross[b], new.variance[b], new.cross[b, :, :0])
        size = new.variance[b] + train.noise[b].max()
        if (
            differ(new.mean[b] + ours[0], mean[b], size.sqrt() + y.abs().max())
            or differ(ours[1], variance[b], size)
            or differ(train.noise[b], noise[b], train.noise[b] + _TOLERANCE * K.diagonal())
        ):
            _refuse_mismatch(frozen, _OTHER_POSTERIOR)


def check_multitask(frozen: FrozenModel) -> None:
    """Both checks for a model with several values a point, on copies that hold only its first points."""
    inputs = frozen.point_inputs if isinstance(frozen, StackedModel) else frozen.inputs
    count = min(3, inputs[0].shape[-2] - 1)
    small, larger = (_first_points(frozen, inputs, size) for size in (count, count + 1))
    (mean, K, noise), t = small.train_prior({}).of(0), small.width
    if not (K.isfinite().all() and mean.isfinite().all()):
        raise ValueError("The model's prior is NaN or infinite at its training inputs. Check its parameters.")
    among, size = larger.train_prior({}).of(0), K.abs().max() + noise.max()
    if differ(K, among.signal[: len(K), : len(K)], size) or differ(mean, among.mean[: len(K)], size.sqrt()):
        _refuse_mismatch(frozen, NOT_POINTWISE)
    K = K + torch.diag(noise)
    # GPyTorch's own posterior takes every distribution to be interleaved, so for others it is no reference.
    if not small.is_interleaved or not torch.linalg.cond(K) < _WORST_CONDITION:
        return
    x, y = take_rows(inputs, slice(count, count + 1)), small.targets[0] - mean
    new = small.new_prior(take_rows(larger.inputs, slice(count * t, None)), small.rescaled(1.0))
    ours = Factor(K, y, K[:, :0]).predict(new.cross[0], new.variance[0], new.cross[0, :, :0])
    with exact_posterior():
        replica = small.replica({}).root
        posterior = replica(*encode(replica, x))
        variance = posterior.lazy_covariance_matrix.to_dense().diagonal()
    spread = size.sqrt() + y.abs().max()
    if differ(new.mean[0] + ours[0], posterior.mean[0], spread) or differ(ours[1], variance, size):
        _refuse_mismatch(frozen, _OTHER_POSTERIOR)


def _refuse_mismatch(frozen: FrozenModel, reason: str) -> None:
    """Refuse a model that gives two answers, for `reason` unless rounding explains it."""
    shortest = lengthscale_range(frozen, {})[0]
    if shortest < LEAST_LENGTHSCALE:
        reason = (
            f"a lengthscale is only {shortest:.0e} of the spread of its input, so distances are lost in "
            "rounding. Raise it to a thousandth of that spread, and bound it from below when you train."
        )
    refuse(frozen.module, reason)


def _first_points(frozen: FrozenModel, inputs: tuple[Tensor, ...], count: int) -> StackedModel:
    module = copy_model(frozen.module, frozen.device)
    module.train_inputs = take_rows(inputs, slice(count))
    module.train_targets = module.train_targets[:count].nan_to_num(0).double()
    return StackedModel(module)


def _conditioned_on(frozen: FrozenModel, rows: Tensor) -> FrozenModel:
    module = copy_model(frozen.module, frozen.device)
    module.train_inputs = take_rows(frozen.inputs, rows)
    module.train_targets = module.train_targets[..., rows].double()
    vars(module).pop("rpie_observed", None)
    noise = known_noise(module)
    if noise is not None:
        module.likelihood.noise_covar.noise = noise[..., rows]
    if is_botorch(module) and hasattr(module, "outcome_transform"):
        del module.outcome_transform  # compare in the model's units
    return FrozenModel(module)


@contextmanager
def exact_posterior() -> Iterator[None]:
    """A block in which a model gives its true posterior on a few points.

    Every GPyTorch setting holds for the whole process, so only those that stand in the way are overridden.
    """
    with ExitStack() as stack:
        for flag in (settings.prior_mode, settings.skip_posterior_variances):
            if flag.on():
                stack.enter_context(flag(False))
        if settings.max_cholesky_size.value() < _CHOLESKY_SIZE:
            stack.enter_context(settings.max_cholesky_size(_CHOLESKY_SIZE))
        yield


def _posterior_by_model(frozen: FrozenModel, x: tuple[Tensor, ...]) -> tuple[Tensor, Tensor, Tensor]:
    """The latent mean and variance at `x`, and the training noise, all by the model's own code."""
    module = frozen.replica({}).root
    with exact_posterior():
        posterior = module(*frozen.encode(x))
        variance = posterior.lazy_covariance_matrix.to_dense().diagonal(dim1=-2, dim2=-1)
        mean = frozen.flatten(posterior.mean)
        if is_botorch(module) and not module.posterior.__module__.startswith("botorch."):
            several = frozen.layout.columns > 1
            mean = module.posterior(x[0][..., 0, :, :] if several else x[0]).mean
            mean = frozen.flatten(mean.mT if several else mean[..., 0])
    prior = call_prior(module, module.train_inputs)
    noisy = module.likelihood(prior, module.train_inputs)
    noise = (noisy.covariance_matrix - prior.covariance_matrix).diagonal(dim1=-2, dim2=-1)
    return mean, frozen.flatten(variance), frozen.flatten(noise)
