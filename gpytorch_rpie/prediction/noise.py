"""The known noise at new inputs."""

from typing import Any

import torch
from torch import Tensor

from ..adapter.frozen import FrozenModel


def read_noise(frozen: FrozenModel, noise: Any, points: torch.Size, how: str = "noise=") -> Tensor | None:
    """The known noise variance (B, m) in the user's units; `None` if it is a constant in the model's."""
    known = frozen.known_noise
    if noise is not None:
        if known is None:
            raise ValueError(
                f"{how} is for a model that was given its noise, but this one learned it, and the bounds "
                "include it already. Leave the noise out."
            )
        values = frozen.layout.read_values(noise, points, "noise", scalar=True)
        if (values < 0).any():
            raise ValueError(f"noise is a variance and must not be negative, got {values.min().item():g}.")
        return values
    if known is None or _constant(known):
        return None
    as_given = known * frozen.outcome.to_user(frozen.targets)[1].square()
    if not _constant(as_given):
        raise ValueError(
            f"The model was given a different noise for each point, so bounds need the noise variance at the "
            f"new points too. Pass it as {how}, in the units of y squared."
        )
    return as_given.mean(-1, keepdim=True).expand(-1, points.numel())


def _constant(values: Tensor) -> bool:
    return bool((values.amax(-1) - values.amin(-1) <= 1e-5 * values.amax(-1)).all())
