"""Scores for predictions and intervals. Arguments are tensors or arrays of one shape; results are floats."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from .data.series import number_groups
from .data.tables import is_table, read_frame
from .data.types import ArrayLike, Labels, Table
from .runtime.arguments import as_tensor, warn_if_reordered
from .runtime.tensors import seeded


class Coverage(float):
    """A share of `count` points. It is a float that prints with its 95% confidence interval.

    Where points belong together in groups, `effective_count` is how many independent points they are worth.
    """

    count: int
    effective_count: float | None = None
    _groups: int

    def __new__(cls, share: float, count: int) -> "Coverage":
        self = super().__new__(cls, share)
        self.count = count
        return self

    def __getnewargs__(self) -> tuple[float, int]:  # type: ignore[override]
        return float(self), self.count

    @classmethod
    def of(cls, inside: np.ndarray, groups: np.ndarray | None = None) -> "Coverage":
        """The share of true values in `inside` (n,), whose points have the labels `groups` (n,), if any."""
        self, n = cls(float(inside.mean()), len(inside)), len(inside)
        if groups is None:
            return self
        _, place, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        if len(sizes) < n:
            excess = np.bincount(place, inside - float(self))
            between = (excess**2 * n / np.maximum(n - sizes, 1)).sum()
            # Few misses cannot show whether they come together, so add one that takes its whole group along.
            inflation = (between + sizes @ sizes / n) / (n * self * (1 - self) + 1)
            self.effective_count, self._groups = float(n / max(inflation, 1)), len(sizes)
        return self

    def confidence_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The exact binomial (Clopper-Pearson) interval, which takes the points as independent.

        With G groups it is approximate, and is that of `effective_count` · (z / t)² points. There z and t are
        the quantiles of the normal distribution and of Student's with G − 1 degrees of freedom.
        """
        tail, n = (1 - _probability(confidence, "confidence")) / 2, float(self.count)
        if self.effective_count is not None:
            if self._groups < 2:
                return 0.0, 1.0
            ratio = scipy.stats.norm.ppf(tail) / scipy.stats.t.ppf(tail, self._groups - 1)
            n = self.effective_count * ratio**2
        hits, misses = n * self, n * (1 - self)
        low = scipy.stats.beta.ppf(tail, hits, misses + 1) if hits else 0
        high = scipy.stats.beta.isf(tail, hits + 1, misses) if misses else 1
        return float(low), float(high)

    def __repr__(self) -> str:
        low, high = self.confidence_interval()
        return f"{float(self):.1%} (95% CI {low:.1%} to {high:.1%})"


class NormalityTest(NamedTuple):
    """A small `p_value` says that the residuals are not Gaussian."""

    statistic: float
    p_value: float


def q2(y: ArrayLike, mean: ArrayLike) -> float:
    """Q² = 1 − Σ(y − mean)² / Σ(y − ȳ)². One is perfect; zero is no better than the average.

    Returns:
        A number of at most 1.

    Examples:
        >>> q2([1, 2, 3], [1, 2, 4])
        0.5
    """
    y, mean = _read(y=y, mean=mean)
    return 1 - ((y - mean).square().sum() / (y - y.mean()).square().sum()).item()


