"""Telling a useful optimum of the likelihood from one that predicts nothing between the training points."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch.nn.functional import pad

from ..adapter.copying.parameters import Values
from ..adapter.exact.blocks import BlockModel, BlockPrior
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.neighbourhoods import Finder, block_inputs
from ..adapter.exact.problem import Problem
from ..adapter.exact.scales import lengthscale_range
from ..adapter.layout import take_rows
from ..errors import FactorisationError
from ..kriging.neighbours import Neighbourhoods, blocks_at_once
from ..kriging.search import ABSENT
from ..kriging.variant import Variant
from ..runtime.chunks import chunks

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
    short, flat, wild = lengthscale_range(problems[0].frozen, values)[0] < _SHORT, False, False
    for problem in problems:
        model = problem.under(Variant(values=dict(values)), problem.jitter)
        try:
            factor, variance = model.fitted(), problem.targets.var()
        except FactorisationError:  # a lengthscale is so short that distances have no digits left
            return Verdict(short=True, flat=True, wild=True)
        flat = flat or bool(model.scheme.residuals(factor).error.square().mean() > (1 - _FLAT) * variance)
        if short:
            prior = model.new_prior(_between_rows(problem.frozen))
            latent = prior.variance - factor.squared_norms(prior.cross.T)
            wild = wild or _is_wild(latent, problem.targets)
    return Verdict(short, flat, wild)


def is_sound_by_neighbours(model: BlockModel, values: Values, count: int) -> bool:
    """Whether the `count` nearest rows predict the points between the rows, as `judge` asks of all rows."""
    if lengthscale_range(model.frozen, values)[0] >= _SHORT:
        return True
    prior = BlockPrior(model, values)
    sites = prior.sites(_between_rows(model.frozen))
    rows, latent = Finder(prior, min(count, model.frozen.n)).nearest(sites), []
    for part in chunks(len(rows), blocks_at_once(rows.shape[1] + 1)):
        signal = prior.signal(block_inputs(prior.rows, rows[part], sites.take(part)))
        noise = pad(prior.noise + model.known_noise[rows[part]], (0, 1))
        latent.append(Neighbourhoods(signal, noise, rows[part] != ABSENT).variance)
    return not _is_wild(torch.cat(latent), model.targets)


def _is_wild(latent: torch.Tensor, targets: torch.Tensor) -> bool:
    return bool(latent.sort().values[len(latent) // 2] > _WILD * targets.var())


def _between_rows(frozen: FrozenModel) -> tuple[torch.Tensor, ...]:
    """Test points near some rows, each moved a little towards the higher values of every column.

    On a grid most of them fall between two lines. Few of them fall into a gap between two or three clusters,
    where no model needs to predict. Columns of a few whole numbers, such as codes, stay as they are.
    """
    inputs, tasks = frozen.inputs, frozen.layout.tasks
    count = inputs[0].shape[-2]
    rows = torch.arange(_PROBES, device=frozen.device) * count // _PROBES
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
