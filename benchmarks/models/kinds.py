"""More of GPyTorch's kinds of model, with no holdout, at 90%: python benchmarks kinds FOLDER

Each kind meets a real table, and a generated function with even noise and with noise that is skewed and grows
tenfold along one input. "Score" is over the model's own interval. Several outputs show the range over them.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import gpytorch
import kinds_models as zoo
import numpy as np
import pandas
import problems
import sparse_models
import torch
from common import add_job_arguments, print_table, run_jobs
from gpytorch import likelihoods
from protocol import Split, read_table, split, standardised

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics

TESTED, SIDE, STRIDE = 1000, 16, 6


class Kind(NamedTuple):
    rows: int
    inputs: int
    tables: tuple[str, ...]
    outputs: int = 1


KINDS = {
    "draws from NUTS": Kind(80, 2, ("auto_mpg",)),
    "GridKernel": Kind(SIDE**2, 2, ("land_temperature",)),
    "sum of SKI": Kind(300, 3, ("power_plant",)),
    "product of SKI": Kind(200, 2, ("power_plant",)),
    "LMC": Kind(400, 2, ("jura",), 3),
    "independent outputs": Kind(400, 2, ("jura",), 3),
    "VNNGP": Kind(600, 2, ("power_plant",)),
    "SVGP, predictive likelihood": Kind(1000, 4, ("concrete", "airfoil")),
}
GENERATED = ("even noise", "skewed, varying noise")


def lattice():
    return [torch.linspace(-1.7, 1.7, SIDE, dtype=torch.float64)] * 2


def generated(name, problem):
    kind = KINDS[name]
    x = 3.4 * torch.rand(kind.rows + TESTED, kind.inputs, dtype=torch.float64) - 1.7
    if name == "GridKernel":
        x[: kind.rows] = gpytorch.utils.grid.create_data_from_grid(lattice())
    first, second = (2 * x[:, 0]).sin(), x[:, 1] * x[:, -1].cos()
    signal = torch.stack([first + second, first - second, 0.5 * first][: kind.outputs], 1)
    noise = 0.8 * torch.randn_like(signal[:, :1]) + 0.6 * torch.randn_like(signal)
    if problem != "even noise":
        noise = ((0.6 * noise).exp() - 1.2) * 10 ** (x[:, :1] / 3.4)
    y = (signal + 0.3 * noise).squeeze(1)
    return Split(x[: kind.rows], y[: kind.rows], x[kind.rows :], y[kind.rows :])


def patch_of_map(folder, generator):
    """Every sixth cell of a square on the map for training, and the cells between them for the test."""
    table = pandas.read_csv(folder / "large" / "land_temperature.csv.gz")
    cells = table.pivot_table("temperature", "lat", "lon").to_numpy()
    side = STRIDE * (SIDE - 1) + 1
    while True:
        row, column = (generator.integers(size - side) for size in cells.shape)
        patch = torch.tensor(cells[row : row + side, column : column + side])
        if not patch[::STRIDE, ::STRIDE].isnan().any():
            break
    places = torch.cartesian_prod(*[torch.arange(side)] * 2).flip(1)
    x, y = 3.4 * places.double() / (side - 1) - 1.7, patch.flatten()
    on_grid = (places % STRIDE == 0).all(1)
    y = (y - y[on_grid].mean()) / y[on_grid].std()
    test = generator.permutation((~on_grid & ~y.isnan()).nonzero()[:, 0])[:TESTED]
    return Split(x[on_grid], y[on_grid], x[test], y[test])


def rows_of(name, problem, seed, folder):
    generator = np.random.default_rng(seed)
    if problem in GENERATED:
        return generated(name, problem)
    if problem == "land_temperature":
        return patch_of_map(folder, generator)
    if problem == "jura":  # three metals, from the place alone
        table = read_table(folder / "jura.csv")[generator.permutation(359)]
        parts = standardised(*table.split(269))
        train, test = torch.column_stack(parts[:2]), torch.column_stack(parts[2:4])
        return Split(train[:, :2], train[:, 2:], test[:, :2], test[:, 2:])
    return split(problem, folder, seed, 10**6 if "SVGP" in name else KINDS[name].rows, TESTED)


def untrained(name, x, y):
    """The model and its likelihood."""
    if name in ("LMC", "independent outputs"):
        model = zoo.SeveralOutputs(x[:24], 3, 2 if name == "LMC" else None)
        return model.double(), likelihoods.MultitaskGaussianLikelihood(3).double()
    if name == "VNNGP":
        return zoo.NearestInducing(x.float(), 8), likelihoods.GaussianLikelihood()
    if "SVGP" in name:
        return sparse_models.SVGP(x[:128].float()), likelihoods.GaussianLikelihood()
    model = {
        "draws from NUTS": lambda: zoo.with_priors(x, y),
        "GridKernel": lambda: zoo.on_grid(lattice(), y),
        "sum of SKI": lambda: zoo.ski_sum(x, y, 30, [(-4.5, 4.5)]),
        "product of SKI": lambda: zoo.OverColumns(x, y, "prod", 30, [(-4.5, 4.5)]),
    }[name]()
    return model, model.likelihood


def train(name, model, likelihood, x, y):
    if name == "draws from NUTS":
        zoo.load_draws(model, 20, 20)
    elif name == "VNNGP":
        zoo.train_nearest(model, likelihood, y.float(), 100, lr=0.15)
    elif "SVGP" in name:
        sparse_models.train(
            model, likelihood, x.float(), y.float(), 500, gpytorch.mlls.PredictiveLogLikelihood
        )
    elif hasattr(model, "variational_strategy"):
        sparse_models.train(model, likelihood, x, y, 150, lr=0.1)
    else:
        problems.adam(model, 40)


@torch.no_grad()
def plain_interval(name, model, likelihood, x):
    """The model's own 90% interval, (2, m, t). For draws it is that of their mixture."""
    x = x.to(next(model.parameters()).dtype)
    draws = (20, -1, -1) if name == "draws from NUTS" else (-1, -1)
    parts = [likelihood.eval()(model.eval()(part.expand(draws))) for part in x.split(250)]
    mean, sd = (
        torch.cat([getattr(part, moment).reshape(max(draws[0], 1), 1, -1) for part in parts], -1).double()
        for moment in ("mean", "stddev")
    )
    bound, step = mean.mean(0).repeat(2, 1), 10 * sd.amax(0)
    for _ in range(40):
        below = torch.special.ndtr((bound - mean) / sd).mean(0)
        bound, step = bound + step * (torch.tensor([[0.05], [0.95]]) - below).sign(), step / 2
    return bound.view(2, len(x), -1)


