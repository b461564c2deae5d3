"""Recognising the commonest model: one Matérn or RBF kernel, a scale, a noise and a constant."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from torch import Tensor

from ...kriging.stationary import Correlations
from ..copying.parameters import Param
from .frozen import FrozenModel
from .multitask import StackedModel
from .priors import kernel_inputs

_CHECKED_ROWS = 12
_ROLES = ("outputscale", "noise", "mean")


class StationaryForm(NamedTuple):
    """y ~ N(mean + c, s·R(inputs / ℓ) + noise + known_noise), with `inputs` (n, d) and the rest (n,).

    For the values v of some params, laid end to end, (ℓ, s, noise, c) is `fixed` + v · `pick`.
    """

    inputs: Tensor
    nu: float
    mean: Tensor
    known_noise: Tensor
    fixed: Tensor
    pick: Tensor


def stationary_form(frozen: FrozenModel, output: int, params: Sequence[Param]) -> StationaryForm | None:
    """The form of one output as `params` vary, if it reproduces the model's prior at other values of them."""
    kernels = [param for param in frozen.params.values() if param.role == "lengthscale"]
    roles = [param.role for param in params]
    if (
        isinstance(frozen, StackedModel)
        or len(kernels) != 1
        or len(set(roles)) < len(roles)
        or set(roles) - {"lengthscale", *_ROLES}
    ):
        return None
    lengthscale, kernel = kernels[0], kernels[0].owners[0][0]
    nu = {RBFKernel: math.inf, MaternKernel: getattr(kernel, "nu", 0)}.get(type(kernel), 0)
    seen = kernel_inputs(frozen, None).get(lengthscale.name) if nu > 1 else None
    if seen is None or seen.shape[-2] != frozen.n or seen.shape[:-2].numel() not in (1, frozen.outputs):
        return None
    inputs = seen.reshape(-1, *seen.shape[-2:]).expand(frozen.outputs, -1, -1)[output].double()
    d, rows = inputs.shape[1], frozen.spread_rows(_CHECKED_ROWS)
    widths = {"lengthscale": lengthscale.value.shape[-1], **dict.fromkeys(_ROLES, 1)}
    if any(
        param.value.numel() / widths[param.role] not in (1, frozen.outputs)
        for param in (lengthscale, *params)
    ):
        return None

    def places(param: Param) -> Tensor:
        """The positions in `param` of this output's values."""
        positions = torch.arange(param.value.numel(), device=frozen.device).view(-1, widths[param.role])
        return positions[output % len(positions)].expand(d if param.role == "lengthscale" else 1)

    prior = frozen.train_prior({}, rows)
    mean, known = frozen.train_mean()[output], torch.zeros_like(inputs[:, 0])
    known = known if frozen.known_noise is None else frozen.known_noise[output]
    scalars = [prior.signal[output, 0, 0], prior.noise[output, 0] - known[0], mean.new_zeros(())]
    fixed = torch.cat([lengthscale.value.flatten()[places(lengthscale)], torch.stack(scalars)])
    blocks = []
    for param in params:
        first = 0 if param.role == "lengthscale" else d + _ROLES.index(param.role)
        columns = first + torch.arange(len(places(param)), device=frozen.device)
        blocks.append(
            fixed.new_zeros(param.value.numel(), d + 3).index_put(
                (places(param), columns), fixed.new_ones(())
            )
        )
    pick = torch.cat(blocks)
    if "mean" in roles:
        fixed[-1] = (_flat([param.value for param in params]) @ pick)[-1]
        mean = mean - fixed[-1]
    form = StationaryForm(inputs - inputs.mean(0), nu, mean, known, fixed * (pick.sum(0) == 0), pick)
    return form if _reproduces(frozen, output, params, form, rows) else None


def _flat(values: Sequence[Tensor]) -> Tensor:
    return torch.cat([value.flatten() for value in values])


def _reproduces(
    frozen: FrozenModel, output: int, params: Sequence[Param], form: StationaryForm, rows: Tensor
) -> bool:
    """Whether `form` gives the model's prior when every number has moved by a factor of its own."""
    spread, values = frozen.targets[output].std(), []
    for index, param in enumerate(params):
        ramp = (
            torch.linspace(1.2, 1.9, param.value.numel(), dtype=spread.dtype, device=frozen.device)
            + index / 7
        )
        ramp = ramp.view(param.value.shape)
        values.append(param.value + ramp * spread if param.role == "mean" else param.value * ramp)
    if any(param.role == "lengthscale" for param in params):
        # Lengthscales at which the rows are neither independent nor identical, so that the shape shows.
        index = [param.role for param in params].index("lengthscale")
        values[index] = values[index] / params[index].value * form.inputs.var(0).sum().sqrt()
    numbers = form.fixed + _flat(values) @ form.pick
    mean, S, noise = (
        part[output]
        for part in frozen.train_prior({s.name: v for s, v in zip(params, values, strict=True)}, rows)
    )
    gaps = [
        (numbers[-3] * Correlations(form.inputs[rows], numbers[:-3], form.nu).R - S).abs().max()
        / numbers[-3],
        (numbers[-2] + form.known_noise[rows] - noise).abs().max() / (noise.max() + 1e-300),
        (numbers[-1] + form.mean[rows] - mean).abs().max() / spread,
    ]
    return bool(torch.stack(gaps).max() < 1e-8)
