"""A ready kriging model in raw units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from itertools import compress
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ProductKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.models import ExactGP
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import to_dense
from linear_operator.operators import MatmulLinearOperator, ZeroLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ..adapter.botorch.outcome import FittedWarp, Log
from ..adapter.exact.trend import Basis, BasisMean, call_basis
from ..adapter.layout import Layout, named_columns
from ..data.gaps import allows_gaps, choose_fills, filled
from ..data.tables import is_table, read_frame
from ..data.types import ArrayLike, Table
from ..runtime.arguments import (
    IMPUTE_HINT,
    as_array,
    as_tensor,
    index_labels,
    list_rows,
    require_finite,
    warn_if_reordered,
)
from ..runtime.tensors import on_cpu
from .kernels import ExchangeableKernel, continuous_kernel, log_scale
from .slips import warn_if_kernel_needs_raw_inputs, warn_if_period_is_standardised, warn_if_target_is_an_input

_TRENDS = ("none", "constant", "linear")
# The least estimated noise, as a share of the targets' variance.
_LEAST_NOISE = 1e-8


class CholeskyStrategy(DefaultPredictionStrategy):
    """GPyTorch's own turns to iterative solvers above 800 points, whose tolerances ignore units."""

    @cached_property
    def _root(self) -> Tensor:
        root = psd_safe_cholesky(self.lik_train_train_covar.to_dense())
        return root.detach() if settings.detach_test_caches.on() else root

    @property
    def mean_cache(self) -> Tensor:
        centred = self.train_labels - self.train_prior_dist.mean
        centred = centred.detach() if settings.detach_test_caches.on() else centred
        return torch.cholesky_solve(centred[..., None], self._root)[..., 0]

    def exact_predictive_covar(self, test_test_covar: Any, test_train_covar: Any) -> Any:
        if settings.skip_posterior_variances.on():
            return ZeroLinearOperator(*test_test_covar.size())
        white = torch.linalg.solve_triangular(self._root, to_dense(test_train_covar).mT, upper=False)
        return MatmulLinearOperator(white.mT, -white) + test_test_covar


