"""Finding the family of a model."""

from torch.nn import Module

from ..adapter.requirements import check_architecture
from .base import Family, Request
from .exact import Exact


def read_model(model: Module, request: Request) -> Family:
    """A private, checked view of `model`, by the latest family that accepts it."""
    for family in reversed(Family.kinds.values()):
        if family.accepts(model, request):
            return family.read(model, request)
    check_architecture(model)  # it says why the model is no exact GP
    return Exact.read(model, request)
