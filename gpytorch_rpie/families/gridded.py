"""Exact GPs with a `GridKernel`, or with sums and products of SKI kernels."""

from contextlib import suppress

from gpytorch.kernels import GridInterpolationKernel, InducingPointKernel
from gpytorch.models import ExactGP
from torch.nn import Module

from ..adapter.exact.freezing import trying
from ..adapter.exact.grids import entrywise_copy, grid_kernels
from ..adapter.mixtures import require_draws
from ..adapter.requirements import check_data, check_likelihood, refuse, result_like
from ..errors import NotEnoughMemoryError, UnsupportedModelError
from ..runtime.tensors import algebra_device
from .base import Family, Request
from .exact import Exact
from .mixture import Mixture
from .sparse import Sparse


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
