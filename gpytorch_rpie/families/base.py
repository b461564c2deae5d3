"""The first seam: all that a calibrator or a predictor may ask of a model.

A `Family` reads one kind of model, and shows it as a list of `Output`s. An output answers two questions:
what each row would have been predicted as without it, and what is predicted at new inputs. Its extras are
the optional base classes at the end. Everything here is in float64, and in the model's own units.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn import Module

from ..adapter.botorch.outcome import Units
from ..adapter.exact.trend import TrendSpec
from ..adapter.layout import Inputs, Layout, take_rows
from ..adapter.requirements import refuse
from ..errors import FileFormatError, UnsupportedModelError
from ..estimation.correction import Correction, inflated  # noqa: F401  Calibrators take both from here.
from ..files.records import State
from ..kriging.factor import Factor
from ..kriging.groups import Groups, Residuals
from ..kriging.spectrum import Spectrum
from ..kriging.variant import Cleaning, Variant
from ..runtime.chunks import chunk_size, chunks
from ..runtime.workers import Workers
from ..validation.schemes import Future, LeaveOut

Self = TypeVar("Self", bound="Output")


class Request(NamedTuple):
    """The caller's arguments that concern the model.

    Attributes:
        purpose: The name of the work, for messages.
        matrices: How many n×n matrices it holds for a dense output with n rows.
        workers: The ranks among which `data` is sharded, and the progress bar.
        rows: The most rows that a streaming family should keep.
        dense: Whether the work needs the extras of dense algebra.
        whole_points: Whether rows of several tasks at one input go out together.
        allow_missing: Whether NaN targets are missing values, whatever GPyTorch's policy is now.
        check_targets: What a streaming family must call on all targets, in the user's units.
        num_neighbors: How many nearest rows each prediction should use, if not all.
        mixture: Whether the model's first batch dimension holds draws of one model.
    """

    purpose: str
    matrices: Callable[[int], float]
    trend: TrendSpec = "auto"
    groups: object = None
    data: object = None
    holdout: object = None
    seed: int = 0
    workers: Workers | None = None
    rows: float = math.inf
    dense: bool = False
    whole_points: bool = False
    allow_missing: bool = False
    check_targets: Callable[[Tensor], None] = lambda y: None
    num_neighbors: int | None = None
    mixture: bool = False

    def matrices_of(self, n: int, outputs: int) -> float:
        """The same for several outputs, which keep two factors each and take turns for the rest."""
        return self.matrices(n) + 3 * (outputs - 1)


class Points(NamedTuple):
    """m new points: the model's `inputs`, their columns as `features` (m, d), and the known `noise` (m,)."""

    inputs: Inputs
    features: Tensor
    noise: Tensor

    def take(self, rows: Tensor | slice) -> "Points":
        """Some of the points."""
        return Points(take_rows(self.inputs, rows), self.features[rows], self.noise[rows])


class Covariances(NamedTuple):
    """The prior covariances (m, A) of m points with some anchor rows, and their own prior variances (m,)."""

    cross: Tensor
    own: Tensor


class Prediction(NamedTuple):
    """The `mean`, the `latent` variance and the `noise` variance, each (m,).

    `covariances` and `local_sizes` are those of the output's methods of the same names, at the new points.
    """

    mean: Tensor
    latent: Tensor
    noise: Tensor
    covariances: Covariances | None = None
    local_sizes: Tensor | None = None

    @property
    def sd(self) -> Tensor:
        """The standard deviation of an observation."""
        return (self.latent + self.noise).sqrt()


class Joint(NamedTuple):
    """The covariances in b sets of q points, for t outputs.

    Attributes:
        latent: (b, qt, qt), in which output j at point i has the place it + j.
        noise: (bq, t, t), among the outputs at each point. It leaves out the points' known noise.
    """

    latent: Tensor
    noise: Tensor


