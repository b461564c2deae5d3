"""Coverage of the rows that an average hides, at 90%: python benchmarks conditional [PART ...]

peers  beside MAPIE's conditional conformal regressor and its conformalised quantile regression
wide   tables with about as many columns as rows
rare   a costly fidelity, rows with a gap, the noisy quarter under a holdout alone, and single tasks

"Score" is the interval score over that of the model's plain Gaussian interval. Real tables need --data.
"""

import argparse
from pathlib import Path

import gpytorch
import numpy as np
import pandas
import peers
import problems
import several_models
import sparse_models
import stress
import torch
from common import add_job_arguments, fitted, plain_intervals, print_table, run_jobs
from protocol import split, standardised

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics

TESTED = 400
GENERATED = ("growing noise", "a noisy tenth")
TABLES = ("concrete", "airfoil", "diamonds")
AWKWARD = ("spectra", "process_yield")
METHODS = {
    "plain": lambda model, data: plain_intervals(model, data.test_x, [0.9])[0],
    "rpie+": lambda model, data: rpie.calibrate(model, 0.9).interval(data.test_x),
    "MAPIE conditional": lambda model, data: peers.mapie_conditional(data),
    "MAPIE CQR": lambda model, data: peers.mapie_quantile_regression(data),
}


def covered(y, ends):
    lower, upper = ends
    return ((lower <= y) & (y <= upper)).double()


def uneven_rows(name, n):
    """Three uniform inputs, and a label that is 1 in a tenth of the rows."""
    x = torch.rand(n, 4, dtype=torch.float64)
    x[:, 3] = x[:, 3] < 0.1
    size = 0.03 + 0.57 * x[:, 0] if name == "growing noise" else 0.1 + 0.4 * x[:, 3]
    return x, problems.waves(x[:, :3]) + size * torch.randn_like(size)


def beside_peers(name, seed, folder):
    torch.manual_seed(seed)
    if name in GENERATED:
        data = standardised(*torch.column_stack(uneven_rows(name, 450 + TESTED)).split(450))
    else:
        data = split(name, Path(folder), seed, tested=TESTED)
    model, y, figures = problems.train(data.x, data.y, "fit"), data.test_y, {}
    plain = metrics.interval_score(y, *METHODS["plain"](model, data))
    # Each end of each input: its lowest and its highest fifth, or a rare value there.
    low, high = data.x.quantile(data.x.new_tensor([0.2, 0.8]), dim=0)
    regions = [rows for rows in torch.cat([data.test_x < low, data.test_x > high], 1).T if rows.sum() >= 20]
    for method, interval in METHODS.items():
        ends = interval(model, data)
        hits = covered(y, ends)
        figures[method] = [
            hits.mean().item(),
            float(metrics.worst_slab_coverage(data.test_x, y, *ends)),
            min(hits[rows].mean().item() for rows in regions),
            metrics.interval_score(y, *ends) / plain,
        ]
    return figures


def show_peers(sets):
    def cell(runs, method):
        *shares, score = np.mean([run[method] for run in runs], 0)
        return ", ".join(f"{100 * share:.0f}" for share in shares) + f"; {score:.2f}"

    sets = sets | {"mean": [run for runs in sets.values() for run in runs]}
    print("Coverage in % of all rows, of the worst slab and of the worst end of an input; then the score.\n")
    print_table(
        ["data", *METHODS], [[name, *(cell(runs, m) for m in METHODS)] for name, runs in sets.items()]
    )


def awkward_table(name, seed, folder):
    """The table in a random order, and how many of its rows train."""
    table = pandas.read_csv(Path(folder, "awkward", f"{name}.csv"))
    return table.iloc[np.random.default_rng(seed).permutation(len(table))], int(0.7 * len(table))


def wide(name, seed, folder):
    if name in problems.WIDE:
        return stress.judge(problems.wide_case(name, seed))
    table, n = awkward_table(name, seed, folder)
    rows = torch.tensor(table.fillna(table[:n].mean()).to_numpy(float))
    return stress.judge(problems.Case(standardised(rows[:n], rows[n:]), "fit"))


def show_wide(sets):
    rows = [
        [
            name,
            *(f"{stress.mean(runs, key):.1%}" for key in ("plain", "coverage")),
            f"{min(run['coverage'] for run in runs):.0%}",
            f"{stress.geometric_score(runs):.2f}",
        ]
        for name, runs in sets.items()
    ]
    print_table(["rows × columns", "plain", "coverage", "worst", "score"], rows)


def trained_by_botorch(model, steps):
    from botorch.fit import fit_gpytorch_mll

    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    options = {"options": {"maxiter": steps}}
    return fit_gpytorch_mll(likelihood, optimizer_kwargs=options, warning_handler=lambda _: True).model


def costly_runs(seed, folder, cheap=100, costly=25):
    """The costly runs are ten times as noisy as the cheap ones."""
    from botorch.models import SingleTaskMultiFidelityGP

    n, x = cheap + costly, torch.rand(cheap + costly + 1000, 3, dtype=torch.float64)
    x[:, 2] = torch.arange(len(x)) >= cheap
    y = problems.waves(x[:, :2]) + 0.3 * x[:, 2] * x[:, 0] + (0.03 + 0.27 * x[:, 2]) * torch.randn(len(x))
    model = trained_by_botorch(SingleTaskMultiFidelityGP(x[:n], y[:n, None], data_fidelities=[2]), 100)
    return [covered(y[n:], rpie.calibrate(model, 0.9).interval(x[n:])).mean().item()]


