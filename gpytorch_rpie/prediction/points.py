"""New points as a family's outputs take them, with their known noise."""

import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from ..families.base import Family, Output, Points
from ..runtime.arguments import warn_if_reordered
from ..runtime.branches import may_branch


def read_points(
    family: Family, x: object, noise: object, name: str = "x", how: str = "noise="
) -> tuple[list[Points], torch.Size]:
    """The points for each output, and their shape, from the user's `x` and `noise`."""
    points, shape = read_bare_points(family, x, name)
    warn_if_reordered({name: x, "noise": noise})
    return add_noise(family, points, shape, noise, how), shape


def add_noise(
    family: Family,
    points: list[Points],
    shape: torch.Size,
    noise: object,
    how: str,
    targets: Tensor | None = None,
) -> list[Points]:
    """The bare `points` with the user's `noise`. Their `targets` (B, m), if known, say where it holds."""
    given: list[Tensor | None] = [None] * len(points)
    if noise is not None:
        if all(output.known_noise is None for output in family.outputs):
            raise ValueError(
                f"{how} is for a model that was given its noise, but this one learned it, and the bounds "
                "include it already. Leave the noise out."
            )
        values = family.layout.read_values(noise, shape, "noise", scalar=True)
        if may_branch() and (values < 0).any():
            raise ValueError(f"noise is a variance and must not be negative, got {values.min().item():g}.")
        given = list(values)
    centres = [None] * len(points) if targets is None else list(targets)
    return [_with_noise(*each, how) for each in zip(family.outputs, points, given, centres, strict=True)]


def read_typical_points(family: Family, x: object, name: str = "x") -> tuple[list[Points], torch.Size]:
    """The points with the mean of any known noise, for a caller that cannot know the noise at `x`."""
    points, shape = read_bare_points(family, x, name)
    return [
        new if output.known_noise is None else new._replace(noise=new.noise + output.known_noise.mean())
        for output, new in zip(family.outputs, points, strict=True)
    ], shape


def read_bare_points(family: Family, x: object, name: str = "x") -> tuple[list[Points], torch.Size]:
    """The points without any noise, which a mean does not need."""
    if torch.jit.is_tracing() or isinstance(x, FakeTensor):
        raise RuntimeError(
            "A predictor cannot be traced: a trace would keep the branches of these points, and give wrong "
            'bounds at others. Use its own export("bounds.pt2"), or save() and load() to move it.'
        )
    each, shape = family.layout.read_each(x, name)
    zero = family.outputs[0].targets.new_zeros(shape.numel())
    return [
        Points(inputs, output.features_of(inputs), zero)
        for output, inputs in zip(family.outputs, each, strict=True)
    ], shape


def _with_noise(
    output: Output, points: Points, given: Tensor | None, centre: Tensor | None, how: str
) -> Points:
    """Under a curved transform, the user's variance holds to first order, at `centre` or else the mean."""
    known, units = output.known_noise, output.units
    if known is None:
        return points
    if given is None and _constant(known):
        return points._replace(noise=known.mean().expand_as(points.noise))
    if given is None and needs_noise(output):
        raise ValueError(
            "The model was given a different noise for each point, so bounds need the noise variance at the "
            f"new points too. Pass it as {how}, in the units of y squared."
        )
    if given is None:
        given = (known * units.slope(output.targets).square()).mean().expand_as(points.noise)
    if centre is None:
        centre = points.noise if units.is_affine else output.mean(points)
    return points._replace(noise=given / units.slope(centre).square())


def needs_noise(output: Output) -> bool:
    """Whether the model was given a noise that differs between rows, in its own units and in the user's."""
    known = output.known_noise
    if known is None or _constant(known):
        return False
    return not _constant(known * output.units.slope(output.targets).square())


def _constant(values: Tensor) -> bool:
    return bool(values.max() - values.min() <= 1e-5 * values.max())
