"""What calibration did, level by level."""

import html
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..data.tables import Columns
from ..validation.levels import normal_quantile, position, require_position
from .result import Backtest, Summary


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


@dataclass(frozen=True)
class StratumReport:
    """One task or stratum of one output.

    Attributes:
        output: The number of the output.
        label: Its value, as text.
        count: Its training rows.
        borrows: Whether it has too few, and leans on the others.
        before: For each level, its left-out share below the fitted model's Gaussian quantile.
        after: The same below the calibrated bound.
    """

    output: int
    label: str
    count: int
    borrows: bool
    before: dict[float, float]
    after: dict[float, float]


class Printable:
    """Shows a title, tables and `notes`, as text and in a notebook."""

    notes: list[str]

    def _title(self) -> str:
        raise NotImplementedError

    def _tables(self) -> list[list[list[str]]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        lines = [self._title()]
        for table in self._tables():
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            lines += [
                "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in table
            ]
        return "\n".join([*lines, *self.notes])

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        def table(header: list[str], *body: list[str]) -> str:
            rows = "".join(row(cells, "td") for cells in body)
            return f"<table><thead>{row(header, 'th')}</thead><tbody>{rows}</tbody></table>"

        tables = "".join(table(*cells) for cells in self._tables())
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        content = f"<p>{html.escape(self._title())}</p>{tables}<ul>{notes}</ul>"
        # The classes keep MathJax from reading the dollar signs of a label as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


class Report(Printable, Mapping[float, LevelReport]):
    """A mapping from level to `LevelReport`, which prints as a table, also in a notebook.

    Attributes:
        method: The calibrator's name.
        parts: For "rpie+" and "scale", which parts were used; a list of these for several outputs.
        notes: What was done, dropped or doubted, in words.
        jitter: The share of the prior variance that was added to a singular covariance matrix.
        strata: A `StratumReport` for each task or stratum.
        running_coverage: The share of the rows given to `update` that lay in the widest calibrated interval
            just before they were seen, or `None` before any. Several outputs have a tensor of their shape.
        backtests: With `order`, a `Backtest` for each output: how the latest forecasts fared at each lead.
    """

    strata: Sequence[StratumReport] = ()
    running_coverage: float | Tensor | None = None
    backtests: Sequence[Backtest] = ()

    @property
    def outliers(self) -> list[int] | list[list[int]]:
        """The sorted positions of the training rows set aside as gross errors; a list for each output."""
        each = [list(solution.outliers) for solution in self._solutions]
        return each if self._shape else each[0]

    def __init__(
        self,
        method: str,
        levels: list[float],
        solutions: list[Summary],
        shape: torch.Size,
        jitter: float,
        notes: Sequence[str] = (),
        columns: Columns | None = None,
    ) -> None:
        self._levels, self._solutions, self._shape = levels, solutions, shape
        self.method, self.jitter = method, jitter
        self.parts = [solution.parts for solution in solutions] if shape else solutions[0].parts
        each = [[*solution.notes, *solution.cautions] for solution in solutions]
        shared = [line for line in each[0] if all(line in lines for lines in each)]
        self.notes = [*notes, *shared]
        self.notes += [
            f"Output {j}: {line}" for j, lines in enumerate(each) for line in lines if line not in shared
        ]
        if jitter:
            self.notes.append(f"Jitter of {jitter:g} of the prior variance was added.")
        self.strata = [
            StratumReport(
                j,
                stratum.label
                or (columns.label(stratum.column, stratum.value) if columns else f"{stratum.value:g}"),
                stratum.count,
                stratum.borrows,
                *(dict(zip(levels, shares, strict=True)) for shares in (stratum.before, stratum.after)),
            )
            for j, solution in enumerate(solutions)
            for stratum in solution.strata
        ]
        small = list(dict.fromkeys(stratum.label for stratum in self.strata if stratum.borrows))
        if small:
            self.notes.append(
                f"These tasks or strata have too few rows, and borrow from the others: {', '.join(small)}."
            )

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

    def _title(self) -> str:
        n = max(len(solution.z_before) for solution in self._solutions)
        return f"{self.method} on {n:,} points: left-out share below each bound"

    def _tables(self) -> list[list[list[str]]]:
        """The cells of the table of levels, and of any table of strata."""
        several = bool(self._shape)
        header = ["level", "below before", "below after", "lengthscale × (λ)", "variance ×", "noise ×"]
        levels = [["output"] * several + header + ["W₂²"] * (self.method == "rpie")]
        for output, solution in enumerate(self._solutions):
            for index, level in enumerate(self._levels):
                row = self._row(solution, index)
                cells = [f"{level:g}", f"{row.loo_coverage_before:.1%}", f"{row.loo_coverage:.1%}"]
                figures = (row.lengthscale_factor, row.variance_factor, row.noise_factor, row.wasserstein)
                cells += [f"{figure:.3g}" for figure in figures if figure is not None]
                levels.append([str(output)] * several + cells)
        strata = [["output"] * several + ["stratum", "rows", *(f"below {level:g}" for level in self._levels)]]
        for stratum in self.strata:
            shares = [f"{stratum.before[level]:.0%} → {stratum.after[level]:.0%}" for level in self._levels]
            strata.append([str(stratum.output)] * several + [stratum.label, f"{stratum.count:,}", *shares])
        return [levels, strata] if self.strata else [levels]

    def _row(self, solution: Summary, index: int) -> LevelReport:
        bound, z = solution.bounds[index], solution.z_before
        before = (z <= normal_quantile(self._levels[index])).double().mean().item()
        factors = (bound.stretch, bound.variance * bound.scale, bound.scale)
        outcome = (bound.loo_coverage, before, bound.wasserstein, bound.multiplier, bound.shift)
        return LevelReport(*factors, *outcome, z, bound.z, bound.curve)

    def _stack(self, values: list[Any], name: str) -> Any:
        if values[0] is None or name == "wasserstein_curve":
            return None
        if isinstance(values[0], Tensor) and len({len(value) for value in values}) > 1:
            return values  # the outputs have rows of their own
        stacked = torch.stack([torch.as_tensor(value, dtype=torch.float64, device="cpu") for value in values])
        return stacked.unflatten(0, self._shape)


class _UnknownLevel(KeyError, ValueError):
    """A bad argument, and a missing key."""

    def __str__(self) -> str:
        return str(self.args[0])
