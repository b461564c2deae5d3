"""The interface of a predictor, around a subclass's quantiles in the model's units."""

import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.series import number_groups
from ..data.types import ArrayLike, InputsLike, Labels, Probabilities
from ..errors import warn
from ..families.base import Family, Points
from ..files.format import Record, write
from ..runtime.arguments import require_count, warn_if_reordered
from ..runtime.memory import require_bytes
from ..runtime.tensors import median
from ..validation.levels import read_probabilities, tails
from .draws import generator_for
from .points import read_bare_points, read_points, read_typical_points
from .portable import Portable

# A result with fewer numbers than this is not worth asking the system about.
_SMALL_RESULT = 2**22
# Rounding to the results' dtype may move a bound by this share of its distance from the targets.
_MOST_ROUNDING = 0.05


class Interval(NamedTuple):
    """The two ends of a prediction interval."""

    lower: Tensor
    upper: Tensor


class Predictor(Portable):
    """Bounds for a new observation, in the user's units, on the model's device and in its dtype.

    `x` is (m, d), as a tensor or an array; a model with several inputs takes a tuple. A batch model puts its
    batch shape first, and a BoTorch model with t outputs gives (m, t). Results are differentiable in `x`,
    and hold a graph only if `x` requires a gradient. Its `state_dict` holds all that `save` writes.
    """

    _is_latent = False

    def __init__(self, family: Family, result: Record, like: Tensor) -> None:
        super().__init__()
        # The model is no submodule, so that `.train()` and `.float()` cannot reach it.
        self._family, self._result = family, result
        self.register_buffer("_like", like, persistent=False)

    @property
    def train_y(self) -> Tensor | list[Tensor]:
        """The training targets, in the user's units and in the shape of a prediction.

        A model list with unequal rows gives a list, and a sparse model the sample that it was calibrated on.
        Rows given to `update` are not among them.
        """
        return self._present_rows(output.targets for output in self._family.as_calibrated.outputs)

    def interval(
        self,
        x: InputsLike,
        coverage: float | None = None,
        *,
        noise: ArrayLike | None = None,
        latent: bool = False,
    ) -> Interval:
        """The central interval, each end (m,).

        Args:
            x: The new inputs.
            coverage: A share such as 0.9. It may be left out where only one was calibrated.
            noise: The noise variance at `x`, for a model that was given per-point noise.
            latent: Bound the mean response, which is the average of very many observations at `x`, and takes
                no `noise`. Nobody observes it, so its band rests on the model's split of the error into
                signal and noise, and no holdout can guarantee it.

        Returns:
            The `lower` and the `upper` end.
        """
        return Interval(*self.quantile(x, self._tails(coverage), noise=noise, latent=latent).unbind(-1))

    def quantile(
        self, x: InputsLike, level: Probabilities, *, noise: ArrayLike | None = None, latent: bool = False
    ) -> Tensor:
        """The quantile (m,) at `level`, or (m, L) for a list of levels. Quantiles never cross.

        Returns:
            Values that a new observation, or with `latent` the mean response, lies below at each level.
        """
        levels, single = read_probabilities(level, "level")
        source, points, shape = self._read(x, noise, latent)
        self._require_room(shape, len(levels), "levels")
        quantiles = self._present_each(source._bounds(points, levels), shape, -1)
        return quantiles[..., 0] if single else quantiles

    def cdf(
        self, x: InputsLike, y: ArrayLike, *, noise: ArrayLike | None = None, latent: bool = False
    ) -> Tensor:
        """The largest level whose quantile is at most `y`, (m,). It holds no graph.

        On new data it is uniform if every level is calibrated. Within 1/n of 0 or 1, for n calibration rows,
        it is an extrapolation, and may be many times too close to them. `p_value` stops there.

        Returns:
            Levels from 0 to 1.
        """
        warn_if_reordered({"x": x, "y": y})
        with torch.no_grad():
            source, points, shape = self._read(x, noise, latent)
            values = self._snapped(self._family.layout.read_values(y, shape, "y", scalar=True))
            return self._present(source._cdf(points, values[..., None])[..., 0], shape)

    def p_value(self, x: InputsLike, y: ArrayLike, *, noise: ArrayLike | None = None) -> Tensor:
        """The two-sided p-value (m,) of each `y`: twice the lesser of P(Y ≤ y) and P(Y ≥ y), with no graph.

        An ordinary point falls at or below α about that often, or less. So for n calibration rows it is never
        below 2/(n + 1), the p-value of a point beyond all of them. `BayesianGP` trusts its Gaussian tails.

        Returns:
            Values from 2/(n + 1) to 1.

        Examples:
            >>> import gpytorch_rpie as rpie
            >>> x, y = rpie.testfunctions.sample_wing_weight(100)
            >>> calibrated = rpie.calibrate(rpie.KrigingGP(x[:99], y[:99]), method="scale")
            >>> calibrated.p_value(x[99:], 10 * y[99:])
            tensor([0.0200], dtype=torch.float64)
        """
        warn_if_reordered({"x": x, "y": y})
        with torch.no_grad():
            points, shape = read_points(self._family, x, noise)
            values = self._snapped(self._family.layout.read_values(y, shape, "y", scalar=True))
            just_below = values.nextafter(torch.full_like(values, -torch.inf))
            at_most, below = self._cdf(points, torch.stack([values, just_below], -1)).unbind(-1)
            least = values.new_tensor([1 / (count + 1) for count in self._calibration_rows()])[:, None]
            return self._present((2 * at_most.minimum(1 - below).maximum(least)).clamp_max(1), shape)

    def log_prob(self, x: InputsLike, y: ArrayLike, *, noise: ArrayLike | None = None) -> Tensor:
        """The log density (m,) of each `y` by itself, in the user's units. It holds no graph.

        It is the derivative of `cdf`, or of a smooth curve through its steps, as with a holdout or
        "jackknife+". At an end of the `support`, and for a count, it is the log of the value's probability
        instead, so compare it only with models that have the same support.

        Returns:
            Finite values, and −∞ for a `y` that the support or an outcome transform rules out.

        Examples:
            >>> import gpytorch_rpie as rpie
            >>> x, y = rpie.testfunctions.sample_wing_weight(63)
            >>> calibrated = rpie.calibrate(rpie.KrigingGP(x[:60], y[:60]), method="scale")
            >>> calibrated.log_prob(x[60:], y[60:]).shape
            torch.Size([3])
        """
        warn_if_reordered({"x": x, "y": y})
        with torch.no_grad():
            points, shape = read_points(self._family, x, noise)
            values = self._log_prob(points, self._family.layout.read_values(y, shape, "y", scalar=True))
            return self._present(torch.stack(values), shape)

    def sample(
        self,
        x: InputsLike,
        num_samples: int = 1000,
        *,
        seed: int = 0,
        noise: ArrayLike | None = None,
        latent: bool = False,
        groups: Labels | None = None,
    ) -> Tensor:
        """Joint draws of new observations at all of `x`, for totals, maxima and differences.

        Each point's own distribution is the calibrated one. The dependence among points and outputs is the
        model's, through a Gaussian copula, and is not calibrated. It is exact for up to 8,192 values. For
        more, distant points depend on each other through some hundred shared ones, at a cost linear in m.

        Args:
            x: The new inputs.
            num_samples: The number of draws.
            seed: The same seed and points give the same draws, and other points give independent ones. The
                global random state is left alone.
            noise: The noise variance at `x`, for a model that was given per-point noise.
            latent: Draw the mean response, as `interval` describes it.
            groups: (m,) labels. The points of one label form a new group, and share as much of their error as
                the rows of the groups that were given to `calibrate`.

        Returns:
            (num_samples, m), or (num_samples, m, t) for t outputs: a prediction's shape for each draw.

        Examples:
            >>> import gpytorch_rpie as rpie
            >>> x, y = rpie.testfunctions.sample_wing_weight(63)
            >>> calibrated = rpie.calibrate(rpie.KrigingGP(x[:60], y[:60]), method="scale")
            >>> totals = calibrated.sample(x[60:], 2000).sum(1)
            >>> bool(totals.quantile(0.1) < totals.quantile(0.9))
            True
        """
        require_count(num_samples, "num_samples", 1)
        source, points, shape = self._read(x, noise, latent)
        labels = None if groups is None else source._read_groups(groups, x, shape)
        self._require_room(shape, int(num_samples), "draws (num_samples)")
        generator = generator_for(points, seed)
        if not shape.numel():
            return self._present_each(points[0].noise.new_empty(len(points), 0, num_samples), shape, 0)
        return self._present_each(source._sample(points, int(num_samples), generator, labels), shape, 0)

    def mean(self, x: InputsLike, *, noise: ArrayLike | None = None, latent: bool = False) -> Tensor:
        """The mean (m,) of the calibrated distribution, which `sample` draws from.

        Unlike `predict`, it follows a skew, a transform and the support, so it is the value to add up.

        Returns:
            The means of new observations, or with `latent` of the mean response, in the user's units.
        """
        source, points, shape = self._read(x, noise, latent)
        return self._present(source._moments(points)[..., 0], shape)

    def std(self, x: InputsLike, *, noise: ArrayLike | None = None, latent: bool = False) -> Tensor:
        """The standard deviation (m,) of the calibrated distribution, which need not be Gaussian.

        It feels the far tails, which are an extrapolation. For bounds, use `interval`.

        Returns:
            The standard deviations of new observations, or with `latent` of the mean response.
        """
        source, points, shape = self._read(x, noise, latent)
        return self._present(source._moments(points)[..., 1], shape)

    def predict(self, x: InputsLike) -> Tensor:
        """The point prediction (m,): the mean, which is the median once a log transform is undone."""
        points, shape = read_bare_points(self._family, x)
        return self._present(self._in_user_units(self._centres(points)), shape)

    def forward(
        self,
        x: InputsLike,
        coverage: float | None = None,
        *,
        noise: ArrayLike | None = None,
        latent: bool = False,
    ) -> Interval:
        """The same as `interval`."""
        return self.interval(x, coverage, noise=noise, latent=latent)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `load` reads. An existing file is replaced whole or not at all."""
        write(self._contents(), path)

    def __getattr__(self, name: str) -> Any:
        if name in ("posterior", "num_outputs"):  # the first things that BoTorch asks of a model
            raise AttributeError(
                f"A {type(self).__name__} has no {name}, because it is no BoTorch model. For an acquisition "
                "function, wrap a calibrated predictor in gpytorch_rpie.botorch.CalibratedModel."
            )
        return super().__getattr__(name)

    def _read(
        self, x: InputsLike, noise: object, latent: bool
    ) -> tuple["Predictor", list[Points], torch.Size]:
        """The predictor of an observation or of the mean response, its points, and their shape."""
        if not latent:
            return self, *read_points(self._family, x, noise)
        if noise is not None:
            raise ValueError("latent=True is for the mean response, which has no noise. Leave noise out.")
        source = self._of_mean_response()
        source._is_latent = True
        return source, *read_typical_points(self._family, x)

    def _of_mean_response(self) -> "Predictor":
        """A new predictor, which describes the mean response once its `_is_latent` is set."""
        return type(self)(self._family, self._result, self._like)

    def _read_groups(self, groups: Labels, x: InputsLike, shape: torch.Size) -> Tensor:
        """The number (m,), from 0, of each point's new group."""
        if self._is_latent:
            raise ValueError("The mean response holds no group's own error. Leave out groups or latent.")
        if self._group_correlations() is None:
            raise ValueError(
                "sample(groups=) needs to know how much error a group shares, and this predictor has not "
                "measured it. Use calibrate(model, groups=labels), where some groups have several rows."
            )
        warn_if_reordered({"x": x, "groups": groups})
        labels = torch.from_numpy(number_groups(groups)).to(self._family.device)
        if len(labels) not in (shape[0], shape.numel()):
            raise ValueError(f"groups must have {shape[0]} labels, one for each row of x, got {len(labels)}.")
        return labels.repeat_interleave(shape.numel() // max(len(labels), 1))

    def _group_correlations(self) -> list[float] | None:
        """For each output, the correlation of two errors in one group, if it was measured."""
        return None

    def _require_room(self, points: torch.Size, count: int, what: str) -> None:
        """Refuse `count` values at each of the `points` unless the result and a copy fit in memory."""
        numbers = len(self._family.outputs) * points.numel() * count
        if numbers > _SMALL_RESULT:
            subject = f"A result of {count:,} {what} at {points.numel():,} points"
            require_bytes(16 * numbers, self._family.device, subject, "Ask for fewer in each call.")

    def _empty_result(self, points: list[Points], width: int, is_draws: bool = False) -> Tensor:
        """(B, m, `width`). Draws are shown first, so they lie first in memory too, which saves a copy."""
        like, shape = points[0].noise, (len(points), len(points[0].noise))
        return like.new_empty(width, *shape).permute(1, 2, 0) if is_draws else like.new_empty(*shape, width)

    def _typical_errors(self) -> list[Tensor]:
        """For each output, a scalar in the model's units: about how far a bound lies from a target."""
        return [output.targets.std() for output in self._family.outputs]

    def _typical_sizes(self) -> Tensor:
        """The `_typical_errors` (B,) in the user's units, at each output's median target."""
        pairs = zip(self._family.outputs, self._typical_errors(), strict=True)
        return torch.stack([error * output.units.slope(median(output.targets)) for output, error in pairs])

    def _warn_if_too_coarse(self) -> None:
        """Warn if the dtype of the results cannot tell a bound from the prediction."""
        dtype = self._like.dtype
        if dtype == torch.float64:
            return
        for output, error in zip(self._family.outputs, self._typical_sizes().tolist(), strict=True):
            size = output.units.to_user(median(output.targets)).abs().item()
            step = torch.finfo(dtype).eps * size
            if step / 2 > _MOST_ROUNDING * error:
                warn(
                    f"{dtype} is too coarse for these bounds: near {size:.3g} its values are {step:.2g} "
                    f"apart, and the bounds lie about {error:.2g} from a target. Use "
                    ".to(torch.float64), or subtract a starting value from the targets before training."
                )
                return

    def _tails(self, coverage: float | None) -> list[float]:
        return list(tails(self._coverage(coverage)))

    def _coverage(self, given: float | None) -> float:
        shares, single = read_probabilities(self._only_coverage() if given is None else given, "coverage")
        if not single:
            raise ValueError(f"coverage must be one number, got {given!r}. Make one call for each.")
        return shares[0]

    def _only_coverage(self) -> float:
        raise NotImplementedError

    def _calibration_rows(self) -> list[int]:
        """For each output, the number of rows that its tails rest on."""
        return [output.n for output in self._family.outputs]

    def _snapped(self, y: Tensor) -> Tensor:
        """`y`, in which a value that is an end of the support, but for float32's rounding, is that end."""
        return y

    def _cdf(self, points: list[Points], y: Tensor) -> Tensor:
        """The levels (B, m, K) of `y` (B, m, K), which is in the user's units."""
        raise NotImplementedError

    def _log_prob(self, points: list[Points], y: Tensor) -> list[Tensor]:
        """(m,) for each output, from `y` (B, m) in the user's units."""
        raise NotImplementedError

    def _moments(self, points: list[Points]) -> Tensor:
        """The means and the standard deviations (B, m, 2), in the user's units."""
        raise NotImplementedError

    def _sample(
        self, points: list[Points], count: int, generator: torch.Generator, groups: Tensor | None
    ) -> Tensor:
        """`count` joint draws (B, m, S) in the user's units, for points in any new `groups` (m,)."""
        raise NotImplementedError

    def _bounds(self, points: list[Points], levels: list[float]) -> Tensor:
        """The quantiles (B, m, L) in the user's units."""
        raise NotImplementedError

    def _centres(self, points: list[Points]) -> list[Tensor]:
        """(m,) for each output, in the model's units."""
        raise NotImplementedError

    def _in_user_units(self, columns: Iterable[Tensor]) -> Tensor:
        pairs = zip(self._family.outputs, columns, strict=True)
        return torch.stack([output.units.to_user(column) for output, column in pairs])

    def _present(self, values: Tensor, shape: torch.Size) -> Tensor:
        return self._family.layout.present(values, shape).to(self._like.dtype).to(self._like.device)

    def _present_each(self, values: Tensor, shape: torch.Size, dim: int) -> Tensor:
        """From (B, m, S) to the shape of a prediction, with the S values along a further `dim`."""
        shown = self._present(values, torch.Size([*shape, values.shape[-1]]))
        return shown.movedim(len(self._family.layout.leading) + len(shape), dim).contiguous()

    def _present_rows(self, columns: Iterable[Tensor]) -> Tensor | list[Tensor]:
        pairs = zip(self._family.outputs, columns, strict=True)
        return self._family.as_calibrated.present_rows(
            [output.units.to_user(column) for output, column in pairs], self._like
        )
