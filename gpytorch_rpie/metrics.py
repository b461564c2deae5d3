"""Scores for predictions and intervals. Arguments are tensors or arrays of one shape; results are floats."""

import math
from typing import Any, NamedTuple

import scipy.stats
import torch
from torch import Tensor

from .runtime.tensors import as_tensor


class Coverage(float):
    """A share of `count` points. It is a float that prints with its 95% confidence interval."""

    count: int

    def __new__(cls, share: float, count: int) -> "Coverage":
        self = super().__new__(cls, share)
        self.count = count
        return self

    def __getnewargs__(self) -> tuple[float, int]:  # type: ignore[override]
        return float(self), self.count

    def confidence_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The exact binomial (Clopper-Pearson) interval, which takes the points as independent."""
        low, high = scipy.stats.binomtest(round(self * self.count), self.count).proportion_ci(confidence)
        return float(low), float(high)

    def __repr__(self) -> str:
        low, high = self.confidence_interval()
        return f"{float(self):.1%} (95% CI {low:.1%} to {high:.1%})"


class NormalityTest(NamedTuple):
    """A small `p_value` says that the residuals are not Gaussian."""

    statistic: float
    p_value: float


def q2(y: Any, mean: Any) -> float:
    """Q² = 1 − Σ(y − mean)² / Σ(y − ȳ)². One is perfect; zero is no better than the average."""
    y, mean = _read(y=y, mean=mean)
    return 1 - ((y - mean).square().sum() / (y - y.mean()).square().sum()).item()


def coverage(y: Any, lower: Any, upper: Any) -> Coverage:
    """The share of points with lower ≤ y ≤ upper."""
    y, lower, upper = _read(y=y, lower=lower, upper=upper)
    return Coverage(((lower <= y) & (y <= upper)).double().mean().item(), y.numel())


def loo_coverage(z: Any, coverage: float = 0.9) -> Coverage:
    """The share of standardised left-out residuals, `loo(model).z`, inside the central Gaussian interval."""
    (z,) = _read(z=z)
    edge = scipy.stats.norm.ppf((1 + _probability(coverage, "coverage")) / 2)
    return Coverage((z.abs() <= edge).double().mean().item(), z.numel())


def mean_width(lower: Any, upper: Any) -> float:
    """The mean of upper − lower: the paper's MPIW."""
    lower, upper = _read(lower=lower, upper=upper)
    return (upper - lower).mean().item()


def width_std(lower: Any, upper: Any) -> float:
    """The standard deviation of upper − lower, dividing by n: the paper's SdPIW."""
    lower, upper = _read(lower=lower, upper=upper)
    return (upper - lower).std(correction=0).item()


def interval_score(y: Any, lower: Any, upper: Any, coverage: float = 0.9) -> float:
    """The mean Winkler score: the width, plus 2 / (1 − coverage) times any miss. Lower is better."""
    y, lower, upper = _read(y=y, lower=lower, upper=upper)
    miss = (lower - y).clamp_min(0) + (y - upper).clamp_min(0)
    return (upper - lower + 2 / (1 - _probability(coverage, "coverage")) * miss).mean().item()


def pinball_loss(y: Any, quantile: Any, level: float) -> float:
    """The mean of max(a·d, (a − 1)·d), with d = y − quantile and a = `level`. Lower is better."""
    y, quantile = _read(y=y, quantile=quantile)
    return pinball(y - quantile, _probability(level, "level")).mean().item()


def pinball(excess: Tensor, level: float) -> Tensor:
    """The pinball loss of each `excess` of an observation over its predicted quantile."""
    return torch.maximum(level * excess, (level - 1) * excess)


def predictive_variance_adequacy(y: Any, mean: Any, variance: Any) -> float:
    """|log mean((y − mean)² / variance)|. Zero means that the variances are right on average."""
    y, mean, variance = _read(y=y, mean=mean, variance=variance)
    return ((y - mean).square() / variance).mean().log().abs().item()


def integrated_coverage_error(z: Any) -> float:
    """∫₀¹ |observed(c) − c| dc over central Gaussian intervals, exactly, from standardised residuals."""
    (z,) = _read(z=z)
    entries = torch.erf(z.flatten().abs() / math.sqrt(2)).sort().values
    edges = torch.cat([entries.new_zeros(1), entries, entries.new_ones(1)])
    observed = torch.arange(len(entries) + 1, dtype=z.dtype, device=z.device) / len(entries)
    right, left = edges[1:] - observed, edges[:-1] - observed
    return ((right * right.abs() - left * left.abs()).sum() / 2).item()


def shapiro_wilk(z: Any) -> NormalityTest:
    """The Shapiro-Wilk test on left-out residuals. They are correlated, so the p-value is only a guide."""
    (z,) = _read(z=z)
    return NormalityTest(*map(float, scipy.stats.shapiro(z.flatten().tolist())))


def _read(**named: Any) -> list[Tensor]:
    tensors = [as_tensor(value, name).detach() for name, value in named.items()]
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
