"""Estimating a mean module's parameters in closed form, as the coefficients of a trend."""

from torch import Tensor

from ..copying.parameters import Param, Values
from .frozen import FrozenModel
from .priors import priors_on
from .trend import Trend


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
    change = (
        frozen.train_prior(shifted_mean(trend, params, beta), rows).mean - frozen.train_prior({}, rows).mean
    )
    expected = (trend.F[:, rows] @ beta[..., None])[..., 0]
    return bool(((change - expected).abs() <= 1e-6 * frozen.targets.std()).all())
