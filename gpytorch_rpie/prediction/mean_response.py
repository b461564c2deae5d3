"""From a band to the values that it is drawn as, their moments, and the band on the mean response."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..adapter.botorch.outcome import Units
from ..families.base import Output, Points, Prediction
from ..validation.levels import normal_quantile
from .band import Band, BandAround, Curve, Quantiles
from .support import Limits, clamp, ends_in_model, ends_of, unrounded

# Moments are sums over evenly spaced normal scores, which suit steps and kinks better than Gauss's nodes do.
# They end where one draw in a million lies, since the tails beyond are pure extrapolation.
_NODES, _LAST_SCORE = 101, 5.0
# The normal score of the upper end of a 90% interval.
_BOUND_SCORE = normal_quantile(0.95)


def moments(quantiles: Quantiles, like: Tensor) -> Tensor:
    """The means and the standard deviations (m, 2), from the `quantiles` (m, L) at normal scores (1, L)."""
    scores = torch.linspace(-_LAST_SCORE, _LAST_SCORE, _NODES, dtype=like.dtype, device=like.device)
    values, weights = quantiles(scores[None]), (-scores.square() / 2).softmax(0)
    mean = values @ weights
    variance = (values - mean[:, None]).square() @ weights
    return torch.stack([mean, variance.clamp_min(1e-300).sqrt()], 1)


def tamed(quantiles: Quantiles, largest_error: Tensor | float, ends: Tensor) -> Quantiles:
    """`quantiles` that stay within the `largest_error` of the median, or twice as far as the 90% bounds.

    The largest standardised residuals come from rows whose band is narrow. At a point whose band is wide, and
    after a warp, they would give errors far beyond any that was seen, which would dominate a total. A new
    row passes the largest of n left-out errors only once in n + 1 times. A value at one of the `ends` (2,)
    of the support stays there, so that a limit keeps its chance.
    """
    lower, median, upper = quantiles(ends.new_tensor([[-_BOUND_SCORE, 0, _BOUND_SCORE]])).split(1, 1)
    least = median - (2 * (median - lower)).clamp_min(largest_error)
    greatest = median + (2 * (upper - median)).clamp_min(largest_error)

    def at(scores: Tensor) -> Tensor:
        values = quantiles(scores)
        return values.clamp(least, greatest).where((ends[0] < values) & (values < ends[1]), values)

    return at


def as_drawn(quantiles: Quantiles, output: Output, support: Limits, largest_error: float) -> Quantiles:
    """From normal scores to `tamed` draws in the user's units. A count is rounded to the nearest."""
    ends = output.targets.new_tensor(ends_of(support))
    draws = tamed(lambda scores: clamp(output.units.to_user(quantiles(scores)), support), largest_error, ends)
    return (lambda scores: draws(scores).round()) if support == "counts" else draws


def normal_moments(mean: Tensor, sd: Tensor, units: Units) -> Tensor:
    """The `moments` in the user's units of Gaussians, whose `mean` and `sd` (m,) are in the model's."""
    return moments(lambda scores: units.to_user(mean[:, None] + sd[:, None] * scores), mean)


def average_over_noise(prediction: Prediction, units: Units) -> Tensor:
    """The mean response (m,) in the user's units, if the latent function is at the predicted mean."""
    if units.is_affine:
        return units.to_user(prediction.mean)
    return normal_moments(prediction.mean, prediction.noise.clamp_min(1e-300).sqrt(), units)[:, 0]


def _latent_share(band: Band, output: Output, points: Points) -> Tensor:
    """The share (m,) of an observation's variance that the model behind `band` puts down to the function."""
    private, points = band.dependence(output, points)
    prediction = private.predict(points)
    return (prediction.latent / (prediction.latent + prediction.noise)).nan_to_num(1).clamp(1e-300, 1)


@dataclass(frozen=True)
class MeanResponse(BandAround):
    """The band on the average of very many observations, from the `inner` band on one observation.

    Let that have the quantile Q(s) at the normal score s, the mean μ and the standard deviation σ, and let a
    share ρ of the model's variance be latent. The quantile is then μ + √ρ · (ρ · (Q(s) − μ) + (1 − ρ) · σs).
    So it is Q without noise, and Gaussian where the noise prevails, since skew and tails then average out.
    That is in the model's units. A shift then gives it the mean of an observation in the user's units.
    """

    support: Limits
    largest_error: float

    def curve(self, output: Output, points: Points) -> Curve:
        inner, units, like = self.inner.curve(output, points), output.units, points.noise
        ends = ends_in_model(self.support, units, like)
        largest_error = self.largest_error / units.slope(inner.at(like.new_zeros(1, 1))).detach()

        def observed(scores: Tensor) -> Tensor:
            return inner.at(scores).clamp(*ends)

        mean, sd = moments(tamed(observed, largest_error, ends), like).split(1, 1)
        share = _latent_share(self.inner, output, points)[:, None]

        def unshifted(scores: Tensor) -> Tensor:
            return mean + share.sqrt() * (sd * scores).lerp(observed(scores) - mean, share)

        wanted = moments(as_drawn(inner.at, output, self.support, self.largest_error), like)[:, :1]
        found = moments(as_drawn(unshifted, output, unrounded(self.support), self.largest_error), like)[:, :1]
        shift = units.to_model(wanted) - units.to_model(found)
        return Curve(lambda scores: unshifted(scores) + shift, inner.outside)


def gaussian_mean_response(band: Band, output: Output, points: Points) -> Tensor:
    """The mean and the standard deviation (2, m) of a Gaussian for the mean response, in the user's units.

    Its mean is the model's own, without gross errors. The calibrated mean would not suit an optimiser: under
    a warp it rises where little is known, which draws the search there. The standard deviation is the
    latent part of the standard deviation that a Gaussian with the calibrated 90% interval has.
    """
    band, parts = band.without_errors(), []
    for rows in output.chunks(points):
        some = points.take(rows)
        quantiles = band.smooth_quantiles(band.curve(output, some), some.noise)
        ends = output.units.to_user(quantiles(some.noise.new_tensor([[-_BOUND_SCORE, _BOUND_SCORE]])))
        sd = _latent_share(band, output, some).sqrt() * ends.diff()[:, 0] / (2 * _BOUND_SCORE)
        parts.append(torch.stack([average_over_noise(band.centre(output, some), output.units), sd]))
    return torch.cat(parts, 1)
