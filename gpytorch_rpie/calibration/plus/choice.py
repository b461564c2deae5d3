"""Deciding by left-out loss, in the user's units, whether another model should replace the fitted one."""

import math

import torch
from torch import Tensor

from ...errors import FactorisationError
from ...families.base import Correctable, Rescalable
from ...kriging.variant import Variant
from ...validation.quantiles import quantile_function
from ...validation.ranks import normal_scores
from ..calibrator import Goal

# The choice serves every level, so that a bound does not depend on which others were asked for.
_LEVELS = [0.05, 0.1, 0.25, 0.75, 0.9, 0.95]
# A rival must also gain this share of the loss, so that rounding never decides.
_LEAST_GAIN = 0.005


def loss_ratio(
    output: Rescalable, rival: Variant, goal: Goal, errors: float, corrected: bool
) -> float | None:
    """The pinball loss of `rival` over the fitted model's, if it is lower by so many standard `errors`.

    It must win on a sample of the rows before it is tried on all of them.
    """
    sample = output.sample(goal.seed)
    try:
        if sample is not output and _ratio(sample, rival, goal, 0, corrected) is None:
            return None
        return _ratio(output, rival, goal, errors, corrected and sample is output)
    except FactorisationError:
        return None


def _ratio(output: Rescalable, rival: Variant, goal: Goal, errors: float, corrected: bool) -> float | None:
    fitted, other = (_losses(output, model, goal, corrected) for model in (Variant(), rival))
    ratio, error = (
        torch.stack([other.mean(), (other - fitted).std() / math.sqrt(len(other))]) / fitted.mean()
    ).tolist()
    return ratio if ratio + errors * error < 1 - _LEAST_GAIN else None


def _losses(output: Rescalable, model: Variant, goal: Goal, corrected: bool) -> Tensor:
    """Each row's loss (n,), with the quantiles of the model's own residuals as multipliers."""
    own = output.variant(model)
    residuals = own.left_out()
    if corrected and isinstance(own, Correctable):
        residuals = own.corrected(goal.seed, goal.workers).residuals
    multipliers = quantile_function(residuals.z, finite_sample=False).at(normal_scores(_LEVELS, own.targets))
    bounds = model.unwarp((own.targets - residuals.error)[:, None] + multipliers * residuals.sd[:, None])
    excess = output.units.to_user(output.targets)[:, None] - output.units.to_user(bounds)
    levels = excess.new_tensor(_LEVELS)
    # Each level counts as it does in its interval score.
    return (torch.maximum(levels * excess, (levels - 1) * excess) / levels.minimum(1 - levels)).mean(1)
