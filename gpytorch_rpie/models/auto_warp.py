"""Fitting the transform of a `KrigingGP` whose transform is "auto"."""

from dataclasses import astuple
from typing import Any

import torch

from ..adapter.copying.parameters import Values
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.problem import Problem
from ..estimation.correction import FittedParameters
from ..estimation.warping import fit_warp, screen_warps
from ..kriging.variant import Variant
from ..kriging.warp import Warp

# A warp has two parameters, so it must gain more log-likelihood than this.
LEAST_GAIN = 3.0


def best_warp(problem: Problem, values: Values) -> Variant | None:
    """The likeliest warp with its hyper-parameters, if it clearly beats the plain fit at `values`."""
    plain = problem.under(Variant(values=dict(values)), problem.jitter)
    factor, coordinates = plain.fitted(), FittedParameters(problem).coordinates
    if coordinates is None or len(problem.targets.unique()) < 5:
        return None
    start = screen_warps(plain, factor)[1]
    warped = fit_warp(problem, coordinates, Variant(values=dict(values), warp=start.warp))
    assert warped.warp is not None
    loss = problem.under(warped, problem.jitter).fitted().negative_log_likelihood(restricted=False)
    gain = (
        factor.negative_log_likelihood(restricted=False)
        - loss
        + warped.warp.slope(problem.targets).log().sum()
    )
    return warped if gain > LEAST_GAIN else None


def set_warp(model: Any, warp: Warp | None) -> None:
    """Make `model` one of its raw targets under `warp`."""
    numbers = model.outcome_transform.numbers
    numbers.copy_(torch.zeros_like(numbers) if warp is None else numbers.new_tensor(astuple(warp)))
    model.rewarp()


def raw_copy(frozen: FrozenModel) -> Any:
    """The module of `frozen`, trainable again and without its warp."""
    module = frozen.module.train()
    for param in frozen.params.values():
        module.get_parameter(param.raw_name).requires_grad_(param.trainable)
    set_warp(module, None)
    return module
