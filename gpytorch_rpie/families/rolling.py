"""Getting a problem's factor from that of the same model on nearly the same rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..adapter.exact.problem import Problem
from ..adapter.layout import take_rows
from ..errors import FactorisationError
from ..kriging.factor import Factor
from ..kriging.rolling import with_rows, without_first_row

# Dropping one row from a factor costs about as much as factorising this many more.
_ROWS_A_DROP = 100


class EarlierFactor(NamedTuple):
    """A `factor`, with the `positions` (n,) of its rows and the `jitter` that it has."""

    factor: Factor
    positions: Tensor
    jitter: float

    def rolled_to(self, problem: Problem) -> Factor | None:
        """The factor of `problem`, if its rows are these less some first ones, and then any new ones.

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
