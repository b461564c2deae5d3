"""The time and the error of exported files, beside GPyTorch's own predictions: python benchmarks serving"""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path

import gpytorch
import onnxruntime
import problems
import sparse_models
import torch
from common import fitted, median_times, print_table, seconds
from protocol import split

import gpytorch_rpie as rpie


class Bounds(torch.nn.Module):
    """A model's own interval, in a form that `torch.jit.trace` takes."""

    def __init__(self, model, likelihood):
        super().__init__()
        self.model, self.likelihood = model, likelihood
        self.eval().requires_grad_(False)

    def forward(self, x):
        with gpytorch.settings.fast_pred_var():
            return self.likelihood(self.model(x)).confidence_region()


def exact(name, folder):
    data = split(name, folder, 0, 450, 10_000)
    model = fitted(data.x, data.y)
    plain = problems.GP(*model.train_inputs, model.train_targets, model.covar_module).double()
    return rpie.calibrate(model), Bounds(plain, plain.likelihood), data.test_x.repeat(10, 1)[:10_000]


def deep_kernel():
    """An SVGP with 256 inducing points on four features of a network, after 100 steps on 20,000 rows."""
    x = torch.randn(30_000, 5, dtype=torch.float64, generator=torch.manual_seed(0))
    y = x[:, 0].sin() + 0.3 * x[:, 1].abs() * torch.randn(len(x))
    network = torch.nn.Sequential(torch.nn.Linear(5, 64), torch.nn.ReLU(), torch.nn.Linear(64, 4))
    model = torch.nn.Sequential(network, sparse_models.SVGP(torch.randn(256, 4))).double()
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model[1], 20_000)
    optimiser = torch.optim.Adam([*model.parameters(), *likelihood.parameters()], lr=0.03)
    for rows in torch.arange(20_000).split(200):
        optimiser.zero_grad()
        (-elbo(model(x[rows]), y[rows])).backward()
        optimiser.step()
    calibrated = rpie.calibrate(model, data=(x[:20_000], y[:20_000]), likelihood=likelihood)
    return calibrated, Bounds(model, likelihood), x[20_000:]


def exported(calibrated, folder):
    """For each format, the seconds that `export` took and the function from points to quantiles."""
    times = [seconds(partial(calibrated.export, f"{folder}/bounds.{end}"), 1)[0] for end in ("pt2", "onnx")]
    program, options = torch.export.load(f"{folder}/bounds.pt2").module(), onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(f"{folder}/bounds.onnx", options)
    return times, [lambda x: program(x)[0], lambda x: session.run(None, {"x": x.numpy()})[0]]


def worst_error(function, calibrated, x):
    """As a share of the width, for 1 to 10,000 points, among the rows and ten times as spread out."""
    errors = []
    for points in (x[:m] * spread for m in (1, 10, 450, 10_000) for spread in (1, 10)):
        expected = calibrated.quantile(points, calibrated.levels)
        errors.append(((torch.as_tensor(function(points)) - expected).abs() / expected.diff()).max().item())
    return max(errors)


@torch.no_grad()
def many(calibrated, own, x):
    """The time of `interval` on all points over GPyTorch's, in batches that keep its covariance small."""
    ours, theirs = median_times([partial(calibrated.interval, x), lambda: list(map(own, x.split(250)))], 5)
    return ours / theirs


def twenty_times(call):
    for _ in range(20):
        call()


def measure(name, calibrated, own, x):
    with tempfile.TemporaryDirectory() as folder:
        export_times, functions = exported(calibrated, folder)
    with torch.no_grad(), gpytorch.settings.trace_mode():
        own(x[:1])
        traced = torch.jit.trace(own, x[:1], check_trace=False)
    calls = [partial(call, x[:1]) for call in (own, traced, calibrated.interval, *functions)]
    with torch.no_grad():  # runs of twenty take turns, so each is mostly warm, as in a server
        cached, *others = median_times([partial(twenty_times, call) for call in calls], 25) / 20
    times = [name, f"{1e3 * cached:.2f} ms", *(f"{each / cached:.2f}" for each in others)]
    times.append(f"{many(calibrated, own, x):.2f}")
    errors = [f"{worst_error(function, calibrated, x):.0e}" for function in functions]
    return times, [name, *(f"{each:.0f} s" for each in export_times), *errors]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with airfoil.csv")
    data = parser.parse_args().data
    warnings.simplefilter("ignore")
    rows = [
        measure(f"{name}, n = 450", *exact(name, data)) for name in ["morokoff", "airfoil"][: 1 + bool(data)]
    ]
    rows.append(measure("deep-kernel SVGP", *deep_kernel()))
    times, exports = zip(*rows, strict=True)
    header = ["model", "GPyTorch, cached", "traced", "`interval`", ".pt2", "ONNX Runtime"]
    print_table([*header, "`interval`, 10,000 points"], times)
    print_table(["model", "export: .pt2", "ONNX", "worst error: .pt2", "ONNX"], exports)
