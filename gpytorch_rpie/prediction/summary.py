"""What a calibrator says of its work, for the report."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ..files.records import Record


@dataclass(frozen=True)
class LevelSummary(Record, kind="level"):
    """One level, whose bound lies `multiplier` sds above the mean of K = `scale` · (`variance` · S(λ) + N).

    λ is `stretch`. `z` (n,) holds the calibrated left-out residuals, `excess` (n,) each target less its
    left-out bound, `shift` what a holdout added, and `curve` (2, k) the search's λ and W₂².
    """

    z: Tensor
    excess: Tensor
    multiplier: float
    loo_coverage: float
    stretch: float = 1.0
    variance: float = 1.0
    scale: float = 1.0
    shift: float = 0.0
    wasserstein: float | None = None
    curve: Tensor | None = None


@dataclass(frozen=True)
class StratumSummary(Record, kind="stratum"):
    """The `count` rows with one `value` in a `column`, and their left-out shares below each level's bound."""

    column: int
    value: float
    count: int
    borrows: bool
    before: list[float]
    after: list[float]


@dataclass(frozen=True)
class Summary(Record, kind="summary"):
    """One output. `parts` says what was used, `notes` explain, and `cautions` become warnings.

    `outliers` are the training points that were set aside as gross errors.
    """

    bounds: list[LevelSummary]
    z_before: Tensor
    parts: dict[str, str | bool | None] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    strata: list[StratumSummary] = field(default_factory=list)
    outliers: Sequence[int] = ()
