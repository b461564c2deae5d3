"""Kriging with calibrated intervals, as a scikit-learn estimator."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from gpytorch.kernels import Kernel

from .adapter.exact.trend import TrendSpec
from .adapter.layout import named_columns
from .calibration.api import calibrate, read_method
from .calibration.calibrator import Calibrator
from .data.gaps import allows_gaps
from .data.tables import Columns, column_names, has_names, is_frame, is_table, read_frame
from .data.types import ArrayLike, ColumnChoice, Labels, Probabilities, Support, Table
from .errors import CalibrationError, needs_extra, warn
from .families.base import Request
from .families.registry import read_model
from .models.fitting import fit
from .models.kriging_gp import KrigingGP
from .prediction.calibrated import CalibratedGP
from .prediction.points import read_bare_points
from .prediction.support import read_support
from .runtime.arguments import IMPUTE_HINT, as_array, as_tensor, require_finite, warn_if_reordered
from .validation.levels import read_levels, too_few

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import (
        check_array,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )

__all__ = ["RPIERegressor"]

# What `KrigingGP` needs: a mean, a variance, and one row to spare.
_FEWEST_ROWS = 3


class RPIERegressor(RegressorMixin, BaseEstimator):
    """`KrigingGP`, `fit` and `calibrate` in one estimator. It reads tables as `KrigingGP` does.

    With too few rows for `coverage` (19 for 0.9), or a constant target, it still fits and predicts, and
    `predict_interval` says why it cannot. Below three rows it predicts the mean.

    Args:
        coverage: The share that `predict_interval` should cover.
        kernel: As for `KrigingGP`.
        trend: The same.
        noise: `None` estimates the noise variance, and a number fixes it.
        categorical: As for `KrigingGP`. A frame's text and category columns are categorical anyway.
        target_transform: `KrigingGP`'s `transform`, a name that scikit-learn keeps for transformers.
        objective: As for `fit`.
        restarts: The same.
        method: As for `calibrate`.
        strata: The same.
        support: The same.
        num_neighbors: Train and predict from that many nearest rows, for tables too large to factorise.
        random_state: Seeds the restarts, the folds and any sample of the rows.
        missing: As for `KrigingGP`: "impute" allows gaps in `X`.

    Attributes:
        model_: The fitted `KrigingGP`, or `None` where the prediction is a constant.
        calibrated_: The `CalibratedGP`, with its `report` and `sample`, or `None` if there is no interval.

    Examples:
        >>> from gpytorch_rpie.testfunctions import sample_wing_weight
        >>> x, y = (part.numpy() for part in sample_wing_weight(60))
        >>> regressor = RPIERegressor(0.8).fit(x[:50], y[:50])
        >>> lower, upper = regressor.predict_interval(x[50:])
        >>> lower.shape
        (10,)

    References:
        Acharki, Bertoncello and Garnier (2023), Computational Statistics & Data Analysis 178, 107597.
    """

    model_: KrigingGP | None
    calibrated_: CalibratedGP | None
    _columns: Columns | None
    missing = "error"  # for pickles of earlier releases

    def __init__(
        self,
        coverage: float = 0.9,
        *,
        kernel: str | Kernel = "matern52",
        trend: TrendSpec = "constant",
        noise: float | None = None,
        categorical: Sequence[int | str] = (),
        target_transform: str | None = None,
        objective: str = "mle",
        restarts: int = 0,
        method: str | Calibrator = "rpie+",
        strata: ColumnChoice | None = None,
        support: Support | None = None,
        num_neighbors: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
        missing: str = "error",
    ) -> None:
        self.coverage, self.kernel, self.trend, self.noise = coverage, kernel, trend, noise
        self.categorical, self.target_transform = categorical, target_transform
        self.objective, self.restarts, self.random_state = objective, restarts, random_state
        self.method, self.strata, self.support = method, strata, support
        self.num_neighbors, self.missing = num_neighbors, missing

    def fit(self, X: ArrayLike | Table, y: ArrayLike, groups: Labels | None = None) -> "RPIERegressor":
        """Train and calibrate on `X` (n, d) and `y` (n,). Rows with one label in `groups` go out together.

        Returns:
            The estimator.
        """
        self._check_options()
        inputs, targets = self._read_rows(X, y)
        model, calibrated, seed = None, None, self._seed()
        obstacle = self._obstacle_to_intervals(targets)
        if len(targets) >= _FEWEST_ROWS and targets.min() < targets.max():
            model = KrigingGP(
                inputs,
                targets,
                kernel=self.kernel,
                trend=self.trend,
                noise=self.noise,
                categorical=self.categorical,
                transform=self.target_transform,
                missing=self.missing,
            )
            shared: dict[str, Any] = {"seed": seed, "num_neighbors": self.num_neighbors}
            fit(model, objective=self.objective, restarts=self.restarts, **shared)
            if obstacle is None:
                options: dict[str, Any] = {"strata": self.strata, "support": self.support, "groups": groups}
                calibrated = calibrate(model, self.coverage, method=self.method, **shared, **options)
        self._columns = named_columns(model)
        if model is None and is_table(inputs):
            declared = [self.categorical] if isinstance(self.categorical, str) else self.categorical
            values, self._columns, _ = read_frame(inputs, declared, "X", allows_gaps(self.missing))
            check_consistent_length(range(len(values)), targets)
        if self._columns is not None:
            self.n_features_in_ = len(self._columns.names)
        self.model_, self.calibrated_ = model, calibrated
        self._mean, self._obstacle, self._counts_ticks = float(targets.mean()), obstacle, False
        return self

    def predict(
        self, X: ArrayLike | Table, return_std: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The point prediction (m,): the model's mean, which is the median once a transform is undone.

        Returns:
            The prediction. With `return_std`, also the calibrated standard deviation of a new observation.
        """
        inputs = self._read_points(X)
        if return_std:
            return self._predictor().predict(inputs).numpy(), self._predictor().std(inputs).numpy()
        if self.calibrated_ is not None:
            return self.calibrated_.predict(inputs).numpy()
        if self.model_ is None:
            return np.full(len(self._columns.encode(inputs, "X") if self._columns else inputs), self._mean)
        request = Request("A prediction", lambda n: 2, num_neighbors=self.num_neighbors)
        family = read_model(self.model_, request)
        (output,), (points,) = family.outputs, read_bare_points(family, inputs, "X")[0]
        return output.units.to_user(output.mean(points)).numpy()

    def predict_interval(
        self, X: ArrayLike | Table, coverage: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The central interval for a new observation, at the estimator's `coverage` or at another.

        Returns:
            The lower and the upper ends, each (m,).

        Raises:
            CalibrationError: It was fitted on too few rows, or on a constant target.
        """
        inputs = self._read_points(X)
        lower, upper = self._predictor().interval(inputs, coverage)
        return lower.numpy(), upper.numpy()

    def predict_quantiles(self, X: ArrayLike | Table, quantiles: Probabilities) -> np.ndarray:
        """The quantiles of a new observation, which never cross.

        Returns:
            (m, L) for a list of L levels, and (m,) for one level.
        """
        inputs = self._read_points(X)
        return self._predictor().quantile(inputs, quantiles).numpy()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "model_" in state and "_columns" not in state:  # a pickle of release 0.3
            state = state | {"_columns": named_columns(state["model_"]), "_counts_ticks": True}
        super().__setstate__(state)

    def _predictor(self) -> CalibratedGP:
        if self.calibrated_ is None:
            raise CalibrationError(f"This estimator has no intervals. {self._obstacle}")
        return self.calibrated_

    def _check_options(self) -> None:
        """Check the options that a fit on few rows never reads, and refuse a noise for each row."""
        read_method(self.method)
        read_support(self.support)
        if self.noise is not None and np.ndim(self.noise):
            raise ValueError(
                f"noise must be one variance for all rows, got the shape {np.shape(self.noise)}. For a noise "
                "at each row, use KrigingGP and calibrate."
            )

    def _obstacle_to_intervals(self, targets: np.ndarray) -> str | None:
        level = read_levels(self.coverage, None)[0][-1]
        if complaint := too_few(level, len(targets), level, "training rows"):
            return complaint
        if targets.min() == targets.max():
            return "The training target is constant, so no error was ever seen. Check the target column."
        return None

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _read_rows(self, X: Any, y: Any) -> tuple[Any, np.ndarray]:
        """A table stays a table, because the model reads its text, its categories and its dates."""
        warn_if_reordered({"X": X, "y": y})
        y = y if y is None else as_array(y)
        if y is not None and y.dtype.kind in "mM":
            y = np.where(np.isnat(y), np.nan, y.astype(float))
        if is_table(X):
            validate_data(self, X if len(getattr(X, "shape", ())) == 2 else None, y, skip_check_array=True)
        else:
            # Whole numbers stay whole, so that the model sees if float64 would merge categories.
            kinds = [np.float64, np.int64]
            X, y = validate_data(self, _unmasked(X), y, dtype=kinds, y_numeric=True, ensure_all_finite=False)
            self._check_gaps(X)
        return X, column_or_1d(check_array(y, ensure_2d=False, dtype=np.float64, input_name="y"), warn=True)

    def _read_points(self, X: Any) -> Any:
        """Only bare numbers are converted here. The model reads the rest, as it read the training rows."""
        check_is_fitted(self)
        columns, is_array = self._columns, isinstance(X, np.ndarray)
        if columns is None and is_table(X) and self._counts_ticks and not has_names(X):
            warn("This estimator was saved when dates were read as ticks of their unit. Fit it again.")
        elif is_table(X) or (columns and (columns.times or columns.categories or not is_array)):
            self._check_names(X)
            return X
        X = validate_data(self, _unmasked(X), reset=False, dtype=np.float64, ensure_all_finite=False)
        self._check_gaps(X)
        return X

    def _check_gaps(self, X: np.ndarray) -> None:
        """scikit-learn's own message would not name the option."""
        numbers = np.where(np.isnan(X), 0, X) if allows_gaps(self.missing) else X
        require_finite(as_tensor(numbers, "X"), "X", 0, IMPUTE_HINT)

    def _check_names(self, X: Any) -> None:
        """scikit-learn's rules for names and their order, except that further columns do no harm."""
        fitted = self._columns.names if self._columns else None
        if is_frame(X) and fitted and [str(n) for n in column_names(X) if str(n) in fitted] == fitted:
            return
        if len(getattr(X, "shape", ())) == 2:
            try:
                validate_data(self, X, reset=False, skip_check_array=True)
            except ValueError as error:
                remedy = " Pass X[regressor.feature_names_in_]." if "same order" in str(error) else ""
                raise ValueError(f"{error}{remedy}") from None


def _unmasked(X: Any) -> Any:
    """scikit-learn would use the value under a mask."""
    return as_array(X) if isinstance(X, (np.ma.MaskedArray, list, tuple)) else X
