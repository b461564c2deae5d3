"""What users derive from the distribution: python benchmarks derived PART [--data FOLDER]

mean      the band on the mean response, on the random problems of stress.py
limits    the chance of a limit of the support, and totals of targets that are mostly at it
groups    totals of new groups
alarms    false alarms from p-values, with heavy tails
many      draws at more points than one covariance matrix can hold
million   the time and the memory of draws at a million points
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import pandas
import problems
import torch
from common import add_job_arguments, fitted, plain_moments, print_table, run_jobs
from protocol import Split, split

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics
from gpytorch_rpie.botorch import CalibratedModel

Z = 1.6448536269514722
SIZES = (20, 35, 60, 100, 200) * 3 + (20, 60, 100, 400, 1000)
ALPHAS = [0.1, 0.03, 0.01, 0.003, 1e-3, 1e-4]
# The rows of generated data, the share of them at the limit, and the options of `fit` and `calibrate`.
GENERATED = {
    "30% under a detection limit": (300, 0.3, {}),
    "70% under a detection limit": (300, 0.7, {}),
    "85% zeros, else log-normal": (450, 0.85, {}),
    "the same, 3,000 rows with neighbours": (3000, 0.85, {"num_neighbors": 32}),
}
LIMITED = {"doctor_visits": "counts", "pol": (0, 100), "hplc": (0, None)}


def geometric(ratios):
    return float(np.exp(np.log(ratios).mean()))


def mean_response(seed):
    """Coverage and score of the model's own latent band, of `latent=True`, and of `CalibratedModel`."""
    levels, (data, training, truth) = problems.random_problem(seed, n=SIZES[seed % len(SIZES)])
    model, x = problems.train(data.x, data.y, training), data.test_x
    calibrated = rpie.calibrate(model)
    with torch.no_grad():
        own = model.posterior(x) if hasattr(model, "posterior") else model(x)
        gaussians = [own, CalibratedModel(calibrated).posterior(x[:, None])]
        bands = [[(g.mean + side * Z * g.variance.sqrt()).flatten() for side in (-1, 1)] for g in gaussians]
    bands.insert(1, calibrated.interval(x, latent=True))
    return levels, [[float(metrics.coverage(truth, *b)), metrics.interval_score(truth, *b)] for b in bands]


def show_mean_response(runs):
    figures, rows = np.array([figures for _, figures in runs]), []
    for j, name in enumerate(["the model's own", "`latent=True`", "`CalibratedModel`"]):
        coverage, ratios = figures[:, j, 0], figures[:, j, 1] / figures[:, 0, 1]
        by_factor = {
            f"{factor} = {level}": coverage[[levels[factor] == level for levels, _ in runs]].mean()
            for factor in problems.FACTORS
            for level in {levels[factor] for levels, _ in runs}
        }
        least = min(by_factor, key=by_factor.get)
        shares = [
            f"{coverage.mean():.1%}",
            f"{by_factor[least]:.1%} ({least})",
            f"{(coverage < 0.7).mean():.1%}",
        ]
        rows.append([name, *shares, f"{geometric(ratios):.2f}", f"{ratios.max():.1f}"])
    print_table(["band", "coverage", "the least by factor", "runs under 70%", "score", "worst score"], rows)


def limited_data(name, seed, folder):
    """A split in the target's own units, its support, and further options."""
    if name in LIMITED:
        data = split(name, Path(folder), seed)
        least = data.y.min()  # pol is stored less its mean
        y, test_y = (((each - least) * data.scale).round(decimals=3) for each in (data.y, data.test_y))
        return Split(data.x, y, data.test_x, test_y), LIMITED[name], {}
    (n, share, options), rng = GENERATED[name], np.random.default_rng(seed)
    x = rng.uniform(size=(n + 1500, 2))
    f, (first, second) = np.sin(5 * x[:, 0]) + x[:, 1], rng.normal(size=(2, len(x)))
    excess = (hidden := f + 0.7 * first) - np.quantile(hidden, share)
    y = np.maximum(excess, 0) if "detection" in name else (excess > 0) * np.exp(0.5 * x[:, 1] + second)
    x, y = torch.from_numpy(x), torch.from_numpy(y)
    return Split(x[:n], y[:n], x[n:], y[n:]), (0, None), options


