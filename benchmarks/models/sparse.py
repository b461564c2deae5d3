"""Sparse and variational GPs at 90%: python benchmarks sparse FOLDER [PART ...]

An SVGP has 128 inducing points and 500 Adam steps. It trains on 75% of a table, and is tested on the rest.
"Score" is over the model's own interval. The peer is crepes on a tenth of the training rows, with a model
that was trained on the others.
"""

import argparse
import os
import tempfile
import warnings
from pathlib import Path

import gpytorch
import numpy as np
import problems
import sparse_models as zoo
import torch
import torch.distributed as dist
from common import add_job_arguments, print_table, run_jobs, seconds
from gpytorch import likelihoods
from protocol import split
from scale import measured

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics

TABLES = ("power_plant", "airfoil", "concrete")
CASES = [
    *(("SVGP", name) for name in (*TABLES, "even noise", "twentyfold noise")),
    *(("SGPR", name) for name in ("airfoil", "twentyfold noise")),
    *(("SKI", name) for name in ("even noise", "twentyfold noise")),
    *((kind, "holdout of 2,000") for kind in ("Student-t", "Poisson", "deep GP")),
]
Q, CPU = 1.6448536269514722, torch.device("cpu")


def trained(kind, x, y):
    if kind == "SVGP":
        return zoo.train(zoo.SVGP(x[:128].clone()), likelihoods.GaussianLikelihood(), x, y, 500)
    model = problems.adam(
        zoo.sgpr(x, y) if kind == "SGPR" else zoo.ski(x, y, 20), 100 if kind == "SGPR" else 30
    ).eval()
    return model, model.likelihood


@torch.no_grad()
def moments(model, likelihood, x):
    with gpytorch.settings.fast_pred_var():
        noisy = likelihood(model(x))
        return noisy.mean, noisy.stddev


def crepes_interval(kind, x, y, test_x):
    with warnings.catch_warnings():  # importing crepes switches every warning on
        from crepes import ConformalRegressor

    cut = len(y) * 9 // 10
    model, likelihood = trained(kind, x[:cut], y[:cut])
    mean, sd = (part.numpy() for part in moments(model, likelihood, torch.cat([x[cut:], test_x])))
    held = len(y) - cut
    regressor = ConformalRegressor().fit(y[cut:].numpy() - mean[:held], sigmas=sd[:held])
    return regressor.predict_int(mean[held:], sigmas=sd[held:], confidence=0.9).T


def with_holdout(kind, seed):
    x, y = zoo.simulate(9000, seed, spread=5)
    if kind == "Poisson":
        y = torch.poisson((1 + (2 * x[:, 0]).sin()).exp())
    elif kind == "Student-t":
        y = y + 0.2 * torch.distributions.StudentT(2.5).sample(y.shape)
    model = zoo.Deep(4) if kind == "deep GP" else zoo.SVGP(x[:64].clone())
    likelihood = {"Poisson": zoo.Poisson(), "Student-t": likelihoods.StudentTLikelihood()}.get(
        kind
    ) or model.likelihood
    zoo.train(model, likelihood, x[:3000], y[:3000], steps=200, batch=256)
    calibrated = rpie.calibrate(model, holdout=(x[3000:5000], y[3000:5000]), likelihood=likelihood)
    return [np.nan, metrics.coverage(y[5000:], *calibrated.interval(x[5000:])), *[np.nan] * 3]


def measure(kind, name, seed, folder):
    torch.manual_seed(seed)
    if "holdout" in name:
        return with_holdout(kind, seed)
    if name in TABLES:
        x, y, test_x, test_y = (part.float() for part in split(name, Path(folder), seed, 10**6, 10**6)[:4])
    else:
        shape = {"d": 2 if kind == "SKI" else 4, "spread": 1 if name == "even noise" else 20}
        (x, y), (test_x, test_y) = (
            zoo.simulate(5000 if kind == "SVGP" else 2000, seed, **shape),
            zoo.simulate(2000, 10_000 + seed, **shape),
        )
    model, likelihood = trained(kind, x, y)
    ours = rpie.calibrate(model, data=(x, y) if kind == "SVGP" else None, likelihood=likelihood).interval(
        test_x
    )
    mean, sd = moments(model, likelihood, test_x)
    plain, peer = (mean - Q * sd, mean + Q * sd), crepes_interval(kind, x, y, test_x)
    unit = metrics.interval_score(test_y, *plain)
    pairs = [
        (metrics.coverage(test_y, *ends), metrics.interval_score(test_y, *ends) / unit)
        for ends in (plain, ours, peer)
    ]
    return [pairs[0][0], *pairs[1], *pairs[2]]


