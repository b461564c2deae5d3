"""The default method with the nugget held: each level gets the λ and the variance that solve its coverage."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...errors import CalibrationError, FactorisationError
from ...families.base import Output, Points, Rescalable, under
from ...kriging.groups import Residuals
from ...kriging.variant import Variant
from ...metrics import pinball
from ...prediction.band import Bounds, Evidence, FixedBand
from ...prediction.summary import LevelSummary
from ...validation.ranks import normal_quantile, normal_scores, outer_share
from ..calibrator import Goal, describe_level
from ..published.roots import LOG_VARIANCES, between_columns, smallest_root, usable_columns, variance_at
from .band import Shape, floored

_STRETCHES = (1.0, 1 / 3, 0.6, 1.7, 3.0)
_DELTA = 0.01
# A rival must also gain this share of the loss, so that rounding never decides.
_LEAST_GAIN = 0.005


@dataclass(frozen=True)
class FixedNuggetBand(FixedBand, kind="fixed nugget"):
    """Each level's own model's quantile times g(x), and at least the fitted model's where there is doubt."""

    shape: Shape
    models: list[Variant]

    @property
    def evidence(self) -> Evidence:
        return self.shape.reach.evidence

    def bounds(self, output: Output, points: Points) -> Bounds:
        fitted, g, novelty = self.shape.at(output, points)
        each = [fitted if model.is_fitted else under(output, model).predict(points) for model in self.models]
        mean, sd = torch.stack([own.mean for own in each], 1), torch.stack([own.sd for own in each], 1)
        scores = normal_scores(self.levels, g)
        bounds = mean + scores * sd * g[:, None]
        for floor in (mean + scores * sd, fitted.mean[:, None] + scores * fitted.sd[:, None]):
            bounds = floored(bounds, floor, novelty.doubt, scores)
        return Bounds(bounds, fitted.sd * g, novelty.outside)


def solve_variances(
    output: Rescalable, adjusted: Residuals, goal: Goal, search: bool, finite_sample: bool
) -> tuple[list[Variant], list[LevelSummary]]:
    """A model for each level. Each one's residuals are adjusted as the fitted model's were to `adjusted`."""
    plain = output.left_out()
    shift, ratio = adjusted.error - plain.error, adjusted.sd / plain.sd

    def table(stretch: float) -> Residuals | None:
        try:
            error, sd = output.spectrum(stretch)[0].at(shift.new_tensor(LOG_VARIANCES).exp())[0]
        except (FactorisationError, torch.linalg.LinAlgError):
            return None
        return Residuals(error + shift, sd * ratio)

    stretches = _STRETCHES if search and output.has_lengthscale else _STRETCHES[:1]
    found = zip(stretches, goal.workers.map(table, stretches, output.device), strict=True)
    tables = {stretch: own for stretch, own in found if own is not None}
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
    """The first root, unless another has a lower pinball loss by two standard errors (more at small n)."""
    roots = []
    for stretch, table in tables.items():
        start, stop = usable_columns(table.z)
        usable = Residuals(*(part[start:stop] for part in table))
        if stop - start > 1:
            root = smallest_root(usable.z[None], level, _DELTA, beam=3, rounds=4, share=share)
            if root.isfinite():
                residuals = Residuals(*(between_columns(part[None], root[None])[0, 0] for part in usable))
                roots.append((Variant(stretch, variance_at(start + root.item())), residuals))
    losses = [pinball(own.error - normal_quantile(level) * own.sd, level) for _, own in roots]
    for index in sorted(range(len(roots)), key=lambda i: _score(losses[i], losses[0]) if i else 0):
        try:
            output.variant(roots[index][0]).factor()
        except FactorisationError:
            continue
        return roots[index]
    raise CalibrationError(
        f"No variance gives level {level:g} while the nugget stays fixed. Use free_nugget=True."
    )


def _score(losses: Tensor, first: Tensor) -> float:
    gaps, n = losses - first, len(first)
    return (gaps.mean() + (2 + 60 / n) * gaps.std() / math.sqrt(n) + _LEAST_GAIN * first.mean()).item()
