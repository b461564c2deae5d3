"""`export`. Torch's exporters take seconds, so most cases check the graph that a file would hold."""

import functools
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import numpy as np
import onnxruntime
import pandas
import pytest
import sparse_models
import torch
from botorch.models import MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import Log10
from gpytorch import kernels
from torch.testing import assert_close
from zoo import GP, QUICK, Largest, as_graph, data, matern, series, series_model, state

import gpytorch_rpie as rpie
from gpytorch_rpie.files import programs
from gpytorch_rpie.files.recording import record

pytestmark = pytest.mark.filterwarnings("ignore")  # far points and gross errors are meant
(X, Y), (HELD, HELD_Y) = data(90, noise=0.3), data(150, seed=1, noise=0.3)
SITES, HELD_SITES = (torch.column_stack([x, torch.arange(len(x)) % 3]) for x in (X, HELD))
TRIANGLE = torch.eye(210).double() + data(210, 210)[0].tril() / 210
NOISE = 0.02 + 0.1 * X[:, 0]


def near_and_far(m, columns=2):
    """Points among the rows and far from them. A third column holds three known sites and a new one."""
    spread = torch.tensor([1.0, 1, 4, 50]).repeat(m)[:m, None]
    x = 0.5 + spread * (torch.rand(m, 2, generator=torch.Generator().manual_seed(m)).double() - 0.5)
    return torch.column_stack([x, torch.arange(m) % 4])[:, :columns].contiguous()


def assert_same(results, predictor, x, levels=None, tolerance=1e-6, **noise):
    quantiles, outside = map(torch.as_tensor, results)
    expected = predictor.quantile(x, predictor.levels if levels is None else levels, **noise)
    width = predictor.quantile(x, predictor.levels, **noise).diff()
    least = predictor._typical_sizes().min().item()  # an interval at a limit has no width
    assert quantiles.shape == expected.shape and quantiles.dtype == expected.dtype
    errors = (quantiles - expected).abs().nan_to_num(torch.inf).where(quantiles != expected, 0)
    errors = errors if errors.ndim == width.ndim else errors[..., None]
    assert (errors <= tolerance * width.clamp_min(least)).all()
    assert outside.equal(predictor.outside(x))


def fitted(*arguments, **options):
    rpie.fit(model := rpie.KrigingGP(*arguments, **options))
    return model


def whole_band():
    """A warp, gross errors, a local width, strata and a holdout."""
    y, held_y = ((2 * y).exp() for y in (Y, HELD_Y))
    model = fitted(SITES, y.index_fill(0, torch.tensor([3, 40]), -999), categorical=[2])
    calibrated = rpie.calibrate(model, strata=2, holdout=(HELD_SITES, held_y))
    assert calibrated.report.parts["warp"] and calibrated.report.outliers == [3, 40]
    return calibrated


def local_width():
    x, errors = data(200)[0], torch.randn(200, generator=torch.Generator().manual_seed(0))
    calibrated = rpie.calibrate(matern(x, x[:, 0] ** 3 * errors, noise=0.1), method=rpie.RPIEPlus(warp=False))
    assert calibrated.report.parts["local_width"]
    return calibrated


def errors_that_may_be_real():
    calibrated = rpie.calibrate(fitted(X, Y.index_fill(0, X[:, 0].topk(2).indices, 40.0)))
    assert calibrated._result.bands[0].all_rows is not None
    return calibrated


def deep_svgp():
    network = torch.nn.Sequential(torch.nn.Linear(2, 6), torch.nn.ReLU(), torch.nn.Linear(6, 2))
    model = torch.nn.Sequential(network, sparse_models.SVGP(X[:8].clone())).double()
    model(X)
    return rpie.calibrate(model, data=(X, Y), likelihood=gpytorch.likelihoods.GaussianLikelihood().double())


def botorch_transforms():
    return rpie.calibrate(
        SingleTaskGP(X, torch.stack([Y, -Y], 1).exp(), input_transform=Normalize(2), outcome_transform=Log()),
        method=QUICK,
    )


def forecast():
    t, y = series(80)
    return rpie.calibrate(series_model(t[:75], y[:75]), order=0).update(t[75:], y[75:])


CASES = {
    "the whole band": whole_band,
    "a local width": local_width,
    "errors that may be real": errors_that_may_be_real,
    "two limits": lambda: rpie.calibrate(matern(X, Y.clamp(0, 1), noise=0.1), support=(0, 1), method=QUICK),
    "counts": lambda: rpie.calibrate(matern(X, (2 * Y).floor().clamp_min(0), noise=0.3), support="counts"),
    "jackknife+ by stratum": lambda: rpie.calibrate(matern(SITES, Y), method="jackknife+", strata=2),
    "rpie": lambda: rpie.calibrate(matern(X, Y, noise=0.05), method=rpie.RPIE(max_lengthscale_factor=1.2)),
    "a deep kernel SVGP": deep_svgp,
    "BoTorch's transforms": botorch_transforms,
    "a forecast": forecast,
}


