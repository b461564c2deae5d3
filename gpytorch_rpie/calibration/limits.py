"""The chance that a target lies exactly at a limit of its support, as a zero or a detection limit does."""

from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.special import ndtr, ndtri

from .. import thresholds
from ..families.base import Output, Points, View
from ..prediction.band import Band, BandAround, Curve, Quantiles
from ..prediction.support import Limits, ends_of, is_near
from ..runtime.tensors import median, seeded
from ..validation.quantiles import ranked_scores
from .calibrator import Solution

# The share of the remaining probability over which a band rejoins its inner band. A longer way thins the
# upper tail, and lowers the mean. Saved bands depend on this value.
_RAMP = 0.2
_NEWTON_STEPS = 30
# Targets are tied if they differ by this share of the usual distance between different targets.
_TIE = 1e-6
# A chance stays this far from 0 and 1, so that its normal score is finite.
_LEAST_CHANCE = 1e-12
# A normal score of sinh(4.4) = 41 leaves no chance in float64. That range is cut twice into so many parts.
_WIDEST, _PARTS = 4.4, 32


@dataclass(frozen=True)
class LimitBand(BandAround, kind="limit"):
    """The `inner` band, with the learned chance p(x) of the `limit` in place of its own chance a(x).

    p is logistic in asinh(3u) and u, for the distance u of the limit beyond the private model's mean, in its
    standard deviations. Levels up to p give the limit. The next levels run evenly through the inner levels
    from a on, until both meet at a fifth of the way from max(p, a) to 1. Further levels do not move.

    Attributes:
        side: 1 for a lower limit, and −1 for an upper one, for which all of this is mirrored.
        limit: The limit in the model's units. `private_limit` is the same in the private model's.
        nearest: The next value that a target can take: the limit itself, or for counts the count 1.
        coefficients: The intercept and both slopes (3,) of the logit of p.
        normality: The squared correlation of the residuals with their normal scores. A copula passes on only
            that share of a small correlation, so the draws' noise is given that weight.
    """

    side: int
    limit: float
    nearest: float
    private_limit: float
    coefficients: Tensor
    normality: float

    @property
    def noise_weight(self) -> float:
        return self.normality

    def without_errors(self) -> Band:
        clean = self.inner.without_errors()
        return self if clean is self.inner else replace(self, inner=clean)

    def smooth_quantiles(self, curve: Curve, like: Tensor) -> Quantiles:
        return curve.continuous

    def spread_ties(self, scores: Tensor, targets: Tensor) -> Tensor:
        uniform = torch.rand(len(scores), generator=seeded(0), dtype=scores.dtype, device="cpu").to(
            scores.device
        )
        spread = self.side * ndtri((uniform * ndtr(self.side * scores)).clamp_min(1e-300))
        return spread.where(
            is_near(targets, self.limit, median(targets.unique())), self.inner.spread_ties(scores, targets)
        )

    def curve(self, output: Output, points: Points) -> Curve:
        inner, (private, its_points) = self.inner.curve(output, points), self.dependence(output, points)
        prediction = private.predict(its_points)
        chance = _chance(
            self.coefficients, self.side * (self.private_limit - prediction.mean) / prediction.sd
        )
        smooth = self.inner.smooth_quantiles(inner, points.noise)
        at = self._with_mass(inner.at, chance[:, None])
        return Curve(
            at, inner.outside, self._with_mass(smooth, chance[:, None]) if self.inner.is_rough else None
        )

    def _with_mass(self, inner: Quantiles, chance: Tensor) -> Quantiles:
        side, score = self.side, ndtri(chance)

        def mirrored(scores: Tensor) -> Tensor:
            return side * inner(side * scores)

        own_score = _own_score(mirrored, torch.full_like(chance, side * (self.limit + self.nearest) / 2))
        # These are the chances of lying off the limit, which keep their digits in the far tail.
        off, own_off = 1 - chance, ndtr(-own_score).clamp_min(1e-300)
        meeting = (1 - _RAMP) * off.minimum(own_off)

        def at(scores: Tensor) -> Tensor:
            scores = side * scores
            tail, is_limit = ndtr(-scores), scores <= score
            ramped = meeting.lerp(own_off, ((tail - meeting) / (off - meeting)).clamp(0, 1))
            moved = (-ndtri(ramped.clamp_max(1 - 1e-16))).where(tail > meeting, scores).maximum(own_score)
            values = mirrored((own_score + scores - score).where(is_limit, moved))
            return side * values.clamp_max(side * self.limit).where(
                is_limit, values.clamp_min(side * self.nearest)
            )

        return at


def _own_score(quantiles: Quantiles, value: Tensor) -> Tensor:
    """The normal score (m, 1) of `value` (m, 1), to about 10⁻⁵ where the quantiles are smooth.

    Unlike `score_of` it has a gradient, and takes only two calls: each finds the part of a grid that holds
    the value, and a straight line then crosses the last part.
    """
    cuts = torch.arange(_PARTS + 1, device=value.device).double()
    low, step = value.new_full((1, 1), -_WIDEST), 2 * _WIDEST
    for _ in range(2):
        step /= _PARTS
        grid = quantiles((low + step * cuts).sinh())
        part = (grid[:, 1:-1] <= value).sum(1, keepdim=True)
        low = low + step * part.double()
    below, above = grid.gather(1, part), grid.gather(1, part + 1)
    return (low + step * ((value - below) / (above - below).clamp_min(1e-100)).clamp(0, 1)).sinh()


