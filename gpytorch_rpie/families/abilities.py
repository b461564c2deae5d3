"""What an output can do beyond predicting, and views of an output that can do less."""

from abc import abstractmethod
from typing import TypeVar

import torch
from torch import Tensor

from ..adapter.exact.problem import Rows
from ..adapter.layout import Inputs
from ..estimation.correction import Correction
from ..kriging.factor import Factor
from ..kriging.left_out import Groups, Residuals
from ..kriging.spectrum import Spectrum
from ..kriging.variant import Cleaning, Variant
from ..runtime.workers import Workers
from ..validation.schemes import Future
from .output import Covariances, Joint, Output, Points, Prediction

Self = TypeVar("Self", bound="Output")


class Correctable(Output):
    """An output that can allow for hyper-parameters which were fitted on its own rows."""

    @abstractmethod
    def corrected(self, seed: int, workers: Workers, thorough: bool = True) -> Correction:
        """The residuals under hyper-parameters that did not see their rows; roughly, if not `thorough`."""


class Resampleable(Output):
    """An output that knows what each left-out model predicts at new points."""

    @abstractmethod
    def left_out_models(self, points: Points) -> tuple[Prediction, Tensor, Tensor]:
        """The whole model's prediction, then the means and the sds (m, n) without each row's group."""

    def only(self, members: Tensor) -> "Resampleable":
        """The output with only the rows where `members` (n,) is set left to calibrate on."""
        return Subset(self, members)


class Subset(Resampleable):
    """The rows of `whole` where `members` (n,) is set. Predictions still use all of them."""

    def __init__(self, whole: Resampleable, members: Tensor) -> None:
        self._whole, self._rows = whole, members.nonzero()[:, 0]
        groups = Groups(whole.groups.labels[self._rows])
        super().__init__(whole.features[self._rows], whole.targets[self._rows], groups, whole.units)
        self.joint_outputs, self.knows_positions = whole.joint_outputs, whole.knows_positions
        self.positions = whole.positions[self._rows]

    def left_out(self) -> Residuals:
        return Residuals(*(part[self._rows] for part in self._whole.left_out()))

    def noise(self) -> Tensor:
        return self._whole.noise()[self._rows]

    def predict(self, points: Points, anchors: Tensor | None = None) -> Prediction:
        return self._whole.predict(points, None if anchors is None else self._rows[anchors])

    def joint(self, points: Points, size: int) -> Joint:
        return self._whole.joint(points, size)

    def left_out_models(self, points: Points) -> tuple[Prediction, Tensor, Tensor]:
        whole, mean, sd = self._whole.left_out_models(points)
        return whole, mean[:, self._rows], sd[:, self._rows]


class Adjustable(Output):
    """An output that can be seen under other hyper-parameters."""

    @abstractmethod
    def variant(self: Self, variant: Variant) -> Self:
        """This output under `variant`. What it computes is kept for as long as `variant` lives."""

    @abstractmethod
    def sample(self: Self, seed: int) -> Self:
        """This output on few enough rows for cheap trials; itself if it has no more. It need not predict."""


class Rescalable(Adjustable):
    """An output with a dense covariance K = vS(λ) + N, whose λ and v can change."""

    has_lengthscale: bool

    @abstractmethod
    def factor(self) -> Factor:
        """The factorised system."""

    @abstractmethod
    def covariance(self, lengthscale_factor: float = 1.0) -> tuple[Tensor, Tensor]:
        """A fresh S(λ), and the diagonal of N."""

    @abstractmethod
    def spectrum(self, lengthscale_factor: float) -> tuple[Spectrum, Tensor]:
        """The residuals at λ for every v at once, and S(λ)."""


class Warpable(Adjustable):
    """An output that can be fitted again, to warped targets."""

    @abstractmethod
    def obstacle_to_warp(self) -> str | None:
        """Why this one cannot, if so."""

    @abstractmethod
    def fit_warp(self, least_gain: float) -> Variant | None:
        """The best warp with its refit, unless a screen promises less log-likelihood than `least_gain`."""


class Refittable(Rescalable, Warpable):
    """A dense output that can be fitted again, to warped targets."""


