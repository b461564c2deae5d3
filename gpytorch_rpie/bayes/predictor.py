"""The result of `sample_posterior`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..adapter.layout import Inputs
from ..adapter.parameters import Values
from ..metrics import Coverage
from ..prediction.base import Predictor, chunk_size, chunks
from ..prediction.levels import read_probabilities
from ..runtime.progress import tracked
from ..runtime.tensors import own_autograd
from .mixture import mixture_quantile

# The most means that are held at once, over draws, outputs and points.
_BLOCK_ELEMENTS = 2**23


class Diagnostics(NamedTuple):
    """The least effective sample size, the greatest split R-hat, and the divergences after warm-up."""

    min_ess: float
    max_r_hat: float
    divergences: int


class BayesianGP(Predictor):
    """The posterior predictive distribution: an equal mixture of one Gaussian for each draw.

    Any level can be asked for, and `interval` defaults to 0.9. No factor is kept, so each call costs one
    Cholesky factorisation a draw: predict many points at once.
    """

    _kind = "bayesian"

    @property
    def samples(self) -> dict[str, Tensor]:
        """Each hyper-parameter's draws, chain after chain, as (chains · num_samples, ...) in float64."""
        return {name: draws.clone() for name, draws in self._state["samples"].items()}

    @property
    def diagnostics(self) -> Diagnostics:
        """How well the chains mixed."""
        return Diagnostics(**self._state["diagnostics"])

    def loo_coverage(self, coverage: float = 0.9) -> Coverage:
        """The share of training points inside their left-out central interval, over all outputs.

        Each draw is weighted by 1 / p(yᵢ | y₋ᵢ, θ), which takes point i out of the posterior too. The
        weights are truncated at √draws times their mean, to bound their variance (Ionides, 2008).
        """
        share = read_probabilities(coverage, "coverage")[0][0]
        with own_autograd():
            left_out = [
                torch.stack(problem.residuals(problem.factor(values=values)))
                for values in self._draws()
                for problem in self._problems
            ]
            error, sd = torch.stack(left_out).unflatten(0, (-1, len(self._problems))).unbind(2)
            weights = torch.softmax((error / sd).square() / 2 + sd.log(), 0).clamp_max(1 / math.sqrt(len(sd)))
            below = (weights * torch.special.ndtr(error / sd)).sum(0) / weights.sum(0)
        return Coverage(((below - 0.5).abs() <= share / 2).double().mean().item(), below.numel())

    def _only_coverage(self) -> float:
        return 0.9

    def _draws(self) -> Iterator[Values]:
        samples = self._state["samples"]
        for draw in zip(*samples.values(), strict=True):
            yield dict(zip(samples, draw, strict=True))

    def _centre(self, inputs: Inputs) -> Tensor:
        result = self._frozen.targets.new_empty(len(self._problems), inputs[0].shape[-2])
        for rows, mean, _ in self._components(inputs):
            result[:, rows] = mean.mean(0)
        return result

    def _quantiles(self, inputs: Inputs, levels: list[float], known_noise: Tensor) -> Tensor:
        result = known_noise.new_empty(*known_noise.shape, len(levels))
        for rows, mean, variance in self._components(inputs):
            sd = (variance + known_noise[:, rows]).sqrt()
            result[:, rows] = torch.stack([mixture_quantile(mean, sd, level) for level in levels], -1)
        return result

    def _components(self, inputs: Inputs) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """The means and variances (draws, B, m) of each block of points."""
        draws = list(self._draws())
        with_graph = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        for rows, block in chunks(inputs, max(1, _BLOCK_ELEMENTS // (len(draws) * len(self._problems)))):
            # A graph would hold every draw's factor, so the backward pass computes each again.
            moments = [
                checkpoint(self._moments, values, *block, use_reentrant=False, preserve_rng_state=False)
                if with_graph
                else self._moments(values, *block)
                for values in tracked(draws, "Predicting")
            ]
            mean, variance = torch.stack(moments, 1)
            yield rows, mean, variance

    def _moments(self, values: Values, *inputs: Tensor) -> Tensor:
        """(2, B, m) under one draw."""
        outputs = []
        for problem in self._problems:
            with torch.no_grad():
                factor = problem.factor(values=values)
            parts = []
            for _, part in chunks(inputs, chunk_size(problem.n)):
                prior = problem.new_prior(part, values=values)
                mean, latent, _ = factor.predict(
                    prior.cross, prior.variance, problem.trend.at(part)[problem.output]
                )
                parts.append(torch.stack([prior.mean + mean, latent + prior.noise]))
            outputs.append(torch.cat(parts, -1))
        return torch.stack(outputs, 1)
