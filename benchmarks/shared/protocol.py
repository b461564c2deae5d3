"""The splits and models on which the calibrators are compared."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas
import torch

from gpytorch_rpie import testfunctions

SUITE = (
    "concrete", "energy_heating", "yacht", "airfoil", "auto_mpg",
    "power_plant", "mcycle", "meuse", "jura", "unconv_synthetic",
)  # fmt: skip
SECOND_SUITE = (
    "crossed_barrel", "hplc", "photo_pce10", "diamonds", "wages",
    "doctor_visits", "quakes", "biomass", "protein", "pol",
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
    """A CSV file with one header row and the target in the last column. Text columns become 0/1 columns."""
    table = pandas.read_csv(path, float_precision="round_trip")
    inputs = pandas.get_dummies(table.iloc[:, :-1], drop_first=True)
    return torch.from_numpy(np.column_stack([inputs.to_numpy(float), table.iloc[:, -1].to_numpy(float)]))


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
    table = read_table(folder / ("tables" if name in SECOND_SUITE else "") / f"{name}.csv")
    rows = table[np.random.default_rng(seed).permutation(len(table))]
    n = min(most, int(0.75 * len(rows)))
    return standardised(rows[:n], rows[n : n + tested])
