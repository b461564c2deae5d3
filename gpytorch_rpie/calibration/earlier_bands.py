"""The records that only earlier releases wrote, so that their files keep giving the bounds that they gave."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..families.base import Output, Points, Prediction, Resampleable, under
from ..files.format import Record, State
from ..kriging.variant import Variant
from ..prediction.band import Band, Bounds, Curve, Evidence, FixedBand
from .jackknife import order_statistic


@dataclass(frozen=True)
class FirstBand(FixedBand, kind="band 1"):
    """mean + multiplier · g(x) · sd under each level's model, and at least its far multiplier far away."""

    models: list[Variant]
    multipliers: list[float]
    far_multipliers: list[float]
    local: State | None

    def bounds(self, output: Output, points: Points) -> Bounds:
        fitted = output.predict(points, self.local["anchors"] if self.local else None)
        g, far = torch.ones_like(fitted.mean), torch.zeros_like(fitted.mean)
        if self.local:
            g, far = _local_width(self.local, output.features, points.features, fitted)
        columns = []
        for level, model, near_t, far_t in zip(
            self.levels, self.models, self.multipliers, self.far_multipliers, strict=True
        ):
            prediction = fitted if model.is_fitted else under(output, model).predict(points)
            t, side = near_t * g, (level > 0.5) - (level < 0.5)
            t = t + side * far * (side * (far_t - t)).clamp_min(0)
            columns.append(prediction.mean + t * prediction.sd)
        return Bounds(torch.stack(columns, -1), fitted.sd * (g + far * (1 - g).clamp_min(0)))


@dataclass(frozen=True)
class FirstJackknife(FixedBand, kind="jackknife 1"):
    """Jackknife+ at the calibrated levels."""

    central: bool

    def bounds(self, output: Output, points: Points) -> Bounds:
        assert isinstance(output, Resampleable)
        whole, mean, sd = output.left_out_models(points)
        z = output.left_out().z
        columns = [order_statistic(mean, sd, z, level, self.central) for level in self.levels]
        return Bounds(torch.stack(columns, -1), whole.sd)


def _local_width(state: State, rows: Tensor, x: Tensor, fitted: Prediction) -> tuple[Tensor, Tensor]:
    """g (m,), and a weight (m,) that rises from 0 to 1 away from the training inputs `rows`."""
    assert fitted.covariances is not None
    (cross, variances), to_rows = fitted.covariances, _input_distances(rows, x)
    distances = {
        "kernel": (variances[:, None] + state["prior"] - 2 * cross).clamp_min(0),
        "inputs": to_rows[:, state["anchors"]],
        "mean": (fitted.mean[:, None] - state["mean"]).square(),
        "spread": (fitted.sd.log()[:, None] - state["sd"].log()).square(),
    }
    log_g = [torch.zeros_like(variances)]
    for terms, coefficients in zip(state["members"], state["coefficients"], strict=True):
        k = sum(a * h * h / (h * h + distances[name] / state["units"][name]) for name, a, h in terms)
        log_g.append(2 * (1 + k @ coefficients).clamp_min(0.3).log())
    g = (state["shares"] * (torch.stack(log_g) + state["offsets"])).sum(0).exp()
    return g, ((to_rows.amin(1) / state["reach"] - 1) / 3).clamp(0, 1)


def _input_distances(rows: Tensor, x: Tensor) -> Tensor:
    centre, spread = rows.mean(0), rows.std(0)
    spread = spread.where(spread > 1e-12 * centre.abs(), torch.inf)
    a, b = (x - centre) / spread, (rows - centre) / spread
    return torch.addmm(a.square().sum(1)[:, None] + b.square().sum(1), a, b.T, alpha=-2).clamp_min(0)


@dataclass(frozen=True)
class SecondMeasures(Record, kind="measures"):
    """The units of version 2's local width: of the kernel's distance, of the inputs' and of the log sd."""

    prior: Tensor | None
    kernel_unit: float
    input_unit: float
    sd_centre: float
    sd_unit: float


@dataclass(frozen=True)
class SecondLocalWidth(Record, kind="local width"):
    """Version 2's local width: a blend of four small GPs, with `coefficients` for five kinds of term."""

    measures: SecondMeasures
    coefficients: list[Tensor]
    shares: Tensor
    offsets: Tensor

    def at(self, x: Tensor, prediction: Prediction, distances: Tensor) -> Tensor:
        """As for `LocalWidth`."""
        units, covariances = self.measures, prediction.covariances
        in_inputs = in_kernel = distances / units.input_unit
        if covariances is not None and units.prior is not None:
            squares = covariances.own[:, None] + units.prior - 2 * covariances.cross
            in_kernel = squares.clamp_min(0) / units.kernel_unit
        spread = (prediction.sd.log()[:, None] - units.sd_centre) / (2 * units.sd_unit)
        terms = [1 / (1 + squares) for squares in (in_kernel, in_kernel / 0.16, in_inputs)]
        terms += [2 * (x / 2).tanh() / x.shape[1] ** 0.5, 2 * spread.tanh()]
        fits = torch.stack(list(map(torch.matmul, terms, self.coefficients))).sum(0)
        return ((2 * (1 + fits).clamp_min(0.3).log() + self.offsets) @ self.shares).exp()


@dataclass(frozen=True)
class ShiftedBand(Band, kind="shifted"):
    """Version 2's holdout step for a band of fixed levels, whose `shifts` it set."""

    inner: FixedBand
    seen: Evidence

    @property
    def only_levels(self) -> list[float]:
        return self.inner.levels

    @property
    def evidence(self) -> Evidence:
        return self.seen

    def curve(self, output: Output, points: Points) -> Curve:
        return self.inner.curve(output, points)
