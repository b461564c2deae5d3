"""The three test functions of the RPIE paper, and seeded samples of them, in float64 on the CPU."""

import math

import torch
from torch import Tensor

from .runtime.tensors import on_cpu, seeded

_WING_RANGES = (
    (150, 200), (220, 300), (6, 10), (-10, 10), (16, 45),
    (0.5, 1), (0.08, 0.18), (2.5, 6), (1700, 2500), (0.025, 0.08),
)  # fmt: skip
# The paper prints both 0.50 and 0.05 for inputs 1 and 6; only 0.05 gives a positive definite matrix.
_MOROKOFF_CORRELATIONS = {
    (1, 2): 0.9, (1, 6): 0.05, (1, 7): -0.3, (2, 8): 0.1, (3, 5): -0.3, (3, 6): 0.1,
    (3, 7): 0.4, (3, 9): 0.05, (4, 5): 0.4, (4, 8): -0.35, (5, 9): 0.1, (7, 10): -0.3,
}  # fmt: skip


def wing_weight(x: Tensor) -> Tensor:
    """A light aircraft's wing weight (Forrester and others, 2008), from (..., 10); x₄ is in degrees."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.unbind(-1)
    cos = sweep.deg2rad().cos()
    shape = (aspect / cos**2) ** 0.6 * taper**0.04 * (100 * thickness / cos) ** -0.3
    return (
        0.036 * area**0.758 * fuel**0.0035 * pressure**0.006 * shape * (load * gross) ** 0.49 + area * paint
    )


def morokoff_caflisch(x: Tensor) -> Tensor:
    """½(1 + 1/d)ᵈ ∏ xᵢ^(1/d) (Morokoff and Caflisch, 1995), from (..., d) in the unit cube."""
    d = x.shape[-1]
    return (1 + 1 / d) ** d / 2 * x.pow(1 / d).prod(-1)


def zhou(x: Tensor) -> Tensor:
    """log f / (d log 10) for f = ½·10ᵈ[φ(10(x − ⅓)) + φ(10(x − ⅔))] (Zhou, 1998), from (..., d)."""
    d = x.shape[-1]
    first, second = (-50 * (x - peak).square().sum(-1) for peak in (1 / 3, 2 / 3))
    log_density = torch.logaddexp(first, second) - math.log(2) - d / 2 * math.log(2 * math.pi)
    return 1 + log_density / (d * math.log(10))


@on_cpu()
def sample_wing_weight(n: int, *, noise: float = 25.0, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Uniform inputs (n, 10) over the paper's ranges, and outputs (n,) with noise of variance `noise`.

    Returns:
        The inputs and the outputs.

    Examples:
        >>> x, y = sample_wing_weight(5)
        >>> x.shape, y.shape
        (torch.Size([5, 10]), torch.Size([5]))

    References:
        Acharki, Bertoncello and Garnier (2023), Computational Statistics & Data Analysis 178, 107597.
    """
    generator = seeded(seed)
    low, high = torch.tensor(_WING_RANGES, dtype=torch.float64).T
    x = low + (high - low) * torch.rand(n, 10, generator=generator, dtype=torch.float64)
    return x, _observe(wing_weight(x), noise, generator)


@on_cpu()
def sample_morokoff_caflisch(n: int, *, noise: float = 1e-4, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Inputs (n, 10) from the paper's Gaussian copula, and outputs (n,) with noise of variance `noise`.

    Returns:
        The inputs and the outputs.

    Examples:
        >>> x, y = sample_morokoff_caflisch(5)
        >>> x.shape, y.shape
        (torch.Size([5, 10]), torch.Size([5]))

    References:
        Acharki, Bertoncello and Garnier (2023), Computational Statistics & Data Analysis 178, 107597.
    """
    generator = seeded(seed)
    C = torch.eye(10, dtype=torch.float64)
    for (i, j), correlation in _MOROKOFF_CORRELATIONS.items():
        C[i - 1, j - 1] = C[j - 1, i - 1] = correlation
    normal = torch.randn(n, 10, generator=generator, dtype=C.dtype) @ torch.linalg.cholesky(C).T
    x = torch.special.ndtr(normal)
    return x, _observe(morokoff_caflisch(x), noise, generator)


@on_cpu()
def sample_zhou(n: int, *, noise: float = 0.0, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Uniform inputs (n, 10), and outputs (n,) with noise of variance `noise`.

    Returns:
        The inputs and the outputs.

    Examples:
        >>> x, y = sample_zhou(5)
        >>> x.shape, y.shape
        (torch.Size([5, 10]), torch.Size([5]))

    References:
        Acharki, Bertoncello and Garnier (2023), Computational Statistics & Data Analysis 178, 107597.
    """
    generator = seeded(seed)
    x = torch.rand(n, 10, generator=generator, dtype=torch.float64)
    return x, _observe(zhou(x), noise, generator)


def _observe(f: Tensor, noise: float, generator: torch.Generator) -> Tensor:
    if not noise >= 0:
        raise ValueError(f"noise is a variance and must not be negative, got {noise}.")
    return f + math.sqrt(noise) * torch.randn(f.shape, generator=generator, dtype=f.dtype)
