"""Tries to break the default at 90%: python benchmarks stress [--data FOLDER] [PART ...]

random    problems with exchangeable rows
few       the same with 20 and with 35 rows
shifted   designs whose new points are unlike their rows
errors    problems with 1 to 3% of gross errors in their targets, beside the same without
extremes  narrow peaks and regions of failures, which must not be taken for errors
clean     problems with normal noise, which should lose no row
large     0.5 to 8% of codes or penalties, and real extremes, among 1,000 to 50,000 rows

"Score" is the interval score over that of the model's plain Gaussian interval.
"""

import argparse
import time
import warnings

import dirty
import numpy as np
import problems
import scipy.stats
from common import add_job_arguments, plain_intervals, print_table, run_jobs
from linear_operator.utils.errors import NotPSDError

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics

FEW = {"20 rows": 20, "35 rows": 35}
UNSPOILED, SPOILED = "no errors", "codes or penalties"
LARGE = {f"{kind}, {n}": (kind, n) for n in dirty.SIZES for kind in (UNSPOILED, SPOILED, *dirty.EXTREMES)}


def judge(case, model=None, method="rpie+", neighbours=None):
    data = case.data
    model = model or problems.train(data.x, data.y, case.training)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        calibrated = rpie.calibrate(model, 0.9, method=method, num_neighbors=neighbours)
        seconds = time.process_time() - start
        ours = calibrated.interval(data.test_x)
    messages = [str(warning.message) for warning in caught if warning.category is rpie.RPIEWarning]
    try:
        plain = None if neighbours else plain_intervals(model, data.test_x, [0.9])[0]
    except NotPSDError:  # penalties can ruin a model so far that it has no interval of its own
        plain = None
    score = metrics.interval_score(data.test_y, *ours)
    return {
        "n": len(data.y),
        "training": case.training,
        "coverage": float(metrics.coverage(data.test_y, *ours)),
        "plain": float(metrics.coverage(data.test_y, *plain)) if plain else np.nan,
        "score": score / metrics.interval_score(data.test_y, *plain) if plain else np.nan,
        "width": (ours.upper - ours.lower).median().item(),
        "outside": any("lie outside" in message for message in messages),
        "outliers": getattr(calibrated.report, "outliers", []),  # so that an earlier release can be run
        "warnings": messages,
        "parts": calibrated.report.parts,
        "seconds": seconds,
    }


def problem(name, seed, folder):
    """What is known of a problem, and the problem."""
    if name == "random":
        return problems.random_problem(seed)
    if name in FEW:
        return problems.random_problem(seed, n=FEW[name])
    if name == "normal noise":
        return problems.random_problem(seed, noise="normal")
    if name == UNSPOILED:
        return {}, dirty.clean_case(seed, folder)
    if name in dirty.KINDS:
        case, rows = dirty.spoiled(dirty.clean_case(seed, folder), name, seed)
        return {"errors": rows}, case
    if name in dirty.EXTREMES:
        return {}, dirty.real_extreme(name, seed)
    if name in problems.REAL:
        return {}, problems.real_design(name, seed, folder)
    return {}, problems.synthetic_design(name, seed)


def measure_large(kind, n, seed, folder):
    """A problem of n rows that is clean, or has codes or penalties, or has real extremes."""
    errors, neighbours = [], dirty.SIZES[n]
    case = dirty.real_extreme(kind, seed, n) if kind in dirty.EXTREMES else dirty.large_case(seed, n, folder)
    if kind == SPOILED:
        share = dirty.SHARES[seed % len(dirty.SHARES)]
        case, errors = dirty.spoiled(case, ("code", "penalty")[seed % 2], seed, share)
    model = rpie.KrigingGP(case.data.x, case.data.y)
    rpie.fit(model, num_neighbors=neighbours)
    result = judge(case, model, neighbours=neighbours) | {"errors": errors}
    if kind in dirty.EXTREMES and result["outliers"]:
        result["all rows"] = judge(case, model, rpie.RPIEPlus(outliers=False), neighbours)["coverage"]
    return result


