"""Totals of ten new points, the log density and the CRPS on real tables. distribution.py runs it.

The splits and the model are those of suite.py, with up to 1,000 test rows. Each split has 500 groups of ten
test rows drawn at random ("scattered"), and 500 of a random test row with its nine nearest in the
standardised inputs ("neighbours").
"""

from pathlib import Path
from statistics import NormalDist

import gpytorch
import numpy as np
import torch
from common import fitted, print_table
from protocol import SECOND_SUITE, SUITE, split

import gpytorch_rpie as rpie
from gpytorch_rpie import metrics

TABLES = SUITE + SECOND_SUITE
GROUPS, SIZE, DRAWS = 500, 10, 1000
LEVELS = np.linspace(0.025, 0.975, 20).tolist()


def groups_of(x, seed):
    """The members (GROUPS, m), as 0 or 1, of scattered groups and of neighbouring ones."""
    rng = np.random.default_rng(seed)
    by_chance = torch.from_numpy(rng.uniform(size=(GROUPS, len(x))))
    by_distance = torch.cdist(x[rng.integers(len(x), size=GROUPS)], x)
    return [
        torch.zeros_like(order).scatter(1, order.topk(SIZE, largest=False).indices, 1)
        for order in (by_chance, by_distance)
    ]


def plain_distribution(model, x):
    """The model's own mean and covariance of observations."""
    with torch.no_grad(), gpytorch.settings.max_cholesky_size(10**6):
        posterior = model.likelihood(model.eval()(x))
        return posterior.mean, posterior.covariance_matrix


def compare(calibrated, mean, covariance, data, seed):
    """The figures of `calibrated` on the test rows, against the Gaussian with that mean and covariance."""
    x, y, figures = data.test_x, data.test_y, {}
    draws = calibrated.sample(x, DRAWS, seed=seed)
    for kind, members in zip(("scattered", "neighbours"), groups_of(x, seed), strict=True):
        total, half = members @ y, NormalDist().inv_cdf(0.95) * (members @ covariance * members).sum(1).sqrt()
        ours = (members @ draws.T).quantile(y.new_tensor([0.05, 0.95]), 1)
        plain = members @ mean - half, members @ mean + half
        score = metrics.interval_score(total, *ours) / metrics.interval_score(total, *plain)
        figures[kind] = [metrics.coverage(total, *ours), metrics.coverage(total, *plain), score]
    normal = torch.distributions.Normal(mean, covariance.diagonal().sqrt())
    own_quantiles = normal.icdf(y.new_tensor(LEVELS)[:, None]).T
    crps = metrics.crps(y, calibrated.quantile(x, LEVELS), LEVELS) / metrics.crps(y, own_quantiles, LEVELS)
    figures["points"] = [(calibrated.log_prob(x, y) - normal.log_prob(y)).mean().item(), crps]
    return {kind: [float(value) for value in values] for kind, values in figures.items()}


def measure(folder, name, seed):
    data = split(name, Path(folder), seed, tested=1000)
    model = fitted(data.x, data.y)
    return compare(rpie.calibrate(model, 0.9), *plain_distribution(model, data.test_x), data, seed)


def show(runs):
    """`runs[name]` holds the figures of each seed."""
    kinds = ("scattered", "neighbours", "points")
    means = {
        name: np.mean([[value for kind in kinds for value in run[kind]] for run in own], 0)
        for name, own in runs.items()
    }
    table, is_ratio = np.array(list(means.values())), np.array([0, 0, 1, 0, 0, 1, 0, 1], bool)
    means["mean (geometric for ratios)"] = np.where(
        is_ratio, np.exp(np.log(abs(table)).mean(0)), table.mean(0)
    )
    formats = ["{:.1%}", "{:.1%}", "{:.2f}"] * 2 + ["{:+.2f}", "{:.2f}"]
    header = [f"{kind}: {what}" for kind in kinds[:2] for what in ("coverage", "the model's own", "score")]
    print_table(
        ["data", *header, "gain in log density", "CRPS"],
        [[name, *map(str.format, formats, row)] for name, row in means.items()],
    )
