"""A model that differs from the user's only in its hyper-parameters."""

from dataclasses import dataclass, field

from torch import Tensor

from ..runtime.records import Record


@dataclass(frozen=True, eq=False)
class Variant(Record, kind="variant"):
    """K = `variance` · S(λ = `stretch`) + N, with the parameters in `values` replaced first."""

    stretch: float = 1.0
    variance: float = 1.0
    values: dict[str, Tensor] = field(default_factory=dict)

    @property
    def is_fitted(self) -> bool:
        """Whether this is the user's own model."""
        return self.stretch == self.variance == 1 and not self.values