def total_coverage(draws, y, size):
    """The share of totals of `size` points in a row that lie in their 90% intervals."""
    count = len(y) // size
    totals = draws[:, : count * size].reshape(len(draws), count, size).sum(2)
    truth = y[: count * size].view(count, size).sum(1)
    return float(metrics.coverage(truth, *totals.quantile(y.new_tensor([0.05, 0.95]), 0)))


def limits(name, seed, folder):
    (x, y, test_x, test_y, *_), support, options = limited_data(name, seed, folder)
    rpie.fit(model := rpie.KrigingGP(x, y), **options)
    calibrated, is_zero = rpie.calibrate(model, support=support, **options), (test_y == 0).double()
    chance, (mean, sd) = calibrated.cdf(test_x, 0.0), plain_moments(model, test_x)
    own_chance = torch.special.ndtr((0.5 * (support == "counts") - mean) / sd)
    draws = torch.cat([calibrated.sample(part, 500) for part in test_x.split(1500)], 1)
    lower, upper = calibrated.interval(test_x)
    figures = [
        is_zero.mean(),
        chance.mean(),
        (chance - is_zero).square().mean() / (own_chance - is_zero).square().mean(),
        calibrated.mean(test_x).mean() / test_y.mean(),
        total_coverage(draws, test_y, 300 if name in GENERATED else 30),
        metrics.coverage(test_y, lower, upper),
        metrics.interval_score(test_y, lower, upper)
        / metrics.interval_score(test_y, *((mean + side * Z * sd).clamp_min(0) for side in (-1, 1))),
    ]
    return [float(figure) for figure in figures]


def show_limits(runs):
    header = [
        "share at 0",
        "mean `cdf` at 0",
        "Brier score",
        "`mean` over the true",
        "totals",
        "single points",
        "score",
    ]
    formats = ["{:.2f}"] * 4 + ["{:.1%}"] * 2 + ["{:.2f}"]
    rows = [[name, *map(str.format, formats, np.mean(own, 0))] for name, own in runs.items()]
    print_table(["data", *header], rows)


def grouped_data(name, seed, folder):
    """12 rows from each of 35 groups, and 30 rows in a row from each other group, with their labels."""
    rng = np.random.default_rng(seed)
    if name == "exam_scores":
        table = pandas.read_csv(Path(folder, "awkward/exam_scores.csv")).sample(frac=1, random_state=seed)
        labels = rng.permutation(66)[table.pop("school").to_numpy()]
        x, y = (
            pandas.get_dummies(table.iloc[:, :-1], drop_first=True).to_numpy(float),
            table.iloc[:, -1].to_numpy(),
        )
    else:
        labels, share = np.arange(30 * 135) // 30, float(name.split("%")[0]) / 100
        x = rng.uniform(size=(len(labels), 2))
        if "clustered" in name:
            x = 0.05 * x + rng.uniform(size=(135, 2))[labels]
        errors = share**0.5 * rng.normal(size=135)[labels] + (1 - share) ** 0.5 * rng.normal(size=len(x))
        y = np.sin(5 * x[:, 0]) + x[:, 1] + 0.5 * errors
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    seen = np.concatenate([rows[:12] for rows in members[:35]])
    new = np.concatenate([rows[:30] for rows in members[35:] if len(rows) >= 30])
    return (
        Split(*(torch.tensor(part[rows]) for rows in (seen, new) for part in (x, y))),
        labels[seen],
        labels[new],
    )


def groups(name, seed, folder):
    data, labels, new_labels = grouped_data(name, seed, folder)
    calibrated = rpie.calibrate(fitted(data.x, data.y), groups=labels)
    draws = (calibrated.sample(data.test_x, 500, groups=given) for given in (None, new_labels))
    return [total_coverage(each, data.test_y, 30) for each in draws]


