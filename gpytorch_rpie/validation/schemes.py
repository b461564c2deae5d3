"""The third seam: which rows predict which.

A scheme is the one place that knows what a row may see when it is validated. A family that predicts from
single rows, such as nearest neighbours, asks `withheld`. One that holds a dense factor asks `residuals`.
"""

import copy
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..kriging.factor import Factor
from ..kriging.forecasts import forecast_residuals
from ..kriging.left_out import Groups, Residuals, withheld_residuals
from ..runtime.arguments import list_rows
from ..runtime.memory import MODEL_ROWS
from ..runtime.tensors import seeded

# The usual number for cross-validation (Kohavi, 1995).
FOLDS = 10
# The shuffle sorts the rows by this many input columns at most, which is plenty to tell them apart.
_SORTED_COLUMNS = 32


class Scheme(ABC):
    """A rule that says, for each of n rows, which of the others predict it.

    To pass a scheme to `calibrate`, define `withheld` alone. It is given the positions of training rows, on
    the model's device. A row is always hidden from itself, and so is its group.

    Examples:
        >>> import gpytorch_rpie as rpie
        >>> class Buffer(Scheme):  # hides the five rows before and after a row
        ...     def withheld(self, rows, others):
        ...         return (rows - others).abs() <= 5
        >>> model = rpie.KrigingGP(*rpie.testfunctions.sample_wing_weight(60))
        >>> rpie.calibrate(model, 0.8, method="scale", scheme=Buffer()).coverages
        [0.8]
    """

    @abstractmethod
    def withheld(self, rows: Tensor, others: Tensor) -> Tensor:
        """Whether the row `others` is hidden when the row `rows` is predicted. The two broadcast."""

    def residuals(self, factor: Factor) -> Residuals:
        """Each row's error and standard deviation (n,), in closed form, from the factor of all rows."""
        rows, fewest = torch.arange(len(factor.y), device=factor.y.device), factor.Q.shape[1]
        is_hidden = torch.cat([self.withheld(some[:, None], rows) for some in rows.split(MODEL_ROWS)])
        if (is_alone := (~is_hidden).sum(1) <= fewest).any():
            raise ValueError(
                f"The scheme must leave each row more than {fewest} others to be predicted from, but leaves "
                f"fewer to {list_rows(is_alone)}. Hide fewer rows, or use order= for rows in time."
            )
        return withheld_residuals(factor.precision(), factor.alpha, is_hidden)


class LeaveOut(Scheme):
    """Each of the `groups` is predicted from all other groups. Groups of one row give leave-one-out.

    The rows are exchangeable, so they can be sampled and dealt into folds at random. The `features` (n, d)
    and `targets` (n,) make those draws independent of the order of the rows, and of their units.

    Attributes:
        rule: A user's scheme that hides further rows, if any.
    """

    rule: Scheme | None = None
    _positions: Tensor

    def __init__(self, groups: Groups, features: Tensor, targets: Tensor) -> None:
        self.groups, self._features, self._targets = groups, features, targets
        self._shuffles: dict[int, Tensor] = {}

    def withheld(self, rows: Tensor, others: Tensor) -> Tensor:
        in_group = self.groups.labels[rows] == self.groups.labels[others]
        if self.rule is None:
            return in_group
        return in_group | self.rule.withheld(self._positions[rows], self._positions[others])

    def residuals(self, factor: Factor) -> Residuals:
        return self.groups.residuals_of(factor) if self.rule is None else super().residuals(factor)

    def with_rule(self, rule: Scheme | None, positions: Tensor) -> "LeaveOut":
        """The scheme that also hides what `rule` hides. The rule knows the rows by their `positions` (n,)."""
        other = copy.copy(self)
        other.rule, other._positions = rule, positions
        return other

    def on(self, rows: Tensor) -> "LeaveOut":
        """The scheme among some of the `rows`."""
        scheme = LeaveOut(Groups(self.groups.labels[rows]), self._features[rows], self._targets[rows])
        return scheme if self.rule is None else scheme.with_rule(self.rule, self._positions[rows])

    def shuffle(self, seed: int) -> Tensor:
        """The place (n,) of each row's group in a seeded shuffle of the groups."""
        if seed not in self._shuffles:
            groups, device = self.groups, self._targets.device
            order = torch.arange(len(self._targets), device=device)
            # A target only breaks a tie, so it does not choose its own fold.
            for key in (self._targets, *self._features.T[:_SORTED_COLUMNS]):
                order = order[torch.argsort(key[order], stable=True)]
            first_rank = order.new_full((groups.count,), len(order))
            first_rank = first_rank.scatter_reduce(0, groups.labels, torch.argsort(order), "amin")
            places = torch.randperm(groups.count, generator=seeded(seed), device="cpu").to(device)
            self._shuffles[seed] = places[torch.argsort(torch.argsort(first_rank))][groups.labels]
        return self._shuffles[seed]

    def folds(self, seed: int) -> list[Tensor]:
        """Up to `FOLDS` masks (n,) that share out the groups at random."""
        return [self.shuffle(seed) % FOLDS == fold for fold in range(min(FOLDS, self.groups.count))]

    def sample(self, size: int, seed: int) -> Tensor:
        """The sorted rows of random whole groups: `size` at most, unless three groups alone have more."""
        places = self.shuffle(seed)
        cut = places.sort().values[size].clamp_min(3) if len(places) > size else len(places)
        return (places < cut).nonzero()[:, 0]


class Future(Scheme):
    """Each row is predicted from the rows that are earlier in `times` (n,) by `lead` or more.

    With a `lead` of 0 those are all strictly earlier rows. The rows need not be sorted, and may tie.
    """

    def __init__(self, times: Tensor, lead: float = 0.0) -> None:
        self.times, self.lead = times, lead

    def withheld(self, rows: Tensor, others: Tensor) -> Tensor:
        ahead = self.times[rows] - self.times[others]
        return (ahead <= 0) | (ahead < self.lead)

    def origins(self, rows: Tensor | slice = slice(None)) -> Tensor:
        """How many rows predict each of `rows`, if the `times` are sorted."""
        times = self.times[rows].contiguous()
        far_enough = torch.searchsorted(self.times, times - self.lead, right=True)
        return far_enough.minimum(torch.searchsorted(self.times, times))

    def residuals(self, factor: Factor) -> Residuals:
        """As for any scheme. The `times` are sorted, and the factor is in their order."""
        rows = torch.arange(len(self.times), device=self.times.device)
        return forecast_residuals(factor, rows, self.origins())
