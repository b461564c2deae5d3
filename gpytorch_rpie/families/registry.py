"""Choosing the family that reads a model."""

from contextlib import suppress
from importlib import import_module

from gpytorch.kernels import GridInterpolationKernel, InducingPointKernel
from gpytorch.models import ExactGP
from torch.nn import Module

from ..adapter.batch_dependence import BatchDependenceError, blame_batch_dependence
from ..adapter.exact.freezing import require_draws, trying
from ..adapter.exact.grids import entrywise_copy
from ..adapter.requirements import check_data, check_likelihood, grid_kernels, refuse, result_like
from ..errors import NotEnoughMemoryError, UnsupportedModelError
from ..runtime.arguments import warn_if_reordered
from ..runtime.tensors import algebra_device
from .base import Family, Request, family_of
from .exact import Exact
from .mixture import Mixture
from .sparse.family import Sparse


class Gridded(Exact, kind="gridded"):
    """Hands the model to the sparse family if it has low rank, and else its entries to a dense one."""

    @classmethod
    def accepts(cls, model: Module, request: Request) -> bool:
        has_inducing_points = any(isinstance(part, InducingPointKernel) for part in model.modules())
        return isinstance(model, ExactGP) and bool(grid_kernels(model)) and not has_inducing_points

    @classmethod
    def read(cls, model: Module, request: Request) -> Family:
        if request.mixture:
            require_draws(model, request.allow_missing)
        check_likelihood(model)
        check_data(model, request.allow_missing)
        device = algebra_device(result_like(model).device)
        interpolates = all(isinstance(kernel, GridInterpolationKernel) for kernel in grid_kernels(model))
        if interpolates and not request.mixture:
            # What the sparse family refuses is tried again below, which reports any fault of the model's.
            with suppress(UnsupportedModelError):
                return Sparse.read(model, request)
        with trying(model, device):
            duplicate = entrywise_copy(model, device)
        try:
            return (Mixture if request.mixture else Exact).read(duplicate, request)
        except NotEnoughMemoryError as error:  # the model's own structured algebra can still use a holdout
            refuse(model, f"its grid kernels need dense algebra. {error}")


# Importing a family registers it, and later ones are asked first.
for _name in (
    "exact",
    "kronecker",
    "mixture",
    "sparse.family",
    "sparse.latents",
    "model_list",
    "held_out",
    "neighbours.family",
    "neighbours.vnngp",
    "updated",
):
    import_module(f".{_name}", __package__)


def read_model(model: Module, request: Request) -> Family:
    """A private, checked view of `model`. If no row can be left out of it, a holdout takes their place."""
    training = ("The model's train_x", getattr(model, "rpie_index", None))
    warn_if_reordered({"groups": request.groups}, training)
    fallback = Family.kinds["held out"]
    try:
        return family_of(model, request).read(model, request)
    except BatchDependenceError:
        raise
    except UnsupportedModelError as error:
        blame_batch_dependence(model)
        if request.num_neighbors is not None or not fallback.can_read(model):  # type: ignore[attr-defined]
            raise
        if request.holdout is None:
            raise UnsupportedModelError(
                f"{error} Or call calibrate with holdout=(x, y), points that the model never saw: that works "
                "for any GPyTorch regression model."
            ) from None
    return fallback.read(model, request)
