"""The private model behind a forecast's bounds."""

from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from ...families.base import Cleanable, Output, Points, Updatable, under
from ...files.records import Record
from ...kriging.variant import Cleaning, Variant

AnyOutput = TypeVar("AnyOutput", bound=Output)


@dataclass(frozen=True)
class PrivateModel(Record, kind="private model"):
    """The user's model after any `cleaning`, and then under a `variant`."""

    cleaning: Cleaning | None
    variant: Variant

    def of(self, output: AnyOutput) -> AnyOutput:
        """Its output, on those rows of the user's `output` that it keeps."""
        return under(self._cleaned(output), self.variant)  # type: ignore[return-value]

    def is_dropped(self, output: Output) -> Tensor:
        """Whether each row (n,) of `output` is set aside."""
        mask = torch.zeros_like(output.positions, dtype=torch.bool)
        return mask if self.cleaning is None else mask.index_fill(0, self.cleaning.dropped, True)

    def points(self, points: Points) -> Points:
        """`points` with their known noise in its units."""
        return (
            points if self.cleaning is None else points._replace(noise=points.noise * self.cleaning.scale**2)
        )

    def from_model(self, values: Tensor) -> Tensor:
        """From the units of the user's model to its own."""
        values = values if self.cleaning is None else self.cleaning.shift + self.cleaning.scale * values
        return values if self.variant.warp is None else self.variant.warp(values)

    def to_model(self, values: Tensor) -> Tensor:
        """The inverse of `from_model`."""
        values = self.variant.unwarp(values)
        return values if self.cleaning is None else (values - self.cleaning.shift) / self.cleaning.scale

    def moved(self, before: Updatable, after: Updatable, dropped: Tensor | None = None) -> "PrivateModel":
        """This model of the output `before` as one of `after`, which has other rows.

        It sets aside the same rows as far as they are still there, or those at the positions `dropped`.
        """
        dropped = before.positions[self.is_dropped(before)] if dropped is None else dropped
        places = (after.positions[:, None] == dropped).any(1).nonzero()[:, 0]
        if places.equal(self.cleaning.dropped) if self.cleaning else not len(places):
            return self
        moved = replace(self, cleaning=replace(self.cleaning or Cleaning(places), dropped=places))
        moved._cleaned(after).inherit(self._cleaned(before))
        return moved

    def _cleaned(self, output: AnyOutput) -> AnyOutput:
        if self.cleaning is None:
            return output
        assert isinstance(output, Cleanable)
        return output.cleaned(self.cleaning)  # type: ignore[return-value]
