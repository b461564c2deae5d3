"""Speed as ratios to peers: python benchmarks speed [--device cuda] [--data FOLDER] [PART ...]"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import gpytorch
import peers
import torch
from common import fitted, median_times, print_table, seconds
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
    plus = seconds(lambda: rpie.calibrate(model, 0.9), 2)[0]
    with torch.no_grad():
        baseline, solutions = seconds(lambda: textbook_rpie(model, calibrated.levels))
    print_table(
        HEADER,
        [
            row('"rpie", two levels, n = 1,100', two, "textbook", baseline),
            row('"rpie+", the same', plus, "textbook", baseline),
        ],
    )
    for level, (stretch, _, cost) in zip(calibrated.levels, solutions, strict=True):
        ours = calibrated.report[level]
        print(f"level {level}: λ {ours.lengthscale_factor:.3f} against {stretch:.3f},", end=" ")
        print(f"W₂² {ours.wasserstein / cost:.4f} of the textbook's")


def levels(arguments):
    rows = []
    for seed in range(5):
        data = split("morokoff", None, seed, 1100)
        model = fitted(data.x.to(arguments.device), data.y.to(arguments.device))
        coverages = {"one": 0.9, "five": [0.6, 0.7, 0.8, 0.9, 0.95]}
        calls = {name: partial(rpie.calibrate, model, own, method="rpie") for name, own in coverages.items()}
        (one, _), (five, calibrated) = in_turns(calls, repeats=3).values()
        # The textbook takes minutes for all ten levels, so each seed checks another two.
        checked = calibrated.levels[seed :: 9 - 2 * seed][:2] if arguments.textbook else []
        with torch.no_grad():
            costs = [
                calibrated.report[a].wasserstein / own[2]
                for a, own in zip(checked, textbook_rpie(model, checked), strict=True)
            ]
        rows.append(
            [
                seed,
                f"{one:.1f}",
                f"{five:.1f}",
                f"{five / one:.2f}",
                ", ".join(f"{a:g}: {c:.3f}" for a, c in zip(checked, costs, strict=True)),
            ]
        )
    print_table(["data seed", "one coverage, s", "five, s", "ratio", "W₂² over the textbook's"], rows)


def in_turns(calls, repeats):
    """The least time and the result of each call. They take turns, so that all see the same load."""
    runs = dict.fromkeys(calls, (float("inf"), None))
    for _ in range(repeats):
        for name, call in calls.items():
            time.sleep(0.3)  # lets the last one's idle BLAS threads stop spinning
            runs[name] = min(runs[name], seconds(call), key=lambda run: run[0])
    return runs


def default(arguments):
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP

    rows = []
    for name in ["morokoff", *(("airfoil", "unconv_synthetic") if arguments.data else ())]:
        for n in (150, 450):
            data = split(name, arguments.data, 0, n)
            x, y = (
                ((data.x - data.x.amin(0)) / (data.x.amax(0) - data.x.amin(0))).to(arguments.device),
                data.y.to(arguments.device),
            )

            def train(x=x, y=y):
                model = SingleTaskGP(x, y[:, None])
                return fit_gpytorch_mll(
                    gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
                ).model

            model = train()
            runs = in_turns({"training": train, "ours": lambda model=model: rpie.calibrate(model)}, 3)
            (ours, calibrated), theirs = runs["ours"], runs["training"][0]
            rows.append(
                [
                    name,
                    n,
                    calibrated.report.parts["warp"],
                    f"{ours:.2f}",
                    f"{theirs:.2f}",
                    f"{ours / theirs:.2f}",
                ]
            )
    print_table(["data", "n", "warp", "`calibrate`, s", "`fit_gpytorch_mll`, s", "ratio"], rows)


def acquisition(arguments):
    from botorch.acquisition import qLogExpectedImprovement
    from botorch.models import SingleTaskGP

    from gpytorch_rpie.botorch import CalibratedModel

    def with_gradient(function, x):
        return torch.autograd.grad(function(x).sum(), x)

    rows = []
    for name, n in (("morokoff", 50), ("morokoff", 450), *([("yacht", 200)] if arguments.data else ())):
        data = split(name, arguments.data, 0, n)
        low, high = torch.cat([data.x, data.test_x]).aminmax(dim=0)
        x, new = (((part - low) / (high - low)).to(arguments.device) for part in (data.x, data.test_x))
        rpie.fit(model := SingleTaskGP(x, data.y[:, None].to(arguments.device)))
        calibrated = rpie.calibrate(model)
        functions = [qLogExpectedImprovement(m, data.y.max()) for m in (CalibratedModel(calibrated), model)]
        rows.append([name, n, calibrated.report.parts["warp"]])
        for sets, q in ((1, 1), (10, 1), (10, 4), (512, 1)):
            points = new[torch.arange(sets * q) % len(new)].view(sets, q, -1).requires_grad_()
            ours, theirs = median_times([partial(with_gradient, f, points) for f in functions], 15)
            rows[-1].append(f"{ours / theirs:.2f}")
    print("qLogExpectedImprovement and its gradient, over the time on the user's model\n")
    print_table(["data", "n", "warp", "one point", "10 sets of 1", "10 sets of 4", "512 sets of 1"], rows)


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
    runs = in_turns(calls, 5)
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


PARTS = {
    part.__name__: part for part in (default, acquisition, search, levels, conformal, leave_out, training)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--data", type=Path, help="a folder with meuse.csv, airfoil.csv and unconv_synthetic.csv"
    )
    parser.add_argument("--textbook", action="store_true", help="check W₂² in the part levels too")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts or PARTS:
        PARTS[name](options)
