"""One output of a frozen model, as a kriging problem."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import FactorisationError
from ..kriging.factor import JITTERS, Factor
from ..kriging.groups import Groups, Residuals
from ..kriging.spectrum import Spectrum
from ..runtime.arguments import seeded
from ..runtime.tensors import require_finite
from .frozen import FrozenModel, NewPrior
from .layout import Inputs
from .parameters import Values
from .trend import Trend


def read_groups(groups: Any, frozen: FrozenModel) -> Groups:
    """Checked groups from (n,) labels of any type, or one group a row."""
    if groups is None:
        return Groups(torch.arange(frozen.n, device=frozen.device))
    if not isinstance(groups, Tensor):
        groups = np.array(groups)
        if groups.dtype.kind not in "fib":
            groups = np.unique(groups.astype(str), return_inverse=True)[1].reshape(groups.shape)
        groups = torch.from_numpy(groups)
    if groups.shape != (frozen.n,):
        raise ValueError(f"groups must have shape ({frozen.n},), one label a row, got {tuple(groups.shape)}.")
    require_finite(groups, "groups", 0)
    result = Groups(groups.to(frozen.device))
    if result.count < 2:
        raise ValueError("groups must hold at least two labels, got one: nothing would be left to train on.")
    return result


def features(frozen: FrozenModel, inputs: Inputs, output: int) -> Tensor:
    """All the input columns of one output side by side, (m, d)."""
    return torch.cat([frozen.flatten(x, 2)[output].double() for x in inputs], -1)


class Problem:
    """Output number `output` of `frozen`, at K = v·S(λ) + N. Nothing of size n×n is kept.

    `jitter` is the share of its diagonal that is added to S. `fitted` raises it if K₀ is singular.
    """

    def __init__(
        self, frozen: FrozenModel, trend: Trend, groups: Groups, output: int, jitter: float = 0.0
    ) -> None:
        self.frozen, self.trend, self.groups, self.output, self.jitter = frozen, trend, groups, output, jitter
        self.F, self.targets = trend.F[output], frozen.targets[output]
        self.n, self.device = frozen.n, frozen.device
        self.has_lengthscale = any(slot.role == "lengthscale" for slot in frozen.slots.values())

    def system(self, stretch: float = 1.0, values: Values | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """A fresh S (n, n), the noise (n,), and the targets less the prior mean (n,)."""
        frozen = self.frozen
        mean, S, noise = (part[self.output] for part in frozen.train_prior(frozen.stretch(stretch, values)))
        if frozen.outputs > 1:
            S = S.clone()  # outputs that share a kernel share this memory
        S.diagonal().mul_(1 + self.jitter)
        return S, noise, self.targets - mean

    def new_prior(
        self, inputs: Inputs, stretch: float = 1.0, variance: float = 1.0, values: Values | None = None
    ) -> NewPrior:
        """This output's prior at new inputs. Jitter counts as variance there too."""
        prior = self.frozen.new_prior(inputs, self.frozen.stretch(stretch, values))
        mean, cross, own, noise = (part[self.output] for part in prior)
        return NewPrior(mean, variance * cross, variance * (1 + self.jitter) * own, noise)

    def factor(self, stretch: float = 1.0, variance: float = 1.0, values: Values | None = None) -> Factor:
        """The factorised system at λ = `stretch` and v = `variance`."""
        K, noise, y = self.system(stretch, values)
        K.mul_(variance).diagonal().add_(noise)
        return Factor(K, y, self.F)

    def fitted(self, values: Values | None = None) -> Factor:
        """The model as it was trained, or at `values`, with the least jitter that makes it reliable."""
        for jitter in JITTERS[:-1]:
            self.jitter = jitter
            try:
                return self.factor(values=values)
            except FactorisationError:
                continue
        self.jitter = JITTERS[-1]
        return self.factor(values=values)

    def spectrum(self, stretch: float, values: Values | None = None) -> Spectrum:
        """The system at λ = `stretch`, for every v at once."""
        return Spectrum(*self.system(stretch, values), self.F, self.groups)

    def residuals(self, factor: Factor) -> Residuals:
        """The left-out residuals of `factor`."""
        return self.groups.residuals(factor.precision_blocks(self.groups.buckets), factor.alpha)

    @cached_property
    def features(self) -> Tensor:
        """The training inputs, (n, d)."""
        return features(self.frozen, self.frozen.inputs, self.output)

    def shuffled_groups(self, seed: int) -> Tensor:
        """Each row's group's place (n,) in a seeded shuffle that ignores row order, labels and units."""
        order = torch.arange(self.n, device=self.device)
        for key in (*self.features.T[:32], self.targets):
            order = order[torch.argsort(key[order], stable=True)]
        labels, count = self.groups.labels, self.groups.count
        first = order.new_full((count,), self.n).scatter_reduce(0, labels, torch.argsort(order), "amin")
        shuffle = torch.randperm(count, generator=seeded(seed), device="cpu")
        return shuffle.to(self.device)[torch.argsort(torch.argsort(first))][labels]


def read_problems(frozen: FrozenModel, trend: Any, groups: Any) -> list[Problem]:
    """One problem an output, from the user's `trend` and `groups` arguments."""
    basis, partition = Trend(frozen, trend), read_groups(groups, frozen)
    basis.check_identified_without(partition)
    return [Problem(frozen, basis, partition, output) for output in range(frozen.outputs)]


def rebuild_problems(frozen: FrozenModel, trend: Any, groups: Any, jitters: list[float]) -> list[Problem]:
    """One problem an output, from arguments that are known to be good."""
    basis, partition = Trend(frozen, trend), read_groups(groups, frozen)
    return [Problem(frozen, basis, partition, output, jitter) for output, jitter in enumerate(jitters)]