def measure(name, seed, folder):
    if name in LARGE:
        return measure_large(*LARGE[name], seed, folder)
    facts, case = problem(name, seed, folder)
    result = facts | judge(case)
    if name in dirty.EXTREMES and result["outliers"]:
        return result | {"all rows": judge(case, method=rpie.RPIEPlus(outliers=False))["coverage"]}
    return result


def collapsed(run):
    """Whether it covers 2 points less than split conformal on n fresh points does once in 200."""
    rank = np.ceil(0.9 * (run["n"] + 1))
    return run["coverage"] < scipy.stats.beta.ppf(0.005, rank, run["n"] + 1 - rank) - 0.02


def mean(runs, key):
    return np.mean([key(run) if callable(key) else run[key] for run in runs])


def geometric_score(runs):
    return np.exp(mean(runs, lambda run: np.log(run["score"])))


def show_exchangeable(sets):
    lines = {
        "mean coverage": lambda runs: f"{mean(runs, 'coverage'):.1%}",
        "the plain interval's": lambda runs: f"{mean(runs, 'plain'):.1%}",
        "worst coverage": lambda runs: f"{min(run['coverage'] for run in runs):.1%}",
        "runs that collapse": lambda runs: f"{mean(runs, collapsed):.1%}",
        "score, mean": lambda runs: f"{mean(runs, 'score'):.3f}",
        "score, geometric mean": lambda runs: f"{geometric_score(runs):.3f}",
        "runs with a score above 1.5": lambda runs: f"{mean(runs, lambda run: run['score'] > 1.5):.1%}",
        "worst score": lambda runs: f"{max(run['score'] for run in runs):.2f}",
        "runs that warn of points outside": lambda runs: f"{mean(runs, 'outside'):.1%}",
        "runs that set a row aside": lambda runs: f"{mean(runs, sets_rows_aside):.1%}",
        "runs with any warning": lambda runs: f"{mean(runs, lambda run: bool(run['warnings'])):.1%}",
    }
    header = ["", *(f"{name}, {len(runs)} problems" for name, runs in sets.items())]
    print_table(header, [[title, *map(figure, sets.values())] for title, figure in lines.items()])


def sets_rows_aside(run):
    return bool(run["outliers"])


def show_random(sets):
    show_exchangeable(sets)
    rows = []
    for factor, levels in problems.FACTORS.items():
        groups = {level: [run for run in sets["random"] if run[factor] == level] for level in levels}
        cells = [f"{level}: {100 * mean(runs, 'coverage'):.1f}" for level, runs in groups.items() if runs]
        rows.append([factor, ", ".join(cells)])
    print_table(["factor", "coverage in % at each level"], rows)


def show_shifted(designs):
    rows = [
        [
            name,
            *(f"{mean(runs, key):.0%}" for key in ("plain", "coverage")),
            f"{min(run['coverage'] for run in runs):.0%}",
            f"{geometric_score(runs):.2f}",
            f"{sum(run['outside'] for run in runs)} of {len(runs)}",
        ]
        for name, runs in designs.items()
    ]
    everything = [run for runs in designs.values() for run in runs]
    rows.append(
        [
            "geometric mean",
            "",
            "",
            "",
            f"{np.exp(np.mean(np.log([*map(geometric_score, designs.values())]))):.2f}",
            "",
        ]
    )
    print_table(["design", "plain", "coverage", "worst", "score", "warn"], rows)
    low = [run for run in everything if run["coverage"] < 0.8]
    print(
        f"{len(low)} runs cover under 80%, and {sum(not run['outside'] for run in low)} of them do not warn."
    )


