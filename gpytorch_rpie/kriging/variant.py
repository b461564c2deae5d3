"""How a private model can differ from the user's: in its hyper-parameters, its rows or a warp."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..files.format import Record

# The greatest shift, in ranges of the data. There every power is nearly the identity.
_LARGEST_SHIFT = 30.0
_STEP = 1e-5


def _power(v: Tensor, p: Tensor | float) -> Tensor:
    return torch.expm1(p * v.log()) / p


@dataclass(frozen=True)
class Warp(Record, kind="warp"):
    """w(y) = side · (offset + scale · h(u)), with u = (side · y − low) / span in [0, 1] over the data.

    There h(u) = ((u + shift)ᵖ − 1) / p, and so it is for a little way beyond the data. Further out h is a
    straight line, so the inverse is finite everywhere, even for p < 0. Above, the line has the slope of the
    greatest target. Below, the slope of the least would squeeze every bound, so it has `lower_slope`.
    """

    side: float
    low: float
    span: float
    shift: float
    power: float
    offset: float
    scale: float
    lower_slope: float

    def __call__(self, y: Tensor) -> Tensor:
        u = (self.side * y - self.low) / self.span
        inside = u.clamp(*self._curved)
        h = _power(inside + self.shift, self.power) + (u - inside) * self._tail_slope(u < inside, u)
        return self.side * (self.offset + self.scale * h)

    def inverse(self, w: Tensor) -> Tensor:
        """The y of warped values."""
        p, h = self.power, (self.side * w - self.offset) / self.scale
        inside = h.clamp(*(math.expm1(p * math.log(edge + self.shift)) / p for edge in self._curved))
        u = (torch.log1p(p * inside) / p).exp() - self.shift + (h - inside) / self._tail_slope(h < inside, h)
        return self.side * (self.low + self.span * u)

    def slope(self, y: Tensor) -> Tensor:
        """dw/dy."""
        u = (self.side * y - self.low) / self.span
        inside = u.clamp(*self._curved)
        curved = (inside + self.shift) ** (self.power - 1)
        return self.scale / self.span * curved.where(u == inside, self._tail_slope(u < inside, u))

    @property
    def _curved(self) -> tuple[float, float]:
        """The range of u. Above the data it shrinks as p falls below zero, towards the pole."""
        return -0.98 * self.shift, 1.01 + 2 * min(max(1 + 4 * self.power, 0), 1)

    def __str__(self) -> str:
        origin = self.side * (self.low - self.shift * self.span)
        base = f"y {'+' if origin < 0 else '−'} {abs(origin):.3g}" if self.side > 0 else f"{origin:.3g} − y"
        return f"the power {self.power:.2f} of ({base})"

    def _tail_slope(self, below: Tensor, like: Tensor) -> Tensor:
        return torch.full_like(like, self.lower_slope).where(below, (1 + self.shift) ** (self.power - 1))


class Warps:
    """The warps of one `side` for `targets` (n,), by two free numbers. Each keeps their mean and their sd.

    The likelihood grows without bound as the shift goes to zero, so the shift stays above half of the
    typical gap between the least targets. The power lies between −1 and 1.
    """

    PARAMETERS = 2

    def __init__(self, targets: Tensor, side: float) -> None:
        y = side * targets
        low, high, self._mean, self._sd = torch.stack([y.min(), y.max(), y.mean(), y.std()]).tolist()
        self.side, self._low, self._span = side, low, high - low
        self._u = (y - low) / self._span
        distinct = torch.unique(self._u)[:4]
        self._log_least = math.log(max(distinct[-1].item() / (len(distinct) - 1) / 2, 1e-8))

    def grid(self) -> Tensor:
        """Some points (G, 2) that span the family."""
        shifts = [
            max(math.log(s), self._log_least + 0.3) for s in (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
        ]
        return self._u.new_tensor([self._point(s, p) for s in shifts for p in (-0.6, 0.01, 0.3, 0.6, 0.85)])

    def locate(self, warp: Warp) -> Tensor:
        """The point (2,) of `warp`."""
        return self._u.new_tensor(self._point(math.log(warp.shift), warp.power))

    def apply(self, points: Tensor, rows: Tensor | slice) -> Tensor:
        """(2, ..., r): the warped targets of `rows` and their log slopes, for `points` (..., 2)."""
        shift, p = self._parameters(points)
        h = _power(self._u + shift, p)
        scale = self._sd / h.std(-1, keepdim=True)
        warped = self.side * (self._mean + scale * (h - h.mean(-1, keepdim=True))[..., rows])
        return torch.stack([warped, (scale / self._span).log() + (p - 1) * (self._u[rows] + shift).log()])

    def derivatives(self, point: Tensor, rows: Tensor | slice) -> Tensor:
        """The derivatives (2, 2, r) of both parts of `apply` in the numbers of `point`, by differences."""
        steps = _STEP * torch.diag(torch.ones_like(point))
        return (self.apply(point + steps, rows) - self.apply(point - steps, rows)) / (2 * _STEP)

    def warp(self, point: Tensor) -> Warp:
        """The warp at `point` (2,)."""
        shift, p = self._parameters(point)
        h = _power(self._u + shift, p)
        scale = self._sd / h.std()
        # The slope at the lower quartile, which no single target decides.
        quartile = self._u.sort().values[len(self._u) // 4]
        numbers = [shift[0], p[0], self._mean - scale * h.mean(), scale, ((quartile + shift) ** (p - 1))[0]]
        return Warp(self.side, self._low, self._span, *torch.stack(numbers).tolist())

    def _parameters(self, points: Tensor) -> tuple[Tensor, Tensor]:
        log_range = math.log(_LARGEST_SHIFT) - self._log_least
        p = (points[..., 1:] / 2).tanh()
        shift = (self._log_least + log_range * (points[..., :1] / 2).sigmoid()).exp()
        return shift, p.where(p.abs() > 1e-9, 1e-9)

    def _point(self, log_shift: float, power: float) -> list[float]:
        share = (log_shift - self._log_least) / (math.log(_LARGEST_SHIFT) - self._log_least)
        share, power = min(max(share, 1e-9), 1 - 1e-9), min(max(power, -1 + 1e-9), 1 - 1e-9)
        return [2 * math.log(share / (1 - share)), 2 * math.atanh(power)]


@dataclass(frozen=True, eq=False)
class Variant(Record, kind="variant"):
    """K = `variance` · S(λ = `stretch`) + N, with the parameters in `values` replaced first.

    With a `warp`, it is a model of the warped targets. `jitter` is the least share of its diagonal that is
    added to S. `stretch` is the lengthscale factor, under the name that it has in files. If the `values` were
    fitted with pooled lengthscales, `pooling` is the precision of the prior on each log lengthscale.
    """

    stretch: float = 1.0
    variance: float = 1.0
    values: dict[str, Tensor] = field(default_factory=dict)
    warp: Warp | None = None
    jitter: float = 0.0
    pooling: float = 0.0

    @property
    def is_fitted(self) -> bool:
        """Whether this is the user's own model."""
        return self.stretch == self.variance == 1 and not self.values and self.warp is None

    def unwarp(self, values: Tensor) -> Tensor:
        """From this model's units to the units of the user's model."""
        return values if self.warp is None else self.warp.inverse(values)


@dataclass(frozen=True, eq=False)
class Cleaning(Record, kind="cleaning"):
    """A private `model` of the targets `shift` + `scale` · y, without the rows `dropped`."""

    dropped: Tensor
    shift: float = 0.0
    scale: float = 1.0
    model: Variant = field(default_factory=Variant)

    def affine(self, features: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """The shift and the scale of the targets at points with these `features` (m, d)."""
        return self.shift, self.scale

    def kept(self, n: int) -> Tensor:
        """The others of the n rows."""
        keep = torch.ones(n, dtype=torch.bool, device=self.dropped.device)
        return keep.index_fill(0, self.dropped, False).nonzero()[:, 0]
