"""The default method with the nugget held: each level gets the λ and the variance that solve its coverage."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...errors import CalibrationError, FactorisationError
from ...families.base import Output, Points, Rescalable, under
from ...kriging.left_out import Residuals
from ...kriging.variant import Variant
from ...metrics import pinball
from ...prediction.band import Bounds, Evidence, FixedBand
from ...prediction.result import LevelSummary
from ...validation.levels import normal_quantile, normal_scores, outer_share
from ..calibrator import Goal, Solution, describe_level
from ..published.search import LOG_VARIANCES, between_columns, smallest_root, usable_columns, variance_at
from .band import Locality, floored
from .stages import Findings

_LENGTHSCALE_FACTORS = (1.0, 0.25, 0.5, 2.0, 4.0)
# The width of the ramp that smooths the coverage, as in the paper.
_DELTA = 0.01


@dataclass(frozen=True)
class FixedNuggetBand(FixedBand, kind="fixed nugget"):
    """Each level's own model's quantile times g(x), and at least the fitted model's at an unusual point."""

    locality: Locality
    models: list[Variant]

    @property
    def evidence(self) -> Evidence:
        return self.locality.novelty.evidence

    def bounds(self, output: Output, points: Points) -> Bounds:
        fitted, g, novelty = self.locality.at(output, points)
        each = [fitted if model.is_fitted else under(output, model).predict(points) for model in self.models]
        mean, sd = torch.stack([part.mean for part in each], 1), torch.stack([part.sd for part in each], 1)
        scores = normal_scores(self.levels, g)
        bounds = mean + scores * sd * g[:, None]
        for floor in (mean + scores * sd, fitted.mean[:, None] + scores * fitted.sd[:, None]):
            bounds = floored(bounds, floor, novelty.unusual, scores)
        return Bounds(bounds, fitted.sd * g, novelty.outside)


def solve_with_fixed_nugget(output: Output, found: Findings, goal: Goal, search: bool) -> Solution:
    """What `RPIEPlus(free_nugget=False)` gives, from the residuals that the stages have adjusted."""
    assert isinstance(output, Rescalable)
    models, bounds = _solve_variances(output, found.residuals, goal, search, found.finite_sample)
    summary = replace(
        found.summary, bounds=bounds, parts=found.summary.parts | {"free_nugget": False, "search": search}
    )
    return Solution(FixedNuggetBand(goal.levels, None, found.locality, models), summary)


def _solve_variances(
    output: Rescalable, adjusted: Residuals, goal: Goal, search: bool, finite_sample: bool
) -> tuple[list[Variant], list[LevelSummary]]:
    """A model for each level. Its residuals get the change that made the fitted model's `adjusted`."""
    plain = output.left_out()
    shift, ratio = adjusted.error - plain.error, adjusted.sd / plain.sd

    def table(factor: float) -> Residuals | None:
        try:
            error, sd = output.spectrum(factor)[0].at(shift.new_tensor(LOG_VARIANCES).exp())[0]
        except (FactorisationError, torch.linalg.LinAlgError):
            return None
        return Residuals(error + shift, sd * ratio)

    factors = _LENGTHSCALE_FACTORS if search and output.has_lengthscale else (1.0,)
    found = zip(factors, goal.workers.map(table, factors, output.device), strict=True)
    tables = {factor: residuals for factor, residuals in found if residuals is not None}
    models, bounds = [], []
    for level in goal.levels:
        share = min(1.0, outer_share(level) * (output.n + finite_sample) / output.n)
        model, residuals = (Variant(), adjusted) if level == 0.5 else _best_root(output, tables, level, share)
        bound = describe_level(residuals, level, normal_quantile(level))
        models.append(model)
        bounds.append(replace(bound, stretch=model.stretch, variance=model.variance))
    return models, bounds


def _best_root(
    output: Rescalable, tables: dict[float, Residuals], level: float, share: float
) -> tuple[Variant, Residuals]:
    """The first root, unless another has a clearly lower pinball loss."""
    roots = []
    for factor, table in tables.items():
        start, stop = usable_columns(table.z)
        usable = Residuals(*(part[start:stop] for part in table))
        if stop - start > 1:
            root = smallest_root(usable.z[None], level, _DELTA, beam=3, rounds=4, share=share)
            if root.isfinite():
                residuals = Residuals(*(between_columns(part[None], root[None])[0, 0] for part in usable))
                roots.append((Variant(factor, variance_at(start + root.item())), residuals))
    losses = [pinball(error - normal_quantile(level) * sd, level) for _, (error, sd) in roots]
    rivals = [index for index in range(1, len(roots)) if _is_clear_gain(losses[0] - losses[index])]
    for index in [*sorted(rivals, key=lambda index: losses[index].mean().item()), *range(len(roots))]:
        try:
            output.variant(roots[index][0]).factor()
        except FactorisationError:
            continue
        return roots[index]
    raise CalibrationError(
        f"No variance gives level {level:g} while the nugget stays fixed. Use free_nugget=True."
    )


def _is_clear_gain(gains: Tensor) -> bool:
    """Whether the mean of `gains` (n,) exceeds half a standard error. The best of several wins by chance."""
    return bool(gains.mean() > gains.std() / len(gains) ** 0.5 / 2)