class Output(ABC):
    """One scalar output, with the n rows on which it can be calibrated.

    Attributes:
        features: The rows' input columns, (n, d).
        targets: Their observed values, (n,).
        groups: The rows that are left out together.
        scheme: Which rows predict which in `left_out`.
        units: The map from the model's units to the user's.
        known_noise: The noise variances (n,) that the model was given, if any.
        positions: The training point (n,) of each row, unless `knows_positions` is false.
        task_column: The column of `features` that names each row's task, if any.
        is_robust: Whether the model itself withstands gross errors in its targets.
        chunk_size: How many new points to predict at once.
        joint_outputs: How many outputs in a row of the family depend on each other, this one among them.
    """

    joint_outputs = 1
    known_noise: Tensor | None = None
    task_column: int | None = None
    knows_positions = True
    is_robust = False

    def __init__(
        self, features: Tensor, targets: Tensor, groups: Groups | None = None, units: Units | None = None
    ) -> None:
        self.features, self.targets, self.units = features, targets, units or Units()
        self.n, self.device = len(targets), targets.device
        self.groups = groups or Groups(torch.arange(self.n, device=self.device))
        self.scheme = LeaveOut(self.groups, features, targets)
        self.positions = torch.arange(self.n, device=self.device)
        self.chunk_size = chunk_size(self.n)

    @abstractmethod
    def left_out(self) -> Residuals:
        """Each row's error and predicted standard deviation (n,), with its group left out."""

    @abstractmethod
    def predict(self, points: Points, anchors: Tensor | None = None) -> Prediction:
        """The prediction at new points, with their covariances with the rows `anchors` if it has a kernel."""

    def joint(self, points: Points, size: int) -> Joint:
        """The posterior covariances of all `joint_outputs`, within each run of `size` of the `points`.

        They are differentiable in the inputs, and their diagonals are the variances that `predict` gives.
        """
        raise UnsupportedModelError(
            f"Joint draws need the model's covariance between new points, which {type(self).__name__} does "
            "not give. Use quantile() or interval(), which take each point by itself."
        )

    @property
    def jitter(self) -> float:
        """The share of the prior variance that was added to a singular covariance matrix."""
        return 0.0

    def chunks(self, points: Points) -> list[slice]:
        """Runs of `points` that are short enough for their covariances with the rows to stay small."""
        return chunks(len(points.noise), self.chunk_size)

    def mean(self, points: Points) -> Tensor:
        """The predicted mean (m,) at any number of points."""
        means = [self.predict(points.take(rows)).mean for rows in self.chunks(points)]
        return torch.cat([self.targets[:0], *means])

    def features_of(self, inputs: Inputs) -> Tensor:
        """All the input columns side by side, (m, d)."""
        return torch.cat([x.double() for x in inputs], -1)

    def covariances(self, anchors: Tensor) -> Covariances | None:
        """Those of every row with the rows `anchors`, if there is a kernel."""
        return None

    def local_sizes(self) -> Tensor | None:
        """(n, c): the sizes of the errors around each row, without that row, if the family has them."""
        return None

    def left_out_twice(self, anchors: Tensor) -> Residuals | None:
        """(n, A): the residuals of `anchors` without each row's group too; `None` if no one row matters."""
        return None

    def noise(self) -> Tensor:
        """The part (n,) of each left-out variance that is noise."""
        return torch.zeros_like(self.targets)

    def folds(self, seed: int) -> list[Tensor]:
        """Up to ten (n,) masks that share out the groups at random."""
        return self.scheme.folds(seed)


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

    def left_out(self) -> Residuals:
        return Residuals(*(part[self._rows] for part in self._whole.left_out()))

    def noise(self) -> Tensor:
        return self._whole.noise()[self._rows]

    def predict(self, points: Points, anchors: Tensor | None = None) -> Prediction:
        return self._whole.predict(points, None if anchors is None else self._rows[anchors])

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
    """An output whose rows can be predicted from the earlier ones alone."""

    @abstractmethod
    def validate(self, scheme: Future) -> Residuals:
        """Each row's error and standard deviation (n,) under `scheme`; NaN where it cannot be predicted."""


def under(output: Output, variant: Variant) -> Output:
    """`output` under `variant`. An output without hyper-parameters to change takes only the fitted one."""
    return output if variant.is_fitted else output.variant(variant)  # type: ignore[attr-defined,no-any-return]


class Family(ABC):
    """One kind of model. `class Mine(Family, kind="mine")` registers it, ahead of all earlier ones.

    Attributes:
        architecture: A private copy of the model, from which `restore` can build the family again.
        layout: The shapes that users give and get.
        outputs: One for each entry of `layout.batch_shape`.
        trend: The `trend` argument.
        point_count: The number of training points, where an output may lack some.
        is_held_out: Whether the outputs' rows are a holdout, and no training rows.
        notes: What the report should say of how the model was read.
        cautions: The reasons to doubt its residuals, unless there is a holdout.
    """

    kind: ClassVar[str]
    kinds: ClassVar[dict[str, type["Family"]]] = {}
    trend: TrendSpec = "auto"
    point_count: int | None = None
    is_held_out: ClassVar[bool] = False
    notes: Sequence[str] = ()
    cautions: Sequence[str] = ()

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls.kind, Family.kinds[kind] = kind, cls

    def __init__(self, architecture: Module, layout: Layout, outputs: Sequence[Output]) -> None:
        self.architecture, self.layout, self.outputs = architecture, layout, list(outputs)
        self.device = outputs[0].device

    @classmethod
    @abstractmethod
    def accepts(cls, model: Module, request: Request) -> bool:
        """Whether `model` is of this kind."""

    @classmethod
    @abstractmethod
    def read(cls, model: Module, request: Request) -> "Family":
        """Check and copy `model`, which is not changed."""

    @abstractmethod
    def state(self) -> State:
        """All that `restore` needs besides code, as tensors and builtins."""

    @classmethod
    @abstractmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> "Family":
        """The saved family on `device`. `model` gives the architecture, and `trend` a basis function."""

    def by_point(self, columns: Sequence[Tensor]) -> list[Tensor]:
        """From one value a row to one a training point, for each output. A missing value is NaN."""
        return [
            values
            if output.n == (self.point_count or output.n)
            else values.new_full((self.point_count or 0,), math.nan).index_put((output.positions,), values)
            for output, values in zip(self.outputs, columns, strict=True)
        ]

    def present_rows(self, columns: Sequence[Tensor], like: Tensor) -> Tensor | list[Tensor]:
        """The same in the shape of the user's targets and the type of `like`; a list if lengths differ."""
        rows = [row.to(like.dtype).to(like.device) for row in self.by_point(columns)]
        if len({len(row) for row in rows}) > 1:
            return rows
        return self.layout.present(torch.stack(rows), rows[0].shape)

    def warn_about_data(self) -> None:  # noqa: B027
        """Warn where the left-out residuals are valid but misleading."""


def family_of(model: Module, request: Request) -> type[Family]:
    """The latest family that accepts `model`."""
    for family in reversed(Family.kinds.values()):
        if family.accepts(model, request):
            return family
    refuse(model, "it is neither an ExactGP nor a variational GP with a Gaussian likelihood.")


def family_named(kind: str) -> type[Family]:
    """The family that a file names."""
    if kind not in Family.kinds:
        raise FileFormatError(
            f"The file holds a model of the family {kind!r}, which is not known here. "
            "Import the module that defines it."
        )
    return Family.kinds[kind]
