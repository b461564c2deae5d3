"""What an output can do beyond predicting, and views that show only a part of an output.

Each ability is a base class. `output.obstacle(ability)` is the one way to ask whether an output has it.
"""

from abc import abstractmethod
from functools import cached_property
from typing import TypeGuard, TypeVar

from torch import Tensor

from .. import thresholds
from ..adapter.exact.problem import Rows
from ..adapter.layout import Inputs
from ..estimation.correction import Correction
from ..kriging.factor import Covariances, Factor, Prediction
from ..kriging.left_out import Groups, Residuals
from ..kriging.spectrum import Spectrum
from ..kriging.variant import Cleaning, Variant
from ..runtime.workers import Workers
from ..validation.schemes import Future
from .output import Joint, Output, Points

Self = TypeVar("Self", bound="Output")


class Correctable(Output):
    """An output that can allow for hyper-parameters which were fitted on its own rows."""

    @abstractmethod
    def corrected(self, seed: int, workers: Workers, thorough: bool = True) -> Correction:
        """The residuals under hyper-parameters that did not see their rows; roughly, if not `thorough`."""


class Resampleable(Output):
    """An output that knows what each left-out model predicts at new points."""

    lacking = "this kind of model does not give the predictions of its left-out models"

    @abstractmethod
    def left_out_models(self, points: Points) -> tuple[Prediction, Tensor, Tensor]:
        """The whole model's prediction, then the means and the sds (m, n) without each row's group."""

    def only(self, members: Tensor) -> "Resampleable":
        """The output with only the rows where `members` (n,) is set left to calibrate on."""
        return Subset(self, members.nonzero()[:, 0])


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

    lacking = "it needs the dense algebra of an exact GP"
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

    lacking = "this kind of model cannot be refitted"

    def obstacle_to_warp(self) -> str | None:
        """The earlier spelling of `obstacle(Warpable)`."""
        return self.obstacle(Warpable)

    @abstractmethod
    def fit_warp(self, least_gain: float) -> Variant | None:
        """The best warp with its refit, unless a screen promises less log-likelihood than `least_gain`."""


def why_not_to_warp(output: Output, has_parameters: bool) -> str | None:
    """The obstacle to a warp, if any, for an output of an exact GP that `has_parameters` to refit or not."""
    if output.joint_outputs > 1 or output.task_column is not None:
        return "the outputs or tasks are modelled jointly"
    if (
        output.known_noise is not None
        and output.known_noise.max() > thresholds.NO_NOISE * output.targets.var()
    ):
        return "the noise is given in the targets' own units"
    return None if has_parameters else "there is no hyper-parameter to refit"


class Refittable(Rescalable, Warpable):
    """A dense output that can be fitted again, to warped targets."""


class Poolable(Adjustable):
    """An output that can be fitted again, with its lengthscales drawn towards each other."""

    @property
    @abstractmethod
    def is_wholly_refittable(self) -> bool:
        """Whether a refit without pooling can move every trained parameter."""

    @abstractmethod
    def fit_pooled(self) -> Variant | None:
        """The refit with pooled lengthscales, unless the model has rows enough for its lengthscales."""

    @abstractmethod
    def unseen_residuals(self, pooling: float, seed: int) -> Residuals:
        """Each row's left-out residual, under a refit with that `pooling` which did not see the row."""


class Cleanable(Output):
    """An output that can be fitted again without some of its rows."""

    lacking = "this kind of model cannot be refitted without them"

    @cached_property
    def can_be_cleaned(self) -> bool:
        """The earlier spelling of `not obstacle(Cleanable)`."""
        return not self.obstacle(Cleanable)

    def deletion_residuals(self, candidates: Tensor) -> Tensor:
        """The left-out z (n,), each without the `candidates` whose z is larger, if that is cheap."""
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


class Validatable(Output):
    """An output whose `left_out` and `scheme` follow the user's own `Request.scheme`."""

    lacking = "only an exact GP can leave out any rows that are named"


class Forecastable(Output):
    """An output whose rows can be predicted from the earlier rows alone."""

    lacking = "this kind of model cannot predict each row from the earlier rows"

    @cached_property
    def can_be_ordered(self) -> bool:
        """The earlier spelling of `not obstacle(Forecastable)`."""
        return not self.obstacle(Forecastable)

    @abstractmethod
    def validate(self, scheme: Future) -> Residuals:
        """Each row's error and standard deviation (n,) under `scheme`; NaN where it cannot be predicted."""


class Updatable(Forecastable):
    """An output that can take in new rows at the same hyper-parameters."""

    lacking = "it needs a dense exact GP with one output, or a list or a batch of them"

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
    """`output` under `variant`. Without hyper-parameters to change, only the fitted variant works."""
    return output if variant.is_fitted else output.variant(variant)  # type: ignore[attr-defined,no-any-return]


def offers(output: Output, ability: type[Self]) -> TypeGuard[Self]:
    """Whether nothing keeps `output` from the `ability`."""
    return output.obstacle(ability) is None


class View(Output):
    """Some `rows` of the output `whole`, to calibrate on. Predictions still use all of its rows."""

    def __init__(self, whole: Output, rows: Tensor) -> None:
        self.whole, self._rows = whole, rows
        super().__init__(
            whole.features[rows], whole.targets[rows], Groups(whole.groups.labels[rows]), whole.units
        )
        self.positions, self.chunk_size = whole.positions[rows], whole.chunk_size
        self.known_noise = None if whole.known_noise is None else whole.known_noise[rows]
        self.task_column, self.joint_outputs = whole.task_column, whole.joint_outputs
        self.knows_positions, self.is_robust = whole.knows_positions, whole.is_robust

    @property
    def jitter(self) -> float:
        return self.whole.jitter

    def features_of(self, inputs: Inputs) -> Tensor:
        return self.whole.features_of(inputs)

    def left_out(self) -> Residuals:
        return Residuals(*(part[self._rows] for part in self.whole.left_out()))

    def noise(self) -> Tensor:
        return self.whole.noise()[self._rows]

    def covariances(self, anchors: Tensor) -> Covariances | None:
        whole = self.whole.covariances(self._rows[anchors])
        return None if whole is None else Covariances(*(part[self._rows] for part in whole))

    def predict(self, points: Points, anchors: Tensor | None = None) -> Prediction:
        return self.whole.predict(points, None if anchors is None else self._rows[anchors])

    def joint(self, points: Points, size: int) -> Joint:
        return self.whole.joint(points, size)


class Subset(View, Resampleable):
    """A view of an output that has left-out models."""

    whole: Resampleable

    def left_out_models(self, points: Points) -> tuple[Prediction, Tensor, Tensor]:
        whole, mean, sd = self.whole.left_out_models(points)
        return whole, mean[:, self._rows], sd[:, self._rows]