@functools.cache
def case(name):
    return CASES[name]()


@pytest.mark.parametrize("name", CASES)
def test_the_graph_gives_the_bounds_for_any_number_of_points(name):
    predictor = case(name)
    graph, columns = as_graph(predictor), predictor._family.layout.width
    for m in (1, 2, 3, 25, len(X), 2100):
        x = near_and_far(m, columns) * (100 if name == "a forecast" else 1)
        assert_same(graph(x), predictor, x)


def test_a_network_runs_on_the_training_rows_only_once():
    network = torch.nn.Sequential(torch.nn.Linear(2, 300), torch.nn.Tanh(), torch.nn.Linear(300, 2))
    model = GP(X, Y, kernels.RBFKernel(), features=network).double()
    predictor, x = rpie.calibrate(model, method=QUICK), near_and_far(3)
    graph = as_graph(predictor)
    with Largest() as largest:
        results = graph(x)
    assert_same(results, predictor, x)
    assert largest.size < 300 * len(X)


def test_levels_and_shapes_are_those_of_quantile():
    predictor, x = case("BoTorch's transforms"), near_and_far(5)
    for options, levels in [
        ({"coverage": 0.5}, [0.25, 0.75]),
        ({"quantiles": [0.9, 0.2]}, [0.9, 0.2]),
        ({"quantiles": 0.3}, 0.3),
        ({"coverage": 0.5, "quantiles": 0.5}, [0.25, 0.5, 0.75]),
    ]:
        assert_same(as_graph(predictor, **options)(x), predictor, x, levels)


def test_known_noise_is_an_input_only_where_it_differs():
    x, batch = near_and_far(6), torch.Size([2])
    varied = rpie.calibrate(matern(X, Y, noise=NOISE), method=QUICK)
    assert_same(as_graph(varied)(x, NOISE[:6]), varied, x, noise=NOISE[:6])
    even = rpie.calibrate(matern(X, Y, noise=torch.full_like(Y, 0.1)), method=QUICK)
    assert_same(as_graph(even)(x), even, x)
    noise = torch.stack([NOISE, 2 * NOISE])
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
    model = GP(X, torch.stack([Y, -Y]), kernels.RBFKernel(batch_shape=batch), likelihood=likelihood).double()
    both = rpie.calibrate(model, method=QUICK)
    assert_same(as_graph(both)(x, noise[:, :6].contiguous()), both, x, noise=noise[:, :6])


def test_a_row_that_would_be_refused_gets_nan_and_spoils_no_other():
    predictor = rpie.calibrate(MultiTaskGP(SITES, Y[:, None], 2, NOISE[:, None]), method=QUICK)
    x, noise = SITES[:7].clone(), NOISE[:7].clone()
    x[0, 0], x[1, 1], x[2, 2], noise[3], noise[4] = torch.nan, torch.inf, 5, -1, torch.nan
    quantiles, outside = as_graph(predictor)(x, noise)
    assert quantiles[:5].isnan().all() and outside[:5].all()
    assert_same((quantiles[5:], outside[5:]), predictor, x[5:], noise=noise[5:])


class _Converting(GP):
    """Its prior mean is a function `mean_of` of the inputs."""

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_of(x), self.spread(x))


def with_mean(function):
    model = _Converting(X, Y).double()
    model.mean_of = function
    return rpie.calibrate(model, method=QUICK)


def test_len_in_a_users_model_does_not_fix_the_number_of_points():
    predictor = with_mean(lambda x: torch.zeros(len(x), dtype=x.dtype))
    assert_same(as_graph(predictor)(near_and_far(4)), predictor, near_and_far(4))


def test_a_model_that_takes_only_positive_inputs_is_checked_on_those():
    predictor = rpie.calibrate(SingleTaskGP(X, Y[:, None], input_transform=Log10([0, 1])), method=QUICK)
    assert_same(as_graph(predictor)(near_and_far(40).abs()), predictor, near_and_far(40).abs())


def _masked(x):
    mean, is_high = torch.zeros_like(x[:, 0]), x[:, 0] > 0.5
    return mean.masked_scatter(is_high, x[is_high, 1])


