"""Check a folder of benchmark data, and name what is missing: python benchmarks check_data FOLDER

docs/data.md gives the public source and the columns of each file.
"""

import argparse
import math
import sys
from pathlib import Path
from typing import NamedTuple

import pandas


class Layout(NamedTuple):
    """The size of a file, and the mean of its last column in the copy that the manual's figures come from."""

    rows: int
    columns: int
    target_mean: float


FILES = {
    "concrete.csv": Layout(1030, 9, 35.818),
    "energy_heating.csv": Layout(768, 9, 22.307),
    "yacht.csv": Layout(308, 7, 10.495),
    "airfoil.csv": Layout(1503, 6, 124.84),
    "auto_mpg.csv": Layout(392, 8, 23.446),
    "power_plant.csv": Layout(9568, 5, 454.37),
    "mcycle.csv": Layout(133, 2, -25.546),
    "meuse.csv": Layout(155, 4, 469.72),
    "jura.csv": Layout(359, 5, 1.2882),
    "unconv_synthetic.csv": Layout(1000, 7, 2247.3),
    "irsn5d_train.csv": Layout(50, 6, 0.20253),
    "irsn5d_test.csv": Layout(324, 6, 0.23696),
    "tables/crossed_barrel.csv": Layout(1800, 5, 15.322),
    "tables/hplc.csv": Layout(1386, 7, 392.05),
    "tables/photo_pce10.csv": Layout(1040, 5, 0.17706),
    "tables/diamonds.csv": Layout(2500, 10, 3865.7),
    "tables/wages.csv": Layout(534, 11, 9.0241),
    "tables/doctor_visits.csv": Layout(2500, 12, 0.3064),
    "tables/quakes.csv": Layout(1000, 5, 33.418),
    "tables/biomass.csv": Layout(536, 6, 19.157),
    "tables/protein.csv": Layout(2500, 10, 7.7571),
    "tables/pol.csv": Layout(2500, 27, -0.093013),
    "series/electricity.csv": Layout(1200, 1, 29961),
    "series/influenza.csv": Layout(1041, 1, 1.8593),
    "series/oil_temperature.csv": Layout(1200, 1, 33.623),
    "series/exchange_rate.csv": Layout(1200, 1, 0.75523),
    "series/sunspots.csv": Layout(1200, 1, 50.754),
    "awkward/spectra.csv": Layout(215, 101, 18.142),
    "awkward/process_yield.csv": Layout(176, 58, 40.177),
    "awkward/exam_scores.csv": Layout(4059, 5, -0.00012173),
    "large/land_temperature.csv.gz": Layout(148309, 4, 45.125),
    "large/protein.csv.gz": Layout(45730, 10, 7.7485),
}
# Another random sample of these will do, so their means may differ.
SAMPLES = {f"tables/{name}.csv" for name in ("diamonds", "doctor_visits", "protein", "pol")}


def fault(path: Path, layout: Layout, is_sample: bool) -> str | None:
    """What is wrong with one file, if anything."""
    if not path.is_file():
        return "missing"
    try:
        table = pandas.read_csv(path)
    except (ValueError, OSError, EOFError) as error:
        return f"cannot be read ({str(error).strip()}). Save it as CSV in UTF-8"
    if table.shape != layout[:2]:
        return (
            f"expected {layout.rows:,} rows of {layout.columns} columns, got {len(table):,} of "
            f"{table.shape[1]}. It needs one header row, commas between columns, and no row numbers"
        )
    if table.isna().any(axis=None) and path.name != "process_yield.csv":  # its gaps are the point of it
        return f"the column {table.columns[table.isna().any()][0]!r} has missing values. Fill them in"
    target = table.iloc[:, -1]
    if not pandas.api.types.is_numeric_dtype(target):
        return f"the last column must be the target, but {target.name!r} holds text"
    if not is_sample and not math.isclose(target.mean(), layout.target_mean, rel_tol=1e-3):
        return (
            f"expected a target with the mean {layout.target_mean:g}, but {target.name!r} has "
            f"{target.mean():.5g}. Check that the target comes last, its units, and which rows were taken"
        )
    return None


def main(arguments=None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args(arguments).folder
    faults = {name: fault(folder / name, layout, name in SAMPLES) for name, layout in FILES.items()}
    faults = {name: text for name, text in faults.items() if text}
    for name, text in faults.items():
        print(f"{name}: {text}.")
    print(f"{len(FILES) - len(faults)} of {len(FILES)} files are ready in {folder}.")
    if faults:
        print("docs/data.md gives the source and the columns of each.")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
