"""What `calibrate` does differently for a model from which no row can be left out."""

from dataclasses import replace

import torch

from ..errors import UnsupportedModelError, warn
from ..families.base import Output, Request
from ..validation.ranks import normal_scores
from .calibrator import Calibrator, Solution, describe_level
from .conformal.holdout import Holdout
from .conformal.own_distribution import OwnDistribution
from .plus.method import RPIEPlus

_ONLY_HOLDOUT = "No row can be left out of this model, so its bounds rest on the holdout alone"


def holdout_calibrator(asked: Calibrator, request: Request) -> Calibrator:
    """The calibrator that runs in place of the `asked` one. It says which options then have no effect."""
    if asked.needs is not Output:
        raise UnsupportedModelError(
            f'{_ONLY_HOLDOUT}, and method="{asked.name}" cannot run. Leave method out.'
        )
    given = {
        "method=": type(asked) is not RPIEPlus or vars(asked) != vars(RPIEPlus()),
        "groups=": request.groups is not None,
        "trend=": request.trend not in ("auto", "none"),
    }
    unused = [name for name, is_given in given.items() if is_given]
    if unused:
        groups = " For new groups, make the holdout of whole unseen ones." if given["groups="] else ""
        warn(f"{_ONLY_HOLDOUT}, and {' and '.join(unused)} can have no effect. Leave that out.{groups}")
    return OwnDistribution()


def described_on_holdout(
    output: Output, solution: Solution, holdout: Holdout, levels: list[float]
) -> Solution:
    """`solution`, whose summary now describes the final bounds. The output's rows are the holdout's."""
    scores, points = normal_scores(levels, holdout.targets), holdout.points
    bounds = torch.cat(
        [solution.band.curve(output, points.take(rows)).at(scores) for rows in output.chunks(points)]
    )
    residuals = output.left_out()
    described = []
    for level, before, bound in zip(levels, solution.summary.bounds, bounds.T, strict=True):
        excess = holdout.targets - bound
        after = describe_level(residuals, level, before.multiplier + before.shift)
        below = (excess <= 0).double().mean().item()
        described.append(replace(after, excess=excess, loo_coverage=below, shift=before.shift))
    return solution._replace(summary=replace(solution.summary, bounds=described))
