"""The result of `sample_posterior`: an equal mixture of Gaussians."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..errors import UnsupportedModelError
from ..families.base import Output, Points, under
from ..families.model_list import ModelList
from ..files.format import Record
from ..kriging.variant import Variant
from ..metrics import Coverage
from ..prediction.base import Predictor
from ..prediction.draws import Source, draw_scores
from ..prediction.mean_response import average_over_noise, normal_moments
from ..prediction.support import LOG_ROOT_TWO_PI, Margins, log_normal_mass, log_probability
from ..runtime.memory import chunks
from ..runtime.tensors import bisect, own_autograd
from ..runtime.workers import tracked
from ..validation.levels import normal_quantile, read_probabilities

# Every block of this many points factorises each draw again, so blocks are large.
_BLOCK_POINTS = 8192


class Diagnostics(NamedTuple):
    """The least effective sample size, the greatest split R-hat, and the divergences after warm-up."""

    min_ess: float
    max_r_hat: float
    divergences: int


@dataclass(frozen=True)
class Posterior(Record, kind="posterior"):
    """The draws of each hyper-parameter, and the `Diagnostics`."""

    samples: dict[str, Tensor]
    min_ess: float
    max_r_hat: float
    divergences: int


class BayesianGP(Predictor):
    """The posterior predictive distribution: an equal mixture of one Gaussian for each draw.

    Any level can be asked for, and `interval` defaults to 0.9. No factor is kept, so each call costs one
    Cholesky factorisation a draw: predict many points at once.
    """

    _kind = "bayesian"
    _result: Posterior

    @property
    def samples(self) -> dict[str, Tensor]:
        """Each hyper-parameter's draws, chain after chain, as (chains · num_samples, ...) in float64."""
        return {name: draws.clone() for name, draws in self._result.samples.items()}

    @property
    def diagnostics(self) -> Diagnostics:
        """How well the chains mixed."""
        return Diagnostics(self._result.min_ess, self._result.max_r_hat, self._result.divergences)

    def loo_coverage(self, coverage: float = 0.9) -> Coverage:
        """The share of training points inside their left-out central interval, over all outputs.

        Each draw is weighted by 1 / p(yᵢ | y₋ᵢ, θ), which takes point i out of the posterior too. The
        weights are truncated at √draws times their mean, to bound their variance (Ionides, 2008).
        """
        share = read_probabilities(coverage, "coverage")[0][0]
        below = []
        with own_autograd():
            for index, output in enumerate(self._family.outputs):
                left_out = [
                    torch.stack(under(output, Variant(values=v)).left_out()) for v in self._draws(index)
                ]
                error, sd = torch.stack(left_out, 1)
                weights = torch.softmax((error / sd).square() / 2 + sd.log(), 0).clamp_max(len(sd) ** -0.5)
                below.append((weights * torch.special.ndtr(error / sd)).sum(0) / weights.sum(0))
        inside = (torch.cat(below) - 0.5).abs() <= share / 2
        return Coverage(inside.double().mean().item(), len(inside))

    def export(self, path: object, coverage: object = None, *, quantiles: object = None) -> NoReturn:
        """Always raises `UnsupportedModelError`, as the file would need a factor for each draw."""
        raise UnsupportedModelError(
            "A BayesianGP cannot be exported: the file would need a factor for each draw. Export the result "
            "of calibrate() on the model, or use save() and load()."
        )

    def _only_coverage(self) -> float:
        return 0.9

    def _draws(self, index: int) -> list[dict[str, Tensor]]:
        """The draws of the parameters of output number `index`."""
        samples, family = self._result.samples, self._family
        if isinstance(family, ModelList):
            member = [i for i, each in enumerate(family.members) for _ in each.outputs][index]
            prefix = f"models.{member}."
            samples = {
                name.removeprefix(prefix): draws for name, draws in samples.items() if name.startswith(prefix)
            }
        return [dict(zip(samples, draw, strict=True)) for draw in zip(*samples.values(), strict=True)]

    def _centres(self, points: list[Points]) -> list[Tensor]:
        return self._reduce(points, lambda index, rows, mean, sd: mean.mean(0))

    def _bounds(self, points: list[Points], levels: list[float]) -> Tensor:
        def quantiles(index: int, rows: slice, mean: Tensor, sd: Tensor) -> Tensor:
            return torch.stack([mixture_quantile(mean, sd, level) for level in levels], -1)

        return self._in_user_units(self._reduce(points, quantiles, len(levels)))

    def _cdf(self, points: list[Points], y: Tensor) -> Tensor:
        def levels(index: int, rows: slice, mean: Tensor, sd: Tensor) -> Tensor:
            # A y that the outcome transform cannot take lies below every quantile.
            targets = self._family.outputs[index].units.to_model(y[index, rows]).nan_to_num(-torch.inf)
            return torch.special.ndtr((targets - mean[..., None]) / sd[..., None]).mean(0)

        return torch.stack(self._reduce(points, levels, y.shape[-1]))

    def _log_prob(self, points: list[Points], y: Tensor) -> list[Tensor]:
        def density(index: int, rows: slice, mean: Tensor, sd: Tensor) -> Tensor:
            units = self._family.outputs[index].units
            return log_probability(MixtureMargins(mean, sd), y[index, rows], units, [None, None])

        return self._reduce(points, density)

    def _moments(self, points: list[Points]) -> Tensor:
        def mixed(index: int, rows: slice, mean: Tensor, sd: Tensor) -> Tensor:
            units = self._family.outputs[index].units
            each_draw = [normal_moments(*each, units) for each in zip(mean, sd, strict=True)]
            means, sds = torch.stack(each_draw).unbind(-1)
            return torch.stack([means.mean(0), (sds.square().mean(0) + means.var(0, correction=0)).sqrt()], 1)

        return torch.stack(self._reduce(points, mixed, 2))

    def _sample(
        self, points: list[Points], count: int, generator: torch.Generator, groups: Tensor | None
    ) -> Tensor:
        """Each sample takes one draw of the hyper-parameters, and the draws are used equally often."""
        outputs, result = self._family.outputs, self._empty_result(points, count, True)
        draws = list(zip(*map(self._draws, range(len(outputs))), strict=True))
        chosen, places = (torch.randperm(n, generator=generator, device="cpu") for n in (len(draws), count))
        for turn, number in enumerate(tracked(chosen[:count].tolist(), "Sampling")):
            some = places[turn :: len(draws)].to(result.device)
            models = [
                under(o, Variant(values=values)) for o, values in zip(outputs, draws[number], strict=True)
            ]
            sources, scores = list(map(Source, models, points)), self._empty_result(points, len(some))
            draw_scores(scores, sources, generator, self._is_latent)
            moments = [_mean_and_sd(model, new, self._is_latent) for model, new, _ in sources]
            mean, sd = torch.stack(moments, 1)[..., None]
            result[..., some] = self._in_user_units(mean + sd * scores)
        return result

    def _reduce(self, points: list[Points], function: Callable[..., Tensor], *shape: int) -> list[Tensor]:
        """(m, *shape) for each output, from `function(index, rows, mean, sd)` on each block of its points.

        `index` is the output's number, and `mean` and `sd` are (draws, rows).
        """
        results = [new.noise.new_empty(len(new.noise), *shape) for new in points]
        for index, new in enumerate(points):
            for rows in chunks(len(new.noise), _BLOCK_POINTS):
                results[index][rows] = function(index, rows, *self._components(index, new.take(rows)))
        return results

    def _components(self, index: int, points: Points) -> Tensor:
        """The means and the standard deviations (2, draws, m) of output number `index`."""
        output, latent = self._family.outputs[index], self._is_latent

        def under_draw(values: dict[str, Tensor], points: Points) -> Tensor:
            return _mean_and_sd(under(output, Variant(values=values)), points, latent)

        moments: Callable[..., Tensor] = under_draw
        if torch.is_grad_enabled() and any(x.requires_grad for x in points.inputs):
            # A graph would hold every draw's factor, so the backward pass computes each again.
            moments = partial(checkpoint, under_draw, use_reentrant=False, preserve_rng_state=False)
        draws = tracked(self._draws(index), "Predicting")
        return torch.stack([moments(values, points) for values in draws], 1)


