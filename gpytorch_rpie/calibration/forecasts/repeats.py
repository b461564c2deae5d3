"""Finding what repeats in S series of errors at even steps. Each is (S, M), with NaN for a missing step."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import thresholds

# What stands in for a sum of squares of zero.
_TINY = 1e-30


class Season(NamedTuple):
    """A `period` in steps, and the `share` of the variance among its phases' means that is not chance."""

    period: int
    share: float


def filtered(weights: Tensor, series: Tensor) -> Tensor:
    """Σᵢ weights[i] · series[t − i] for each t, along the last dimension. The others broadcast."""
    size = 1 << (series.shape[-1] + weights.shape[-1]).bit_length()
    product = torch.fft.rfft(weights, size) * torch.fft.rfft(series, size)
    return torch.fft.irfft(product, size)[..., : series.shape[-1]]


def toeplitz(weights: Tensor, size: int) -> Tensor:
    """The lower triangular matrix (size, size) that does what `filtered` does."""
    places = torch.arange(size, device=weights.device)
    return pad(weights, (0, size))[(places[:, None] - places).abs()].tril()


def lagged_products(later: Tensor, earlier: Tensor) -> Tensor:
    """Σₜ later[t] · earlier[t − l] for each lag l from 0, (M,), summed over the series. NaN counts as 0."""
    return filtered(later.nan_to_num(0).flip(-1), earlier.nan_to_num(0)).sum(0).flip(0)


