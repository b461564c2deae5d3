"""The splits and models on which the calibrators are compared."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from gpytorch_rpie import testfunctions

SUITE = (
    "concrete", "energy_heating", "yacht", "airfoil", "auto_mpg",
    "power_plant", "mcycle", "meuse", "jura", "unconv_synthetic",
)  # fmt: skip
FUNCTIONS = {
    "morokoff": testfunctions.sample_morokoff_caflisch,
    "wing_weight": testfunctions.sample_wing_weight,
    "zhou": testfunctions.sample_zhou,
}


class Split(NamedTuple):
    x: torch.Tensor
    y: torch.Tensor
    test_x: torch.Tensor
    test_y: torch.Tensor
    centre: float = 0.0  # y · scale + centre is the target in its own units
    scale: float = 1.0


def read_table(path: Path) -> torch.Tensor:
    """A CSV file of numbers with one header row and the target in the last column."""
    return torch.from_numpy(np.loadtxt(path, delimiter=",", skiprows=1))


def standardised(train: torch.Tensor, test: torch.Tensor) -> Split:
    spread, centre = train.std(0), train[:, -1].mean().item()
    train, test = ((part - train.mean(0)) / spread.where(spread > 0, 1) for part in (train, test))
    return Split(train[:, :-1], train[:, -1], test[:, :-1], test[:, -1], centre, spread[-1].item())


def split(name: str, folder: Path, seed: int, most: int = 450, tested: int = 2000) -> Split:
    """Train on at most `most` rows and 75% of a table, and test on up to `tested` of the others."""
    if name in FUNCTIONS:
        rows = torch.column_stack(FUNCTIONS[name](most + tested, seed=seed))
        return standardised(rows[:most], rows[most:])
    if (folder / f"{name}_train.csv").exists():
        return standardised(*(read_table(folder / f"{name}_{part}.csv") for part in ("train", "test")))
    table = read_table(folder / f"{name}.csv")
    rows = table[np.random.default_rng(seed).permutation(len(table))]
    n = min(most, int(0.75 * len(rows)))
    return standardised(rows[:n], rows[n : n + tested])
