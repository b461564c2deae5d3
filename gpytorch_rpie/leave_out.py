"""Closed-form leave-one-out for a user's model."""

from dataclasses import dataclass
from typing import Literal, cast

from torch import Tensor
from torch.nn import Module

from .adapter.copying.wrappers import attach
from .adapter.exact.trend import TrendSpec
from .adapter.requirements import result_like
from .calibration.forecasts.order import check_ordered_options, order_needs, read_orders
from .data.types import Labels, Observations
from .families.base import Family, Forecastable, Request
from .families.data_warnings import warn_about_jitter, warn_about_repeats
from .families.registry import read_model
from .kriging.left_out import Residuals
from .runtime.tensors import own_autograd
from .runtime.workers import Workers, progress_bar
from .validation.schemes import Future


@dataclass(frozen=True)
class LeftOut:
    """Predictions of each training target from the others: (n,), or the shape of the model's targets.

    A missing target has NaN. A model list with unequal rows has a list of tensors.

    Attributes:
        mean: The left-out mean.
        variance: The left-out variance of an observation, noise included.
        z: The standardised residual (y − mean) / √variance.
        units: "user" or, where the outcome transform is not affine, "model".
        jitter: The share of the prior variance added to a singular covariance matrix, usually 0.
    """

    mean: Tensor | list[Tensor]
    variance: Tensor | list[Tensor]
    z: Tensor | list[Tensor]
    units: Literal["user", "model"]
    jitter: float


def loo(
    model: Module,
    *,
    trend: TrendSpec = "auto",
    groups: Labels | None = None,
    data: Observations | None = None,
    likelihood: Module | None = None,
    progress: bool | None = None,
    num_neighbors: int | None = None,
    mixture: bool = False,
    order: int | str | Labels | None = None,
) -> LeftOut:
    """Predict each training point from the others, with one Cholesky inverse and no refit.

    With K̄ = K⁻¹ − K⁻¹F(FᵀK⁻¹F)⁻¹FᵀK⁻¹, point i has error (K̄y)ᵢ / K̄ᵢᵢ and variance 1 / K̄ᵢᵢ. The trend is
    estimated again in each fold. The hyper-parameters are not, so the errors are somewhat too small.

    All outputs of a point go out together. A mixture gives its mean and its variance. For a variational GP
    the result is exact at the optimal variational distribution, and elsewhere an approximation.

    Args:
        model: A GPyTorch or BoTorch model. It is not changed.
        trend: "auto", "none", "constant", "linear", or a function from inputs to an (n, p) basis.
        groups: (n,) labels; rows with the same label are left out together.
        data: For a variational GP, the rows that it was trained on. Results are in the order of the
            dataset, also from a loader that shuffles.
        likelihood: The likelihood of a model that holds none.
        progress: Whether to show a bar; by default only on a terminal or in a notebook.
        num_neighbors: As in `calibrate`.
        mixture: As in `calibrate`.
        order: As in `calibrate`. Each row is then predicted from earlier rows alone, and so is the trend.
            A row whose past is too short for that has NaN.

    Returns:
        The left-out means, variances and standardised residuals.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> x, y = rpie.testfunctions.sample_wing_weight(60)
        >>> rpie.loo(rpie.KrigingGP(x, y)).z.shape
        torch.Size([60])

    References:
        The formulas are Dubrule's (1983), as given by Acharki, Bertoncello and Garnier (2023),
        Computational Statistics & Data Analysis 178, 107597.
    """
    model = attach(model, likelihood)
    check_ordered_options(order, None, None, groups=groups)
    with own_autograd(), Workers(None, progress_bar(progress, "Leaving out")) as workers:
        request = Request("Leave-one-out", lambda n: 3.0, trend, groups, data, workers=workers)
        needs = tuple(order_needs(order, None))
        request = request._replace(num_neighbors=num_neighbors, mixture=mixture, needs=needs)
        family = read_model(model, request)
        each = _left_out(family) if order is None else _from_the_past(family, order)
        affine, columns = all(output.units.is_affine for output in family.outputs), []
        for output, residuals in zip(family.outputs, each, strict=True):
            mean, sd = output.targets - residuals.error, residuals.sd
            if affine:
                mean, sd = output.units.to_user(mean), sd * output.units.slope(mean)
            columns.append((mean, sd.square(), residuals.z))
        jitter, like = max(output.jitter for output in family.outputs), result_like(model)
        warn_about_jitter(jitter)
        means, variances, z = (family.present_rows(part, like) for part in zip(*columns, strict=True))
    return LeftOut(means, variances, z, "user" if affine else "model", jitter)


def _left_out(family: Family) -> list[Residuals]:
    family.warn_about_data()
    return [output.left_out() for output in family.outputs]


def _from_the_past(family: Family, order: int | str | Labels) -> list[Residuals]:
    orders = read_orders(order, None, None, family)
    warn_about_repeats(family.outputs[0], orders[0].times, family.layout.fills)
    family.warn_about_model()
    pairs = zip(family.outputs, orders, strict=True)
    return [cast(Forecastable, output).validate(Future(rows.times)) for output, rows in pairs]
