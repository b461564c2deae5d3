"""Finding the family of a model."""

from importlib import import_module

from torch.nn import Module

from ..adapter.batch_dependence import BatchDependenceError, blame_batch_dependence
from ..data.alignment import warn_if_reordered
from ..errors import UnsupportedModelError
from .base import Family, Request, family_of

# Importing a family registers it, and later ones are asked first.
for _name in (
    "exact",
    "kronecker",
    "mixture",
    "sparse",
    "gridded",
    "latents",
    "model_list",
    "held_out",
    "neighbours",
    "nearest_inducing",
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