class Cleanable(Output):
    """An output that can be fitted again without some of its rows, unless `can_be_cleaned` says otherwise."""

    can_be_cleaned = True

    def deletion_residuals(self, candidates: Tensor) -> Tensor:
        """The left-out z (n,), each free of those of the `candidates` that are larger, if that is cheap."""
        return self.left_out().z

    @abstractmethod
    def refit_without(self, rows: Tensor, seed: int) -> Cleaning:
        """A private model of the other rows."""

    @abstractmethod
    def cleaned(self, cleaning: Cleaning) -> Output:
        """The output of that model. What it computes is kept for as long as `cleaning` lives."""

    @abstractmethod
    def points_at(self, rows: Tensor) -> Points:
        """Some of the rows, as new points with their known noise."""


class Forecastable(Output):
    """An output whose rows can be predicted from the earlier ones alone, unless `can_be_ordered` says no."""

    can_be_ordered = True

    @abstractmethod
    def validate(self, scheme: Future) -> Residuals:
        """Each row's error and standard deviation (n,) under `scheme`; NaN where it cannot be predicted."""


class Updatable(Forecastable):
    """An output that can take in new rows at the same hyper-parameters, where it `can_be_ordered`."""

    @abstractmethod
    def rows(self) -> Rows:
        """The rows that it predicts from."""

    @abstractmethod
    def on_rows(self: Self, rows: Rows) -> Self:
        """This output on other rows. It costs O(n²) for each row that is added last or dropped first."""

    @abstractmethod
    def inherit(self: Self, earlier: Self) -> None:
        """Spare work by starting from the factors of the same model on `earlier` rows."""

    @abstractmethod
    def forecasts_of_last_row(self, origins: Tensor) -> Residuals:
        """The errors and sds (K,) of forecasting the last row from the first `origins` (K,) rows."""


def under(output: Output, variant: Variant) -> Output:
    """`output` under `variant`. An output without hyper-parameters to change takes only the fitted one."""
    return output if variant.is_fitted else output.variant(variant)  # type: ignore[attr-defined,no-any-return]


class Unscalable(Resampleable, Correctable):
    """An exact output whose K is not vS + N, so that neither λ nor v may change.

    `own_noise` (n,) is noise that was fitted to each row alone. A new point has none, so it is no part of a
    left-out variance.
    """

    def __init__(self, whole: Output, own_noise: Tensor | None = None) -> None:
        assert isinstance(whole, Resampleable) and isinstance(whole, Correctable)
        super().__init__(whole.features, whole.targets, whole.groups, whole.units)
        self._whole, self._row_noise = (
            whole,
            torch.zeros_like(whole.targets) if own_noise is None else own_noise,
        )
        self.known_noise = None if whole.known_noise is None else whole.known_noise - self._row_noise
        self.positions, self.task_column = whole.positions, whole.task_column
        self.chunk_size, self.is_robust = whole.chunk_size, own_noise is not None
        self.joint_outputs = whole.joint_outputs

    @property
    def jitter(self) -> float:
        return self._whole.jitter

    def features_of(self, inputs: Inputs) -> Tensor:
        return self._whole.features_of(inputs)

    def variant(self, variant: Variant) -> Output:
        """This output at other values of the model's own parameters."""
        return Unscalable(under(self._whole, variant), self._row_noise)

    def left_out(self) -> Residuals:
        return _less(self._whole.left_out(), self._row_noise)

    def left_out_twice(self, anchors: Tensor) -> Residuals | None:
        twice = self._whole.left_out_twice(anchors)
        return twice and _less(twice, self._row_noise[anchors])

    def noise(self) -> Tensor:
        return self._whole.noise() - self._row_noise

    def covariances(self, anchors: Tensor) -> Covariances | None:
        return self._whole.covariances(anchors)

    def predict(self, points: Points, anchors: Tensor | None = None) -> Prediction:
        return self._whole.predict(points, anchors)

    def joint(self, points: Points, size: int) -> Joint:
        return self._whole.joint(points, size)

    def left_out_models(self, points: Points) -> tuple[Prediction, Tensor, Tensor]:
        return self._whole.left_out_models(points)

    def corrected(self, seed: int, workers: Workers, thorough: bool = True) -> Correction:
        correction = self._whole.corrected(seed, workers)
        error, sd = correction.residuals
        return correction._replace(
            residuals=Residuals(error, sd * self.left_out().sd / self._whole.left_out().sd)
        )


def _less(residuals: Residuals, variance: Tensor) -> Residuals:
    whole = residuals.sd.square()
    return Residuals(residuals.error, (whole - variance).maximum(1e-12 * whole).sqrt())
