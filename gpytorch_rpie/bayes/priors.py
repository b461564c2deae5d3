"""Weak priors, scaled to the data, for the hyper-parameters that have none."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..adapter.copying.parameters import Param
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.priors import priors_on
from ..adapter.exact.scales import typical_values
from ..errors import warn
from ..estimation.coordinates import Coordinates

# For each role: the median as a multiple of the typical value, and the standard deviation in log units.
_WEAK = {"lengthscale": (1.0, 1.5), "outputscale": (1.0, 2.0), "noise": (0.01, 3.0)}
_OTHER_SD = 2.0


def negative_log_prior(frozen: FrozenModel, coordinates: Coordinates) -> Callable[[Tensor], Tensor]:
    """The part of the potential that the model's own priors leave out.

    That is −log |Jacobian| from the coordinate to whatever a prior is a density of, and a normal prior on
    the coordinate itself for a parameter without one. A parameter whose size the data do not suggest is
    centred on its current value.
    """
    params, typical = coordinates.params, typical_values(frozen)
    # The median lies that far above the constraint's floor, so that it is always feasible.
    medians = {
        s.name: s.bounds()[0].clamp_min(0) + typical[s.name] * _WEAK[s.role][0]
        for s in params
        if s.name in typical
    }
    boxed = torch.cat([s.bounds()[1].isfinite().flatten() for s in params])
    centre = coordinates.locate(medians)
    centre = centre.clamp(max=0).where(boxed, centre)
    sd = _each(params, [_WEAK[s.role][1] if s.name in typical else _OTHER_SD for s in params])
    attached = {param.name: priors_on(frozen, param) for param in params}
    densities = {
        name: min((a for a in each if a.elementwise), key=lambda a: not a.direct, default=None)
        for name, each in attached.items()
    }
    loose = [name for name, each in attached.items() if each and densities[name] is None]
    if loose:
        warn(
            f"A prior is on a function of {', '.join(loose)} that is not elementwise, "
            "so it is no density of them. "
            "It is used as a factor on the default weak prior. To avoid that, put a prior on each parameter."
        )
    has_prior = _each(params, [float(densities[param.name] is not None) for param in params]) > 0
    indirect = {
        name: density.argument for name, density in densities.items() if density and not density.direct
    }

    def penalty(u: Tensor) -> Tensor:
        total = (-coordinates.log_jacobian(u)).where(has_prior, ((u - centre) / sd).square() / 2).sum()
        values = coordinates.values(u) if indirect else {}
        for name, argument in indirect.items():
            with torch.enable_grad():
                value = values[name] if values[name].requires_grad else values[name].detach().requires_grad_()
                (slope,) = torch.autograd.grad(argument(value).sum(), value, create_graph=True)
            total = total - slope.abs().log().sum()
        return total

    return penalty


def _each(params: Sequence[Param], numbers: list[float]) -> Tensor:
    return torch.cat([torch.full_like(s.value, x).flatten() for s, x in zip(params, numbers, strict=True)])
