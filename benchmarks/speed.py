"""Speed as ratios to peers: python benchmarks/speed.py [--device cuda] [--data FOLDER] [PART ...]"""

import argparse
import time
import warnings
from pathlib import Path

import gpytorch
import peers
import torch
from common import fitted, print_table, seconds
from protocol import read_table, split
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from textbook import textbook_rpie

import gpytorch_rpie as rpie

HEADER = ["work", "ours, s", "peer", "peer, s", "peer / ours"]


def morokoff(n, device, tested=1000):
    data = split("morokoff", None, 0, n, tested)
    return type(data)(*(part.to(device) for part in data[:4]))


def row(work, ours, peer, theirs):
    return [work, f"{ours:.3g}", peer, f"{theirs:.3g}", f"{theirs / ours:.3g}"]


def search(arguments):
    data = morokoff(1100, arguments.device)
    model = fitted(data.x, data.y)
    two, calibrated = seconds(lambda: rpie.calibrate(model, 0.9, method="rpie"), 2)
    ten = seconds(lambda: rpie.calibrate(model, [0.5, 0.7, 0.8, 0.9, 0.95], method="rpie"))[0]
    plus = seconds(lambda: rpie.calibrate(model, 0.9), 2)[0]
    with torch.no_grad():
        baseline, solutions = seconds(lambda: textbook_rpie(model, calibrated.levels))
    rows = [
        row('"rpie", two levels, n = 1,100', two, "textbook", baseline),
        row('"rpie+", the same', plus, "textbook", baseline),
        row('"rpie", two levels', two, "ten levels", ten),
    ]
    print_table(HEADER, rows)
    for level, (stretch, _, cost) in zip(calibrated.levels, solutions, strict=True):
        ours = calibrated.report[level]
        print(f"level {level}: λ {ours.lengthscale_factor:.3f} against {stretch:.3f},", end=" ")
        print(f"W₂² {ours.wasserstein / cost:.4f} of the textbook's")


def conformal(arguments):
    data, on_host = morokoff(450, arguments.device), morokoff(450, "cpu")
    model, host_model = fitted(data.x, data.y), fitted(on_host.x, on_host.y)
    theirs = seconds(lambda: peers.mapie_jackknife(host_model, on_host, [0.9]))[0]
    rows = []
    for method in ("rpie+", "jackknife+"):
        ours = seconds(lambda m=method: rpie.calibrate(model, 0.9, method=m).interval(data.test_x), 3)[0]
        rows.append(row(f'"{method}", n = 450, 1,000 predictions', ours, "MAPIE's jackknife+", theirs))
    print_table(HEADER, rows)


def botorch_model(data):
    from botorch.models import SingleTaskGP

    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(ard_num_dims=data.x.shape[1]))
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    return SingleTaskGP(
        data.x, data.y[:, None], likelihood=likelihood, covar_module=kernel, outcome_transform=None
    )


def leave_out(arguments):
    from botorch.cross_validation import loo_cv

    data = morokoff(2000, arguments.device)
    ours = seconds(lambda: rpie.loo(botorch_model(data), trend="none"), 5)[0]
    with torch.no_grad():
        theirs = seconds(lambda: loo_cv(botorch_model(data)), 5)[0]
    print_table(HEADER, [row("`loo`, n = 2,000", ours, "BoTorch's `loo_cv`", theirs)])


def training(arguments):
    from botorch.fit import fit_gpytorch_mll

    def by_botorch():
        model = botorch_model(data)
        likelihood = fit_gpytorch_mll(
            gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        ).train()
        return 450 * likelihood(model(data.x), data.y).item()

    def by_sklearn():
        regressor = GaussianProcessRegressor(1.0 * Matern([1.0] * 10, nu=2.5) + WhiteKernel())
        return regressor.fit(data.x.cpu().numpy(), data.y.cpu().numpy()).log_marginal_likelihood_value_

    data = morokoff(450, arguments.device)
    calls = {
        "ours": lambda: rpie.fit(botorch_model(data)),
        "BoTorch's `fit_gpytorch_mll`": by_botorch,
        "scikit-learn": by_sklearn,
    }
    runs = dict.fromkeys(calls, (float("inf"), None))
    for _ in range(7):  # in turns, so that all see the same load
        for name, call in calls.items():
            time.sleep(0.3)  # lets the last one's idle BLAS threads stop spinning
            runs[name] = min(runs[name], seconds(call), key=lambda run: run[0])
    ours, result = runs.pop("ours")
    print_table(HEADER, [row("`fit`, n = 450", ours, name, run[0]) for name, run in runs.items()])
    print(
        f"log-likelihood: ours {-450 * result.loss:.2f},",
        ", ".join(f"{name} {run[1]:.2f}" for name, run in runs.items()),
    )
    if arguments.data:
        table = read_table(arguments.data / "meuse.csv")
        scaled = (table - table.mean(0)) / table.std(0)
        raw, standard = (rpie.fit(rpie.KrigingGP(t[:, :-1], t[:, -1])).loss for t in (table, scaled))
        raw -= table[:, -1].std().log().item()
        print(f"meuse, loss a point: raw units {raw:.5f}, standardised {standard:.5f}")


PARTS = {part.__name__: part for part in (search, conformal, leave_out, training)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--data", type=Path, help="a folder with meuse.csv")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts or PARTS:
        PARTS[name](options)
