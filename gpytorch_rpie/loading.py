"""Reading a saved predictor."""

import os

import torch
from torch.nn import Module

from .adapter.copying.wrappers import attach
from .adapter.exact.trend import Basis
from .adapter.requirements import result_like
from .bayes.predictor import BayesianGP
from .calibration import api, earlier_bands  # noqa: F401  They register the bands and the families.
from .errors import FileFormatError
from .families.base import family_named
from .files.format import State, current, read, revive
from .models.kriging_gp import KrigingGP
from .prediction.calibrated import CalibratedGP
from .runtime.tensors import algebra_device, map_tensors, own_autograd

PREDICTORS: dict[str, type[CalibratedGP | BayesianGP]] = {"calibrated": CalibratedGP, "bayesian": BayesianGP}


def load(
    path: str | os.PathLike[str],
    model: Module | None = None,
    *,
    trend: Basis | None = None,
    likelihood: Module | None = None,
) -> CalibratedGP | BayesianGP:
    """Read what `save` wrote. The file holds no code, so the code of a model has to be given.

    Args:
        path: The file.
        model: Any instance of the saved architecture, trained or not. It is not changed, and the result
            is on its device. A `KrigingGP` with a named kernel needs none, and loads on the CPU.
        trend: The basis function, if one was given as `trend` to `calibrate` or to the `KrigingGP`.
        likelihood: An instance of the likelihood, for a model that holds none.

    Returns:
        The predictor, which gives the same bounds as when it was saved.

    Examples:
        >>> import tempfile
        >>> import gpytorch_rpie as rpie
        >>> x, y = rpie.testfunctions.sample_wing_weight(60)
        >>> calibrated = rpie.calibrate(rpie.KrigingGP(x, y), 0.8, method="jackknife+")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     calibrated.save(f"{folder}/wing.pt")
        ...     rpie.load(f"{folder}/wing.pt").coverages
        [0.8]
    """
    return from_contents(read(path), None if model is None else attach(model, likelihood), trend)


def from_contents(
    contents: object, model: Module | None, trend: Basis | None, device: torch.device | None = None
) -> CalibratedGP | BayesianGP:
    """The predictor that the contents of a file describe, on `device` or else on the model's device."""
    try:
        with own_autograd():
            saved = current(contents)
            if model is None:
                model = architecture_of(saved.get("model", {}), trend)
            device = device or result_like(model).device
            inner = algebra_device(device)
            saved = map_tensors(lambda tensor: tensor.to(inner), saved)
            family = family_named(saved["family"]).restore(saved, model, trend, inner)
            like = torch.empty(0, dtype=getattr(torch, saved["dtype"]), device=device)
            return PREDICTORS[saved["kind"]](family, revive(saved["state"]), like)
    except KeyError as error:
        raise FileFormatError(
            f"The file lacks the entry {error}. Pass a whole file that save() wrote."
        ) from error


def architecture_of(saved: State, trend: Basis | None) -> KrigingGP:
    """An instance of the saved model, for a user who gave none."""
    recipe = saved.get("recipe")
    if saved.get("class") != "KrigingGP" or recipe is None or recipe["kernel"] is None:
        raise ValueError(
            f"The file holds a {saved.get('class', 'model')} whose code it cannot store. Pass model=, an "
            "instance of the same architecture, trained or not."
        )
    if recipe["trend"] is None and trend is None:
        raise ValueError("This KrigingGP has a trend function. Pass the same one as trend=, or pass model=.")
    y = saved["targets"].exp() if recipe["transform"] == "log" else saved["targets"]
    return KrigingGP(saved["inputs"][0], y, **{**recipe, "trend": recipe["trend"] or trend})
