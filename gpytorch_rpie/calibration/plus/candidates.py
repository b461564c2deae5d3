"""The rescaled models among which "rpie+" chooses, with their left-out residuals."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import CalibrationError, FactorisationError
from ...families.base import Rescalable
from ...kriging.groups import Residuals
from ...runtime.workers import Workers
from ..published.roots import LOG_VARIANCES, between_columns, smallest_root, usable_columns, variance_at

STRETCHES = (1.0, 1 / 3, 0.6, 1.7, 3.0)
# With a free nugget only the ratio of signal to noise matters, and the score is flat in it.
_LOG_RATIOS = (-4.5, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.5, 6.0)
_DELTA = 0.01


class Candidates(NamedTuple):
    """C models, as (λ, v), with `residuals` (C, n). The first is the one nearest to the fitted model."""

    models: list[tuple[float, float]]
    residuals: Residuals


class Grid:
    """Left-out residuals over `stretches` and a grid of v, each adjusted as the fitted model's were.

    The adjustment is the correction and the local width: a shift of each error and a factor on each sd.
    """

    def __init__(
        self,
        output: Rescalable,
        workers: Workers,
        adjusted: Residuals,
        stretches: tuple[float, ...],
        free_nugget: bool,
    ) -> None:
        self._adjusted, self._free_nugget = adjusted, free_nugget
        self._variances = [math.exp(t) for t in (_LOG_RATIOS if free_nugget else LOG_VARIANCES)]
        shift, ratio = adjusted.error - output.left_out().error, adjusted.sd / output.left_out().sd

        def table(stretch: float) -> Residuals | None:
            try:
                error, sd = output.spectrum(stretch)[0].at(shift.new_tensor(self._variances))[0]
            except (FactorisationError, torch.linalg.LinAlgError):
                return None
            return Residuals(error + shift, sd * ratio)

        tables = workers.map(table, stretches, output.device)
        self._tables = {stretch: t for stretch, t in zip(stretches, tables, strict=True) if t is not None}

    def solutions(self, level: float, share: float) -> Candidates:
        """With a free nugget, every model: a factor on all of K then solves the coverage. Else, the roots."""
        models, parts = [], []
        if self._free_nugget or level == 0.5:
            models, parts = [(1.0, 1.0)], [Residuals(*(part[None] for part in self._adjusted))]
        for stretch, table in self._tables.items():
            start, stop = usable_columns(table.z)
            usable = Residuals(*(part[start:stop] for part in table))
            if self._free_nugget:
                models += [(stretch, variance) for variance in self._variances[start:stop]]
                parts.append(usable)
            elif level != 0.5 and stop - start > 1:
                root = smallest_root(usable.z[None], level, _DELTA, beam=3, rounds=4, share=share)
                if root.isfinite():
                    models.append((stretch, variance_at(start + root.item())))
                    parts.append(Residuals(*(between_columns(part[None], root[None])[0] for part in usable)))
        if not models:
            raise CalibrationError(
                f"No variance gives level {level:g} while the nugget stays fixed. Use free_nugget=True."
            )
        error: Tensor = torch.cat([part.error for part in parts])
        return Candidates(models, Residuals(error, torch.cat([part.sd for part in parts])))
