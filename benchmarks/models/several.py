"""Models with several outputs, and mixtures, at 90%: python benchmarks several

Each is trained on 100 points with three outputs, whose noise is normal, skewed and input-dependent. Where
each output has rows of its own, it has 100 of 150. "Score" is over the model's own plain interval.
"""

import argparse
import warnings

import numpy as np
import several_models as zoo
import torch
from common import add_job_arguments, print_table, run_jobs, seconds

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics

SEPARATE_ROWS = ("IndependentModelList", "MultiTaskGP", "Hadamard")
Q = 1.6448536269514722


def measure(name, seed):
    torch.manual_seed(seed)
    simulate = zoo.with_derivatives if name == "derivatives" else zoo.simulate
    (x, y), (test_x, test_y) = (
        simulate(150 if name in SEPARATE_ROWS else 100, seed),
        simulate(1000, 10_000 + seed),
    )
    if name in zoo.SINGLE:
        models = [zoo.train(zoo.SINGLE[name](x, column)) for column in y.T]
    else:
        models = [zoo.train(zoo.SEVERAL[name](x, y))]
    inputs = zoo.with_each_task(test_x) if name == "Hadamard" else test_x
    ends = [
        torch.stack(rpie.calibrate(model, 0.9).interval(inputs)).reshape(2, len(test_x), -1)
        for model in models
    ]
    lower, upper = torch.cat(ends, -1)
    parts = [[zoo.library_moments(model, part) for model in models] for part in test_x.split(200)]
    mean, variance = (
        torch.cat([torch.cat([moments[k] for moments in part], 1) for part in parts]) for k in (0, 1)
    )
    columns = list(
        zip(
            test_y.T,
            lower.T,
            upper.T,
            (mean - Q * variance.sqrt()).T,
            (mean + Q * variance.sqrt()).T,
            strict=True,
        )
    )
    figures = {
        "coverage": [metrics.coverage(*column[:3]) for column in columns],
        "score": [
            metrics.interval_score(*column[:3]) / metrics.interval_score(column[0], *column[3:])
            for column in columns
        ],
    }
    if name not in (*SEPARATE_ROWS, *zoo.SINGLE):
        joint = rpie.calibrate(models[0], 0.9, joint=True)
        box, tail = joint.interval(test_x), 0.05 / zoo.T
        bonferroni = joint.quantile(test_x, [tail, 1 - tail]).unbind(-1)
        volumes = [(ends[1] - ends[0]).prod(1).mean().item() for ends in (box, bonferroni)]
        figures["joint"] = [
            *(metrics.joint_coverage(test_y, *ends) for ends in (box, bonferroni)),
            volumes[0] / volumes[1],
        ]
    return figures


def quality(options):
    names, results = options.names or [*zoo.SEVERAL, *zoo.SINGLE], {}
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    run_jobs(measure, [(name, seed) for name in names for seed in seeds], options, results)
    rows, scores = [], []
    for name in names:
        runs = {
            key: np.array([results[name, seed][key] for seed in seeds]) for key in results[name, seeds[0]]
        }
        scores.append(np.exp(np.log(runs["score"]).mean()))
        rows.append(
            [
                name,
                ", ".join(f"{100 * c:.1f}" for c in runs["coverage"].mean(0)),
                f"{scores[-1]:.2f}",
                "",
                "",
                "",
            ]
        )
        if "joint" in runs:
            box, bonferroni, volume = runs["joint"].mean(0)
            rows[-1][3:] = [f"{100 * box:.1f}", f"{100 * bonferroni:.1f}", f"{volume:.2f}"]
    rows.append(["geometric mean", "", f"{np.exp(np.log(scores).mean()):.3f}", "", "", ""])
    print_table(
        ["model", "each output, %", "score", "joint box, %", "Bonferroni's, %", "volume over Bonferroni's"],
        rows,
    )


def cost(options):
    from scale import floor, measured

    n, t, cpu = 1000, 10, torch.device("cpu")
    x, y = zoo.simulate(n, 0)
    y = y @ torch.randn(zoo.T, t, dtype=x.dtype, generator=torch.Generator().manual_seed(0))
    y = y + 0.1 * torch.randn(n, t, dtype=x.dtype, generator=torch.Generator().manual_seed(1))
    model, single = zoo.train(zoo.kronecker(x[:60], y[:60])), rpie.KrigingGP(x, y[:, 0])
    model.set_train_data(x, y, strict=False)
    rpie.fit(single)
    peak, time = measured(lambda: rpie.loo(model), cpu)[1], seconds(lambda: rpie.loo(model), 3)[0]
    print(
        f"loo, n = {n:,}, t = {t}: {time / floor(n, cpu):.1f} inverses of size n, "
        f"{peak / (8 * (n * t) ** 2):.2f} matrices of size nt"
    )
    several, one = (seconds(lambda each=each: rpie.calibrate(each), 3)[0] for each in (model, single))
    print(f"calibrate: {several:.2f} s, {several / one:.1f} times a single output's")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="quality, cost or both")
    parser.add_argument("--names", nargs="+", help="only these models")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=10)
    add_job_arguments(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts or ("quality", "cost"):
        {"quality": quality, "cost": cost}[part](arguments)
