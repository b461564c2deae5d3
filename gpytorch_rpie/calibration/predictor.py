"""The result of `calibrate`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..adapter.frozen import NewPrior
from ..adapter.layout import Inputs
from ..adapter.problem import Problem, features
from ..prediction.base import Interval, Predictor, chunk_size, chunks
from ..prediction.levels import position, require_position
from ..runtime.progress import tracked
from .factors import Factors
from .holdout import Holdout, conformal_shift, widen_to_order
from .jackknife import JackknifePlus, left_out_predictions, order_statistic
from .local_width import local_width
from .report import Report
from .task import Bound, Solution


class _Chunk(NamedTuple):
    """One model's prediction at some new points; `variance` includes the noise."""

    inputs: Inputs
    prior: NewPrior
    mean: Tensor
    variance: Tensor
    weights: Any


class CalibratedGP(Predictor):
    """Calibrated bounds at the levels that `calibrate` was asked for.

    It holds its own copy of the model, so further training does not change it. `predict` is the fitted
    model's mean, with the trend estimated by generalised least squares.
    """

    _kind = "calibrated"

    def __init__(
        self, problems: list[Problem], state: dict[str, Any], like: Tensor, factors: Factors | None = None
    ) -> None:
        super().__init__(problems, state, like)
        self._prepare(factors or Factors(problems))

    @property
    def levels(self) -> list[float]:
        """The calibrated quantile levels, in increasing order."""
        return list(self._state["levels"])

    @property
    def coverages(self) -> list[float]:
        """The coverages that were asked for or, without any, those that the levels allow."""
        paired = [a for a in self.levels if a > 0.5 and position(1 - a, self.levels) is not None]
        return list(self._state["coverages"]) or [round(2 * level - 1, 12) for level in paired]

    @property
    def report(self) -> Report:
        """What calibration did. Print it, or index it by level."""
        solutions = [self._solution(problem.output) for problem in self._problems]
        jitter = max(problem.jitter for problem in self._problems)
        return Report(self._state["method"], self.levels, solutions, self._frozen.batch_shape, jitter)

    def loo_interval(self, coverage: float | None = None) -> Interval:
        """Each training point's left-out interval, before any holdout step. Compare it with `train_y`."""
        frozen, ends = self._frozen, []
        for level in self._tails(coverage):
            index = require_position(level, self.levels)
            excess = torch.stack(
                [solution["bounds"][index]["excess"] for solution in self._state["solutions"]]
            )
            ends.append(self._present(frozen.targets - excess, torch.Size([frozen.n])))
        return Interval(torch.minimum(*ends), torch.maximum(*ends))

    def extra_repr(self) -> str:
        return f"method={self._state['method']!r}, levels={self.levels}"

    def _conformalise(self, holdout: Holdout) -> None:
        known = self._known_noise(holdout.inputs, holdout.noise)
        self._state["holdout"] = known.shape[-1]
        for output, solution in enumerate(self._state["solutions"]):
            bounds, unit = self._bounds(output, holdout.inputs, known[output])
            excess = (holdout.targets[output, :, None] - bounds) / unit[:, None]
            for bound, column, level in zip(solution["bounds"], excess.T, self.levels, strict=True):
                bound["shift"] = conformal_shift(column, level)
            shifts = ", ".join(f"{bound['shift']:+.2f}" for bound in solution["bounds"])
            solution["notes"].append(f"{len(excess):,} holdout points moved the bounds by {shifts} sd.")

    def _prepare(self, factors: Factors) -> None:
        self._factors = factors
        for output in range(len(self._problems)):
            for model in {(1.0, 1.0), *((b.stretch, b.variance) for b in self._solution(output).bounds)}:
                if factors.has_room():
                    factors.get(output, *model)
            if self._state["method"] == JackknifePlus.name:
                factors.left_out_covariances(output)

    def _moved(self) -> None:
        self._prepare(Factors(self._problems))

    def _solution(self, output: int) -> Solution:
        saved = self._state["solutions"][output]
        return Solution(**{**saved, "bounds": [Bound(**bound) for bound in saved["bounds"]]})

    def _only_coverage(self) -> float:
        if len(self.coverages) != 1:
            raise ValueError(
                f"interval needs one coverage, but the calibrated ones are {self.coverages} (levels "
                f"{self.levels}). Pass one of them as coverage=, or use quantile()."
            )
        return self.coverages[0]

    def _centre(self, inputs: Inputs) -> Tensor:
        zero = self._frozen.targets.new_zeros(inputs[0].shape[-2])
        return torch.stack(
            [self._map(p.output, inputs, zero, lambda c: [c.mean], 1)[:, 0] for p in self._problems]
        )

    def _quantiles(self, inputs: Inputs, levels: list[float], known_noise: Tensor) -> Tensor:
        wanted = [require_position(level, self.levels) for level in levels]
        # Every level takes part in the ordering, so that a bound does not depend on the others asked for.
        bounds = torch.stack([self._bounds(b, inputs, known)[0] for b, known in enumerate(known_noise)])
        ordered = widen_to_order(bounds, self.levels) if self._state["holdout"] else bounds.sort(-1).values
        return torch.stack([ordered[..., index] for index in wanted], -1)

    def _bounds(self, output: int, inputs: Inputs, known: Tensor) -> tuple[Tensor, Tensor]:
        """The unordered bounds (m, L), and the unit (m,) of the holdout's shifts."""
        solution, problem = self._solution(output), self._problems[output]
        if self._state["method"] == JackknifePlus.name:
            both = self._map(
                output, inputs, known, self._jackknife(output), len(self.levels) + 1, weights=True
            )
            bounds, unit = both[:, :-1], both[:, -1]
            return bounds + unit[:, None] * unit.new_tensor([b.shift for b in solution.bounds]), unit

        def moments(chunk: _Chunk) -> list[Tensor]:
            return [chunk.mean, chunk.variance.sqrt()]

        def with_width(chunk: _Chunk) -> list[Tensor]:
            mean, sd = moments(chunk)
            if solution.local is None:
                return [mean, sd, torch.ones_like(sd), torch.zeros_like(sd)]
            x, prior = features(problem.frozen, chunk.inputs, output), chunk.prior
            return [mean, sd, *local_width(solution.local, problem, x, mean, sd, prior.cross, prior.variance)]

        mean, sd, g, far = self._map(output, inputs, known, with_width, 4).unbind(-1)
        models, columns = {(1.0, 1.0): torch.stack([mean, sd])}, []
        unit = sd * (g + far * (1 - g).clamp_min(0))
        for bound, level in zip(solution.bounds, self.levels, strict=True):
            model = (bound.stretch, bound.variance)
            if model not in models:
                models[model] = self._map(output, inputs, known, moments, 2, model).T
            t, side = bound.multiplier * g, (level > 0.5) - (level < 0.5)
            t = t + side * far * (side * (bound.far_multiplier - t)).clamp_min(0)
            columns.append(models[model][0] + t * models[model][1] + bound.shift * unit)
        return torch.stack(columns, -1), unit

    def _jackknife(self, output: int) -> Callable[[_Chunk], list[Tensor]]:
        groups, z = self._problems[output].groups, self._solution(output).z_before
        covariances = self._factors.left_out_covariances(output)
        error = z * groups.join([C.diagonal(dim1=-2, dim2=-1) for C in covariances]).sqrt()

        def bounds(chunk: _Chunk) -> list[Tensor]:
            left_out = left_out_predictions(
                chunk.mean, chunk.variance, chunk.weights, groups, covariances, error
            )
            ends = [order_statistic(*left_out, z, level, self._state["central"]) for level in self.levels]
            return [*ends, chunk.variance.sqrt()]

        return bounds

    def _map(
        self,
        output: int,
        inputs: Inputs,
        known: Tensor,
        function: Callable[[_Chunk], list[Tensor]],
        columns: int,
        model: tuple[float, float] = (1.0, 1.0),
        weights: bool = False,
    ) -> Tensor:
        """(m, columns): `function` of the prediction of the model (λ, v), a chunk of points at a time."""
        problem, (stretch, variance) = self._problems[output], model
        factor, result = self._factors.get(output, *model), known.new_empty(len(known), columns)
        for rows, part in tracked(list(chunks(inputs, chunk_size(problem.n))), "Predicting"):
            prior = problem.new_prior(part, stretch, variance)
            mean, latent, w = factor.predict(
                prior.cross, prior.variance, problem.trend.at(part)[output], weights=weights
            )
            chunk = _Chunk(part, prior, prior.mean + mean, latent + prior.noise + known[rows], w)
            result[rows] = torch.stack(function(chunk), -1)
        return result
