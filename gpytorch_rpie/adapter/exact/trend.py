"""The trend: the part of the mean that is estimated in closed form, and again in each fold."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.means import ConstantMean, LinearMean, Mean
from torch import Tensor

from ...kriging.left_out import Groups
from ...runtime.arguments import as_tensor, list_rows, require_finite
from ..copying.parameters import Param, Values
from ..layout import Inputs, take_rows
from .frozen import FrozenModel
from .multitask import StackedModel
from .priors import priors_on

_NAMES = ("auto", "none", "constant", "linear")
_RANK_TOLERANCE = 1e-11
_FULL_LEVERAGE = 1 - 1e-9

Basis = Callable[..., object]
TrendSpec = str | Basis


class BasisMean(Mean):
    """A mean that is linear in its trainable parameter `weights`, and knows its own basis."""

    def basis(self, x: Tensor) -> Tensor:
        """The (..., n, p) basis at inputs (..., n, d)."""
        raise NotImplementedError


def call_basis(function: Basis, inputs: Inputs) -> Tensor:
    """The checked (m, p) result of a user's basis function on (m, d) inputs."""
    basis, m = as_tensor(function(*inputs), "The trend basis").to(inputs[0].device), len(inputs[0])
    if basis.ndim != 2 or len(basis) != m:
        raise ValueError(f"trend must map {m} inputs to a ({m}, p) basis, got {tuple(basis.shape)}.")
    return basis


def sole_mean(frozen: FrozenModel) -> Any:
    """The model's mean module, if it has exactly one."""
    means = [module for module in frozen.module.modules() if isinstance(module, Mean)]
    return means[0] if len(means) == 1 else None


def automatic_kind(frozen: FrozenModel) -> str:
    """What "auto" stands for: "own" (a `BasisMean`), "constant", "linear" or "none"."""
    mean = None if isinstance(frozen, StackedModel) else sole_mean(frozen)
    if isinstance(mean, BasisMean):
        return "own"
    if isinstance(mean, ConstantMean):
        return "constant"
    return "linear" if isinstance(mean, LinearMean) and _acts_on_inputs(frozen, mean) else "none"


def _acts_on_inputs(frozen: FrozenModel, mean: Any) -> bool:
    """Whether a `LinearMean` is linear in the inputs, and not in features or in some columns."""
    rows = torch.arange(min(frozen.n, 16), device=frozen.device)
    x = frozen.encode(take_rows(frozen.inputs, rows), training=True)[0]
    if x.shape[-1] != mean.weights.shape[-2]:
        return False
    return torch.allclose(frozen.flatten(mean(x)), frozen.train_prior({}, rows).mean, atol=0)


