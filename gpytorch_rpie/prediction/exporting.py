"""Writing a predictor's own arithmetic to a file that runs without this package, and checking that file."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import UnsupportedModelError, raise_if_out_of_memory
from ..files.format import replacing
from ..files.programs import Program, format_of
from ..files.recording import INPUTS, RecordingError, record
from ..runtime.tensors import seeded
from .points import needs_noise

if TYPE_CHECKING:
    from .calibrated import CalibratedGP

# The starts and the lengths of the recorded points. Beyond 25, torch.cdist takes the way that suits many.
_RECORDED_RUNS = ((0, 37), (37, 38))
# The file is checked on all of so many points at once, and on runs of these lengths.
_CHECKED_POINTS, _CHECKED_RUNS = 300, (1, 1, 2, 7, 64, 225)
# How far the checked points lie from a row, in standard deviations of each column.
_DISTANCES = (0.0, 0.03, 0.3, 1.0, 3.0, 30.0)
# A file may be off by this many times what the predictor's own rounding changes between batches, but never
# by more than this share of the width for that reason.
_ROUNDINGS, _MOST_ROUNDING = 10, 0.01


class Exporter:
    """Exports the quantiles at `levels` of a `predictor` on the CPU, which it takes over."""

    def __init__(self, predictor: "CalibratedGP", levels: list[float], is_single: bool) -> None:
        self._predictor, self._levels, self._is_single = predictor, levels, is_single
        self._family = family = predictor._family
        self._dtype, self._takes_noise = predictor._like.dtype, any(map(needs_noise, family.outputs))
        self._layouts = list(dict.fromkeys(map(family.layout.of_output, range(len(family.outputs)))))
        self._layout = self._layouts[0]
        for output in family.outputs:
            if output.obstacle_to_export:
                raise _refusal(output.obstacle_to_export)
        if len({repr((each.width, each.table, each.fills)) for each in self._layouts}) > 1:
            raise UnsupportedModelError(
                "export needs one array of inputs, but the members of this list read different columns, "
                "codes or fill values. Calibrate and export each member by itself."
            )

    def write(self, path: str | os.PathLike[str]) -> None:
        """Record the file, load it, and write it only if it gives the predictor's results."""
        kind = format_of(path)
        with replacing(path) as file:
            # This also fills the predictor's caches, which must not happen while it is recorded.
            probes = self._probes()
            examples = [self._run(probes, *run) for run in _RECORDED_RUNS]
            try:
                graph = record(self._guarded, examples, kind.replacements())
                contents = kind.encode(graph, examples, json.dumps(self._description()))
                self._check(kind.load(contents), probes, kind.tolerance)
            except RecordingError as error:
                raise _refusal(str(error)) from error
            except Exception as error:
                raise_if_out_of_memory(error)
                raise _refusal(
                    "torch cannot write some of its code in this format, as shown above"
                ) from error
            file.write(contents)

    def _guarded(self, x: Tensor, noise: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The file's results. It cannot raise an error, so a row that the predictor would refuse gets NaN."""
        family = self._family
        is_valid = torch.stack([layout.is_readable(x) for layout in self._layouts]).all(0)
        # An unseen task would be an error for the whole batch, and a NaN could spread to other rows.
        x = x.where(is_valid[:, None], family.outputs[0].features[0].to(x.dtype))
        quantiles, outside = self._predictor._in_one_pass(self._layout.split(x), noise, self._levels)
        is_valid = family.layout.present(is_valid.expand(len(family.outputs), -1), is_valid.shape)
        if noise is not None:
            is_valid = is_valid & noise.isfinite() & (noise >= 0)
        quantiles = quantiles.where(is_valid[..., None], torch.nan)
        return quantiles[..., 0] if self._is_single else quantiles, outside | ~is_valid

    def _expected(self, x: Tensor, noise: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The predictor's quantiles at the exported and then the calibrated levels, and `outside`."""
        inputs, predictor = self._layout.split(x), self._predictor
        quantiles = predictor.quantile(inputs, self._levels + predictor.levels, noise=noise)
        return quantiles, predictor.outside(inputs)

    def _probes(self) -> list[Tensor]:
        """The file's arguments for points on the rows, near them and as far off as the model takes."""
        outputs, generator, count = self._family.outputs, seeded(0), _CHECKED_POINTS
        features, noise = outputs[0].features, []
        rows = features[torch.randint(len(features), (count,), generator=generator)]
        distances = rows.new_tensor(_DISTANCES).repeat(count)[:count, None] * features.std(0)
        x = rows + distances * torch.randn(rows.shape, generator=generator, dtype=rows.dtype)
        if self._takes_noise:
            shares = torch.rand(count, generator=generator, dtype=rows.dtype) ** 4  # of the targets' variance
            each = torch.stack([shares * output.units.to_user(output.targets).var() for output in outputs])
            noise = [self._family.layout.present(each, x.shape[:1]).to(self._dtype)]
        # A model may refuse new whole numbers, as for tasks, or give NaN beyond the rows, as a root does.
        is_whole = (features == features.round()).all(0)
        known = x.where(~is_whole, rows)
        for points in (x.where(~is_whole, x.round()), known, known.clamp(*features.aminmax(dim=0)), rows):
            probes = [points.to(self._dtype), *noise]
            with suppress(ValueError, IndexError, RuntimeError):
                if not self._expected(*probes)[0].isnan().any():
                    return probes
        self._expected(*probes)  # it raises, since the fault lies in the levels and not in the points
        return probes

    def _run(self, probes: Sequence[Tensor], start: int, length: int) -> list[Tensor]:
        """A copy of the arguments for some of the points."""
        dims = (0, len(self._family.layout.leading))
        return [part.narrow_copy(dim, start, length) for part, dim in zip(probes, dims, strict=False)]

    def _check(self, program: Program, probes: list[Tensor], tolerance: float) -> None:
        """Raise unless the `program` agrees with the predictor, to a share `tolerance` of each width."""

        def whole_and_in_runs(function: Program) -> list[Tensor]:
            starts = accumulate(_CHECKED_RUNS, initial=0)
            whole = function(*self._run(probes, 0, _CHECKED_POINTS))
            runs = [function(*self._run(probes, *run)) for run in zip(starts, _CHECKED_RUNS, strict=False)]
            joined = map(partial(torch.cat, dim=len(self._family.layout.leading)), zip(*runs, strict=True))
            return [torch.stack(pair) for pair in zip(whole, joined, strict=True)]

        (expected, outside), (found, found_outside) = map(whole_and_in_runs, (self._expected, program))
        # At a row without noise, or at a limit, an interval has no width of its own.
        typical = self._family.layout.present(self._predictor._typical_sizes()[:, None], torch.Size([1]))
        width = (expected.amax(-1) - expected.amin(-1)).maximum(typical)[..., None]
        wanted = expected[..., : len(self._levels)].double()
        found = found.view_as(wanted)
        own_rounding = (wanted.diff(dim=0).abs() / width).nan_to_num(0, 0).max()
        errors = ((found - wanted).abs() - 2 * torch.finfo(self._dtype).eps * wanted.abs()) / width
        worst = errors.where(found != wanted, 0).max()
        if not worst <= tolerance + min(_ROUNDINGS * own_rounding.item(), _MOST_ROUNDING):
            raise RecordingError(
                f"the file's bounds would be off by up to {worst:.2g} of the interval's width"
            )
        if (found_outside != outside).double().mean() > 0.01:  # rounding can move a point across a threshold
            raise RecordingError("the file would mark other points as outside")

    def _description(self) -> dict[str, object]:
        table = self._layout.table
        return {
            "inputs": INPUTS[: 1 + self._takes_noise],
            "dtype": str(self._dtype).removeprefix("torch."),
            "levels": self._levels,
            "columns": table.names if table else None,
            "categories": table.categories if table else {},
            "times": {name: asdict(axis) for name, axis in table.times.items()} if table else {},
            "fills": self._layout.fills,
        }


def _refusal(cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"This predictor cannot be exported: {cause}. No file was written. To serve it from Python, use "
        "save() and load()."
    )
