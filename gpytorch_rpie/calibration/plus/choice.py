"""Deciding whether a private model should replace the user's, as the base of the bounds."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import FactorisationError
from ...families.base import Adjustable
from ...kriging.variant import Variant
from ...metrics import pinball
from ...validation.quantiles import empirical_quantiles
from ...validation.ranks import normal_scores
from ..calibrator import Goal
from .correction import corrected_residuals

# The ends of the 50%, 80% and 90% intervals. The choice serves every level, so that a bound does not depend
# on which others were asked for.
_LEVELS = [0.05, 0.1, 0.25, 0.75, 0.9, 0.95]


class Choice(NamedTuple):
    """The private `model` if one should be used, a `note`, and its left-out loss over the fitted one's."""

    model: Variant | None = None
    note: str | None = None
    loss_ratio: float = 1.0


def least_gain(n: int) -> float:
    """The log-likelihood that two more parameters must gain on n rows, by Schwarz's (1978) criterion."""
    return math.log(n)


def winning_ratio(output: Adjustable, rival: Variant, goal: Goal, corrected: bool) -> float | None:
    """The left-out loss of `rival` over the fitted model's, in the user's units, if it is lower.

    A large output tries the rival on its sample first, which is cheaper and may settle the matter.
    """

    def losses(rows: Adjustable) -> tuple[Tensor, Tensor]:
        return _loss(rows, Variant(), goal, corrected), _loss(rows, rival, goal, corrected)

    sample = output.sample(goal.seed)
    try:
        fitted, other = losses(sample)
        if sample is not output and other < fitted:
            fitted, other = losses(output)
    except FactorisationError:
        return None
    return (other / fitted).item() if other < fitted else None


def _loss(output: Adjustable, model: Variant, goal: Goal, corrected: bool) -> Tensor:
    """The mean interval score, with the quantiles of the model's own residuals as multipliers."""
    chosen = output.variant(model)
    residuals = corrected_residuals(output, model, goal).residuals if corrected else chosen.left_out()
    quantiles = empirical_quantiles(residuals.z, finite_sample=False)
    multipliers = quantiles.at(normal_scores(_LEVELS, chosen.targets))
    bounds = model.unwarp((chosen.targets - residuals.error)[:, None] + multipliers * residuals.sd[:, None])
    excess = output.units.to_user(output.targets)[:, None] - output.units.to_user(bounds)
    levels = excess.new_tensor(_LEVELS)
    return (pinball(excess, levels) / torch.minimum(levels, 1 - levels)).mean()
