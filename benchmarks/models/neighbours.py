"""Nearest neighbours beside their peers: python benchmarks neighbours FOLDER [PART ...]

The peers are GPBoost, dense algebra and an SVGP.
FOLDER holds power_plant.csv, large/protein.csv.gz and large/land_temperature.csv.gz. The part "peer" needs
`pip install gpboost`. Times are CPU seconds on one thread. Memory is read from /proc, so that needs Linux.
"""

import argparse
import math
import time
from pathlib import Path
from statistics import NormalDist, mean

import gpytorch
import numpy as np
import torch
from common import add_job_arguments, print_table, run_jobs
from protocol import read_table, standardised
from scale import resident
from sparse_models import SVGP, train

import gpytorch_rpie as rpie
from gpytorch_rpie.prediction.points import read_points

NEIGHBOURS = 32
TABLES = {"power_plant": "power_plant.csv", "protein": "large/protein.csv.gz"}
GAPS = {
    "clouds": "the competition's clouds",
    "turned": "the clouds, turned by 180°",
    "mirrored": "the clouds, mirrored from east to west",
    "tenth": "a random tenth of the cells",
}


def judged(y, lower, upper, coverage):
    """The coverage and the interval score."""
    score = rpie.metrics.interval_score(y, lower, upper, coverage)
    return [float(rpie.metrics.coverage(y, lower, upper)), float(score)]


def gaussian(y, centre, sd, coverage):
    half = NormalDist().inv_cdf((1 + coverage) / 2) * sd
    return judged(y, centre - half, centre + half, coverage)


def ours(x, y, test_x, test_y, coverage, num_neighbors=NEIGHBOURS, **options):
    """From the rows to the intervals, and the plain interval of the same predictor."""
    start = time.process_time()
    model = rpie.KrigingGP(x, y, **options)
    rpie.fit(model, num_neighbors=NEIGHBOURS)  # also for dense algebra, whose own fit takes many minutes
    calibrated = rpie.calibrate(model, coverage, num_neighbors=num_neighbors)
    bounds = calibrated.interval(test_x)
    result = {"seconds": time.process_time() - start, "calibrated": judged(test_y, *bounds, coverage)}
    if num_neighbors:
        family = calibrated._family
        plain = family.outputs[0].predict(read_points(family, test_x, None)[0][0])
        result["plain"] = gaussian(test_y, plain.mean, plain.sd, coverage)
    return result


def read_map(folder, gaps):
    """The map's training and test cells. Other gaps than the clouds are cut out of the training cells."""
    table = read_table(Path(folder) / "large/land_temperature.csv.gz")
    x, y, is_clouded = table[:, :2], table[:, 3], table[:, 2] == 1
    if gaps == "clouds":
        return x[~is_clouded], y[~is_clouded], x[is_clouded], y[is_clouded]
    if gaps == "tenth":
        is_test = torch.from_numpy(np.random.default_rng(0).random(len(y)) < 0.1)
    else:
        east, north = (column.unique(return_inverse=True)[1] for column in x.T)
        clouds = torch.zeros(int(east.max()) + 1, int(north.max()) + 1, dtype=torch.bool)
        clouds[east, north] = is_clouded
        is_test = clouds.flip((0, 1) if gaps == "turned" else (0,))[east, north]
    kept, tested = ~is_clouded & ~is_test, ~is_clouded & is_test
    return x[kept], y[kept], x[tested], y[tested]


def on_map(folder, gaps, kernel):
    return ours(*read_map(folder, gaps), 0.95, kernel=kernel, trend="linear")


def peer(folder):
    """GPBoost at its defaults for Vecchia's approximation: 20 neighbours to fit, and 40 to predict."""
    import gpboost

    x, y, test_x, test_y = read_map(folder, "clouds")
    basis, test_basis = (np.column_stack([np.ones(len(part)), part]) for part in (x, test_x))
    start = time.process_time()
    model = gpboost.GPModel(
        gp_coords=x.numpy(), cov_function="exponential", gp_approx="vecchia", num_parallel_threads=1
    )
    model.fit(y=y.numpy(), X=basis)
    result = model.predict(gp_coords_pred=test_x.numpy(), X_pred=test_basis, predict_var=True)
    centre, variance = (torch.from_numpy(result[key]) for key in ("mu", "var"))
    return {"seconds": time.process_time() - start, "plain": gaussian(test_y, centre, variance.sqrt(), 0.95)}


def read_split(folder, name, seed, n):
    table = read_table(Path(folder) / TABLES[name])
    rows, n = table[np.random.default_rng(seed).permutation(len(table))], n or int(0.75 * len(table))
    return standardised(rows[:n], rows[n:])[:4]


def on_table(folder, name, seed, n, num_neighbors):
    return ours(*read_split(folder, name, seed, n), 0.9, num_neighbors)


