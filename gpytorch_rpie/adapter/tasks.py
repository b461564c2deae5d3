"""Models whose rows each belong to one task: BoTorch's `MultiTaskGP`, and the Hadamard form."""

from typing import Any

import torch
from gpytorch import likelihoods
from gpytorch.kernels import IndexKernel
from torch import Tensor

from .layout import Inputs, Tasks


def is_hadamard(likelihood: Any) -> bool:
    """Whether the likelihood has one noise a task."""
    return isinstance(likelihood, getattr(likelihoods, "HadamardGaussianLikelihood", ()))


def declared_task_column(model: Any, width: int) -> int | None:
    """The column that a BoTorch model, or else its `StratifiedStandardize`, takes for the task."""
    for attribute in ("_task_feature", "_stratification_idx"):
        for module in model.modules():
            if getattr(module, attribute, None) is not None:
                return int(getattr(module, attribute)) % width
    return None


def find_tasks(model: Any, inputs: Inputs, indexed: list[Tensor]) -> Tasks | None:
    """The column of all `inputs` side by side that names the task. `indexed` is what index kernels saw."""
    x = torch.cat([part.reshape(-1, *part.shape[-2:])[0].double() for part in inputs], -1)
    column = declared_task_column(model, x.shape[1])
    if column is None and is_hadamard(model.likelihood):
        column = (getattr(model.likelihood, "task_feature_index", None) or 0) % inputs[0].shape[-1]
    for seen in indexed if column is None else ():
        if seen.shape[-2:] == (len(x), 1):
            equal = (x == seen.reshape(-1, len(x), 1)[0]).all(0).nonzero()
            column = int(equal[-1]) if len(equal) else column
    if column is None:
        return None
    shown = getattr(model, "_output_tasks", None)
    return Tasks(
        column, torch.unique(x[:, column]).tolist(), None if shown is None else list(map(float, shown))
    )


def index_kernels(model: Any) -> list[Any]:
    """The kernels that look a task up."""
    return [module for module in model.modules() if isinstance(module, IndexKernel)]