def _mean_and_sd(output: Output, points: Points, latent: bool) -> Tensor:
    """The mean and the standard deviation (2, m) of an observation, or of the mean response.

    Under a curved outcome transform the noise moves the mean response. That is exact for a logarithm.
    """
    parts = []
    for rows in output.chunks(points):
        prediction = output.predict(points.take(rows))
        mean, sd = prediction.mean, prediction.sd
        if latent:
            mean = output.units.to_model(average_over_noise(prediction, output.units))
            sd = prediction.latent.clamp_min(1e-300).sqrt()
        parts.append(torch.stack([mean, sd]))
    return torch.cat(parts, -1)


def mixture_quantile(mean: Tensor, sd: Tensor, level: float) -> Tensor:
    """The t (...,) at which the mean of Φ((t − mean) / sd) over the first dimension is `level`.

    It lies between the least and the greatest of the components' quantiles, which bracket the bisection.
    The gradient comes from the implicit function theorem.
    """
    side = 1 if level <= 0.5 else -1  # the lower tail keeps its digits
    mean, level = side * mean, min(level, 1 - level)
    quantiles = (mean + normal_quantile(level) * sd).detach()
    _, high = bisect(
        lambda t: torch.special.ndtr((t - mean) / sd).mean(0) < level, quantiles.amin(0), quantiles.amax(0)
    )
    z = (high - mean) / sd
    share = torch.special.ndtr(z).mean(0)
    density = ((-z.square() / 2).exp() / sd).mean(0).detach() / math.sqrt(2 * math.pi)
    return side * (high - (share - share.detach()) / density.clamp_min(1e-300))


class MixtureMargins(Margins):
    """The margins of an equal mixture of Gaussians, whose `mean` and `sd` are (draws, m)."""

    def __init__(self, mean: Tensor, sd: Tensor) -> None:
        self._mean, self._sd = mean, sd

    def log_density(self, values: Tensor) -> Tensor:
        return _log_mean(-self._scores(values).square() / 2 - self._sd.log() - LOG_ROOT_TWO_PI)

    def log_mass(self, low: Tensor, high: Tensor) -> Tensor:
        return _log_mean(log_normal_mass(self._scores(low), self._scores(high)))

    def _scores(self, values: Tensor) -> Tensor:
        return (values - self._mean) / self._sd


def _log_mean(logs: Tensor) -> Tensor:
    return logs.logsumexp(0) - math.log(len(logs))
