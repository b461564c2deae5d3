"""What `calibrate` found, as a predictor holds it and a file stores it."""

from dataclasses import dataclass, field

from torch import Tensor

from ..errors import warn
from ..files.records import Record
from ..validation.ranks import conformal_rank, too_few
from .band import Band
from .learning import Monitor
from .summary import Summary
from .support import Limits


@dataclass(frozen=True)
class Box(Record, kind="box"):
    """For each whole point, the least normal score whose box holds it, sorted.

    They are scores of the outputs' own bands, or of these `bands` if the former have had a holdout step.
    """

    scores: Tensor
    bands: list[Band] | None

    def score(self, coverage: float) -> float:
        """The common score of all outputs, at the conformal rank."""
        count = len(self.scores)
        complaint = too_few(coverage, count, coverage, "points with all their outputs")
        if complaint:
            warn(f"The box is too small. {complaint}")
        return self.scores[min(conformal_rank(coverage, count), count) - 1].item()


@dataclass(frozen=True)
class Calibration(Record, kind="calibration"):
    """What was asked for, and a band and a summary for each output. `update` adds `monitors`."""

    method: str
    levels: list[float]
    coverages: list[float]
    bands: list[Band]
    summaries: list[Summary]
    support: Limits = field(default_factory=lambda: [None, None])
    box: Box | None = None
    monitors: list[Monitor] | None = None
