"""One scalar output of a model, as calibrators and predictors see it.

An output answers two questions: what each row would have been predicted as without it, and what is
predicted at new inputs. Everything here is in float64, and in the model's own units.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._compat import old_obstacle
from ..adapter.botorch.outcome import Units
from ..adapter.layout import Inputs, take_rows
from ..errors import UnsupportedModelError
from ..kriging.factor import Covariances, Prediction
from ..kriging.left_out import Groups, Residuals
from ..runtime.memory import chunk_size, chunks
from ..validation.neighbour_width import NeighbourWidthModel
from ..validation.schemes import LeaveOut
from ..validation.widths import WidthModel


class Points(NamedTuple):
    """m new points: the model's `inputs`, their columns as `features` (m, d), and the known `noise` (m,)."""

    inputs: Inputs
    features: Tensor
    noise: Tensor

    def take(self, rows: Tensor | slice) -> "Points":
        """Some of the points."""
        return Points(take_rows(self.inputs, rows), self.features[rows], self.noise[rows])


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
        joint_outputs: How many consecutive outputs of the family depend on each other, this output included.
        obstacle_to_export: Why `predict` is no fixed series of tensor operations, if it is known not to be.
        lacking: For a subclass that stands for an ability, the reason to give where an output lacks it.
    """

    lacking: ClassVar[str] = "this kind of model does not offer it"
    joint_outputs = 1
    known_noise: Tensor | None = None
    task_column: int | None = None
    knows_positions = True
    is_robust = False
    obstacle_to_export: str | None = None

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

    def obstacle(self, ability: "type[Output]") -> str | None:
        """Why this output lacks an `ability`, such as `Warpable`, in words for users; `None` if it has it.

        An output has the abilities that it derives from, unless it overrides this method to name exceptions.
        """
        return old_obstacle(self, ability) if isinstance(self, ability) else ability.lacking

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
        """The prior covariances of every row with the rows `anchors`, if there is a kernel."""
        return None

    def local_sizes(self) -> Tensor | None:
        """(n, c): the sizes of the errors around each row, without that row, if the family has them."""
        return None

    def width_model(self) -> WidthModel:
        """How the local width is learned: from any `local_sizes`, and else by a small GP on the errors."""
        sizes = self.local_sizes()
        return WidthModel(self) if sizes is None else NeighbourWidthModel(self, sizes)

    def left_out_twice(self, anchors: Tensor) -> Residuals | None:
        """(n, A): the residuals of `anchors` without each row's group too; `None` if no one row matters."""
        return None

    def noise(self) -> Tensor:
        """The part (n,) of each left-out variance that is noise."""
        return torch.zeros_like(self.targets)

    def folds(self, seed: int) -> list[Tensor]:
        """Up to ten (n,) masks that share out the groups at random."""
        return self.scheme.folds(seed)
