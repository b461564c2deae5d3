"""What calibration did, level by level."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .levels import normal_quantile, position, require_position
from .summary import Summary


@dataclass(frozen=True)
class LevelReport:
    """One level. Each figure is a float, or for several outputs a tensor of their batch shape.

    Attributes:
        lengthscale_factor: λ.
        variance_factor: σ² / σ₀².
        noise_factor: The factor on the nugget.
        loo_coverage: The share of left-out observations below the bound. For "rpie+" and "scale" it is a
            cross-fitted estimate for new data. For the other methods it is right by construction.
        loo_coverage_before: The same share for the fitted model's Gaussian quantile.
        wasserstein: W₂² to the fitted model, in the model's units, for "rpie".
        multiplier: How many of that model's unscaled standard deviations the bound lies above its mean.
        holdout_shift: What the holdout added, in standard deviations.
        residuals_before: The fitted model's left-out z, (n,) after any batch shape.
        residuals: The calibrated model's.
        wasserstein_curve: For "rpie" and one output, rows of λ and W₂² (2, k), interpolated between nodes.
    """

    lengthscale_factor: Any
    variance_factor: Any
    noise_factor: Any
    loo_coverage: Any
    loo_coverage_before: Any
    wasserstein: Any
    multiplier: Any
    holdout_shift: Any
    residuals_before: Tensor
    residuals: Tensor
    wasserstein_curve: Tensor | None


class Report(Mapping[float, LevelReport]):
    """A mapping from level to `LevelReport`, which prints as a table.

    Attributes:
        method: The calibrator's name.
        parts: For "rpie+" and "scale", which parts were used; a list of these for several outputs.
        notes: What was done, dropped or doubted, in words.
        jitter: The share of the prior variance that was added to a singular covariance matrix.
    """

    def __init__(
        self, method: str, levels: list[float], solutions: list[Summary], shape: torch.Size, jitter: float
    ) -> None:
        self._levels, self._solutions, self._shape = levels, solutions, shape
        self.method, self.jitter = method, jitter
        self.parts: Any = [solution.parts for solution in solutions] if shape else solutions[0].parts
        self.notes = list(dict.fromkeys(line for s in solutions for line in (*s.notes, *s.cautions)))
        if jitter:
            self.notes.append(f"Jitter of {jitter:g} of the prior variance was added.")

    def __len__(self) -> int:
        return len(self._levels)

    def __iter__(self) -> Iterator[float]:
        return iter(self._levels)

    def __contains__(self, level: object) -> bool:
        return isinstance(level, float) and position(level, self._levels) is not None

    def __getitem__(self, level: float) -> LevelReport:
        try:
            index = require_position(float(level), self._levels)
        except ValueError as error:
            raise _UnknownLevel(str(error)) from None
        rows = [vars(self._row(solution, index)) for solution in self._solutions]
        if not self._shape:
            return LevelReport(**rows[0])
        return LevelReport(**{name: self._stack([row[name] for row in rows], name) for name in rows[0]})

    def __repr__(self) -> str:
        header = ["level", "below before", "below after", "λ", "variance ×", "noise ×"]
        header += ["W₂²"] * (self.method == "rpie")
        table = [["output"] * bool(self._shape) + header]
        for output, solution in enumerate(self._solutions):
            for index, level in enumerate(self._levels):
                row = self._row(solution, index)
                cells = [f"{level:g}", f"{row.loo_coverage_before:.1%}", f"{row.loo_coverage:.1%}"]
                figures = (row.lengthscale_factor, row.variance_factor, row.noise_factor, row.wasserstein)
                cells += [f"{figure:.3g}" for figure in figures if figure is not None]
                table.append([str(output)] * bool(self._shape) + cells)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in table
        ]
        n = len(self._solutions[0].z_before)
        return "\n".join(
            [f"{self.method} on {n:,} points: left-out share below each bound", *lines, *self.notes]
        )

    def _row(self, solution: Summary, index: int) -> LevelReport:
        bound, z = solution.bounds[index], solution.z_before
        before = (z <= normal_quantile(self._levels[index])).double().mean().item()
        factors = (bound.stretch, bound.variance * bound.scale, bound.scale)
        outcome = (bound.loo_coverage, before, bound.wasserstein, bound.multiplier, bound.shift)
        return LevelReport(*factors, *outcome, z, bound.z, bound.curve)

    def _stack(self, values: list[Any], name: str) -> Any:
        if values[0] is None or name == "wasserstein_curve":
            return None
        stacked = torch.stack([torch.as_tensor(value, dtype=torch.float64) for value in values])
        return stacked.unflatten(0, self._shape)


class _UnknownLevel(KeyError, ValueError):
    """A bad argument, and a missing key."""

    def __str__(self) -> str:
        return str(self.args[0])
