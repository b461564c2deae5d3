"""Pins what fresh calibrations give, to check a refactoring: python tests/pin.py FILE [WORD]

If FILE does not exist it is written. Otherwise every difference beyond rounding is listed. The cases are the
models of docs/models.md crossed with the options, and some larger fits. WORD keeps the cases that it names.
"""

import importlib
import json
import re
import sys
import warnings
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import torch

sys.path[:0] = [
    str(Path(__file__).parent / "families"),
    *map(str, Path(__file__).parents[1].glob("benchmarks/*/")),
]
importlib.import_module("conftest")
table, rpie, zoo = map(importlib.import_module, ("test_table_of_models", "gpytorch_rpie", "zoo"))

ROWS = 42
OPTIONS = {
    "default": lambda x, y: {},
    "scale": lambda x, y: {"method": "scale", "support": (-2000, None)},
    "rpie": lambda x, y: {"method": rpie.RPIE(max_lengthscale_factor=1.2)},
    "jackknife, strata": lambda x, y: {"method": "jackknife+", "strata": 1},
    "fixed nugget": lambda x, y: {"method": rpie.RPIEPlus(free_nugget=False, search=False)},
    "order, strata": lambda x, y: {"order": 0, "strata": 1},
    "arrival, window": lambda x, y: {"order": torch.arange(ROWS) // 2, "window": 30},
    "groups, holdout": lambda x, y: {"groups": torch.arange(ROWS) // 2, "holdout": (x, y)},
    "joint, strata": lambda x, y: {"joint": True, "strata": 1},
}


def rows(count, seed, is_dirty):
    """Skewed targets whose noise grows along the first input. The second input has two values."""
    x, y = table.several_models.simulate(count, seed)
    x[:, 1] = (torch.arange(count) % 3 == 0).double()
    y = (0.7 * y * (0.5 + x[:, :1])).exp()
    return x, y.index_fill(0, torch.tensor([5, 22]), -999) if is_dirty else y


def table_case(word, index, option, is_dirty):
    (x, y), (new, new_y) = rows(ROWS, 0, is_dirty), rows(24, 1, False)
    tasks, new_tasks = (torch.column_stack([part, torch.arange(len(part)) % 2]) for part in (x, new))
    axes = [torch.linspace(0, 1, size, dtype=x.dtype) for size in (7, 6)]
    vars(table).update(X=x, Y=y, NEW=new, NEW_Y=new_y, ONE=y[:, 0], COLUMN=y[:, :1], AXES=axes)
    vars(table).update(TASKS=tasks, NEW_TASKS=new_tasks)
    table.case.__defaults__ = (new, new_y[:, 0])
    table.fully_bayesian.__defaults__ = (x,)
    model, new, new_y, needed = table.MODELS[word][index]()
    return rpie.calibrate(model, 0.7, **needed, **OPTIONS[option](new, new_y)), new, new_y


def fitted_case(count, fit_options, options, is_dirty, transform=None):
    (x, y), (new, new_y) = rows(count, 0, is_dirty), rows(24, 1, False)
    model = rpie.KrigingGP(x, y[:, 0], transform=transform)
    rpie.fit(model, **fit_options)
    return rpie.calibrate(model, 0.9, **options), new + 0.1, new_y[:, 0]


def dated_case(is_dirty):
    import pandas

    frame = pandas.DataFrame({"day": pandas.date_range("2024-01-01", periods=90)})
    y = zoo.series(90)[1].index_fill(0, torch.tensor([30, 80][: 2 * is_dirty]).long(), 50)
    rpie.fit(model := rpie.KrigingGP(frame[:70], y[:70]))
    forecast = rpie.calibrate(model, order="day", horizon=timedelta(days=6))
    return forecast.update(frame[70:84], y[70:84]), frame[84:], y[84:]


NEAR = {"num_neighbors": 8}
FITS = {
    "500 rows": partial(fitted_case, 500, {}, {"strata": 1}),
    "restarts": partial(fitted_case, 60, {"restarts": 2, "objective": "reml"}, {}),
    "left-out error": partial(fitted_case, 60, {"objective": "loo_mse"}, {}),
    "own warp": partial(fitted_case, 80, {}, {}, transform="auto"),
    "neighbours": partial(fitted_case, 4500, NEAR, NEAR),
    "neighbours in order": partial(fitted_case, 300, NEAR | {"restarts": 1}, NEAR | {"order": 0}),
    "neighbours, own warp": partial(fitted_case, 300, NEAR, NEAR, transform="auto"),
    "dates": dated_case,
}


def cases():
    for is_dirty in (False, True):
        for word, builders in table.MODELS.items():
            for index in range(len(builders)):
                for option in ("default", "order, strata", "fixed nugget") if is_dirty else OPTIONS:
                    yield (
                        f"{word} {index}; {option}; {is_dirty=}",
                        partial(table_case, word, index, option, is_dirty),
                    )
        for name, case in FITS.items():
            yield f"fit: {name}; {is_dirty=}", partial(case, is_dirty=is_dirty)


def outcome(case):
    """The numbers and the text that a case gives, or its error."""
    torch.manual_seed(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            calibrated, x, y = case()
        except (rpie.RPIEError, ValueError) as error:
            return {"numbers": [], "text": [f"{type(error).__name__}: {error}"]}
        results = [*calibrated.interval(x), calibrated.predict(x), calibrated.outside(x)]
        for call in (lambda: calibrated.sample(x, 2), lambda: calibrated.update(x, y).interval(x).lower):
            try:
                results.append(call())
            except (rpie.RPIEError, ValueError):
                results.append(torch.zeros(0))
    said = [str(warning.message) for warning in caught if warning.category is rpie.RPIEWarning]
    numbers = torch.cat([result.flatten().double() for result in results]).tolist()
    return {"numbers": numbers, "text": [*str(calibrated.report).splitlines(), *said]}


def differences(before, now):
    if len(before["numbers"]) != len(now["numbers"]) or not np.allclose(
        before["numbers"], now["numbers"], 1e-6, 1e-8
    ):
        yield "  The numbers differ."
    for sign, lines, others in (("-", before["text"], now["text"]), ("+", now["text"], before["text"])):
        yield from (f"  {sign} {re.sub(r' +', ' ', line)}" for line in lines if line not in others)


if __name__ == "__main__":
    file, word = Path(sys.argv[1]), "".join(sys.argv[2:])
    pinned = json.loads(file.read_text()) if file.exists() else None
    found = {name: outcome(case) for name, case in cases() if word in name}
    if pinned is None:
        file.write_text(json.dumps(found))
    changed = {
        name: lines for name in found if pinned and (lines := list(differences(pinned[name], found[name])))
    }
    for name, lines in changed.items():
        print(name, *lines, sep="\n")
    print(f"{len(changed)} of {len(found)} cases differ.")