class _Normal(MultivariateNormal):
    """Keeps small variances, which GPyTorch rounds up to a floor that ignores units."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).clamp_min(0).expand(self.mean.shape)


class _TrendMean(BasisMean):
    """offset + scale · basis(x)·weights, with the basis scaled so that weights are of order one."""

    centre: Tensor
    size: Tensor
    offset: Tensor
    scale: Tensor

    def __init__(self, trend: str | Basis, x: Tensor, y: Tensor, columns: list[int]) -> None:
        super().__init__()
        self.trend, self.columns = trend, columns
        self.register_buffer("centre", x.mean(0))
        self.register_buffer("offset", y.mean() * (trend in ("constant", "linear")))
        self.register_buffer("scale", y.std())
        size = self._columns(x).square().mean(0).sqrt()
        self.register_buffer("size", size.where(size > 0, 1))
        self.weights = torch.nn.Parameter(torch.zeros_like(size))

    def _columns(self, x: Tensor) -> Tensor:
        if callable(self.trend):
            basis = call_basis(self.trend, (x.reshape(-1, x.shape[-1]),))
            return basis.to(x.dtype).unflatten(0, x.shape[:-1])
        ones = torch.ones_like(x[..., : int(self.trend != "none")])
        return torch.cat([ones, (x - self.centre)[..., self.columns]], -1) if self.trend == "linear" else ones

    def basis(self, x: Tensor) -> Tensor:
        return self.scale * self._columns(x) / self.size

    def forward(self, x: Tensor) -> Tensor:
        return self.offset + (self.basis(x) * self.weights).sum(-1)


class KrigingGP(ExactGP):
    """y = f(x)ᵀβ + Z(x) + ε, as an `ExactGP` that takes and returns raw units. Train it with `fit`.

    The kernel sees standardised inputs, so its lengthscales are in standard deviations of their column.
    The output scale and the noise are in the units of y squared.

    Args:
        train_x: (n, d) or (n,) inputs, as a tensor, an array, a data frame or a dictionary of columns. Named
            columns and their categories are matched by name at prediction, and text is categorical.
            Dates, lengths of time and ISO 8601 text are read as a number of days.
        train_y: (n,) targets. The model is float32 if both are, else float64.
        kernel: "matern12", "matern32", "matern52", "rbf" or "powerexp", with one lengthscale a column;
            any of them with "_product" for the tensor product; or a GPyTorch kernel, which is copied.
        trend: "none", "constant", "linear", or a function from raw (m, d) inputs to an (m, p) basis.
        noise: `None` estimates the noise variance, a number or (n,) values fix it, 0.0 interpolates.
        categorical: Further categorical columns, by number or by name. Each gets an exchangeable
            kernel, which λ leaves alone.
        transform: "log" models log y. Then `train_targets` and `model(x)` are logarithms, calibrated
            quantiles are in the units of y, and a known noise v counts as v / y² on the log scale. With
            "auto", `fit` finds a shifted power of y in the same way, or none where that does not help.
        standardise: `False` gives the kernel the raw inputs, as a Tanimoto kernel on bits needs.
        missing: "impute" allows gaps in the inputs, in training and later. A missing number or date becomes
            about its column's mean, and a missing category becomes a category of its own. `calibrate` then
            gives the rows with a gap a band of their own. By default a gap is an "error".

    Examples:
        >>> import pandas
        >>> when = ["2024-03-01", "2024-03-02", "2024-03-08"]
        >>> table = pandas.DataFrame({"when": when, "site": ["north", "south", "north"]})
        >>> KrigingGP(table, [1.2, 0.7, 2.1]).train_inputs[0].tolist()
        [[0.0, 0.0], [1.0, 1.0], [7.0, 0.0]]

    References:
        Acharki, Bertoncello and Garnier (2023), Computational Statistics & Data Analysis 178, 107597.
    """

    input_centre: Tensor
    input_scale: Tensor
    train_targets: Tensor
    prediction_strategy: CholeskyStrategy | None
    outcome_transform: Any
    rpie_columns: list[str] | None
    rpie_categories: dict[str, list[str]] | None
    rpie_times: dict[str, dict[str, Any]] | None
    rpie_fills: list[float] | None = None

    def __init__(
        self,
        train_x: ArrayLike | Table | Mapping[str, Any],
        train_y: ArrayLike,
        *,
        kernel: str | Kernel = "matern52",
        trend: str | Basis = "constant",
        noise: ArrayLike | None = None,
        categorical: Sequence[int | str] = (),
        transform: str | None = None,
        standardise: bool = True,
        missing: str = "error",
    ) -> None:
        if not callable(trend) and trend not in _TRENDS:
            raise ValueError(
                f"trend must be one of {_TRENDS} or a function that gives a basis, got {trend!r}."
            )
        imputes = allows_gaps(missing)
        table, categorical = None, [categorical] if isinstance(categorical, str) else categorical
        warn_if_reordered({"train_x": train_x, "train_y": train_y, "noise": noise})
        index = index_labels(train_x)
        if is_table(train_x):
            train_x, table, categorical = read_frame(train_x, categorical, "train_x", imputes)
        x, raw_y = _read_data(train_x, train_y)
        codes, names = _read_categorical(categorical, x), table.names if table else None
        fills = choose_fills(x, codes, names) if imputes else None
        require_finite(filled(x, fills), "train_x", 0, IMPUTE_HINT)
        _require_distinct_codes(train_x, x, codes)
        x = filled(x, fills)
        warn_if_target_is_an_input(x, raw_y, names)
        if standardise and isinstance(kernel, Kernel):
            warn_if_period_is_standardised(kernel)
        y = _transformed(raw_y, transform)
        super().__init__(x, y, _likelihood(noise, y, raw_y if transform == "log" else None))
        if transform == "auto" and noise is not None and self.likelihood.noise.any():
            raise ValueError(
                'A known noise is in the units of y, which transform="auto" leaves open. Use "log".'
            )
        # What `load` needs to build this architecture again; None stands for code.
        self.rpie_recipe = {
            "kernel": kernel if isinstance(kernel, str) else None,
            "trend": trend if isinstance(trend, str) else None,
            "noise": None if noise is None else 0.0,
            "categorical": codes,
            "transform": transform,
            "standardise": bool(standardise),
        }
        self.rpie_columns, self.rpie_categories = (table.names, table.categories) if table else (None, None)
        self.rpie_times = {name: asdict(axis) for name, axis in table.times.items()} if table else None
        self.rpie_fills = fills
        self.rpie_index = index  # to check the order of groups= against
        columns = [j for j in range(x.shape[1]) if j not in codes]
        varying = [j for j, varies in enumerate((x.amax(0) > x.amin(0)).tolist()) if varies and j in columns]
        centre, scale = torch.zeros_like(x[0]), torch.ones_like(x[0])
        if standardise:
            centre[columns], scale[varying] = x.mean(0)[columns], x.std(0)[varying]
        self.register_buffer("input_centre", centre)
        self.register_buffer("input_scale", scale)
        self.mean_module = _TrendMean(trend, x, y, varying)
        with on_cpu():
            parts = [continuous_kernel(kernel, columns, not codes)] if columns else []
            parts += [ExchangeableKernel(active_dims=[j]) for j in codes]
            base = parts[0] if len(parts) == 1 else ProductKernel(*parts)
            self.covar_module = ScaleKernel(base, outputscale_constraint=log_scale())
        if standardise and columns and isinstance(kernel, Kernel):
            warn_if_kernel_needs_raw_inputs(parts[0], (x - centre) / scale, columns)
        self.to(dtype=x.dtype).to(x.device)
        if transform:
            self.outcome_transform = Log() if transform == "log" else FittedWarp().to(x.device)
        if transform == "auto":
            self.raw_targets = y
        self.covar_module.raw_outputscale.data.copy_(y.var().log())
        if any(isinstance(module, ScaleKernel) for module in base.modules()):
            self.covar_module.raw_outputscale.requires_grad_(False)  # it only carries the units

    def forward(self, x: Tensor) -> MultivariateNormal:
        return _Normal(self.mean_module(x), self.covar_module((x - self.input_centre) / self.input_scale))

    def __call__(self, x: ArrayLike | Table) -> MultivariateNormal:
        like = self.train_inputs[0]
        if not (isinstance(x, Tensor) and x.shape[-1:] == like.shape[-1:] and x.ndim > 1):
            layout = Layout((like,), torch.Size(), 1, named_columns(self), fills=self.rpie_fills)
            (x,), _ = layout.read_inputs(x)
        if not self.training and self.prediction_strategy is None and settings.prior_mode.off():
            prior = self.forward(like)
            self.prediction_strategy = CholeskyStrategy([like], prior, self.train_targets, self.likelihood)
        return super().__call__(filled(x.to(like.dtype), self.rpie_fills))

    def set_train_data(
        self, inputs: Tensor | None = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        """As for any `ExactGP`. With a transform, `targets` are transformed ones."""
        if inputs is not None and self.rpie_fills is not None:
            inputs = filled(inputs if isinstance(inputs, Tensor) else inputs[0], self.rpie_fills)
        super().set_train_data(inputs, targets, strict)
        self.rpie_index = None
        if targets is not None and hasattr(self, "raw_targets"):
            warp = self.outcome_transform.warp
            self.raw_targets = targets if warp is None else warp.inverse(targets)

    def rewarp(self) -> None:
        """Bring `train_targets` into line with a transform that `fit` has just changed."""
        warp, raw = self.outcome_transform.warp, self.raw_targets.to(self.train_targets)
        self.train_targets = raw if warp is None else warp(raw.cpu().double()).to(raw.dtype).to(raw.device)
        self.prediction_strategy = None

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *arguments: object) -> None:
        super()._load_from_state_dict(state_dict, prefix, *arguments)
        if hasattr(self, "raw_targets") and prefix + "outcome_transform.numbers" in state_dict:
            self.outcome_transform.numbers.copy_(state_dict[prefix + "outcome_transform.numbers"])
            self.rewarp()


def _read_data(train_x: object, train_y: object) -> tuple[Tensor, Tensor]:
    x, y = as_tensor(train_x, "train_x").detach(), as_tensor(train_y, "train_y").detach()
    shapes = f"{tuple(x.shape)} and {tuple(y.shape)}"
    x, y = x[:, None] if x.ndim == 1 else x, y[:, 0] if y.shape[1:] == (1,) else y
    if x.ndim != 2 or y.shape != x.shape[:1] or not x.shape[1]:
        raise ValueError(f"train_x and train_y must have shapes (n, d) and (n,), got {shapes}.")
    if len(y) < 3:
        raise ValueError(f"Kriging needs at least 3 training points, got {len(y)}.")
    require_finite(y, "train_y", 0)
    if y.amax() == y.amin():
        raise ValueError("train_y is constant, so there is nothing to learn. Check the target column.")
    dtype = torch.float32 if x.dtype == y.dtype == torch.float32 else torch.float64
    return x.to(dtype, copy=True), y.to(x.device, dtype, copy=True)


def _transformed(y: Tensor, transform: str | None) -> Tensor:
    if transform not in (None, "log", "auto"):
        raise ValueError(f'transform must be None, "log" or "auto", got {transform!r}.')
    if transform == "log" and (y <= 0).any():
        raise ValueError(
            f'transform="log" needs positive targets, got zero or less in {list_rows(y <= 0)}. '
            "Drop them, shift the targets, or leave the transform out."
        )
    return y.log() if transform == "log" else y


def _read_categorical(categorical: Sequence[int | str], x: Tensor) -> list[int]:
    if any(isinstance(item, str) for item in categorical):
        raise ValueError(
            f"categorical holds the names {list(categorical)}, but train_x is no data frame. Use numbers."
        )
    d, given = x.shape[1], as_tensor(categorical, "categorical").flatten().tolist()
    if any(type(j) is not int or not -d <= j < d for j in given):
        raise ValueError(f"categorical must list column numbers from 0 to {d - 1}, got {given}.")
    codes = sorted({j % d for j in given})
    for j in codes:
        if (x[:, j].frac().abs() > 0).any():
            raise ValueError(f"Categorical column {j} must hold integer codes, but has fractions. Encode it.")
    return codes


def _require_distinct_codes(train_x: Any, x: Tensor, codes: list[int]) -> None:
    for j in codes:
        given = (train_x if isinstance(train_x, Tensor) else as_array(train_x)).reshape(x.shape)[:, j]
        is_known = ~x[:, j].isnan()
        if len(set(compress(given.tolist(), is_known.tolist()))) > len(x[is_known, j].unique()):
            raise ValueError(
                f"Categorical column {j} must hold codes that float64 tells apart, but some lie beyond 2⁵³. "
                "Pass train_x as a data frame or a dictionary of columns."
            )


@on_cpu()
def _likelihood(noise: object, y: Tensor, before_log: Tensor | None) -> Any:
    if noise is None:
        variance = y.var().item()
        likelihood = GaussianLikelihood(noise_constraint=log_scale(_LEAST_NOISE * variance)).to(y.dtype)
        likelihood.raw_noise.data.fill_(math.log(0.1 * variance))
        return likelihood
    known = as_tensor(noise, "noise").detach().to(y.dtype).to(y.device)
    if known.shape not in ((), y.shape, (*y.shape, 1)):
        raise ValueError(f"noise must be a number or have shape {tuple(y.shape)}, got {tuple(known.shape)}.")
    known = known.flatten().expand_as(y).clone()
    require_finite(known, "noise", 0)
    if (known < 0).any():
        raise ValueError(f"noise is a variance and must not be negative, but is in {list_rows(known < 0)}.")
    likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(y))
    # The constructor would round small values up, whatever their units.
    likelihood.noise_covar.noise = known if before_log is None else known / before_log.square()
    return likelihood
