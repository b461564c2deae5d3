"""Series of unlike scale in one model, where the large ones would spill into the forecasts of the small."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...families.base import Forecastable, Updatable, offers
from ...kriging.variant import Cleaning
from ...validation.schemes import Future
from ..private_model import PrivateModel, least_gain
from ..rows import Strata


@dataclass(frozen=True, eq=False, kw_only=True)
class Balance(Cleaning, kind="balance"):
    """A private model in which each of K `strata` has the same centre and spread.

    `maps` (2, K + 1) holds each stratum's shift and scale. The last pair leaves an unseen stratum as it is.
    """

    strata: Strata
    maps: Tensor

    def affine(self, features: Tensor) -> tuple[Tensor, Tensor]:
        shift, scale = self.maps[:, self.strata.of(features)]
        return shift, scale


def choose_balance(output: Forecastable, strata: Strata | None, times: Tensor) -> Balance | None:
    """A balance, if the rows are clearly more likely under it, with errors of each stratum's own size."""
    if strata is None or not offers(output, Updatable):
        return None
    members = strata.of(output.features) == torch.arange(len(strata), device=output.device)[:, None]
    targets = output.targets.where(members, torch.nan)
    centres = targets.nanquantile(0.5, 1)
    spreads = (targets - centres[:, None]).abs().nanmean(1)
    scales = (spreads.mean() / spreads).nan_to_num(1, 1)
    maps = torch.stack([centres.mean() - scales * centres, scales])
    maps = torch.cat([maps, maps.new_tensor([[0], [1]])], 1)
    balance = Balance(output.positions[:0], strata=strata, maps=maps)
    own, balanced = (
        each.validate(Future(times)).error.abs().where(members, torch.nan).nanmean(1)
        for each in (output, PrivateModel(balance).cleaned(output))
    )
    gain = (members.sum(1) * (own * scales / balanced).log()).nan_to_num(0, 0, 0).sum()
    return balance if gain > len(strata) * least_gain(output.n) else None
