"""A new family, method and scheme, from outside the package, as docs/contributing.md describes them."""

import importlib
import pickle
from dataclasses import dataclass

import pytest
import torch
from zoo import GP, bounds, data, matern

import gpytorch_rpie as rpie
from gpytorch_rpie import extending
from gpytorch_rpie.extending import (
    Band,
    Calibrator,
    Curve,
    Family,
    Layout,
    LeaveOut,
    Output,
    Prediction,
    Residuals,
    Solution,
    Summary,
    describe_level,
    normal_quantile,
)

(X, Y), (NEW, NEW_Y) = data(300), data(2000, seed=1)


class Average(torch.nn.Module):
    """A model that is no GP: it predicts the mean of its targets."""

    def __init__(self, x, y):
        super().__init__()
        self.register_buffer("x", x)
        self.register_buffer("y", y)


class AverageOutput(Output):
    def left_out(self):
        y, n = self.targets, self.n
        return Residuals((y - y.mean()) * n / (n - 1), torch.ones_like(y))

    def predict(self, points, anchors=None):
        ones = torch.ones_like(points.noise)
        return Prediction(self.targets.mean() * ones, 0 * ones, ones)


class Averages(Family, kind="toy average"):
    def __init__(self, x, y):
        super().__init__(Average(x, y), Layout((x,), torch.Size()), [AverageOutput(x, y)])

    @classmethod
    def accepts(cls, model, request):
        return isinstance(model, Average)

    @classmethod
    def read(cls, model, request):
        return cls(model.x.clone(), model.y.clone())

    def state(self):
        return dict(self.architecture.named_buffers())

    @classmethod
    def restore(cls, state, model, trend, device):
        return cls(state["x"], state["y"])


@dataclass(frozen=True)
class ScaledBand(Band, kind="toy scaled"):
    scale: float

    def curve(self, output, points):
        prediction = output.predict(points)
        return Curve(lambda scores: prediction.mean[:, None] + self.scale * scores * prediction.sd[:, None])


class RootMeanSquare(Calibrator):
    name = "rms"

    def solve(self, output, goal):
        residuals = output.left_out()
        scale = residuals.z.square().mean().sqrt().item()
        levels = [describe_level(residuals, level, scale * normal_quantile(level)) for level in goal.levels]
        return Solution(ScaledBand(scale), Summary(levels, residuals.z))


@pytest.mark.parametrize("holdout", [None, data(200, seed=2)])
@pytest.mark.parametrize(
    ("family", "method"), [("toy", "rpie+"), ("toy", RootMeanSquare()), ("exact", RootMeanSquare())]
)
def test_either_toy_works_with_everything_else(family, method, holdout, tmp_path):
    model, blank = (Average(X, Y), Average(X[:3], Y[:3])) if family == "toy" else (matern(X, Y), GP(X, Y))
    calibrated = rpie.calibrate(model, method=method, holdout=holdout)
    assert rpie.metrics.coverage(NEW_Y, *calibrated.interval(NEW)) == pytest.approx(0.9, abs=0.05)
    assert "below after" in str(calibrated.report) and rpie.loo(model).z.shape == (300,)
    torch.testing.assert_close(
        calibrated.cdf(NEW[:5], calibrated.quantile(NEW[:5], 0.7)), Y.new_full((5,), 0.7), atol=0.01, rtol=0
    )
    calibrated.save(tmp_path / "saved.pt")
    for other in (rpie.load(tmp_path / "saved.pt", blank), pickle.loads(pickle.dumps(calibrated))):
        torch.testing.assert_close(bounds(other, NEW), bounds(calibrated, NEW))


class Buffered(LeaveOut):
    """A row is predicted only from those that are at least 0.2 away."""

    def __init__(self, output):
        super().__init__(output.groups, output.features, output.targets)
        self.x = output.features

    def withheld(self, rows, others):
        return (self.x[rows] - self.x[others]).norm(dim=-1) < 0.2


def test_a_scheme_decides_which_points_count_as_like_the_rows(monkeypatch):
    model, beside = Average(X, Y), torch.tensor([[1.15, 0.5]], dtype=X.dtype)
    assert rpie.calibrate(model).outside(beside).all()

    def read(model, request):
        family = Averages(model.x, model.y)
        family.outputs[0].scheme = Buffered(family.outputs[0])
        return family

    monkeypatch.setattr(Averages, "read", read)
    assert rpie.calibrate(model).outside(torch.cat([beside, beside + 0.3])).tolist() == [False, True]


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("adapter.layout", "Layout"),
        ("calibration.api", "METHODS"),
        ("calibration.calibrator", "Calibrator Solution describe_level"),
        ("families.base", "Family Output Prediction Correctable Resampleable Rescalable Refittable"),
        ("kriging.groups", "Residuals"),
        ("prediction.band", "Band Curve FixedBand"),
        ("prediction.levels", "normal_quantile"),
        ("prediction.summary", "Summary"),
    ],
)
def test_the_paths_of_earlier_releases_give_the_same_objects(module, names):
    earlier = importlib.import_module(f"gpytorch_rpie.{module}")
    assert all(getattr(earlier, name) is getattr(extending, name) for name in names.split())
