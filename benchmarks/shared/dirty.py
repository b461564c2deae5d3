"""Problems with gross errors in their targets, and problems whose extremes are real."""

from pathlib import Path

import numpy as np
import problems
import torch
from problems import Case
from protocol import SECOND_SUITE, SUITE, Split, split

# Each spoils targets that have a mean of 0 and a standard deviation of 1.
KINDS = {
    "penalty": lambda y, rng: np.full(len(y), -1e6),
    "code": lambda y, rng: np.full(len(y), -999.0),
    "spike": lambda y, rng: y + 10 * rng.choice([-1, 1], len(y)),
    "slipped decimal": lambda y, rng: 10 * (y + 3) - 3,
}
TRAINING = {"fit": "`KrigingGP`", "botorch": "`SingleTaskGP`", "adam": "the tutorial's model"}
# The rows of the large problems, with their `num_neighbors`, and the shares of them that are spoiled in turn.
SIZES = {1000: None, 5000: 16, 50_000: 16}
SHARES = (0.005, 0.08, 0.03, 0.06, 0.01)
EXTREMES = ("narrow peak", "region of failures")


def clean_case(seed, folder):
    """A random problem or, for every third seed if there is a `folder`, 300 rows of a real table."""
    rng = np.random.default_rng([seed, 1])
    training = list(TRAINING)[rng.integers(len(TRAINING))]
    if folder and seed % 3 == 0:
        return Case(split(rng.choice(SUITE + SECOND_SUITE), Path(folder), seed, 300, 1000), training)
    return problems.random_problem(seed, n=int(rng.choice([35, 60, 100, 200])), training=training)[1]


def large_case(seed, n, folder):
    """A random problem of n rows or, for every third seed if there is a `folder`, n rows of a real table."""
    if folder and seed % 3 == 0 and n <= 5000:
        return Case(split("power_plant", Path(folder), seed, n, 1000), "fit")
    return problems.random_problem(seed, n=n, training="fit")[1]


def spoiled(case, kind, seed, share=None):
    """`case` with a `share` of its rows and new points spoiled, by default 1 to 3%, and those rows."""
    rng, data = np.random.default_rng([seed, 2]), case.data
    count = max(int((share or rng.uniform(0.01, 0.03)) * len(data.y)), 1)
    rows = np.sort(rng.choice(len(data.y), count, replace=False))
    new_rows = np.flatnonzero(rng.uniform(size=len(data.test_y)) < count / len(data.y))
    y, test_y = data.y.clone(), data.test_y.clone()
    for targets, bad in ((y, rows), (test_y, new_rows)):
        targets[bad] = torch.from_numpy(KINDS[kind](targets[bad].numpy(), rng))
    return Case(data._replace(y=y, test_y=test_y), case.training), rows.tolist()


def real_extreme(name, seed, rows=None):
    """A problem in which 1 to 10% of the inputs have real extreme targets. Every new point lies there."""
    rng = np.random.default_rng([seed, 3])
    n, d, share = rng.choice([60, 150, 300]), rng.choice([1, 2, 3, 6]), rng.choice([0.01, 0.03, 0.06, 0.1])
    n = rows or n
    x = rng.uniform(size=(n + 20_000, d))
    y = np.sin(6 * x[:, 0]) + x[:, -1] + 0.1 * rng.normal(size=len(x))
    if name == "narrow peak":
        distance = np.linalg.norm((x - rng.uniform(0.2, 0.8, d))[:, :3], axis=1)
        radius = np.quantile(distance, share)
        inside = distance < radius
        y += rng.choice([5, 20]) * np.exp(-2 * (distance / radius) ** 2)
    else:
        along = x[:, :2].sum(1)
        inside = along > np.quantile(along, 1 - share)
        y[inside] = rng.choice([-10, -999])
    x, y, new = torch.from_numpy(x), torch.from_numpy(y), n + np.flatnonzero(inside[n:])[:500]
    y = (y - y[:n].mean()) / y[:n].std()
    return Case(Split(x[:n], y[:n], x[new], y[new]), list(TRAINING)[rng.integers(len(TRAINING))])
