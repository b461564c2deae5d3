"""The interface of a predictor, around a subclass's quantiles in the model's units."""

import os
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..adapter.copying import copy_model
from ..adapter.frozen import FrozenModel
from ..adapter.layout import Inputs, take_rows
from ..adapter.problem import Problem, rebuild_problems
from ..runtime.tensors import algebra_device, map_tensors, own_autograd
from .levels import read_probabilities, tails
from .noise import read_noise
from .storage import describe, write


class Interval(NamedTuple):
    """The two ends of a prediction interval."""

    lower: Tensor
    upper: Tensor


class Predictor(torch.nn.Module):
    """Bounds for a new observation, in the user's units, on the model's device and in its dtype.

    `x` is (m, d), as a tensor or an array; a model with several inputs takes a tuple. A batch model puts its
    batch shape first, and a BoTorch model with t outputs gives (m, t). Results are differentiable in `x`,
    and hold a graph only if `x` requires a gradient.
    """

    _kind: ClassVar[str]
    _like: Tensor

    def __init__(self, problems: list[Problem], state: dict[str, Any], like: Tensor) -> None:
        super().__init__()
        # The frozen model is no submodule, so that `.train()` and `.float()` cannot reach it.
        self._problems, self._state = problems, state
        self.register_buffer("_like", like, persistent=False)

    @property
    def train_y(self) -> Tensor:
        """The training targets, in the user's units and in the shape of a prediction."""
        return self._present(self._frozen.targets, torch.Size([self._frozen.n]))

    def interval(self, x: Any, coverage: float | None = None, *, noise: Any = None) -> Interval:
        """The central interval, each end (m,).

        Args:
            x: The new inputs.
            coverage: A share such as 0.9. It may be left out where only one was calibrated.
            noise: The noise variance at `x`, for a model that was given per-point noise.
        """
        return Interval(*self.quantile(x, self._tails(coverage), noise=noise).unbind(-1))

    def quantile(self, x: Any, level: Any, *, noise: Any = None) -> Tensor:
        """The quantile (m,) at `level`, or (m, L) for a list of levels. Quantiles never cross."""
        levels, single = read_probabilities(level, "level")
        inputs, points = self._frozen.layout.read_inputs(x)
        known = self._known_noise(inputs, read_noise(self._frozen, noise, points))
        quantiles = self._quantiles(inputs, levels, known)
        columns = [self._present(column, points) for column in quantiles.unbind(-1)]
        return columns[0] if single else torch.stack(columns, -1)

    def predict(self, x: Any) -> Tensor:
        """The point prediction (m,): the mean, which is the median once a log transform is undone."""
        inputs, points = self._frozen.layout.read_inputs(x)
        return self._present(self._centre(inputs), points)

    def forward(self, x: Any, coverage: float | None = None, *, noise: Any = None) -> Interval:
        """The same as `interval`."""
        return self.interval(x, coverage, noise=noise)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `load` reads. An existing file is replaced whole or not at all."""
        write(self._contents(), path)

    def _contents(self) -> dict[str, Any]:
        """What `save` writes: tensors on the CPU and builtins."""
        with own_autograd():
            return describe(self._kind, self._problems, self._state, self._like.dtype)

    def _tails(self, coverage: float | None) -> list[float]:
        shares, single = read_probabilities(
            self._only_coverage() if coverage is None else coverage, "coverage"
        )
        if not single:
            raise ValueError(f"coverage must be one number, got {coverage!r}. Make one call for each.")
        return list(tails(shares[0]))

    def _only_coverage(self) -> float:
        raise NotImplementedError

    def _quantiles(self, inputs: Inputs, levels: list[float], known_noise: Tensor) -> Tensor:
        """(B, m, L) in the model's units, with `known_noise` (B, m) added to the variance."""
        raise NotImplementedError

    def _centre(self, inputs: Inputs) -> Tensor:
        """(B, m) in the model's units."""
        raise NotImplementedError

    def _moved(self) -> None:
        """Called once the problems and the state are on a new device."""

    @property
    def _frozen(self) -> FrozenModel:
        return self._problems[0].frozen

    def _known_noise(self, inputs: Inputs, given: Tensor | None) -> Tensor:
        """(B, m) in the model's units. Under a curved transform that holds to first order, at the mean."""
        frozen, m = self._frozen, inputs[0].shape[-2]
        if given is None:
            known = torch.zeros_like(frozen.targets) if frozen.known_noise is None else frozen.known_noise
            return known.mean(-1, keepdim=True).expand(-1, m)
        centre = torch.zeros_like(given) if frozen.outcome.is_affine else self._centre(inputs)
        return given / frozen.outcome.to_user(centre)[1].square()

    def _present(self, values: Tensor, points: torch.Size) -> Tensor:
        values = self._frozen.layout.present(self._frozen.outcome.to_user(values)[0], points)
        return values.to(self._like.dtype).to(self._like.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Predictor":
        before = self._like.device
        super()._apply(fn, recurse)
        if (
            self._like.device != before
            and (device := algebra_device(self._like.device)) != self._frozen.device
        ):
            with own_autograd():
                first, jitters = self._problems[0], [problem.jitter for problem in self._problems]
                frozen = FrozenModel(copy_model(self._frozen.module, device))
                self._problems = rebuild_problems(frozen, first.trend.spec, first.groups.labels, jitters)
                self._state = map_tensors(lambda tensor: tensor.to(device), self._state)
                self._moved()
        return self


def chunks(inputs: Inputs, size: int) -> Iterator[tuple[slice, Inputs]]:
    """The rows of `inputs`, `size` at a time."""
    for start in range(0, inputs[0].shape[-2], size):
        rows = slice(start, start + size)
        yield rows, take_rows(inputs, rows)


def chunk_size(n: int) -> int:
    """How many new points to take at once, so that their covariances with n points stay small."""
    return min(max(2**19 // n, 256), 2048)
