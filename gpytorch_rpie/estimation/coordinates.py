"""Some of a model's parameters as one unconstrained vector."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..adapter.copying.parameters import Param, Values
from ..adapter.exact.frozen import FrozenModel
from ..adapter.exact.priors import feasible_range, typical_lengthscales

# A value on its bound has no coordinate, so it is moved inside by this share.
_INSIDE = 1e-9


class Coordinates:
    """A vector u (P,) for `params`: value = bound ± eᵘ, a sigmoid between two bounds, or a multiple of u.

    Logarithms, unlike GPyTorch's softplus, make a step in u mean the same in any units.
    """

    def __init__(self, frozen: FrozenModel, params: Sequence[Param]) -> None:
        self.params = list(params)
        ranges = [feasible_range(frozen, param) for param in params]
        lower, upper = (torch.cat([pair[side].flatten() for pair in ranges]) for side in (0, 1))
        self._below, self._above = lower.isfinite(), upper.isfinite()
        self._boxed, self._free = self._below & self._above, ~self._below & ~self._above
        self._edge = lower.where(self._below, upper.where(self._above, 0))
        spread = frozen.targets.std(-1).mean()
        unit = torch.cat([torch.ones_like(s.value).flatten() * (spread if _in_y(s) else 1) for s in params])
        direction = torch.ones_like(unit).where(self._below, -1)
        self._span = (upper - lower).where(self._boxed, unit.where(self._free, direction))
        self._active = torch.arange(len(unit), device=unit.device)
        self._whole = self.locate({})

    def __len__(self) -> int:
        return len(self._active)

    def locate(self, values: Values) -> Tensor:
        """The u of `values`, with the model's own where any is left out. An infeasible value moves inside."""
        flat = torch.cat([values.get(s.name, s.value).expand_as(s.value).flatten() for s in self.params])
        ratio = (flat - self._edge) / self._span
        one_sided = torch.maximum(ratio, _INSIDE * self._edge.abs() + 1e-300).log()
        share = ratio.clamp(1e-300, 1 - _INSIDE).maximum(_INSIDE * (self._edge / self._span).abs())
        return share.logit().where(self._boxed, ratio.where(self._free, one_sided))[self._active]

    def values(self, u: Tensor) -> Values:
        """The parameters at `u`; differentiable."""
        flat = self._flat(self._whole.index_put((self._active,), u))
        parts = flat.split([s.value.numel() for s in self.params])
        return {s.name: part.view(s.value.shape) for s, part in zip(self.params, parts, strict=True)}

    def flat_with_slope(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """All the parameters at `u` end to end, and each coordinate's d value / du (P,)."""
        whole = self._whole.index_put((self._active,), u)
        above = self._flat(whole, edge=False)
        slope = (above * (-whole).sigmoid()).where(self._boxed, self._span.where(self._free, above))
        return self._edge + above, self.active_part(slope)

    def active_part(self, columns: Tensor) -> Tensor:
        """Of the columns for all numbers in the parameters, keep the columns of the coordinates."""
        return columns[..., self._active]

    def _flat(self, u: Tensor, edge: bool = True) -> Tensor:
        # Masking before exp keeps an overflow in the unused branch out of the gradient.
        one_sided = u.masked_fill(self._boxed | self._free, 0).exp()
        above = self._span * u.sigmoid().where(self._boxed, u.where(self._free, one_sided))
        return self._edge + above if edge else above

    def log_jacobian(self, u: Tensor) -> Tensor:
        """log |d value / du| of each coordinate (P,), up to a constant."""
        boxed, free = self._boxed[self._active], self._free[self._active]
        return (logsigmoid(u) + logsigmoid(-u)).where(boxed, u.masked_fill(free, 0))

    def restricted(self, keep: Tensor) -> "Coordinates":
        """The coordinates where the (P,) mask `keep` is set; the others stay at the model's values."""
        part = copy.copy(self)
        part._active = self._active[keep]
        return part


def lengthscale_pools(params: Sequence[Param]) -> list[list[str]]:
    """The names of the parameters that hold one kernel's lengthscales, for each kernel that has one a column.

    Kernels that each read a single column, as the factors of a tensor product do, count as one kernel.
    """
    lengthscales = [param for param in params if param.role == "lengthscale"]
    columns = {param.name: getattr(param.owners[0][0], "active_dims", None) for param in lengthscales}
    singles = [name for name, dims in columns.items() if dims is not None and len(dims) == 1]
    pools = [[param.name] for param in lengthscales if param.value.shape[-1] > 1]
    return [*pools, singles] if len(singles) > 1 else pools


class PoolingPrior:
    """The prior log(ℓⱼ / spread of column j) ~ N(their mean, 1 / `precision`), within each pool.

    Attributes:
        curvature: The matrix Q (P, P) of the negative log prior, ½ (u − c)ᵀQ(u − c), over the `coordinates`.
    """

    def __init__(self, frozen: FrozenModel, coordinates: Coordinates, precision: float) -> None:
        self._centre = coordinates.locate(typical_lengthscales(frozen))
        self.curvature = self._centre.new_zeros(len(coordinates), len(coordinates))
        for pool in lengthscale_pools(coordinates.params):
            marks = [torch.full_like(s.value, s.name in pool).flatten() for s in coordinates.params]
            member = coordinates.active_part(torch.cat(marks))
            self.curvature += precision * (member.diag() - member.outer(member) / member.sum().clamp_min(1))

    def __call__(self, u: Tensor) -> Tensor:
        """The negative log prior at `u` (P,)."""
        return (u - self._centre) @ self.slope(u) / 2

    def slope(self, u: Tensor) -> Tensor:
        """The gradient (P,) of the negative log prior."""
        return self.curvature @ (u - self._centre)


def _in_y(param: Param) -> bool:
    return param.role == "mean" and param.name.endswith(("constant", "bias"))