def trained(name, problem, seed, folder, models):
    """The rows, the model with its likelihood, and its own interval. `models` is a folder that keeps them."""
    torch.manual_seed(seed)
    rows = rows_of(name, problem, seed, Path(folder))
    model, likelihood = untrained(name, rows.x, rows.y)
    path = models and Path(models, f"{name} {problem} {seed}.pt")
    if path and path.exists():
        *states, plain = torch.load(path)
        for module, state in zip((model, likelihood), states, strict=True):
            module.load_strict_shapes(False)
            module.load_state_dict(state)
        return rows, model, likelihood, plain
    model.is_dense = True
    train(name, model, likelihood, rows.x, rows.y)
    plain, model.is_dense = plain_interval(name, model, likelihood, rows.test_x), False
    if path:
        torch.save([model.state_dict(), likelihood.state_dict(), plain], path)
    return rows, model, likelihood, plain


def measure(name, problem, seed, folder, models):
    rows, model, likelihood, plain = trained(name, problem, seed, folder, models)
    options = {"likelihood": likelihood, "mixture": name == "draws from NUTS"}
    options |= {"data": (rows.x, rows.y)} if hasattr(model, "variational_strategy") else {}
    ours = torch.stack(rpie.calibrate(model, **options).interval(rows.test_x)).view_as(plain)
    columns = list(
        zip(
            rows.test_y.view(len(rows.test_y), -1).T,
            plain.permute(2, 0, 1),
            ours.permute(2, 0, 1),
            strict=True,
        )
    )
    figures = {
        "plain": [metrics.coverage(y, *ends) for y, ends, _ in columns],
        "coverage": [metrics.coverage(y, *ends) for y, _, ends in columns],
        "score": [
            metrics.interval_score(y, *new) / metrics.interval_score(y, *old) for y, old, new in columns
        ],
    }
    if len(columns) > 1:
        box = rpie.calibrate(model, joint=True, **options).interval(rows.test_x)
        figures["box"] = [metrics.joint_coverage(rows.test_y, *box)]
    return figures


def span(runs, key, factor=100, digits=1):
    """The mean over the runs, as a range if the outputs differ."""
    if key not in runs[0]:
        return ""
    means = factor * np.mean([run[key] for run in runs], 0)
    return "-".join(dict.fromkeys(f"{value:.{digits}f}" for value in (means.min(), means.max())))


def main(options):
    seeds, results = range(options.first_seed, options.first_seed + options.seeds), {}
    cases = [
        (name, problem)
        for name, kind in KINDS.items()
        for problem in (*kind.tables, *GENERATED[len(kind.tables) - 1 :])
        if not options.names or {name, problem} & set(options.names)
    ]
    jobs = {case: [(*case, seed, options.folder, options.models) for seed in seeds] for case in cases}
    run_jobs(measure, [job for each in jobs.values() for job in each], options, results)
    rows = []
    for case, each in jobs.items():
        runs = [results[job] for job in each]
        rows.append(
            [
                *case,
                len(runs),
                span(runs, "plain"),
                span(runs, "coverage"),
                span(runs, "score", 1, 2),
                span(runs, "box"),
            ]
        )
    print_table(["model", "data", "splits", "its own, %", "calibrated, %", "score", "joint box, %"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder")
    parser.add_argument("--names", nargs="+", help="only these models or data")
    parser.add_argument(
        "--models", default="", help="a folder in which trained models are kept for later runs"
    )
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=10)
    add_job_arguments(parser)
    warnings.simplefilter("ignore")
    main(parser.parse_args())
