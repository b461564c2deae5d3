"""Telling a useful optimum of the likelihood from one that predicts nothing between the training points."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from ..adapter.copying.parameters import Values
from ..adapter.exact.problem import Problem
from ..adapter.exact.scales import shortest_lengthscale
from ..adapter.layout import take_rows
from ..errors import FactorisationError
from ..kriging.variant import Variant

# A lengthscale below this share of its typical value may have slipped between the rows of a grid.
_SHORT = 0.05
# A model that explains less than this share of the variance may have missed a better optimum.
_FLAT = 0.1
# Between its rows, a model may be this many times less sure than the targets' variance.
_WILD = 2.0
# So many probes move this share of the way to a value that is this share of the rows higher. The first is
# the golden section, which stays far from every simple fraction.
_PROBES, _OFF_GRID, _NEARBY = 64, 0.382, 0.125


class Verdict(NamedTuple):
    """Whether a fit has a `short` lengthscale, explains little (`flat`), or loses to the mean (`wild`)."""

    short: bool
    flat: bool
    wild: bool


def judge(problems: Sequence[Problem], values: Values) -> Verdict:
    """The verdict on the hyper-parameters `values`.

    On a grid the likelihood has a plateau where a lengthscale is far below the spacing. Each line of the
    grid then fits its own points perfectly, so no left-out error shows that nothing joins the lines.
    """
    short, flat, wild = shortest_lengthscale(problems[0].frozen, values) < _SHORT, False, False
    for problem in problems:
        model = problem.under(Variant(values=dict(values)), problem.jitter)
        try:
            factor, variance = model.fitted(), problem.targets.var()
        except FactorisationError:  # a lengthscale is so short that distances have no digits left
            return Verdict(short=True, flat=True, wild=True)
        flat = flat or bool(model.scheme.residuals(factor).error.square().mean() > (1 - _FLAT) * variance)
        if short:
            prior = model.new_prior(_between_rows(problem))
            latent = prior.variance - factor.squared_norms(prior.cross.T)
            wild = wild or bool(latent.sort().values[len(latent) // 2] > _WILD * variance)
    return Verdict(short, flat, wild)


def _between_rows(problem: Problem) -> tuple[torch.Tensor, ...]:
    """Test points near some rows, each moved a little towards the higher values of every column.

    On a grid most of them fall between two lines. Few of them fall into a gap between two or three clusters,
    where no model needs to predict. Columns of a few whole numbers, such as codes, stay as they are.
    """
    inputs, tasks = problem.frozen.inputs, problem.frozen.layout.tasks
    count = inputs[0].shape[-2]
    rows = torch.arange(_PROBES, device=problem.device) * count // _PROBES
    points = []
    for x, start in zip(inputs, take_rows(inputs, rows), strict=True):
        ordered = x.mT.sort(-1).values.contiguous()
        above = torch.searchsorted(ordered, start.mT.contiguous(), right=True) + int(_NEARBY * count)
        end = ordered.gather(-1, above.clamp_max(count - 1)).mT
        codes = ((x % 1 == 0) & (x.abs() < 5)).all(-2, keepdim=True) | (not x.is_floating_point())
        if tasks is not None and len(inputs) == 1:
            codes = codes | (torch.arange(x.shape[-1], device=x.device) == tasks.column)
        points.append(start.where(codes, start + _OFF_GRID * (end - start)).to(x.dtype))
    return tuple(points)
