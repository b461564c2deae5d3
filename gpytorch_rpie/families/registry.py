"""Choosing the family that reads a model: the cheapest that has every ability which the request needs."""

from contextlib import suppress

from gpytorch.kernels import GridInterpolationKernel, InducingPointKernel
from gpytorch.models import ExactGP
from torch.nn import Module

from ..adapter import requirements as kinds
from ..adapter.batch_dependence import BatchDependenceError, blame_batch_dependence
from ..adapter.copying.wrappers import members_of
from ..adapter.exact.freezing import require_draws, trying
from ..adapter.exact.grids import entrywise_copy
from ..errors import NotEnoughMemoryError, UnsupportedModelError
from ..runtime.arguments import warn_if_reordered
from ..runtime.tensors import algebra_device
from .base import Family, Request
from .exact import Exact
from .held_out import HeldOut
from .kronecker import Kronecker, KroneckerOutput
from .mixture import Mixture
from .model_list import ModelList
from .neighbours.family import Neighbours
from .neighbours.vnngp import NearestInducing
from .sparse.family import Sparse, SparseOutput
from .sparse.latents import MixedLatents


def read_model(model: Module, request: Request) -> Family:
    """A private, checked view of `model`. If no row can be left out of it, a holdout takes their place."""
    training = ("The model's train_x", getattr(model, "rpie_index", None))
    warn_if_reordered({"groups": request.groups}, training)
    try:
        return _read(model, request)
    except BatchDependenceError:
        raise
    except UnsupportedModelError as error:
        blame_batch_dependence(model)
        if request.num_neighbors is not None or not HeldOut.can_read(model):
            raise
        if request.holdout is None:
            raise UnsupportedModelError(
                f"{error} Or call calibrate with holdout=(x, y), points that the model never saw: that works "
                "for any GPyTorch regression model."
            ) from None
    return HeldOut.read(model, request)


def _read(model: Module, request: Request) -> Family:
    for family in reversed(Family.kinds.values()):  # those from outside the package, the latest first
        if family.accepts(model, request):
            return family.read(model, request)
    if (members := members_of(model)) is not None:
        return ModelList(list(map(_read, members, ModelList.requests(len(members), request))))
    if request.num_neighbors is not None:
        return Neighbours.read(model, request)
    has_inducing_points = any(isinstance(part, InducingPointKernel) for part in model.modules())
    if isinstance(model, ExactGP) and kinds.grid_kernels(model) and not has_inducing_points:
        return _read_gridded(model, request)
    return _family_of(model, request).read(model, request)


def _family_of(model: Module, request: Request) -> type[Family]:
    is_exact = isinstance(model, ExactGP)
    if request.mixture or (is_exact and kinds.is_mixture(model)):
        return Mixture
    if kinds.has_nearest_inducing(model):
        return NearestInducing
    if kinds.mixes_latents(model):
        return MixedLatents
    if kinds.approximate_kernels(model) if is_exact else kinds.variational_layers(model):
        return Sparse
    if not is_exact:
        kinds.refuse(model, "it is neither an ExactGP nor a variational GP with a Gaussian likelihood.")
    is_plain = request.groups is None and request.trend in ("auto", "none")
    if kinds.is_multitask(model) and is_plain and request.is_met_by(KroneckerOutput):
        return Kronecker
    return Exact


def _read_gridded(model: Module, request: Request) -> Family:
    """An exact GP with grid or SKI kernels: by its low rank if that will do, and else entry by entry."""
    if request.mixture:
        require_draws(model, request.allow_missing)
    kinds.check_likelihood(model)
    kinds.check_data(model, request.allow_missing)
    device = algebra_device(kinds.result_like(model).device)
    interpolates = all(isinstance(kernel, GridInterpolationKernel) for kernel in kinds.grid_kernels(model))
    if interpolates and not request.mixture and request.is_met_by(SparseOutput):
        # What the sparse family refuses is tried again below, which reports any fault of the model's.
        with suppress(UnsupportedModelError):
            return Sparse.read(model, request)
    with trying(model, device):
        duplicate = entrywise_copy(model, device)
    try:
        return (Mixture if request.mixture else Exact).read(duplicate, request)
    except NotEnoughMemoryError as error:  # the model's own structured algebra can still use a holdout
        subject = " and ".join(need.option for need in request.needs) or "its grid kernels"
        kinds.refuse(model, f"dense algebra is needed for {subject}. {error}")