def show_groups(runs):
    rows = [
        [name, *(f"{v:.1%}" for v in (*np.mean(own, 0), np.min(own, 0)[1]))] for name, own in runs.items()
    ]
    print_table(["data", "without `groups=`", "with it", "the worst run"], rows)


def alarms(name, seed, folder):
    n, rng = int(name), np.random.default_rng(seed)
    x = torch.from_numpy(rng.uniform(size=(n + 20_000, 2)))
    y = (5 * x[:, 0]).sin() + x[:, 1] + 0.2 * torch.from_numpy(rng.standard_t(3, len(x)))
    p = rpie.calibrate(fitted(x[:n], y[:n])).p_value(x[n:], y[n:])
    return [(p <= alpha).double().mean().item() / alpha for alpha in ALPHAS]


def show_alarms(runs):
    rows = [[name, *(f"{ratio:.2f}" for ratio in np.mean(own, 0))] for name, own in runs.items()]
    print_table(["rows", *(f"α = {alpha:g}" for alpha in ALPHAS)], rows)


def many_points():
    """The sd of a total of 10,000 points from `sample`, over that from exact draws."""
    rows = []
    for n, d, waves in ((60, 2, 5), (60, 8, 3), (450, 2, 25), (450, 8, 3)):
        x = torch.rand(n + 10_000, d, dtype=torch.float64, generator=torch.Generator().manual_seed(n + d))
        model = fitted(x[:n], (waves * x[:n]).sin().prod(1) if d == 2 else (waves * x[:n]).sin().sum(1).sin())
        calibrated, new = rpie.calibrate(model, method="scale"), x[n:]
        # The covariances of each pair of quarters give the variance of the whole total.
        quarters = new.chunk(4)
        pairs = [
            calibrated.sample(torch.cat([a, b]), 2000) for i, a in enumerate(quarters) for b in quarters[:i]
        ]
        covariances = torch.stack([pair.view(2000, 2, -1).sum(2).T.cov() for pair in pairs])
        exact = covariances.diagonal(dim1=1, dim2=2).sum() / 3 + 2 * covariances[:, 0, 1].sum()
        rows.append([n, d, f"{calibrated.sample(new, 2000).sum(1).std() / exact.sqrt():.2f}"])
    print_table(["rows", "inputs", "sd of the total over the exact one"], rows)


def million():
    calibrated, rows = rpie.calibrate(fitted(*rpie.testfunctions.sample_wing_weight(60))), []
    for m in (10**5, 10**6):
        x, start = rpie.testfunctions.sample_wing_weight(m, seed=1)[0], time.process_time()
        calibrated.sample(x, 100)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        rows.append([f"{m:,}", f"{time.process_time() - start:.0f}", f"{peak:.2f}"])
    print_table(["points", "seconds for 100 draws", "peak of the process, GB"], rows)


PARTS = {
    "limits": (limits, [*GENERATED, *LIMITED], show_limits),
    "groups": (
        groups,
        ["0% shared", "20% shared", "50% shared", "20% shared, clustered", "exam_scores"],
        show_groups,
    ),
    "alarms": (alarms, ["40", "200", "1000"], show_alarms),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["mean", *PARTS, "many", "million"])
    parser.add_argument("--data", help="the folder of the real tables; without it they are left out")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, help="400 for the mean response, and else 10")
    add_job_arguments(parser)
    options, results = parser.parse_args(), {}
    first = options.first_seed
    seeds = range(first, first + (options.seeds or (400 if options.part == "mean" else 10)))
    if options.part == "mean":
        run_jobs(mean_response, [(seed,) for seed in seeds], options, results)
        show_mean_response([results[seed,] for seed in seeds])
    elif options.part in PARTS:
        measure, names, show = PARTS[options.part]
        names = [name for name in names if options.data or name not in (*LIMITED, "exam_scores")]
        run_jobs(measure, [(name, seed, options.data) for name in names for seed in seeds], options, results)
        show({name: [results[name, seed, options.data] for seed in seeds] for name in names})
    else:
        (many_points if options.part == "many" else million)()