class Trend:
    """The basis that `spec` names, made orthonormal over the training inputs: `F` is (B, n, p).

    `spec` is "auto", "none", "constant", "linear", or a function of the inputs in the user's units.
    """

    def __init__(self, frozen: FrozenModel, spec: TrendSpec) -> None:
        if not callable(spec) and spec not in _NAMES:
            error = ValueError if isinstance(spec, str) else TypeError
            raise error(f"trend must be one of {_NAMES} or a function that gives a basis, got {spec!r}.")
        self._frozen, self.spec = frozen, spec
        self.kind, self._mean = automatic_kind(frozen) if spec == "auto" else spec, sole_mean(frozen)
        F = self._raw(frozen.inputs, training=True)
        require_finite(F, "The trend basis", -2)
        n, p = F.shape[-2:]
        if n < p + 2:
            raise ValueError(
                f"A trend with {p} coefficients needs at least {p + 2} points, got {n}. "
                'Use a smaller basis, such as trend="constant".'
            )
        self.F, self._R = torch.linalg.qr(F)
        if (self._R.diagonal(dim1=-2, dim2=-1).abs() <= _RANK_TOLERANCE * F.norm(dim=-2)).any():
            raise ValueError(
                f"The trend's {p} columns must be linearly independent, but the basis is rank-deficient. "
                'Drop constant or repeated columns, or use trend="constant".'
            )

    def at(self, inputs: Inputs) -> Tensor:
        """The (B, m, p) basis at new inputs."""
        f = self._raw(inputs, training=False)
        require_finite(f, "The trend basis", -2)
        return torch.linalg.solve_triangular(self._R, f, upper=True, left=False)

    def coefficients(self, beta: Tensor) -> Tensor:
        """Turn coefficients (B, p) of `F` into coefficients of the basis as the user gave it."""
        return torch.linalg.solve_triangular(self._R, beta[..., None], upper=True)[..., 0]

    def check_identified_without(self, groups: Groups) -> None:
        """Raise if leaving out some group leaves the trend undetermined."""
        if not self.F.shape[-1]:
            return
        leverage = [
            torch.linalg.matrix_norm(self.F[:, rows], 2).square().amax(0)[:, None].expand_as(rows)
            for rows in groups.buckets
        ]
        exact = groups.join(leverage) > _FULL_LEVERAGE
        if exact.any():
            raise ValueError(
                f"The trend fits {list_rows(exact)} exactly, so it cannot be estimated with that left out. "
                'Drop the basis column that singles it out, or use trend="constant".'
            )

    def _raw(self, inputs: Inputs, training: bool) -> Tensor:
        frozen, m = self._frozen, inputs[0].shape[-2]
        if callable(self.kind):
            basis = self._call(self.kind, inputs[:-1] if isinstance(frozen, StackedModel) else inputs)
        elif self.kind == "own":
            basis = self._mean.basis(inputs[0])
        elif self.kind == "linear":
            x = frozen.encode(inputs, training)[0].double()
            basis = torch.cat([torch.ones_like(x[..., :1]), x], -1)
        else:
            basis = frozen.targets.new_ones(m, int(self.kind == "constant"))
        if isinstance(frozen, StackedModel):  # each output has coefficients of its own
            is_output = inputs[-1] == torch.arange(frozen.width, device=frozen.device)
            basis = (is_output[..., None] * basis[:, None]).flatten(1)
        return frozen.flatten(basis.double(), 2)

    def _call(self, function: Basis, inputs: Inputs) -> Tensor:
        """Call the user's function on plain (m, d) inputs, one output at a time."""
        frozen = self._frozen
        if all(x.ndim == 2 for x in inputs):
            return call_basis(function, inputs)
        each = zip(*(frozen.flatten(x, 2) for x in inputs), strict=True)
        return torch.stack([call_basis(function, x) for x in each]).unflatten(0, frozen.batch_shape)


def free_trend(frozen: FrozenModel) -> tuple[Trend, list[Param]]:
    """The model's trend and the parameters that it replaces; no trend unless they are wholly free."""
    try:
        trend = Trend(frozen, "auto")
    except ValueError:  # the data do not determine it, as with one-hot columns
        return Trend(frozen, "none"), []
    params = [param for param in frozen.params.values() if param.role == "mean"]
    free = all(s.trainable and s.constraint is None and not priors_on(frozen, s) for s in params)
    one_each = sum(param.value.numel() for param in params) == trend.F.shape[-1] * frozen.outputs
    warped = trend.kind == "linear" and any(name.startswith("input_transform") for name in frozen.params)
    if free and one_each and not warped and _adds_to_prior(frozen, trend, params):
        return trend, params
    return Trend(frozen, "none"), []


def shifted_mean(trend: Trend, params: list[Param], beta: Tensor) -> Values:
    """The values of `params` that add Fβ to the prior mean, for `beta` (B, p)."""
    coefficients, values, start = trend.coefficients(beta), {}, 0
    for param in sorted(params, key=lambda param: not param.name.endswith("bias")):
        count = param.value.numel() // len(beta)
        values[param.name] = param.value + coefficients[:, start : start + count].reshape(param.value.shape)
        start += count
    return values


def _adds_to_prior(frozen: FrozenModel, trend: Trend, params: list[Param]) -> bool:
    """Whether `forward` uses the mean module as it is, without scaling it."""
    beta = trend.F.new_ones(frozen.outputs, trend.F.shape[-1]) * frozen.targets.std()
    rows = frozen.targets.new_tensor([0, frozen.n - 1]).long()
    shifted = frozen.train_prior(shifted_mean(trend, params, beta), rows)
    change = shifted.mean - frozen.train_prior({}, rows).mean
    expected = (trend.F[:, rows] @ beta[..., None])[..., 0]
    return bool(((change - expected).abs() <= 1e-6 * frozen.targets.std()).all())