def coverage(y: ArrayLike, lower: ArrayLike, upper: ArrayLike, *, groups: Labels | None = None) -> Coverage:
    """The share of points with lower ≤ y ≤ upper.

    Rows of one batch or site miss together, so they are worth fewer independent rows. Pass their labels as
    `groups` (m,), and the confidence interval allows for that. For a series, label ten stretches of time.

    Returns:
        A float that also has a `confidence_interval`.

    Examples:
        >>> coverage([1, 2, 3, 4], [0, 0, 0, 0], [3, 3, 3, 3])
        75.0% (95% CI 19.4% to 99.4%)
    """
    warn_if_reordered({"y": y, "groups": groups})
    y, lower, upper = _read(y=y, lower=lower, upper=upper)
    inside = ((lower <= y) & (y <= upper)).cpu().numpy().ravel()
    if groups is None:
        return Coverage.of(inside)
    labels = number_groups(groups)
    if labels.shape != y.shape[:1]:
        raise ValueError(f"groups must have shape {tuple(y.shape[:1])}, one label a row, got {labels.shape}.")
    return Coverage.of(inside, labels.repeat(len(inside) // len(labels)))


def joint_coverage(y: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Coverage:
    """The share of points (m, t) whose outputs are all inside.

    Returns:
        The share, as a `Coverage`.

    Examples:
        >>> float(joint_coverage([[1, 1], [1, 5]], [[0, 0], [0, 0]], [[2, 2], [2, 2]]))
        0.5
    """
    y, lower, upper = _read(y=y, lower=lower, upper=upper)
    inside = ((lower <= y) & (y <= upper)).reshape(len(y), -1).all(1)
    return Coverage(inside.double().mean().item(), len(y))


def loo_coverage(z: ArrayLike, coverage: float = 0.9) -> Coverage:
    """The share of standardised left-out residuals, `loo(model).z`, inside the central Gaussian interval.

    Returns:
        The share, as a `Coverage`.

    Examples:
        >>> float(loo_coverage([-0.5, 0.1, 1.0, 2.0], 0.9))
        0.75
    """
    (z,) = _read(z=z)
    edge = scipy.stats.norm.ppf((1 + _probability(coverage, "coverage")) / 2)
    return Coverage((z.abs() <= edge).double().mean().item(), z.numel())


def mean_width(lower: ArrayLike, upper: ArrayLike) -> float:
    """The mean of upper − lower: the paper's MPIW.

    Returns:
        A width in the units of y.

    Examples:
        >>> mean_width([0, 0], [1, 3])
        2.0

    References:
        Acharki, Bertoncello and Garnier (2023), Computational Statistics & Data Analysis 178, 107597.
    """
    lower, upper = _read(lower=lower, upper=upper)
    return (upper - lower).mean().item()


def width_std(lower: ArrayLike, upper: ArrayLike) -> float:
    """The standard deviation of upper − lower, dividing by n: the paper's SdPIW.

    Returns:
        A width in the units of y.

    Examples:
        >>> width_std([0, 0], [1, 3])
        1.0

    References:
        Acharki, Bertoncello and Garnier (2023), Computational Statistics & Data Analysis 178, 107597.
    """
    lower, upper = _read(lower=lower, upper=upper)
    return (upper - lower).std(correction=0).item()


def interval_score(y: ArrayLike, lower: ArrayLike, upper: ArrayLike, coverage: float = 0.9) -> float:
    """The mean Winkler score: the width, plus 2 / (1 − coverage) times any miss. Lower is better.

    Returns:
        A score in the units of y.

    Examples:
        >>> interval_score([3], [0], [2], coverage=0.5)
        6.0
    """
    y, lower, upper = _read(y=y, lower=lower, upper=upper)
    miss = (lower - y).clamp_min(0) + (y - upper).clamp_min(0)
    return (upper - lower + 2 / (1 - _probability(coverage, "coverage")) * miss).mean().item()


def pinball_loss(y: ArrayLike, quantile: ArrayLike, level: float) -> float:
    """The mean of max(a·d, (a − 1)·d), with d = y − quantile and a = `level`. Lower is better.

    Returns:
        A loss in the units of y.

    Examples:
        >>> pinball_loss([3], [1], level=0.75)
        1.5
    """
    y, quantile = _read(y=y, quantile=quantile)
    return pinball(y - quantile, _probability(level, "level")).mean().item()


def crps(y: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """The mean continuous ranked probability score, 2∫₀¹ pinball(a) da, from quantiles. Lower is better.

    `quantiles` is (..., L) for `y` (...), as `quantile(x, levels)` gives it. Each level stands for the part
    of (0, 1) that is nearest to it, so use some twenty or more, evenly spread.

    Returns:
        A score in the units of y.

    Examples:
        >>> crps([1], [[0, 2]], levels=[0.25, 0.75])
        0.5
    """
    (y,), (quantiles,), (levels,) = _read(y=y), _read(quantiles=quantiles), _read(levels=levels)
    are_levels = levels.ndim == 1 and ((levels > 0) & (levels < 1)).all()
    if not are_levels or quantiles.shape != (*y.shape, len(levels)):
        raise ValueError(
            f"For y {tuple(y.shape)} and L levels between 0 and 1, quantiles must have shape (..., L), got "
            f"{tuple(quantiles.shape)} and the levels {levels.tolist()}."
        )
    levels, order = levels.to(y.device).sort()
    edges = torch.cat([levels.new_zeros(1), (levels[1:] + levels[:-1]) / 2, levels.new_ones(1)])
    losses = pinball(y[..., None] - quantiles.to(y.device)[..., order], levels)
    return (2 * losses @ edges.diff()).mean().item()


def coverage_by_label(
    y: ArrayLike, lower: ArrayLike, upper: ArrayLike, labels: Labels
) -> dict[Any, Coverage]:
    """The coverage among the points of each label. `labels` (m,) are numbers, text or dates.

    Returns:
        A `Coverage` for each label, in the order in which they first appear.

    Examples:
        >>> shares = coverage_by_label([1, 5, 1], [0, 0, 0], [2, 2, 2], ["north", "north", "south"])
        >>> float(shares["north"]), float(shares["south"])
        (0.5, 1.0)
    """
    warn_if_reordered({"y": y, "labels": labels})
    y, lower, upper = _read(y=y, lower=lower, upper=upper)
    names = _label_list(labels)
    if len(names) != len(y) or any(_is_no_label(name) for name in names):
        raise ValueError(f"labels must hold one label, and no missing one, for each of the {len(y)} rows.")
    rows: dict[object, list[int]] = {}
    for row, name in enumerate(names):
        rows.setdefault(name, []).append(row)
    return {name: coverage(y[some], lower[some], upper[some]) for name, some in rows.items()}


def _label_list(labels: Any) -> list[Any]:
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "mM":
        return list(labels)  # tolist() would turn nanoseconds into integers
    if hasattr(labels, "to_pylist"):
        return list(labels.to_pylist())
    return list(labels.tolist() if hasattr(labels, "tolist") else labels)


def _is_no_label(name: Any) -> bool:
    return name is None or isinstance(name, list) or type(name).__name__ == "NAType" or bool(name != name)


def worst_slab_coverage(
    x: ArrayLike | Table,
    y: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    share: float = 0.2,
    directions: int = 200,
    seed: int = 0,
) -> Coverage:
    """The coverage in the slab a ≤ v·x ≤ b that covers least (Cauchois, Gupta and Duchi, 2021).

    The slab is chosen on a random half of the points, and scored on the other half. Chosen and scored on
    the same points, it would look bad by chance alone.

    Args:
        x: The inputs, (m, d), or a frame, which may hold dates and text. `y`, `lower` and `upper` are (m,).
        share: The least share of the points that a slab holds.
        directions: How many random v to try, besides the axes.
        seed: Seeds the halves and the directions.

    Returns:
        The coverage of the scoring half's points in that slab.

    Examples:
        >>> x = torch.linspace(0, 1, 100)
        >>> float(worst_slab_coverage(x, x, x * 0, x * 0 + 0.5))  # every miss is at a large x
        0.0
    """
    warn_if_reordered({"x": x, "y": y})
    if is_table(x):
        x = read_frame(x, (), "x")[0]
    (x,), (y, lower, upper) = _read(x=x), _read(y=y, lower=lower, upper=upper)
    if y.ndim != 1 or len(x) != len(y) or len(y) * _probability(share, "share") < 4:
        raise ValueError(
            f"x must be (m, d) and y (m,), with m at least {math.ceil(4 / share)}, got {tuple(x.shape)} and "
            f"{tuple(y.shape)}. Pass one output at a time."
        )
    x, generator = x.cpu().reshape(len(y), -1), seeded(seed)
    inside = ((lower <= y) & (y <= upper)).cpu().double()
    axes = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    random = torch.randn(x.shape[1], directions, generator=generator, dtype=x.dtype, device=x.device)
    along = (x - x.mean(0)) / x.std(0).clamp_min(1e-300) @ torch.cat([axes, random], 1)
    choosing, scoring = torch.randperm(len(y), generator=generator, device=x.device).tensor_split(2)
    direction, low, high = _worst_slab(along[choosing], inside[choosing], share)
    held = inside[scoring][(low <= along[scoring, direction]) & (along[scoring, direction] <= high)]
    if not len(held):
        raise ValueError(
            "The worst slab holds none of the other half of the points. Raise share, or add points."
        )
    return Coverage(held.mean().item(), len(held))


def _worst_slab(along: Tensor, inside: Tensor, share: float) -> tuple[int, Tensor, Tensor]:
    """The column of `along` (m, D) and the ends of its least covered slab, among ends at 41 quantiles."""
    values, order = along.T.contiguous().sort(1)
    running = torch.cat([inside.new_zeros(len(values), 1), inside[order].cumsum(1)], 1)
    ends = values[:, torch.linspace(0, len(inside) - 1, 41, device=inside.device).long()].contiguous()
    starts, stops = torch.searchsorted(values, ends), torch.searchsorted(values, ends, right=True)
    counts = stops[:, None] - starts[..., None]
    covered = (running.gather(1, stops)[:, None] - running.gather(1, starts)[..., None]) / counts
    worst = covered.where(counts >= share * len(inside), 2).argmin()
    direction, first, last = map(int, torch.unravel_index(worst, covered.shape))
    return direction, ends[direction, first], ends[direction, last]


def pinball(excess: Tensor, level: float | Tensor) -> Tensor:
    """The pinball loss of each `excess` of an observation over its predicted quantile."""
    return torch.maximum(level * excess, (level - 1) * excess)


def predictive_variance_adequacy(y: ArrayLike, mean: ArrayLike, variance: ArrayLike) -> float:
    """|log mean((y − mean)² / variance)|. Zero means that the variances are right on average.

    Returns:
        A number of at least 0.

    Examples:
        >>> predictive_variance_adequacy([2, -2], [0, 0], [4, 4])
        0.0
    """
    y, mean, variance = _read(y=y, mean=mean, variance=variance)
    return ((y - mean).square() / variance).mean().log().abs().item()


def integrated_coverage_error(z: ArrayLike) -> float:
    """∫₀¹ |observed(c) − c| dc over central Gaussian intervals, exactly, from standardised residuals.

    Returns:
        A number from 0, which is best, to 0.5.

    Examples:
        >>> integrated_coverage_error([0.0, 0.0])
        0.5
    """
    (z,) = _read(z=z)
    entries = torch.erf(z.flatten().abs() / math.sqrt(2)).sort().values
    edges = torch.cat([entries.new_zeros(1), entries, entries.new_ones(1)])
    observed = torch.arange(len(entries) + 1, dtype=z.dtype, device=z.device) / len(entries)
    right, left = edges[1:] - observed, edges[:-1] - observed
    return ((right * right.abs() - left * left.abs()).sum() / 2).item()


def shapiro_wilk(z: ArrayLike) -> NormalityTest:
    """The Shapiro-Wilk test on left-out residuals. They are correlated, so the p-value is only a guide.

    Returns:
        The statistic and its p-value.

    Examples:
        >>> shapiro_wilk([-1.0, 0.0, 0.1, 0.2, 0.3, 30.0]).p_value < 0.01
        True
    """
    (z,) = _read(z=z)
    return NormalityTest(*map(float, scipy.stats.shapiro(z.flatten().tolist())))


def _read(**named: object) -> list[Tensor]:
    warn_if_reordered(named)
    tensors = [as_tensor(value, name).detach() for name, value in named.items()]
    if any(tensor.ndim == 1 for tensor in tensors):  # BoTorch's users hold their targets as (m, 1)
        tensors = [tensor[:, 0] if tensor.shape[1:] == (1,) else tensor for tensor in tensors]
    shapes = {name: tuple(tensor.shape) for name, tensor in zip(named, tensors, strict=True)}
    if len(set(shapes.values())) > 1 or not tensors[0].numel():
        raise ValueError(f"The arguments must have one shape and not be empty, got {shapes}. Squeeze them.")
    device = torch.device("cpu") if tensors[0].device.type == "mps" else tensors[0].device
    tensors = [tensor.to(device).double() for tensor in tensors]
    for name, tensor in zip(named, tensors, strict=True):
        if tensor.isnan().any():
            raise ValueError(f"{name} must hold numbers, got NaN. Drop those points.")
    return tensors


def _probability(value: float, name: str) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{name} must be strictly between 0 and 1, got {value}. Write 95% as 0.95.")
    return value
