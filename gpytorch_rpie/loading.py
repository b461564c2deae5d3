"""Reading a saved predictor."""

import os
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.models import ExactGP

from .adapter.frozen import FrozenModel
from .adapter.problem import rebuild_problems
from .adapter.snapshot import restore
from .adapter.support import check_architecture, result_like
from .bayes.predictor import BayesianGP
from .calibration.predictor import CalibratedGP
from .errors import FileFormatError
from .models.kriging_gp import KrigingGP
from .prediction.storage import check_format, read
from .runtime.tensors import algebra_device, map_tensors, own_autograd


def load(
    path: str | os.PathLike[str], model: ExactGP | None = None, *, trend: Callable[..., Any] | None = None
) -> CalibratedGP | BayesianGP:
    """Read what `save` wrote. The file holds no code, so the code of a model has to be given.

    Args:
        path: The file.
        model: Any instance of the saved architecture, trained or not. It is not changed, and the result
            is on its device. A `KrigingGP` with a named kernel needs none, and loads on the CPU.
        trend: The basis function, if one was given as `trend` to `calibrate` or to the `KrigingGP`.
    """
    return from_contents(read(path), model, trend)


def from_contents(contents: Any, model: Any, trend: Callable[..., Any] | None) -> CalibratedGP | BayesianGP:
    """The predictor that the contents of a file describe."""
    check_format(contents)
    try:
        with own_autograd():
            frozen, device = restore_model(contents["model"], model, trend)
            if contents["trend"] is None and trend is None:
                raise FileFormatError("This calibration used a trend function. Pass the same one as trend=.")
            problems = rebuild_problems(
                frozen, contents["trend"] or trend, contents["groups"], contents["jitter"]
            )
            rows, saved_rows = problems[0].trend.F[:, :8].cpu(), contents["trend_rows"]
            if rows.shape != saved_rows.shape or not torch.allclose(
                rows @ rows.mT, saved_rows @ saved_rows.mT, atol=1e-6
            ):
                raise FileFormatError(
                    "The trend differs from the saved one. Pass the same function as trend=."
                )
            state = map_tensors(lambda tensor: tensor.to(frozen.device), contents["state"])
            like = torch.empty(0, dtype=getattr(torch, contents["dtype"]), device=device)
            kind = {"calibrated": CalibratedGP, "bayesian": BayesianGP}[contents["kind"]]
            return kind(problems, state, like)
    except KeyError as error:
        raise FileFormatError(
            f"The file lacks the entry {error}. Pass a whole file that save() wrote."
        ) from error


def restore_model(
    saved: dict[str, Any], model: Any, trend: Callable[..., Any] | None
) -> tuple[FrozenModel, torch.device]:
    """The saved model, frozen, and the device for its results."""
    if model is None:
        recipe = saved["recipe"]
        if saved["class"] != "KrigingGP" or recipe is None or recipe["kernel"] is None:
            raise ValueError(
                f"The file holds a {saved['class']} whose code it cannot store. Pass model=, an instance of "
                "the same architecture, trained or not."
            )
        if recipe["trend"] is None and trend is None:
            raise ValueError(
                "This KrigingGP has a trend function. Pass the same one as trend=, or pass model=."
            )
        y = saved["targets"].exp() if recipe["transform"] else saved["targets"]
        model = KrigingGP(saved["inputs"][0], y, **{**recipe, "trend": recipe["trend"] or trend})
    check_architecture(model)
    device = result_like(model).device
    return restore(saved, model, algebra_device(device)), device