def _features(distances: Tensor) -> Tensor:
    return torch.stack(
        [torch.ones_like(distances), (thresholds.LIMIT_BEND * distances).asinh(), distances], -1
    )


def _chance(coefficients: Tensor, distances: Tensor) -> Tensor:
    return (_features(distances) @ coefficients).sigmoid().clamp(_LEAST_CHANCE, 1 - _LEAST_CHANCE)


def _fit_chance(distances: Tensor, is_limit: Tensor) -> Tensor:
    """The likeliest coefficients (3,) whose slopes are not negative.

    A flat model's left-out mean falls as the row's own target rises, and a negative slope would learn the
    target from that.
    """
    X, y = _features(distances), is_limit.double()
    fits = [_logistic_regression(X * X.new_tensor(used), y) for used in product([1], [0, 1], [0, 1])]
    rising = [fit for fit in fits if (fit[1:] >= 0).all()]
    return min(rising, key=lambda fit: binary_cross_entropy_with_logits(X @ fit, y).item())


def _logistic_regression(X: Tensor, y: Tensor) -> Tensor:
    """Firth's (1993) coefficients, which stay finite for a clean split. A column of zeros gets 0."""
    coefficients = torch.zeros_like(X[0])
    for _ in range(_NEWTON_STEPS):
        p = (X @ coefficients).sigmoid()
        weighted = X * (p * (1 - p))[:, None]
        inverse = torch.linalg.inv(X.T @ weighted + torch.diag(torch.full_like(X[0], 1e-9)))
        leverage = (weighted @ inverse * X).sum(1)
        step = inverse @ X.T @ (y - p + leverage * (0.5 - p))
        coefficients = coefficients + step / step.abs().max().clamp_min(1)
    return coefficients


def with_mass_at_limits(
    output: Output, solution: Solution, support: Limits, is_ordered: bool, is_held_out: bool
) -> Solution:
    """`solution` with the learned chance of each limit at which several rows lie, and a note on each.

    It also notes a least or a greatest value that many targets share, and that is no limit of the `support`.
    Ordered rows teach nothing, and of a holdout only the part that the conformal step will not see does.
    """
    can_learn = not is_ordered and (solution.fresh is not None or not is_held_out)
    if solution.fresh is not None:
        is_spare = torch.ones_like(output.targets, dtype=torch.bool).index_fill(0, solution.fresh, False)
        output = View(output, is_spare.nonzero()[:, 0])
    band, notes, targets = solution.band, [], output.units.to_user(output.targets)
    for side, end, extreme in zip((1, -1), ends_of(support), targets.aminmax(), strict=True):
        distances = (targets - extreme).abs()
        is_extreme = distances <= _TIE * median(distances.unique())
        count = int(is_extreme.sum())
        if min(count, output.n - count) < thresholds.LIMIT_ROWS:
            continue
        shared = f"{count / output.n:.0%} of the targets are {extreme.item():g}"
        if not is_near(extreme, end, targets):
            if count >= thresholds.SHARED_EXTREME * output.n:
                limits = "({:g}, None)" if side > 0 else "(None, {:g})"
                notes.append(f"{shared}. If that is a limit, pass support={limits.format(extreme.item())}.")
        elif learned := can_learn and _learn(output, band, side, end, is_extreme, support == "counts"):
            band = learned
            notes.append(
                f"{shared}. The chance of that limit was learned after the shares above were counted."
            )
        else:
            notes.append(
                f"{shared}. The chance of that limit could not be learned, so cdf may be far off there."
            )
    return solution._replace(band=band, summary=solution.summary.saying(notes, []))


def _learn(
    output: Output, band: Band, side: int, end: float, is_extreme: Tensor, is_count: bool
) -> LimitBand | None:
    """The band with the mass of the rows `is_extreme` (n,) at that `end`, if it can take a mass."""
    if band.only_levels is not None:
        return None
    private, _ = band.dependence(output, Points((), output.features[:0], output.targets[:0]))
    limit, one = output.units.to_model(output.targets.new_tensor([end, 1.0])).tolist()
    is_limit = torch.isin(private.positions, output.positions[is_extreme])
    if not 0 < is_limit.sum() < private.n:
        return None
    (error, sd), private_limit = private.left_out(), private.targets[is_limit].mean()
    distances = side * (private_limit - private.targets + error) / sd
    coefficients = _fit_chance(distances, is_limit)
    normality = torch.stack([error / sd, ranked_scores(error / sd)]).corrcoef()[0, 1].item() ** 2
    return LimitBand(
        band, side, limit, one if is_count else limit, private_limit.item(), coefficients, normality
    )
