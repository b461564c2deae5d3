"""A model on other rows than its training rows: sorted, fewer or more. Its factor follows them cheaply."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from ..adapter.exact.problem import Problem
from ..adapter.exact.trend import TrendSpec
from ..adapter.layout import take_rows
from ..errors import FactorisationError
from ..files.format import State, revive
from ..kriging.factor import Factor
from ..kriging.forecasts import with_rows, without_first_row
from .base import Family, Output, Updatable, family_named, offers

# Dropping one row from a factor costs about as much as factorising this many more.
_ROWS_A_DROP = 100


class Updated(Family, kind="updated"):
    """The family `base`, with `outputs` that are its own on other rows."""

    def __init__(self, base: Family, outputs: Sequence[Updatable]) -> None:
        self._base, self._updated = base.as_calibrated, list(outputs)
        self.trend, self.notes, self.cautions = base.trend, base.notes, base.cautions
        super().__init__(base.architecture, base.layout, outputs)

    @property
    def as_calibrated(self) -> Family:
        return self._base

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
    able = [output for output in outputs if offers(output, Updatable)]
    return able if len(able) == len(outputs) else None


class EarlierFactor(NamedTuple):
    """A `factor`, with the `positions` (n,) of its rows and the `jitter` that it has."""

    factor: Factor
    positions: Tensor
    jitter: float

    def rolled_to(self, problem: Problem) -> Factor | None:
        """The factor of `problem`, whose rows may lack some first rows and have new rows at the end.

        Else the result is `None`, as it is where the new rows make the matrix singular.
        """
        positions = problem.frozen.points
        dropped = int((self.positions == positions[0]).int().argmax())
        kept = len(self.positions) - dropped
        if self.jitter != problem.jitter or dropped > 1 + problem.n // _ROWS_A_DROP:
            return None
        if not self.positions[dropped:].equal(positions[:kept]):
            return None
        L, y = self.factor.L, self.factor.y[dropped:]
        for _ in range(dropped):
            L = without_first_row(L)
        if kept < problem.n:
            mean, rows = _last_rows(problem, kept)
            try:
                L, y = with_rows(L, rows), torch.cat([y, problem.targets[kept:] - mean])
            except FactorisationError:
                return None
        return Factor.of_root(L, y, problem.F)


def _last_rows(problem: Problem, first: int) -> tuple[Tensor, Tensor]:
    """The prior mean (k,) of the rows from `first` on, and those rows (k, n) of K."""
    frozen = problem.frozen
    prior = problem.new_prior(take_rows(frozen.inputs, slice(first, None)))
    variance, rows = prior.variance + prior.noise, prior.cross.clone()
    if frozen.known_noise is not None:
        variance = variance + frozen.known_noise[problem.output, first:]
    rows[:, first:].diagonal().copy_(variance)
    return prior.mean, rows
