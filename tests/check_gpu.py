"""Check the package on a GPU, and print what to report: python tests/check_gpu.py

It runs the main calls on CUDA and on the CPU and compares them, then the device tests, and with two GPUs an
example on both through NCCL.
"""

import argparse
import contextlib
import importlib.metadata
import platform
import subprocess
import sys
import time
import traceback
import warnings
from pathlib import Path

import torch

import gpytorch_rpie

ROOT = Path(__file__).parent.parent
sys.path.append(str(ROOT / "benchmarks/shared"))

import second_device  # noqa: E402
from device_calls import CALLS  # noqa: E402

CPU = torch.device("cpu")
# Optimisers stop at slightly different points when sums are taken in another order.
TOLERANCE = 1e-3


def run(call, device):
    """The result of `call` as one vector on the CPU, and the seconds that it took."""
    torch.manual_seed(0)
    start = time.perf_counter()
    results = call(device)
    strays = {str(each.device) for each in results if each.device != device}
    if strays:
        raise RuntimeError(f"A result is on {', '.join(strays)}, and not on {device}.")
    values = torch.cat([each.detach().cpu().double().flatten() for each in results])
    return values, time.perf_counter() - start


def compare(call, elsewhere):
    """The largest difference between the two devices over the largest value, and the seconds on each."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the models are small, and most are untrained
        expected, on_cpu = run(call, CPU)
        with elsewhere() as device:
            result, on_device = run(call, device)
    return ((result - expected).abs().max() / expected.abs().max()).item(), on_cpu, on_device


def check_calls(elsewhere):
    """Print a row for each call. Returns the names of those that failed."""
    failed = []
    print(f"{'call':<32}{'difference':>12}{'CPU, s':>9}{'device, s':>11}")
    for name, call in CALLS.items():
        try:
            difference, on_cpu, on_device = compare(call, elsewhere)
        except Exception:
            print(f"{name:<32}FAILED\n{traceback.format_exc()}", flush=True)
            failed.append(name)
            continue
        verdict = "" if difference < TOLERANCE else "  FAILED"
        print(f"{name:<32}{difference:>12.1e}{on_cpu:>9.2f}{on_device:>11.2f}{verdict}", flush=True)
        if verdict:
            failed.append(name)
    return failed


def passes(*arguments):
    print(f"\npython {' '.join(arguments)}", flush=True)
    return subprocess.run([sys.executable, *arguments], cwd=ROOT).returncode == 0


def describe_machine():
    print(f"gpytorch-rpie {gpytorch_rpie.__version__}")
    packages = ("torch", "gpytorch", "linear-operator", "botorch", "pyro-ppl")
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages))
    print(f"Python {platform.python_version()} on {platform.platform()}, CUDA {torch.version.cuda}")
    for index in range(torch.cuda.device_count()):
        gpu = torch.cuda.get_device_properties(index)
        print(f"cuda:{index} is {gpu.name}, with {gpu.total_memory / 1e9:.0f} GB")
    print()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--stand-in", action="store_true", help="rehearse without a GPU, on a simulated device"
    )
    stand_in = parser.parse_args(arguments).stand_in
    if not stand_in and not torch.cuda.is_available():
        print(
            f"torch {torch.__version__} sees no CUDA device, so nothing was checked. Install a CUDA build of "
            "torch on a machine with a GPU, or rehearse with --stand-in."
        )
        return 2
    describe_machine()
    if stand_in:
        device, failed = "stand-in", check_calls(second_device.elsewhere)
    else:
        device, failed = "cuda", check_calls(lambda: contextlib.nullcontext(torch.device("cuda", 0)))
    if not passes("-m", "pytest", "-q", "--tb=short", "tests/runtime/test_devices.py", "-k", device):
        failed.append("the device tests")
    if stand_in or torch.cuda.device_count() < 2:
        print("\nNCCL was not checked: that needs two GPUs.")
    elif not passes(
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--nproc-per-node=2",
        "examples/train.py",
        "--device=cuda",
    ):
        failed.append("NCCL")
    print(f"Failed on {device}: {', '.join(failed)}." if failed else f"All checks passed on {device}.")
    print("That says nothing of a real GPU." if stand_in else "Please report all of this output, either way.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
