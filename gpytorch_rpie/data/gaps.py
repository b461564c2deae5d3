"""Missing inputs. Each column has a fill value that no real row has, so a filled gap can still be seen."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..runtime.arguments import require_finite

# A fill lies about this many standard deviations off its column's mean, which is often a round number.
_OFF_THE_MEAN = 0.000618


def allows_gaps(missing: object) -> bool:
    """Whether the option `missing` allows gaps in the inputs."""
    if not isinstance(missing, str) or missing not in ("error", "impute"):
        raise ValueError(f'missing must be "error" or "impute", got {missing!r}.')
    return missing == "impute"


def choose_fills(x: Tensor, codes: Sequence[int], names: Sequence[str] | None) -> list[float]:
    """The fill value of each column of the training inputs `x` (n, d), whose gaps are NaN.

    A column among the `codes` gets a category of its own. Any other gets a number next to its mean.
    """
    require_finite(x.where(~x.isnan(), 0), "train_x", 0)
    fills = []
    for j, column in enumerate(x.cpu().T):
        known = column[~column.isnan()]
        if not len(known):
            raise ValueError(
                f"Column {names[j] if names else j!r} of train_x must have a value in some row, but is "
                "empty. Drop it."
            )
        fills.append(min(known.min().item(), 0.0) - 1 if j in codes else _next_to_mean(known))
    return fills


def _next_to_mean(known: Tensor) -> float:
    """A number near the mean of `known` (k,) and not among them. Where float32 is fine enough, it has it."""
    mean, spread = known.double().mean().item(), known.double().std(correction=0).item()
    step = _OFF_THE_MEAN * (spread or 1.0)
    fill = known.new_tensor(mean + step)
    fill = fill.float() if (fill.float() - fill).abs() < step else fill
    while (known == fill).any():
        fill = fill.nextafter(fill.new_tensor(torch.inf))
    return fill.item()


def filled(x: Tensor, fills: Sequence[float] | None) -> Tensor:
    """`x` (..., d) with any `fills` (d,) in place of NaN."""
    return x if fills is None else x.where(~x.isnan(), x.new_tensor(fills))


def is_gap(x: Tensor, fills: Sequence[float]) -> Tensor:
    """Where the inputs `x` (..., d) have been `filled`."""
    return x == x.new_tensor(fills)
