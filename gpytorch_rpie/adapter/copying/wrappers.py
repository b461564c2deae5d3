"""Modules around a model: torch's wrappers, a model with its likelihood, and a list of models."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from gpytorch.likelihoods import Likelihood, LikelihoodList
from gpytorch.models import IndependentModelList
from torch.nn import DataParallel, Module, ModuleList
from torch.nn.parallel import DistributedDataParallel


def unwrap(model: Any) -> Any:
    """The model inside any `DataParallel`, `DistributedDataParallel` and `torch.compile`."""
    if isinstance(model, (DataParallel, DistributedDataParallel)):
        return unwrap(model.module)
    inner = model._modules.get("_orig_mod") if isinstance(model, Module) else None
    return model if inner is None else unwrap(inner)


def bare_modules(model: Module, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each module with the dotted name that it would have without wrappers; a shared one under each name."""
    model = unwrap(model)
    yield path, model
    for name, child in model._modules.items():
        if child is not None:
            yield from bare_modules(child, f"{path}.{name}".lstrip("."))


class WithLikelihood(Module):
    """A `model` and its `likelihood`, which for a variational GP is usually an object of its own."""

    def __init__(self, model: Module, likelihood: Module | None) -> None:
        super().__init__()
        self.model: Any = model
        self.likelihood: Any = likelihood


def attach(model: Any, likelihood: Any = None) -> Any:
    """The bare model, together with `likelihood` if it has none of its own."""
    if not isinstance(model, torch.nn.Module):
        kind = type(model).__name__
        hint = " fit trains a model in place, so pass the model itself." if kind == "FitResult" else ""
        raise TypeError(f"model must be a GPyTorch or BoTorch model, got {kind}.{hint}")
    model, likelihood = unwrap(model), unwrap(likelihood)
    held = getattr(model, "likelihood", None)
    if likelihood is None or likelihood is held or isinstance(likelihood, LikelihoodList):
        return model
    if not isinstance(likelihood, Likelihood):
        raise TypeError(f"likelihood must be a GPyTorch likelihood, got {type(likelihood).__name__}.")
    if held is not None:
        raise ValueError("The model has a likelihood of its own, and likelihood= is another. Leave it out.")
    return WithLikelihood(model, likelihood)


def require_likelihood(model: Any) -> WithLikelihood:
    """`model` as a pair. Raises if it has no likelihood."""
    pair = paired(model)
    if pair.likelihood is None:
        raise ValueError(
            "The model holds no likelihood. Pass the one that it was trained with as likelihood=."
        )
    return pair


def paired(model: Any) -> WithLikelihood:
    """`model` as a pair, whether or not its likelihood was given apart."""
    if isinstance(model, WithLikelihood):
        return model
    return WithLikelihood(model, getattr(model, "likelihood", None))


class Members(Module):
    """The private copies of a list's members."""

    def __init__(self, models: Sequence[Module]) -> None:
        super().__init__()
        self.models = ModuleList(models)


def members_of(model: Module) -> list[Module] | None:
    """The members of a model list; `None` for any other model."""
    is_list = isinstance(model, (IndependentModelList, Members)) or (
        hasattr(model, "posterior") and isinstance(getattr(model, "models", None), ModuleList)
    )
    return [unwrap(member) for member in model.models] if is_list else None  # type: ignore[union-attr]
