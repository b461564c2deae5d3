"""A model whose outputs predict from other rows than its training rows: sorted, fewer, or more."""

from collections.abc import Sequence

import torch
from torch.nn import Module

from ..adapter.exact.trend import TrendSpec
from ..files.records import State, revive
from .base import Family, Output, Request, Updatable, family_named


class Updated(Family, kind="updated"):
    """The family `base`, with `outputs` that are its own on other rows."""

    def __init__(self, base: Family, outputs: Sequence[Updatable]) -> None:
        self._base, self._updated = base.as_calibrated, list(outputs)
        self.trend, self.notes, self.cautions = base.trend, base.notes, base.cautions
        super().__init__(base.architecture, base.layout, outputs)

    @property
    def as_calibrated(self) -> Family:
        return self._base

    @classmethod
    def accepts(cls, model: Module, request: Request) -> bool:
        return False

    @classmethod
    def read(cls, model: Module, request: Request) -> Family:
        raise TypeError("An updated family is made from another family, and not from a model.")

    def state(self) -> State:
        rows = [output.rows().state() for output in self._updated]
        return {**self._base.state(), "base": self._base.kind, "held_rows": rows}

    @classmethod
    def restore(cls, state: State, model: Module, trend: TrendSpec | None, device: torch.device) -> Family:
        base = family_named(state["base"]).restore(state, model, trend, device)
        pairs = zip(updatable(base.outputs) or (), revive(state["held_rows"]), strict=True)
        return cls(base, [output.on_rows(rows) for output, rows in pairs])


def updatable(outputs: Sequence[Output]) -> list[Updatable] | None:
    """The `outputs`, if every one of them can take in new rows."""
    able = [output for output in outputs if isinstance(output, Updatable) and output.can_be_ordered]
    return able if len(able) == len(outputs) else None