def show_errors(sets):
    clean, groups = sets.pop(UNSPOILED), {}
    for kind, runs in sets.items():
        groups[kind] = [
            run | {"ratio": run["width"] / unspoiled["width"]}
            for run, unspoiled in zip(runs, clean, strict=True)
        ]
    everything = [run for runs in groups.values() for run in runs]
    for training, title in dirty.TRAINING.items():
        groups[f"all kinds, {title}"] = [run for run in everything if run["training"] == training]
    rows = []
    for name, runs in groups.items():
        ratios = np.quantile([run["ratio"] for run in runs], [0.5, 0.9, 1])
        named = sum(len(set(run["errors"]) & set(run["outliers"])) for run in runs)
        share = named / sum(len(run["errors"]) for run in runs)
        rows.append(
            [name, *(f"{ratio:,.2f}" for ratio in ratios), f"{mean(runs, 'coverage'):.1%}", f"{share:.0%}"]
        )
    header = ["errors", "width over the clean width: median", "ninth decile", "worst", "coverage", "named"]
    print_table(header, rows)


def show_extremes(sets):
    rows = [
        [
            name,
            f"{mean(runs, 'plain'):.1%}",
            f"{mean(runs, lambda run: run.get('all rows', run['coverage'])):.1%}",
            f"{mean(runs, 'coverage'):.1%}",
            f"{mean(runs, sets_rows_aside):.0%}",
        ]
        for name, runs in sets.items()
    ]
    print_table(["coverage there", "plain", "`outliers=False`", "default", "runs that set a row aside"], rows)


def show_large(sets):
    rows = []
    for n in dirty.SIZES:
        clean, spoiled, *extremes = (sets[name] for name, (_, size) in LARGE.items() if size == n)
        named = [len(set(run["errors"]) & set(run["outliers"])) / len(run["errors"]) for run in spoiled]
        ratios = [run["width"] / unspoiled["width"] for run, unspoiled in zip(spoiled, clean, strict=True)]
        changes = [
            run["coverage"] - run.get("all rows", run["coverage"]) for runs in extremes for run in runs
        ]
        rows.append(
            [
                f"{n:,}",
                f"{min(named):.1%}",
                f"{np.median(ratios):.2f}; {max(ratios):.2f}",
                f"{mean(spoiled, 'coverage'):.1%}",
                f"{sum(map(sets_rows_aside, clean))} of {len(clean)}",
                f"{100 * np.mean(changes):+.1f}; {100 * min(changes):+.1f}",
            ]
        )
    header = ["rows", "named, worst run", "width over the clean width: median; worst", "coverage"]
    header += [
        "clean runs that lose a row",
        "points of coverage at real extremes, over `outliers=False`: mean; worst",
    ]
    print_table(header, rows)


# For each part: its kinds of problem, how many of each, and its table.
PARTS = {
    "random": (["random"], 400, show_random),
    "few": (FEW, 400, show_exchangeable),
    "shifted": (problems.SYNTHETIC + problems.REAL, 5, show_shifted),
    "errors": ([UNSPOILED, *dirty.KINDS], 60, show_errors),
    "extremes": (dirty.EXTREMES, 100, show_extremes),
    "clean": (["normal noise"], 400, show_exchangeable),
    "large": (LARGE, 10, show_large),
}


def jobs_of(names, count, first_seed, folder):
    """For each kind of problem that can be made, the arguments of `measure`."""
    return {
        name: [(name, first_seed + i, folder) for i in range(1 if name == "irsn5d" else count)]
        for name in names
        if folder or name not in problems.REAL
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="by default all")
    parser.add_argument("--data", help="the folder of suite.py, with irsn5d's two files")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--problems", type=int, help="of each kind, in place of the part's usual number")
    add_job_arguments(parser)
    options, results = parser.parse_args(), {}
    for part in options.parts or PARTS:
        names, count, show = PARTS[part]
        jobs = jobs_of(names, options.problems or count, options.first_seed, options.data)
        run_jobs(measure, [job for each in jobs.values() for job in each], options, results)
        show({name: [results[job] for job in each] for name, each in jobs.items()})
