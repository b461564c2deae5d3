"""The forecast errors of the rows that a band is calibrated on."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...families.base import Cleanable, Forecastable
from ...kriging.groups import Residuals
from ...validation.leads import Order
from ...validation.schemes import Future
from .model import PrivateModel


class PastForecasts(NamedTuple):
    """Each of n rows, forecast at each of K leads by the private model and in its units.

    Attributes:
        mean: (n, K), NaN where the past is too short.
        sd: (n, K). It is NaN for a row that is set aside too.
        z: (n, K). It is ±∞ for a row that is set aside.
    """

    mean: Tensor
    sd: Tensor
    z: Tensor


def past_forecasts(
    output: Forecastable, model: PrivateModel, order: Order, inflation: float
) -> PastForecasts:
    """Validate every row of `output` from the earlier rows that `model` keeps. `inflation` multiplies z."""
    private, is_dropped = model.of(output), model.is_dropped(output)
    by_lead = [private.validate(Future(order.times[~is_dropped], edge)) for edge in order.leads.edges[:-1]]
    kept = Residuals(*(torch.stack(part, 1) for part in zip(*by_lead, strict=True)))
    mean, sd, z = kept.sd.new_full((3, output.n, len(order.leads)), torch.nan)
    mean[~is_dropped], sd[~is_dropped], z[~is_dropped] = (
        private.targets[:, None] - kept.error,
        kept.sd,
        kept.z,
    )
    if model.cleaning is not None:
        assert isinstance(output, Cleanable)
        rows = model.cleaning.dropped
        centre = private.mean(model.points(output.points_at(rows)))
        z[rows] = ((model.from_model(output.targets[rows]) - centre) * torch.inf)[:, None]
    return PastForecasts(mean, sd, inflation * z)
