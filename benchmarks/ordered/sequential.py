"""Bounds at the points that an optimiser picks, the cost of `update`, and the band as a monitor.

python benchmarks sequential picks    # 20 random points, then 45 picked by expected improvement
python benchmarks sequential update   # one update and one interval, against calibrating again
python benchmarks sequential stream   # 20,000 updates with window=500
python benchmarks sequential shocks   # 100 rows a day that share the day's shock
python benchmarks sequential scales   # four series at scales from 1 to 1,000
python benchmarks sequential holiday  # one anomaly in a weekly pattern, and a lasting change
python benchmarks sequential riders --data FOLDER   # four stations, a day at a time
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas
import series as source
import torch
from botorch import test_functions
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from common import add_job_arguments, plain_intervals, print_table, run_jobs
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpytorch_rpie as rpie

FUNCTIONS = {
    "Branin": lambda: test_functions.Branin(),
    "Hartmann 3": lambda: test_functions.Hartmann(3),
    "Hartmann 6": lambda: test_functions.Hartmann(6),
    "Ackley 4": lambda: test_functions.Ackley(4),
    "Levy 3": lambda: test_functions.Levy(3),
    "Rosenbrock 3": lambda: test_functions.Rosenbrock(3),
    "Styblinski-Tang 4": lambda: test_functions.StyblinskiTang(4),
}
INITIAL, PICKS = 20, 45
SUMMARIES = {"mean": np.mean, "least": np.min, "greatest": np.max}


def optimisation(name, seed):
    """Each step's freshly fitted model, the point that it picks, and the noisy value found there."""
    torch.manual_seed(seed)
    function = FUNCTIONS[name]()
    low, high = function.bounds

    def values(x):
        return -function(low + (high - low) * x)

    x, noise = (
        torch.rand(INITIAL, function.dim).double(),
        0.05 * values(torch.rand(1000, function.dim).double()).std(),
    )
    y = values(x) + noise * torch.randn(INITIAL)
    for _ in range(PICKS):
        model = SingleTaskGP(x, y[:, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        with torch.no_grad():
            means = model.posterior(x).mean[:, 0]
            near = (x[means.argmax()] + 0.05 * torch.randn(300, function.dim)).clamp(0, 1)
            candidates = torch.cat([torch.rand(700, function.dim), near])
            pick = candidates[LogExpectedImprovement(model, means.max())(candidates[:, None]).argmax(), None]
        found = values(pick) + noise * torch.randn(1)
        yield model, pick, found
        x, y = torch.cat([x, pick]), torch.cat([y, found])


def picks(name, seed):
    """For each method, the coverage and the mean interval score at the picked points."""
    bounds, found = {"BoTorch": [], "leave-one-out": [], "order=": []}, []
    for step, (model, pick, value) in enumerate(optimisation(name, seed)):
        arrival = torch.cat([torch.zeros(INITIAL), 1 + torch.arange(step)])
        bounds["BoTorch"].append(plain_intervals(model, pick, [0.9])[0])
        bounds["leave-one-out"].append(rpie.calibrate(model, 0.9).interval(pick))
        bounds["order="].append(rpie.calibrate(model, 0.9, order=arrival).interval(pick))
        found.append(value)
    y, results = torch.cat(found), {}
    for method, ends in bounds.items():
        lower, upper = map(torch.cat, zip(*ends, strict=True))
        score = rpie.metrics.interval_score(y, lower, upper, 0.9)
        results[method] = [float(rpie.metrics.coverage(y, lower, upper)), float(score)]
    return results


def show_picks(arguments):
    seeds, done = range(arguments.seeds), {}
    run_jobs(picks, [(name, seed) for name in FUNCTIONS for seed in seeds], arguments, done)
    methods, rows = list(next(iter(done.values()))), []
    for label, names in (*((name, [name]) for name in FUNCTIONS), ("all", FUNCTIONS)):
        figures = np.array(
            [[done[name, seed][method] for method in methods] for name in names for seed in seeds]
        )
        ratios = np.exp(np.log(figures[..., 1] / figures[:, :1, 1]).mean(0))
        rows.append(
            [label, *(f"{c:.1%}, {r:.2f}" for c, r in zip(figures[..., 0].mean(0), ratios, strict=True))]
        )
    print_table(["coverage, score", *methods], rows)


def cpu_seconds(function):
    start, result = time.process_time(), function()
    return time.process_time() - start, result


def same_model_on(model, t, y, season=None):
    other = source.SeriesGP(t, y, season).double()
    other.load_state_dict(model.state_dict())
    return other


def show_update(arguments, n=2000, steps=20):
    rows = []
    for kind in ("correct model", "skewed season"):
        t, y, season = series = source.generated(kind, 0, n + steps + 1)
        model = same_model_on(source.trained(series), t[:n], y[:n], season)
        for options in ({"order": 0}, {}):
            times = []
            for _ in range(3):
                again, predictor = cpu_seconds(lambda: rpie.calibrate(model, 0.9, **options))  # noqa: B023
                times.append(again)
            start = time.process_time()
            for i in range(n, n + steps):
                predictor = predictor.update(t[i], y[i])
                predictor.interval(t[i + 1])
            each, again = (time.process_time() - start) / steps, np.median(times)
            rows.append(
                [kind, bool(options), f"{1000 * each:.0f} ms", f"{again:.2f} s", f"1/{again / each:.0f}"]
            )
    print_table(["series", "order=", "update and interval", "calibrate", "ratio"], rows)


def show_stream(arguments, window=500, blocks=5, length=4000):
    t = source.STEP * torch.arange(window + blocks * length + 1, dtype=torch.float64)
    y = (
        (3 * t).sin()
        + (11 * t).sin() / 2
        + 0.3 * torch.randn(len(t), generator=torch.Generator().manual_seed(0))
    )
    model, rows = source.trained(source.Series(t, y, None), window), []
    predictor = rpie.calibrate(model, 0.9, order=0, window=window)
    for end in range(window + length, len(t), length):
        start = time.process_time()
        for i in range(end - length, end):
            predictor = predictor.update(t[i], y[i])
            mean = predictor.predict(t[i + 1])
        each = (time.process_time() - start) / length
        fresh = rpie.calibrate(
            same_model_on(model, t[end - window : end], y[end - window : end]), method="scale"
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        error, covered = (mean - fresh.predict(t[end])).abs().item(), predictor.report.running_coverage
        rows.append(
            [f"{end - window:,}", f"{1000 * each:.1f} ms", f"{peak:.0f} MB", f"{error:.0e}", f"{covered:.1%}"]
        )
    print_table(["updates", "each", "peak memory", "mean less a fresh solve's", "coverage"], rows)


def fitted(x, y):
    model = rpie.KrigingGP(x, y)
    rpie.fit(model)
    return model


def walk(predictor, days):
    """The last predictor, and the ends (days, 2, rows) of each day's interval before it took that day in."""
    ends = []
    for x, y in days:
        ends.append(torch.stack(predictor.interval(x)))
        predictor = predictor.update(x, y)
    return predictor, torch.stack(ends)


def shocks(seed, rows=100, first=20, days=60):
    """The greatest and the last width over the right one, and whether the correct model was called stale."""
    rng = np.random.default_rng(seed)
    t = torch.arange(first + days).double()[:, None].expand(-1, rows)
    y = torch.tensor(rng.normal(size=(len(t), 1)) + 0.5 * rng.normal(size=t.shape))
    model = source.SeriesGP(t[:first].flatten(), y[:first].flatten(), None).double()
    model.kernel.base_kernel.lengthscale, model.kernel.outputscale, model.likelihood.noise = 0.01, 1, 0.25
    predictor = rpie.calibrate(model, 0.9, order=0, horizon=1, window=5 * rows)
    predictor, ends = walk(predictor, zip(t[first:], y[first:], strict=True))
    widths = ends.diff(dim=1)[:, 0, 0] / (2 * 1.645 * 1.25**0.5)
    return [widths.max().item(), predictor.report.running_coverage, "stale" in str(predictor.report)]


def scales(seed, first=100, days=60):
    """Each series' mean width over the right one. All are autoregressions around zero."""
    rng, sizes = np.random.default_rng(seed), 10.0 ** np.arange(4)
    y = rng.normal(size=(first + days, 4))
    for day in range(1, len(y)):
        y[day] += 0.7 * y[day - 1]
    table = pandas.DataFrame({"day": np.arange(y.size) // 4, "series": list("abcd") * len(y)})
    y = (y * sizes).flatten()
    model = fitted(table[: 4 * first], y[: 4 * first])
    predictor = rpie.calibrate(model, 0.9, order="day", horizon=1, strata="series")
    predictor, ends = walk(predictor, ((table[i : i + 4], y[i : i + 4]) for i in range(4 * first, len(y), 4)))
    widths = ends.diff(dim=1)[:, 0].mean(0).numpy() / (2 * 1.645 * sizes)
    return [*widths.tolist(), predictor.report.running_coverage]


def holiday(seed, first=140, day=150):
    """Alarms at p < 0.02 on that weekday: in four weeks after one dip, and in twelve of a lasting one."""
    rng, steps = np.random.default_rng(seed), torch.arange(day + 85)
    week = (1 + 0.03 * rng.normal(size=(len(steps) // 7 + 1, 7)).cumsum(0)) * [3, 3, 3, 3, 3, 1, 0.5]
    y = torch.tensor(week.flatten()[: len(steps)] + 0.1 * rng.normal(size=len(steps)))
    t, counts = source.STEP * steps.double(), []
    calibrated = rpie.calibrate(source.trained(source.Series(t, y, 7), first), 0.9, order=0)
    for dips, weeks in ((steps == day, 4), ((steps >= day) & (steps % 7 == day % 7), 12)):
        values, predictor, seen, alarms = y - 2.5 * dips, calibrated, first, 0
        for i in range(day + 7, day + 7 * weeks + 1, 7):
            predictor, seen = predictor.update(t[seen:i], values[seen:i]), i
            alarms += int(predictor.p_value(t[i : i + 1], values[i : i + 1]) < 0.02)
        counts.append(alarms)
    return [counts[0] > 0, *counts]


def show_cases(arguments):
    function, header = {
        "shocks": (shocks, ["greatest width over the right one", "coverage", "called stale"]),
        "scales": (scales, [*(f"width at scale {10**k}" for k in range(4)), "coverage"]),
        "holiday": (holiday, ["any false alarm", "false alarms in 4 weeks", "alarms after a lasting change"]),
    }[arguments.part]
    seeds, done = range(arguments.first_seed, arguments.first_seed + arguments.seeds), {}
    run_jobs(function, [(seed,) for seed in seeds], arguments, done)
    figures = np.array([done[seed,] for seed in seeds], dtype=float)
    rows = [[name, *(f"{each:.3g}" for each in how(figures, 0))] for name, how in SUMMARIES.items()]
    print_table(["over the runs", *header], rows)


def show_riders(arguments, first=200):
    table = pandas.read_csv(Path(arguments.data, "awkward", "ridership.csv"), parse_dates=["date"])
    table["weekday"] = table.date.dt.day_name().str[:3]
    x, y, rows = table[["date", "station", "weekday"]], table.riders.to_numpy(), []
    model, later = fitted(x[: 4 * first], y[: 4 * first]), slice(4 * first, None)
    for strata in ("station", None):
        options = {"horizon": pandas.Timedelta("1D"), "strata": strata, "window": 4 * first}
        predictor = rpie.calibrate(model, 0.9, order="date", **options)
        _, ends = walk(predictor, ((x[i : i + 4], y[i : i + 4]) for i in range(4 * first, len(y), 4)))
        lower, upper = ends.transpose(0, 1).flatten(1)
        covered = table.riders[later].between(lower.numpy(), upper.numpy())
        shares = covered.groupby(table.weekday[later], sort=False).mean()
        score = rpie.metrics.interval_score(y[later], lower, upper, 0.9)
        rows.append([strata, *(f"{share:.1%}" for share in shares), f"{score:.3g}"])
    print_table(["strata", *shares.index, "score"], rows)


def main():
    parts = {"picks": show_picks, "update": show_update, "stream": show_stream, "riders": show_riders}
    parts |= dict.fromkeys(["shocks", "scales", "holiday"], show_cases)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--data", help="the folder that holds awkward/")
    add_job_arguments(parser)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    parts[arguments.part](arguments)


if __name__ == "__main__":
    main()
