"""Private models, which differ from the user's in their hyper-parameters, their targets or their rows."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..files.records import Record
from .warp import Warp


@dataclass(frozen=True, eq=False)
class Variant(Record, kind="variant"):
    """K = `variance` · S(λ = `stretch`) + N, with the parameters in `values` replaced first.

    With a `warp`, it is a model of the warped targets. `jitter` is the least share of its diagonal that is
    added to S. `stretch` is the lengthscale factor, under the name that it has in files.
    """

    stretch: float = 1.0
    variance: float = 1.0
    values: dict[str, Tensor] = field(default_factory=dict)
    warp: Warp | None = None
    jitter: float = 0.0

    @property
    def is_fitted(self) -> bool:
        """Whether this is the user's own model."""
        return self.stretch == self.variance == 1 and not self.values and self.warp is None

    def unwarp(self, values: Tensor) -> Tensor:
        """From this model's units to those of the user's model."""
        return values if self.warp is None else self.warp.inverse(values)


@dataclass(frozen=True, eq=False)
class Cleaning(Record, kind="cleaning"):
    """A private `model` of the targets `shift` + `scale` · y, without the rows `dropped`."""

    dropped: Tensor
    shift: float = 0.0
    scale: float = 1.0
    model: Variant = field(default_factory=Variant)

    def kept(self, n: int) -> Tensor:
        """The others of the n rows."""
        keep = torch.ones(n, dtype=torch.bool, device=self.dropped.device)
        return keep.index_fill(0, self.dropped, False).nonzero()[:, 0]