def quality(options):
    seeds, results = range(options.first_seed, options.first_seed + options.seeds), {}
    cases = [case for case in CASES if not options.names or set(case) & set(options.names)]
    run_jobs(measure, [(*case, seed, options.folder) for case in cases for seed in seeds], options, results)
    rows, real = [], []
    for case in cases:
        plain, *others = np.mean([results[(*case, seed, options.folder)] for seed in seeds], 0)
        cells = [f"{100 * plain:.1f}", *(f"{100 * c:.1f}, {s:.2f}" for c, s in (others[:2], others[2:]))]
        rows.append([*case, *(cell.replace(", nan", "").replace("nan", "") for cell in cells)])
        real += [others[1::2]] * (case[0] == "SVGP" and case[1] in TABLES)
    if real:
        rows.append(
            ["SVGP", "the tables' geometric mean", "", *(f"{s:.3f}" for s in np.exp(np.log(real).mean(0)))]
        )
    print_table(["model", "data", "its own", "calibrated", "crepes, 10% held out"], rows)


def large_model():
    torch.manual_seed(0)
    x, y = zoo.simulate(20_000, 0, spread=5)
    return zoo.train(zoo.SVGP(x[:256].clone()), likelihoods.GaussianLikelihood(), x, y, steps=100)


class Generated(torch.utils.data.IterableDataset):
    def __init__(self, n):
        self.n = n

    def __iter__(self):
        return (zoo.simulate(10_000, seed, spread=5) for seed in range(self.n // 10_000))


def size(options):
    (model, likelihood), (x, y), (test_x, test_y) = (
        large_model(),
        zoo.simulate(10**6, 1, spread=5),
        zoo.simulate(20_000, 10**6, spread=5),
    )
    with torch.no_grad():
        unit = seconds(lambda: [likelihood(model(part)).variance.sum() for part in x.split(1024)], 2)[0]
    rows, loaders = (
        [],
        {n: torch.utils.data.DataLoader(Generated(n), batch_size=None) for n in options.rows},
    )
    for label, n, data in (
        ("tensors", 10**6, (x, y)),
        *(("a loader", n, loader) for n, loader in loaders.items()),
    ):
        time, peak, calibrated = measured(
            lambda data=data: rpie.calibrate(model, data=data, likelihood=likelihood), CPU
        )
        coverage = metrics.coverage(test_y, *calibrated.interval(test_x))
        rows.append(
            [
                f"{n:,} from {label}",
                f"{time:.1f}",
                f"{time / unit * 1e6 / n:.2f}",
                f"{peak / 1e6:.0f}",
                f"{coverage:.1%}",
            ]
        )
    print_table(["rows, m = 256", "s", "GPyTorch's prediction passes", "more memory, MB", "coverage"], rows)


def _rank(rank, meeting_place):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", meeting_place, world_size=2, rank=rank)
    (model, likelihood), (x, y) = large_model(), zoo.simulate(10**6, 1, spread=5)
    together = alone = float("inf")
    for _ in range(2):
        dist.barrier()
        shard = {"data": (x[rank::2], y[rank::2]), "process_group": dist.group.WORLD}
        time, calibrated = seconds(lambda shard=shard: rpie.calibrate(model, likelihood=likelihood, **shard))
        together = min(together, time)
        if rank == 0:
            alone = min(alone, seconds(lambda: rpie.calibrate(model, data=(x, y), likelihood=likelihood))[0])
    bounds = [None, None]
    dist.all_gather_object(bounds, torch.stack(calibrated.interval(x[:1000])))
    if rank == 0:
        print(
            f"a million rows: one rank {alone:.1f} s, two {together:.1f} s, {alone / together:.2f}×;", end=" "
        )
        print(f"identical bounds: {bounds[0].equal(bounds[1])}")
    dist.destroy_process_group()


def ranks(options):
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (Path(folder, "meeting").as_uri(),), 2)


PARTS = {part.__name__: part for part in (quality, size, ranks)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--names", nargs="+", help="only these models or data")
    parser.add_argument("--rows", type=int, nargs="+", default=[10**6, 10**7], help="the loaders of size")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=5)
    add_job_arguments(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.parts or PARTS:
        PARTS[name](arguments)
