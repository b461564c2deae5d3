"""Time and memory at large sizes: python benchmarks scale [--device cuda] [--data FOLDER] [PART ...]

The unit of time is one Cholesky inverse of an n×n matrix, and that of memory one such float64 matrix.
Host memory is read from /proc, so that needs Linux.
"""

import argparse
import multiprocessing
import re
import warnings
from pathlib import Path

import torch
from common import fitted, print_table, seconds
from protocol import split

import gpytorch_rpie as rpie


def resident(key):
    return 1024 * int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measured(function, device):
    """Seconds, the peak of the bytes held beyond those at the start, and the result."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before, (time, result) = torch.cuda.memory_allocated(), seconds(function)
        return time, torch.cuda.max_memory_allocated() - before, result
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    before, (time, result) = resident("VmRSS"), seconds(function)
    return time, resident("VmHWM") - before, result


def floor(n, device):
    K = torch.eye(n, dtype=torch.float64, device=device) + 1
    return seconds(lambda: torch.cholesky_inverse(torch.linalg.cholesky(K)), 5 if n < 3000 else 2)[0]


def large_model(data, device):
    """A model of all the rows, with hyper-parameters that were fitted on the first thousand."""
    x, y = data.x.to(device), data.y.to(device)
    model = fitted(x[:1000], y[:1000])
    model.set_train_data(x, y, strict=False)
    return model


def one_size(name, folder, n, device):
    """In a process of its own, so that the allocator holds nothing from another size."""
    warnings.simplefilter("ignore")
    rpie.calibrate(large_model(split("morokoff", None, 0, 40), device))  # the first call imports
    model = large_model(split(name, folder, 0, n), device)
    time, peak, calibrated = measured(lambda: rpie.calibrate(model), device)
    time = min(time, seconds(lambda: rpie.calibrate(model), 2)[0]) if n <= 2000 else time
    return (
        f"{time:.2g} s, {time / floor(n, device):.3g}×, {peak / 1e6:.0f} MB"
        + " (warp)" * calibrated.report.parts["warp"]
    )


def growth(arguments):
    names, rows = ["morokoff", *(["power_plant"] if arguments.data else [])], []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for n in arguments.sizes:
            sizes = [min(n, 7176) if name == "power_plant" else n for name in names]
            rows.append(
                [
                    f"{n:,}",
                    *(
                        pool.apply(one_size, (name, arguments.data, size, arguments.device))
                        for name, size in zip(names, sizes, strict=True)
                    ),
                ]
            )
    print_table(["n", *names], rows)


def power_plant(arguments):
    data = split("power_plant", arguments.data, 0, 10_000, 10_000)
    model, n = large_model(data, arguments.device), len(data.y)
    time, peak, interval = measured(
        lambda: rpie.calibrate(model, 0.9).interval(data.test_x), arguments.device
    )
    coverage, inverses = rpie.metrics.coverage(data.test_y, *interval), time / floor(n, arguments.device)
    print(f'"rpie+", n = {n:,}, {len(data.test_y):,} predictions: {time:.1f} s, {inverses:.2f} inverses,')
    print(f"{peak / (8 * n * n):.2f} matrices, coverage {coverage}")


def twenty_thousand(arguments):
    data = split("morokoff", None, 0, 20_000, 1000)
    model = large_model(data, arguments.device)
    time, peak, interval = measured(
        lambda: rpie.calibrate(model, method="scale").interval(data.test_x), arguments.device
    )
    coverage = rpie.metrics.coverage(data.test_y, *interval)
    print(f'"scale", n = 20,000: {time:.0f} s, {peak / 1e9:.1f} GB, coverage {coverage}')


def prediction(arguments):
    data = split("morokoff", None, 0, 450, 10**6)
    calibrated, rows = rpie.calibrate(large_model(data, arguments.device)), []
    for m in (10**4, 10**5, 10**6):
        time, peak, _ = measured(lambda m=m: calibrated.interval(data.test_x[:m]), arguments.device)
        rows.append([f"{m:,}", f"{time:.3g}", f"{1e6 * time / m:.0f}", f"{peak / 1e6:.0f}"])
    print_table(["points, n = 450", "s", "µs a point", "MB"], rows)
    rows = []
    for n in (1000, 2000, 4000):
        calibrated = rpie.calibrate(
            large_model(split("morokoff", None, 0, n), arguments.device), method=rpie.Scale(False)
        )
        time = seconds(lambda c=calibrated: c.interval(data.test_x[:1]), 10)[0]
        rows.append([f"{n:,}", f"{1e3 * time:.1f}", f"{time / floor(n, arguments.device):.3f}"])
    print_table(["n, one point", "ms", "inverses"], rows)


PARTS = {part.__name__: part for part in (growth, power_plant, twenty_thousand, prediction)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--data", type=Path, help="a folder with power_plant.csv")
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=[100, 150, 300, 450, 700, 1100, 2000, 4000, 8000]
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts or [name for name in PARTS if options.data or name != "power_plant"]:
        PARTS[name](options)
