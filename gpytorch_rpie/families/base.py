"""The first seam: all that a calibrator or a predictor may ask of a model.

A `Family` reads one kind of model, and shows it as a list of `Output`s, which may have further abilities.
This module defines the family, and offers the whole seam under one import.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from ..adapter.exact.trend import TrendSpec
from ..adapter.layout import Layout
from ..errors import FileFormatError, UnsupportedModelError
from ..estimation.correction import Correction, growth_of, inflated
from ..files.format import State
from ..kriging.factor import Covariances, Prediction
from ..runtime.workers import Workers
from ..validation.schemes import Scheme
from .abilities import (
    Adjustable,
    Cleanable,
    Correctable,
    Forecastable,
    Poolable,
    Refittable,
    Resampleable,
    Rescalable,
    Subset,
    Updatable,
    Validatable,
    View,
    Warpable,
    offers,
    under,
    why_not_to_warp,
)
from .output import Joint, Output, Points

__all__ = [
    "Adjustable",
    "Cleanable",
    "Correctable",
    "Correction",
    "Covariances",
    "Family",
    "Forecastable",
    "Joint",
    "Need",
    "Output",
    "Points",
    "Poolable",
    "Prediction",
    "Refittable",
    "Request",
    "Resampleable",
    "Rescalable",
    "Subset",
    "Updatable",
    "Validatable",
    "View",
    "Warpable",
    "family_named",
    "growth_of",
    "inflated",
    "offers",
    "under",
    "why_not_to_warp",
]


class Need(NamedTuple):
    """The `ability` that an `option` needs of every output, and the `remedy` where an output lacks it."""

    ability: type[Output]
    option: str
    remedy: str

    def require(self, outputs: Sequence[Output]) -> None:
        """Raise `UnsupportedModelError` with the obstacle of the first output that has an obstacle."""
        for output in outputs:
            if obstacle := output.obstacle(self.ability):
                raise UnsupportedModelError(
                    f"{self.option} cannot work with this model: {obstacle}. {self.remedy}"
                )


class Request(NamedTuple):
    """The caller's arguments that concern the model.

    Attributes:
        purpose: The name of the work, for messages.
        matrices: How many n×n matrices it holds for a dense output with n rows.
        workers: The ranks among which `data` is sharded, and the progress bar.
        rows: The most rows that a streaming family should keep.
        dense: Whether there are any `needs`.
        whole_points: Whether rows of several tasks at one input go out together.
        allow_missing: Whether NaN targets are missing values, whatever GPyTorch's policy is now.
        check_targets: What a streaming family must call on all targets, in the user's units.
        num_neighbors: How many nearest rows each prediction should use, if not all.
        mixture: Whether the model's first batch dimension holds draws of one model.
        needs: What the work asks of each output. Where several families can read the model, they decide.
        scheme: The user's own rule for which rows predict which, if any.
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
    needs: tuple[Need, ...] = ()
    scheme: Scheme | None = None

    def is_met_by(self, kind: type[Output]) -> bool:
        """Whether outputs of that `kind` have every ability that is needed."""
        return all(issubclass(kind, need.ability) for need in self.needs)

    def matrices_of(self, n: int, outputs: int) -> float:
        """How many n×n matrices several outputs hold. Each keeps two factors, and they share the rest."""
        return self.matrices(n) + 3 * (outputs - 1)


class Family(ABC):
    """One kind of model. `class Mine(Family, kind="mine")` registers it, ahead of all earlier families.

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
    def accepts(cls, model: Module, request: Request) -> bool:
        """Whether `model` is of this kind. The package's own families leave that to `registry`."""
        return False

    @classmethod
    def read(cls, model: Module, request: Request) -> "Family":
        """Check and copy `model`, which is not changed."""
        raise NotImplementedError(f"{cls.__name__} accepts a model, so it must define read().")

    @abstractmethod
    def state(self) -> State:
        """All that `restore` needs besides code, as tensors and builtins."""

    @classmethod
    @abstractmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> "Family":
        """The saved family on `device`. `model` gives the architecture, and `trend` a basis function."""

    @property
    def as_calibrated(self) -> "Family":
        """The family of the training rows in their own order, which an update does not change."""
        return self

    def by_point(self, columns: Sequence[Tensor]) -> list[Tensor]:
        """From one value a row to one a training point, for each output. A missing value is NaN."""
        return [
            values
            if output.n == (self.point_count or output.n)
            else values.new_full((self.point_count or 0,), math.nan).index_put((output.positions,), values)
            for output, values in zip(self.outputs, columns, strict=True)
        ]

    def present_rows(self, columns: Sequence[Tensor], like: Tensor) -> Tensor | list[Tensor]:
        """`by_point`, shaped as the user's targets and in the type of `like`; a list if lengths differ."""
        rows = [row.to(like.dtype).to(like.device) for row in self.by_point(columns)]
        if len({len(row) for row in rows}) > 1:
            return rows
        return self.layout.present(torch.stack(rows), rows[0].shape)

    def warn_about_data(self) -> None:  # noqa: B027
        """Warn where the left-out residuals are valid but misleading."""

    def warn_about_model(self) -> None:  # noqa: B027
        """Warn of the faults of the model itself, which also matter when rows are ordered."""


def family_named(kind: str) -> type[Family]:
    """The family that a file names."""
    if kind not in Family.kinds:
        raise FileFormatError(
            f"The file holds a model of the family {kind!r}, which is not known here. "
            "Import the module that defines it."
        )
    return Family.kinds[kind]