def generated_gaps(seed, folder):
    """A fifth of the rows lack an input that matters, and a fifth one that does not."""
    x = torch.rand(1200, 4, dtype=torch.float64)
    y = problems.waves(x[:, :3]) + 0.1 * torch.randn(len(x))
    for column in (0, 3):
        x[torch.rand(len(x)) < 0.2, column] = torch.nan
    hits = covered(y[200:], rpie.calibrate(fitted(x[:200], y[:200], missing="impute")).interval(x[200:]))
    gaps = x[200:].isnan()
    return [hits[rows].mean().item() for rows in (gaps[:, 0], gaps[:, 3], ~gaps.any(1))]


def real_gaps(seed, folder):
    table, n = awkward_table("process_yield", seed, folder)
    x, y = table.iloc[:, :-1], torch.tensor(table.iloc[:, -1].to_numpy())
    hits = covered(y[n:], rpie.calibrate(fitted(x[:n], y[:n], missing="impute")).interval(x[n:]))
    has_gap = torch.tensor(x[n:].isna().any(axis=1).to_numpy())
    return [hits[rows].mean().item() for rows in (has_gap, ~has_gap)]


def noisy_quarter(seed, folder):
    """A variational GP with Student's noise, whose true size grows twentyfold along one of four inputs."""
    (x, y), (test_x, test_y) = (uneven_rows("growing noise", n) for n in (500, 2000))
    model, likelihood = (
        sparse_models.SVGP(x[:24]).double(),
        gpytorch.likelihoods.StudentTLikelihood().double(),
    )
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, len(y))
    optimiser = torch.optim.Adam(elbo.parameters(), lr=0.1)
    for _ in range(120):
        optimiser.zero_grad()
        (-elbo(model(x), y)).backward()
        optimiser.step()
    shares = []
    for m in (200, 1000):
        calibrated = rpie.calibrate(model, likelihood=likelihood, holdout=uneven_rows("growing noise", m))
        hits = covered(test_y, calibrated.interval(test_x))
        shares += [hits[test_x[:, 0] > 0.75].mean().item(), hits.mean().item()]
    return shares


def tasks(name, n, steps):
    def measure(seed, folder):
        (x, y), (test_x, test_y) = (
            several_models.simulate(n, seed),
            several_models.simulate(500, 10**6 + seed),
        )
        model = trained_by_botorch(several_models.SEVERAL[name](x, y), steps)
        return covered(test_y, rpie.calibrate(model, 0.9).interval(test_x)).mean(0).tolist()

    return measure


RARE = {
    "25 costly runs beside 100 cheap ones": costly_runs,
    "20 costly runs beside 60 cheap ones": lambda seed, folder: costly_runs(seed, folder, 60, 20),
    "a gap in an input that matters; in one that does not; no gap": generated_gaps,
    "process_yield: a gap; no gap": real_gaps,
    "a holdout of 200 alone: the noisy quarter; all rows. The same with 1,000": noisy_quarter,
    "each task of `MultiTaskGP`, 40 rows a task, 40 steps": tasks("MultiTaskGP", 60, 40),
    "the same after 5 steps": tasks("MultiTaskGP", 60, 5),
    "each task of `KroneckerMultiTaskGP`, 40 rows, 40 steps": tasks("KroneckerMultiTaskGP", 40, 40),
}


def rare(name, seed, folder):
    torch.manual_seed(seed)
    return RARE[name](seed, folder)


def show_rare(sets):
    rows = [
        [
            name,
            *("; ".join(f"{100 * share:.1f}" for share in over(runs, 0)) for over in (np.nanmean, np.nanmin)),
        ]
        for name, runs in sets.items()
    ]
    print_table(["rows", "mean coverage, %", "worst draw"], rows)


# For each part: what is measured, on which problems, on how many draws of each, and its table.
PARTS = {
    "peers": (beside_peers, [*GENERATED, *TABLES], 3, show_peers),
    "wide": (wide, [*problems.WIDE, *AWKWARD], 10, show_wide),
    "rare": (rare, list(RARE), 20, show_rare),
}


def measure(part, name, seed, folder):
    return PARTS[part][0](name, seed, folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="by default all")
    parser.add_argument("--data", help="the folder of suite.py")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, help="in place of the part's usual number")
    add_job_arguments(parser)
    options, results = parser.parse_args(), {}
    for part in options.parts or PARTS:
        _, names, count, show = PARTS[part]
        seeds = range(options.first_seed, options.first_seed + (options.seeds or count))
        jobs = {
            name: [(part, name, seed, options.data) for seed in seeds]
            for name in names
            if options.data or not name.startswith((*TABLES, *AWKWARD))
        }
        run_jobs(measure, [job for each in jobs.values() for job in each], options, results)
        show({name: [results[job] for job in each] for name, each in jobs.items()})
