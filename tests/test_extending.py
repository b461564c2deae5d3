"""A new family, method and scheme, from outside the package, as docs/contributing.md describes them."""

import importlib
import inspect
import pickle
import typing
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from reference import Kriging
from zoo import GP, bounds, data, matern, output_of

import gpytorch_rpie as rpie
from gpytorch_rpie import extending
from gpytorch_rpie.extending import (
    Band,
    Calibrator,
    Cleanable,
    Curve,
    Family,
    Layout,
    LeaveOut,
    Output,
    Prediction,
    Rescalable,
    Residuals,
    Scheme,
    Solution,
    Summary,
    Warpable,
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


class Beyond(Scheme):
    """A row is predicted only from the rows of `x` that are at least `radius` away."""

    def __init__(self, x, radius):
        self.x, self.radius = x, radius

    def withheld(self, rows, others):
        return (self.x[rows] - self.x[others]).norm(dim=-1) < self.radius


@pytest.mark.parametrize("neighbours", [None, 39])
def test_a_users_scheme_gives_the_residuals_of_refits(neighbours):
    x, y = X[:40], Y[:40]
    calibrated = rpie.calibrate(matern(x, y), scheme=Beyond(x, 0.25), num_neighbors=neighbours)
    expected = []
    for row in range(40):
        seen = (x - x[row]).norm(dim=1) >= 0.25
        mean, variance = Kriging(x[seen], y[seen]).predict(x[[row]])
        expected.append((y[row].item() - mean[0]) / variance[0] ** 0.5)
    np.testing.assert_allclose(calibrated.report[0.95].residuals_before, expected, atol=1e-6)
    assert "your scheme" in str(calibrated.report)


@pytest.mark.parametrize("count", [30, 60])  # the second has more rows than the correction's sample
def test_a_users_scheme_that_hides_clusters_covers_as_groups_do_also_after_a_gross_error(count, tmp_path):
    centres, new = data(count, seed=3, noise=0.3), data(2000, seed=4, noise=0.3)
    x = centres[0].repeat_interleave(8, 0) + 1e-3 * torch.randn(8 * count, 2)
    y = (centres[1].repeat_interleave(8) + 0.02 * torch.randn(8 * count)).index_fill(0, torch.tensor(3), -999)
    model, method = matern(x, y, noise=4e-4), rpie.RPIEPlus(warp=False, local_width=False)
    with pytest.warns(rpie.RPIEWarning, match="gross errors"):
        ours = rpie.calibrate(model, method=method, scheme=Beyond(x, 0.008))
        grouped = rpie.calibrate(model, method=method, groups=torch.arange(8 * count) // 8)
    found, expected = (rpie.metrics.coverage(new[1], *each.interval(new[0])) for each in (ours, grouped))
    assert ours.report.outliers == [3] and float(found) == pytest.approx(float(expected), abs=0.02)
    ours.save(tmp_path / "saved.pt")
    torch.testing.assert_close(bounds(rpie.load(tmp_path / "saved.pt", model), X), bounds(ours, X))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": Beyond(X, 2)}, "Hide fewer rows"),
        ({"scheme": Beyond}, "must be an instance"),
        ({"order": 0}, "scheme= does not go with order="),
        ({"method": "jackknife+"}, "not for a scheme"),
        ({"method": "rpie"}, "not for a scheme"),
    ],
)
def test_what_a_scheme_cannot_do_is_refused(options, message):
    with pytest.raises((TypeError, ValueError, rpie.UnsupportedModelError), match=message):
        rpie.calibrate(matern(X[:40], Y[:40]), **{"scheme": Beyond(X, 0.1)} | options)


def test_an_output_may_name_its_obstacles_as_in_release_3():
    class Earlier(AverageOutput, Warpable, Cleanable):
        variant = sample = fit_warp = refit_without = cleaned = points_at = None

        def obstacle_to_warp(self):
            return "it is a toy"

    output = Earlier(X, Y)
    assert output.obstacle(Warpable) == "it is a toy" and output.obstacle(Cleanable) is None
    output.can_be_cleaned = False
    assert output.obstacle(Cleanable) and output.obstacle(Rescalable)
    ours = output_of(matern(X[:9], Y[:9], noise=X[:9, 0]))
    assert ours.can_be_cleaned and ours.can_be_ordered and "noise is given" in ours.obstacle_to_warp()


def classes_in(hint):
    if isinstance(hint, (list, tuple)) or typing.get_args(hint):
        for part in typing.get_args(hint) or hint:
            yield from classes_in(part)
    elif inspect.isclass(hint):
        yield hint


def test_every_class_that_an_exported_signature_names_is_exported():
    exported = [getattr(extending, name) for name in extending.__all__ if name != "METHODS"]
    members = [
        getattr(member, "fget", getattr(member, "__func__", member))
        for each in exported
        for name, member in vars(each).items()
        if name == "__init__" or not name.startswith("_")
    ]
    named = {
        kind
        for each in (*exported, *filter(inspect.isfunction, members))
        for name, hint in typing.get_type_hints(each).items()
        for kind in classes_in(hint)
        if kind.__module__.startswith("gpytorch_rpie") and not name.startswith("_")
    }
    assert extending.Factor in named and named <= {*exported, rpie.CalibratedGP}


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
