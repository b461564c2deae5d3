"""A factor g(x) for the width that follows the local size of the errors."""

from typing import Any

import torch
from torch import Tensor

from ...families.base import Output
from ...kriging.factor import cholesky
from ...kriging.groups import Groups, Residuals, invert
from ..calibrator import Goal

# Each member is a small GP on √|z| with unit noise. Its kernel is a sum of terms a / (1 + d²/h²), given as
# (distance, a, h). Distances are the model's own, the inputs', the prediction's and the log sd's.
_MEMBERS = (
    (("kernel", 0.3, 1.0),),
    (("inputs", 0.5, 1.0),),
    (("kernel", 0.1, 0.4), ("inputs", 0.1, 1.0), ("mean", 0.1, 1.0), ("spread", 0.05, 1.0)),
    (("kernel", 0.03, 1.0), ("inputs", 0.03, 1.0), ("mean", 0.03, 1.0)),
)
# A point within this many standard deviations of a training input is never far, however dense the data.
_NEAR = 0.1
ANCHORS = 1024
FEWEST_GROUPS = 30
# The least √g, the weight of the log score, and the head start of a constant width in that score.
_FLOOR, _TEMPER, _HEAD_START = 0.3, 0.5, 1.0


def fit_local_width(output: Output, goal: Goal, corrected: Residuals) -> tuple[Tensor, dict[str, Any] | None]:
    """The cross-fitted g (n,) and what `local_width` needs; ones and `None` where it does not help.

    Row i must have no say in its own g. So it is left out of the small GP, and also out of the residuals
    that the small GP sees, because a neighbour's residual would otherwise reveal it. The members are
    averaged by their Laplace log score on all other rows.
    """
    size = corrected.z.abs()
    labels, place = output.groups.labels, output.places(goal.seed)
    cut = place.sort().values[ANCHORS] if output.n > ANCHORS else output.n
    anchors = (place < cut).nonzero()[:, 0]
    if len(anchors) < FEWEST_GROUPS:
        return torch.ones_like(size), None
    among = Groups(labels[anchors])
    own = labels[:, None] == labels[anchors]
    level = size.sqrt().mean()
    targets = size[anchors].sqrt() / level - 1
    honest = (_without_each_group(output, corrected, anchors).abs().sqrt() / level - 1).masked_fill(own, 0)
    honest = honest.nan_to_num(0, 0, 0)
    state, distances = _describe(output, anchors)

    def member(terms: tuple[tuple[str, float, float], ...]) -> tuple[Tensor, Tensor]:
        k = _kernel(distances, terms)
        inverse = torch.cholesky_inverse(cholesky(k[anchors] + torch.diag(torch.ones_like(targets))))
        weights = k @ inverse if len(anchors) < output.n else k
        for rows, block in zip(among.buckets, among.blocks(inverse), strict=True):
            weights[anchors[rows]] = -invert(block) @ inverse[rows]
        return (weights * honest).sum(1), inverse @ targets

    fits, coefficients = map(
        torch.stack, zip(*goal.workers.map(member, _MEMBERS, output.device), strict=True)
    )
    log_g = _log_width(fits)
    offsets = (size / log_g.exp()).mean(1, keepdim=True).log()
    log_g = log_g + offsets
    losses = log_g + size / log_g.exp()
    totals = losses.sum(1, keepdim=True)
    totals[0] -= _HEAD_START
    own_loss = losses.new_zeros(len(losses), output.groups.count).index_add(1, labels, losses)[:, labels]
    blend = (torch.softmax(-_TEMPER * (totals - own_loss), 0) * log_g).sum(0)
    if not (blend + size / blend.exp()).sum() < totals[0]:
        return torch.ones_like(size), None
    shares = torch.softmax(-_TEMPER * totals, 0)
    state |= {"coefficients": coefficients, "shares": shares, "offsets": offsets - offsets[0]}
    return (blend - offsets[0]).exp(), state | {"members": _MEMBERS}


def _log_width(fits: Tensor) -> Tensor:
    """log g for a constant width, then for each member."""
    return torch.cat([torch.zeros_like(fits[:1]), 2 * (1 + fits).clamp_min(_FLOOR).log()])


def _kernel(distances: dict[str, Tensor], terms: Any) -> Tensor:
    total: Any = sum(a * h * h / (h * h + distances[name]) for name, a, h in terms)
    return total


def _input_distances(output: Output, x: Tensor, others: Tensor) -> Tensor:
    centre, spread = output.features.mean(0), output.features.std(0)
    spread = spread.where(spread > 1e-12 * centre.abs(), torch.inf)
    a, b = (x - centre) / spread, (others - centre) / spread
    return torch.addmm(a.square().sum(1)[:, None] + b.square().sum(1), a, b.T, alpha=-2).clamp_min(0)


def _distances(
    state: dict[str, Any], output: Output, x: Tensor, mean: Tensor, sd: Tensor, cross: Tensor, prior: Tensor
) -> dict[str, Tensor]:
    """Squared distances (m, A) to the anchors, each 2 on average between training rows."""
    raw = {
        "kernel": (prior[:, None] + state["prior"] - 2 * cross).clamp_min(0),
        "inputs": _input_distances(output, x, output.features[state["anchors"]]),
        "mean": (mean[:, None] - state["mean"]).square(),
        "spread": (sd.log()[:, None] - state["sd"].log()).square(),
    }
    if "units" not in state:
        state["units"] = {
            name: d.mean().clamp_min(1e-8 if name == "spread" else 1e-300) / 2 for name, d in raw.items()
        }
    return {name: d / state["units"][name] for name, d in raw.items()}


def _describe(output: Output, anchors: Tensor) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """What is kept about the anchors, and the distances to them from every training row."""
    error, sd = output.left_out()
    x, mean, (cross, prior) = output.features, output.targets - error, output.covariances(anchors)
    gaps = _input_distances(output, x[anchors], x)
    reach = (
        gaps.masked_fill_(gaps < 1e-12, torch.inf)
        .amin(1)
        .nan_to_num(posinf=1)
        .quantile(0.95)
        .clamp_min(_NEAR**2)
    )
    state = {
        "anchors": anchors,
        "prior": prior[anchors],
        "mean": mean[anchors],
        "sd": sd[anchors],
        "reach": reach,
    }
    return state, _distances(state, output, x, mean, sd, cross, prior)


def _without_each_group(output: Output, corrected: Residuals, anchors: Tensor) -> Tensor:
    """(n, A): the anchors' corrected z if the group of each row had never been in the data."""
    plain, twice = output.left_out(), output.left_out_twice(anchors)
    shift, ratio = (corrected.error - plain.error)[anchors], (corrected.sd / plain.sd)[anchors]
    return (twice.error + shift) / (twice.sd * ratio)