def svgp(folder):
    """512 inducing points, trained for 3,000 steps of 1,024 rows."""
    torch.manual_seed(0)
    x, y, test_x, test_y = (part.float() for part in read_split(folder, "protein", 0, 0))
    start, model, likelihood = (
        time.process_time(),
        SVGP(x[:512].clone()),
        gpytorch.likelihoods.GaussianLikelihood(),
    )
    model.kernel.base_kernel = gpytorch.kernels.MaternKernel(ard_num_dims=x.shape[1])
    train(model, likelihood, x, y, steps=2500, batch=1024)
    train(model, likelihood, x, y, steps=500, batch=1024, lr=0.003)
    bounds = rpie.calibrate(model, 0.9, data=(x, y), likelihood=likelihood).interval(test_x)
    result = {"seconds": time.process_time() - start, "calibrated": judged(test_y, *bounds, 0.9)}
    with torch.no_grad():
        plain = likelihood(model(test_x))
        return result | {"plain": gaussian(test_y, plain.mean, plain.stddev, 0.9)}


def generated(n):
    """n rows and 100,000 new points of a field with detail at every scale, and noise that grows eastwards."""
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(n + 100_000, 2, generator=generator, dtype=torch.float64)
    y = (0.05 + 0.2 * x[:, 0]) * torch.randn(len(x), generator=generator)
    for frequency in torch.logspace(0, 3, 200).tolist():
        angle, phase = (2 * math.pi * torch.rand(2, generator=generator)).tolist()
        along = x[:, 0] * math.cos(angle) + x[:, 1] * math.sin(angle)
        y += 0.3 * (frequency * along + phase).sin() / frequency**0.5
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    return ours(x[:n], y[:n], x[n:], y[n:], 0.9) | {"bytes": resident("VmHWM")}


def run(part, folder, *arguments):
    if part == "generated":
        return generated(*arguments)
    return {"map": on_map, "peer": peer, "table": on_table, "svgp": svgp}[part](folder, *arguments)


def cells(result, digits=2):
    """The coverage and the score of the calibrated interval, the same for the plain one, and the time."""
    pairs = [result.get(key) for key in ("calibrated", "plain")]
    texts = [f"{pair[0]:.1%}, {pair[1]:.{digits}f}" if pair else "" for pair in pairs]
    return [*texts, f"{result['seconds']:.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("parts", nargs="*", default=["peer", "map", "tables", "protein", "generated"])
    parser.add_argument("--seeds", type=int, default=2, help="splits of each table at 5,000 rows")
    add_job_arguments(parser)
    arguments = parser.parse_args()
    header = ["calibrated: coverage, score", "plain: coverage, score", "seconds"]

    def results(*jobs):
        jobs, done = [(part, arguments.folder, *rest) for part, *rest in jobs], {}
        run_jobs(run, jobs, arguments, done)
        return [done[job] for job in jobs]

    if "peer" in arguments.parts:
        print_table(["land_temperature, 95%", *header], [["GPBoost", *cells(*results(("peer",)))]])
    if "map" in arguments.parts:
        cases = [*((gaps, "matern12") for gaps in GAPS), ("clouds", "matern52")]
        found = results(*(("map", *case) for case in cases))
        rows = [[GAPS[gaps], kernel, *cells(each)] for (gaps, kernel), each in zip(cases, found, strict=True)]
        print_table(["test cells, 95%", "kernel", *header], rows)
    if "tables" in arguments.parts:
        rows = []
        for name in TABLES:
            near, dense = (
                results(*(("table", name, seed, 5000, count) for seed in range(arguments.seeds)))
                for count in (NEIGHBOURS, None)
            )
            ratios = [a["calibrated"][1] / b["calibrated"][1] for a, b in zip(near, dense, strict=True)]
            coverages = [f"{mean(each['calibrated'][0] for each in side):.1%}" for side in (near, dense)]
            times = [f"{mean(each['seconds'] for each in side):.0f}" for side in (near, dense)]
            rows.append([name, *coverages, f"{mean(ratios):.3f}", *times])
        print_table(["5,000 rows, 90%", "coverage", "dense", "score over dense", "seconds", "dense"], rows)
    if "protein" in arguments.parts:
        near, sparse = results(("table", "protein", 0, 0, NEIGHBOURS), ("svgp",))
        print_table(
            ["all of protein, 90%", *header], [["neighbours", *cells(near, 3)], ["SVGP", *cells(sparse, 3)]]
        )
    if "generated" in arguments.parts:
        sizes = (10**5, 10**6)
        found = zip(sizes, results(*(("generated", n) for n in sizes)), strict=True)
        rows = [[f"{n:,}", *cells(each, 3), f"{each['bytes'] / 1e9:.2f}"] for n, each in found]
        print_table(["generated rows, 90%", *header, "GB"], rows)


if __name__ == "__main__":
    main()