REFUSED = {
    "branches": lambda: with_mean(lambda x: x[:, 0].clamp_max(1e6) if x.max() > 1e6 else x[:, 0]),
    "branches on": lambda: with_mean(_masked),
    "out of torch": lambda: with_mean(lambda x: x.new_tensor(x[:, 0].tolist())),
    "loops": lambda: with_mean(lambda x: torch.stack([row.sum() for row in x])),
    "nearest neighbours": lambda: rpie.calibrate(matern(X, Y), num_neighbors=8, method=QUICK),
    "BayesianGP": lambda: rpie.sample_posterior(matern(X[:15], Y[:15]), num_samples=4, warmup=2, chains=1),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_exported_is_refused_by_name_and_can_be_saved(cause, tmp_path):
    predictor = REFUSED[cause]()
    with pytest.raises(rpie.UnsupportedModelError, match=cause):
        predictor.export(tmp_path / "bounds.pt2")
    assert not list(tmp_path.iterdir())
    predictor.save(tmp_path / "bounds.pt")
    assert (
        rpie.load(tmp_path / "bounds.pt", predictor._family.architecture)
        .predict(X)
        .equal(predictor.predict(X))
    )


def test_a_joint_box_is_refused_and_its_levels_are_exported():
    predictor = rpie.calibrate(SingleTaskGP(X, torch.stack([Y, -X[:, 0] * Y], 1)), joint=True, method=QUICK)
    with pytest.raises(rpie.UnsupportedModelError, match="joint=True"):
        as_graph(predictor)
    share = float(str(predictor.report).split("interval for ")[1].split()[0].rstrip("."))
    ends = as_graph(predictor, quantiles=[(1 - share) / 2, (1 + share) / 2])(X)[0]
    assert_close(ends, torch.stack(tuple(predictor.interval(X)), -1), atol=2e-3, rtol=0)


def test_members_with_other_codes_are_refused_and_each_is_exported():
    frames = [pandas.DataFrame({"a": X[:, 0], "site": list(letters) * 45}) for letters in ("pq", "qr")]
    members = [rpie.KrigingGP(frame, Y) for frame in frames]
    with pytest.raises(rpie.UnsupportedModelError, match="each member by itself"):
        as_graph(rpie.calibrate(gpytorch.models.IndependentModelList(*members), method=QUICK))
    assert as_graph(rpie.calibrate(members[1], method=QUICK))(X.round())[0].isfinite().all()


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda x, bounds, outside: (bounds + 1e-4 * (x[:, :1] > 5), outside), "off by"),
        (lambda x, bounds, outside: (bounds + 1e-4 * (len(x) == 1), outside), "off by"),
        (lambda x, bounds, outside: (bounds.where(x[:, :1] < 5, torch.nan), outside), "off by"),
        (lambda x, bounds, outside: (bounds, outside & False), "outside"),
    ],
)
def test_a_wrong_file_is_an_error_and_leaves_the_old_one(spoil, complaint, tmp_path):
    (path := tmp_path / "bounds.pt2").write_text("the old file")
    with pytest.raises(rpie.UnsupportedModelError, match=complaint):
        as_graph(case("a local width"), path, lambda graph: lambda x: spoil(x, *graph(x)))
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "the old file"


def test_bad_arguments(tmp_path):
    with pytest.raises(ValueError, match=r"\.pt2 or in \.onnx"):
        case("rpie").export(tmp_path / "bounds.pt")
    with pytest.raises(ValueError, match="was not calibrated"):
        case("rpie").export(tmp_path / "bounds.pt2", 0.5)
    with pytest.raises(FileNotFoundError, match="Create it"):
        case("rpie").export(tmp_path / "missing" / "bounds.pt2")
    with pytest.raises(Exception, match=r"its own export\("):
        torch.export.export(case("rpie"), (X,))
    assert not list(tmp_path.iterdir())


def test_a_predictor_answers_while_another_model_is_being_exported():
    predictor, answers = case("rpie"), []

    class Other(torch.nn.Module):
        def forward(self, x):
            with ThreadPoolExecutor() as pool:
                answers.append(pool.submit(predictor.quantile, X, 0.95).result())
            return x + 1

    torch.export.export(Other(), (torch.ones(2),), strict=False)
    assert answers[0].equal(predictor.quantile(X, 0.95))


def test_nothing_changes_and_the_predictor_still_warns_of_outside_points():
    model = matern(X, Y)
    predictor, before = rpie.calibrate(model, method=QUICK), state(model)
    as_graph(predictor)
    assert state(model) == before
    with pytest.warns(rpie.RPIEWarning, match="lie outside"):
        predictor.interval(X + 10)