def local_size(errors: Tensor, period: int = 1) -> Tensor:
    """The mean |error| (S, M) over the whole periods around each step."""
    width = period * math.ceil(thresholds.LOCAL_STEPS / period)
    sums = pad(torch.stack([errors.abs().nan_to_num(0), errors.isfinite().double()]).cumsum(-1), (1, 0))
    steps = errors.shape[1]
    first = (torch.arange(steps, device=errors.device) - width // 2).clamp(0, max(steps - width, 0))
    total, count = sums[..., (first + width).clamp_max(steps)] - sums[..., first]
    return (total / count.clamp_min(1)).clamp_min(_TINY)


def find_season(values: Tensor) -> Season | None:
    """The period whose phases differ most in their mean, by a random-effects likelihood, if that is clear.

    With N values, d phases, and F the variance among the phases over its size by chance, twice the gain is
    −d log F − (N − d) log((N − dF)/(N − d)). The values are first replaced by normal scores and freed of
    what the step before predicts, so that neither heavy tails nor slow changes look like a season.
    """
    seen, steps = values.isfinite().double(), values.shape[1]
    lags, count = torch.arange(steps, device=values.device), seen.sum()
    ordered = values.nan_to_num(torch.inf).sort().values
    ranks = sum(torch.searchsorted(ordered, values.nan_to_num(0), right=side) for side in (False, True))
    scores = torch.special.ndtri(ranks / (2 * seen.sum(1, keepdim=True))).where(seen > 0, 0)
    previous = pad(scores, (1, -1)) * seen
    scores = scores - previous * (scores * previous).sum() / (previous.square().sum() + _TINY)

    periods = lags[2 : steps // 2 + 1]
    multiples = (periods[:, None] * lags[1 : steps // 2 + 1]).clamp_max(steps)
    products, pairs = lagged_products(scores, scores), lagged_products(seen, seen)
    ratio, each = (1 + 2 * pad(sums, (0, 1))[multiples].sum(1) / sums[0] for sums in (products, pairs))
    phases, within = count / each, ((each - ratio) / (each - 1)).clamp_min(_TINY)
    gains = (-phases * ratio.log() - (count - phases) * within.log()).where((ratio > 1) & (each > 1.5), 0)
    # Series that move together are worth fewer.
    gain = gains.max() / (scores.sum(0).square().sum() / products[0]).clamp_min(1)
    best = (gains - thresholds.LAG_PRICE * periods.double().log()).argmax()  # multiples of a period fit too
    if not gain > thresholds.SEASON_PRICE * math.log(steps):
        return None
    return Season(int(periods[best]), 1 - (within / ratio)[best].item())


def fit_autoregression(errors: Tensor) -> tuple[Tensor, Tensor]:
    """The weight (M,) of each lag in a forecast of the next error, and the fitted errors (S, M).

    Forward selection adds a single lag, a mean of the latest errors, or a mean over earlier seasons, for as
    long as that pays its price. Each error is weighted by its local size, so no loud stretch or series rules.
    """
    seen, known, steps = errors.isfinite().double(), errors.nan_to_num(0), errors.shape[1]
    lags, weights = torch.arange(steps, device=errors.device), seen / local_size(errors)
    target = residual = known * weights
    energy = lagged_products(weights.square(), known.square())
    prices = thresholds.LAG_PRICE * lags.double().log()
    chosen, columns, result = known.new_zeros(0, steps), known.new_zeros(0, known.numel()), known[0] * 0
    for _ in range(thresholds.MOST_TERMS):
        variance = residual.square().sum() / seen.sum()
        gains = lagged_products(residual * weights, known).square() / energy.clamp_min(1e-9 * energy[0])
        lag = 1 + (gains / variance - prices)[1 : steps // 2].argmax()
        masks = [lags == lag, *(lags <= count for count in thresholds.MEANS)]
        if season := find_season(residual / weights):
            cycles, phases = (lags + 1) // season.period, (lags + 1) % season.period
            for count in thresholds.MEANS:  # the same phase, alone and with its two neighbours
                masks += [(cycles > 0) & (cycles <= count) & near for near in (phases == 1, phases <= 2)]
        filters = (torch.stack(masks) & (lags > 0)).double()
        sums, counts = filtered(filters[:, None, None], torch.stack([known, seen])).unbind(1)
        candidates = (sums / counts.clamp_min(1) * weights).flatten(1)
        basis = torch.linalg.qr(columns.T).Q if len(columns) else columns.T
        fresh = candidates - candidates @ basis @ basis.T
        gains = (fresh @ residual.flatten()).square() / (fresh.square().sum(1) + 1e-9 * seen.sum()) / variance
        gains[0] -= prices[lag]
        best = int(gains.argmax())
        if not gains[best] > math.log(steps):
            break
        chosen = torch.cat([chosen, filters[best, None] / filters[best].sum()])
        columns = torch.cat([columns, candidates[best, None]])
        coefficients = torch.linalg.solve(columns @ columns.T, columns @ target.flatten())
        result, residual = coefficients @ chosen, target - (coefficients @ columns).view_as(target)
    return result, (target - residual) / weights


def earned_trust(errors: Tensor, guesses: Tensor) -> float:
    """The share, from 0 to 1, of the `guesses` that came true, each of which was made before its error.

    It is the slope of the errors on the guesses, or 0 unless that is clearly positive. A loud stretch
    counts by its size, as it does in the score of an interval.
    """
    weights = 1 / (local_size(errors) * local_size(errors, errors.shape[1]))
    agreement = (weights * errors * guesses).nansum(0)
    slope = agreement.sum() / (weights * guesses.square()).where(errors.isfinite(), 0).sum()
    is_clear = agreement.sum() > thresholds.TRUST_SCORE * agreement.norm()
    return min(slope.item(), 1.0) if is_clear else 0.0


def growth(errors: Tensor, response: Tensor) -> Tensor:
    """The sd (H,) of Σᵢ response[i] · errors[t − i] over i < h, for each h, in sds of the later errors."""
    later = (errors / local_size(errors))[:, errors.shape[1] // 2 :]
    products = lagged_products(later, later)
    lower = toeplitz(products / products[0], len(response))
    terms = response[:, None] * (lower + lower.T.triu(1)) * response
    return terms.cumsum(0).cumsum(1).diagonal().clamp_min(_TINY).sqrt()


def fit_response(errors: Tensor, far_errors: Tensor, steps: int) -> Tensor:
    """ψ (steps,) in far_errors[t] = Σᵢ ψᵢ errors[t − i]: how a model passes one-step errors on to a lead.

    For a stationary model this holds exactly, and ψ is a row of its Cholesky factor. ψ₀ is 1.
    """
    gram, moment = torch.eye(steps, dtype=errors.dtype, device=errors.device), errors.new_zeros(steps)
    for near, far, size in zip(errors.nan_to_num(0), far_errors - errors, local_size(errors), strict=True):
        windows = pad(near, (steps - 1, 0)).unfold(0, steps, 1).flip(1) * (far.isfinite() / size)[:, None]
        gram, moment = gram + windows.T @ windows, moment + windows.T @ (far / size).nan_to_num(0)
    return pad(torch.linalg.solve(gram[1:, 1:], moment[1:]), (1, 0), value=1)


def fit_clock(sizes: Tensor) -> Tensor:
    """The factor (S, P) on the size of the errors at each phase of their season; P = 1 if there is none.

    Phase 0 is the last step's.
    """
    if (season := find_season(sizes)) is None:
        return torch.ones_like(sizes[:, :1])
    relative = (sizes / local_size(sizes, season.period)).clamp_max(thresholds.FAR_OUT)
    cycles = pad(relative, (-sizes.shape[1] % season.period, 0), value=torch.nan)
    squares = cycles.unflatten(1, (-1, season.period)).square()
    means = (squares.nanmean(1) / squares.nanmean((1, 2))[:, None]).nan_to_num(1)
    # A phase is drawn towards the usual size as far as phases differ by chance, and is never wholly quiet.
    return means.sqrt().pow(season.share).clamp_min(1 / thresholds.FAR_OUT**2).roll(1, 1)