@pytest.mark.parametrize(
    "function",
    [
        *(torch.nn.ELU(0.7), torch.nn.LeakyReLU(0.2), torch.nn.Softplus(2.0), torch.sinh, torch.asinh),
        *(torch.nn.GELU(), torch.nn.GELU("tanh"), torch.special.ndtr),
        lambda x: torch.special.ndtri(torch.special.ndtr(x).clamp(1e-200, 1 - 1e-12)),
        lambda x: torch.bucketize(x.round(), torch.tensor([-1.0, 0, 2]).double()),
        lambda x: torch.linalg.solve_triangular(X[:2].triu(), x, upper=True, left=False),
        lambda x: torch.linalg.solve_triangular(TRIANGLE, x.repeat(1, 105).T, upper=False),
    ],
)
def test_what_stands_in_for_an_operator_in_onnx_is_that_operator(function):
    graph = record(function, [[X[:5].clone()], [X[5:11].clone()]], programs.OnnxModel().replacements())
    x = torch.linspace(-5, 5, 400).double().view(-1, 2)
    assert_close(graph(x), function(x), atol=3e-6, rtol=1e-6)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A float64 model from a frame with gaps, with far-off targets and a limit, in both formats."""
    days = pandas.Timestamp("2024-03-01") + pandas.to_timedelta((60 * X[:, 0]).round().numpy(), "D")
    frame = pandas.DataFrame(
        {"when": days, "depth": X[:, 1].where(Y.argsort() > 11, torch.nan), "site": list("ab") * 45}
    )
    model = fitted(frame, 1e6 + Y.clamp_min(0), missing="impute")
    predictor, folder = rpie.calibrate(model, support=(1e6, None)), tmp_path_factory.mktemp("exported")
    before = torch.get_rng_state()
    for name in ("bounds.pt2", "bounds.ONNX"):
        predictor.export(folder / name)
    assert torch.get_rng_state().equal(before)
    return predictor, frame, folder


SERVERS = {
    "bounds.pt2": """
import torch
program = torch.export.load("bounds.pt2", extra_files=(extra := {"description.json": ""})).module()
results, description = program(torch.from_numpy(x)), extra["description.json"]
""",
    "bounds.ONNX": """
sys.modules["torch"] = None
import onnxruntime
session = onnxruntime.InferenceSession("bounds.ONNX")
results = session.run(["quantiles", "outside"], {"x": x})
description = session.get_modelmeta().custom_metadata_map["description.json"]
""",
}


@pytest.mark.parametrize("name", SERVERS)
def test_a_file_runs_without_gpytorch_and_this_package(name, files):
    predictor, frame, folder = files
    days = (frame["when"] - frame["when"].min()).dt.days
    x = np.column_stack([days, frame["depth"], frame["site"] == "b"]).astype(float)
    np.save(folder / "x.npy", np.concatenate([x, 3 * x]))
    script = (
        "import sys, numpy\nsys.modules.update(gpytorch=None, linear_operator=None, gpytorch_rpie=None)\n"
        f"x = numpy.load('x.npy')\n{SERVERS[name]}\nnumpy.savez('results.npz', *results)\nprint(description)"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    quantiles, outside = map(torch.from_numpy, np.load(folder / "results.npz").values())
    rows = torch.cat([predictor.quantile(part, predictor.levels) for part in (frame, 3 * x)])
    assert_close(quantiles, rows, atol=1e-6 if name.endswith("pt2") else 1e-4, rtol=0)
    assert outside.equal(predictor.outside(np.concatenate([x, 3 * x]))) and outside.any()
    description = json.loads(run.stdout)
    assert description.pop("fills")[1] == pytest.approx(frame["depth"].mean(), abs=1e-3)
    assert description == {
        "inputs": ["x"],
        "dtype": "float64",
        "levels": [0.05, 0.95],
        "columns": ["when", "depth", "site"],
        "categories": {"site": ["a", "b"]},
        "times": {"when": {"origin": frame["when"].min().timestamp(), "kind": "naive"}},
    }


def test_the_program_takes_any_number_of_points_and_compiles_whole(files):
    predictor, _, folder = files
    program = torch.export.load(folder / "bounds.pt2").module()
    for m in (0, 1, 3, len(X), 3000):
        assert_same(program(near_and_far(m, 3)), predictor, near_and_far(m, 3))
    x = near_and_far(9, 3)
    assert_close(torch.compile(program, fullgraph=True, backend="eager")(x), program(x))


def test_onnx_keeps_its_digits_without_noise_and_takes_float32(tmp_path):
    # The jitter and the inverse of the factor both matter here, and so does each rounded constant.
    predictor = rpie.calibrate(
        matern(X, (3 * X).sin().sum(1), noise=0, kernel=kernels.ScaleKernel(kernels.RBFKernel())),
        method=QUICK,
    )
    assert predictor.report.jitter > 0
    predictor.export(tmp_path / "bounds.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "bounds.onnx")
    for x in (near_and_far(1), near_and_far(500), X):
        assert_same(session.run(None, {"x": x.numpy()}), predictor, x, tolerance=1e-3)
    single = rpie.calibrate(matern(X.float(), Y.float()), method=QUICK)
    assert_same(as_graph(single)(X.float() + 0.1), single, X.float() + 0.1)
