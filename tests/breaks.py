"""Breaks the statistics on purpose, and counts how often the tests notice: python tests/breaks.py [N ...]

Each break changes one line in a copy of the package, and runs only the test files of that part. Those must
pass without it. It needs a system that can fork.
"""

import importlib
import multiprocessing
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
OUTLIERS, PLUS = "calibration/test_outliers", "calibration/plus/test_rpie_plus"
SAFEGUARDS, CONFORMAL = "calibration/test_safeguards", "calibration/test_conformal"
CORRECTION, QUANTILES = "estimation/test_correction", "validation/test_quantiles"
SEVERAL, PUBLISHED = "families/test_several_outputs", "calibration/published/test_rpie"
SPARSE = "families/sparse/test_sparse"

# The module, its text, what replaces it, and the test files.
BREAKS = [
    # The stages of the default
    ("calibration/gross_errors", "chance > thresholds.REAL_CHANCE", "chance >= 0", OUTLIERS),
    ("calibration/gross_errors", "k < thresholds.GAP_CHANCE", "k < 99", OUTLIERS),
    ("calibration/plus/band", "clean.at(clean_scores.at(scores))", "clean.at(scores)", OUTLIERS),
    ("calibration/private_model", "points.noise * self.cleaning.scale**2", "points.noise", OUTLIERS),
    ("calibration/private_model", "if other < fitted else", "if other < 2 * fitted else", SAFEGUARDS),
    ("calibration/private_model", "Variant(2.0**i, 4.0**j)", "Variant(2.0**i, 1.0)", PLUS),
    ("calibration/private_model", "fitted.residuals, 1.0)", "fitted.residuals, 0.0)", CORRECTION),
    ("estimation/correction", "(1 + count / n)", "(1 + count / n / 2)", CORRECTION),
    ("estimation/correction", "ratio.clamp_min(1) ** share", "ratio.clamp_min(1)", CORRECTION),
    ("estimation/correction", "steps = -inverse", "steps = inverse", CORRECTION),
    ("estimation/correction", "sd * log_growth.exp()", "sd", CORRECTION),
    ("estimation/dense", " + log_slope.sum(1))", ")", CORRECTION),
    ("validation/widths", "twice.error + shift", "0*twice.error + plain.error[rows]", SAFEGUARDS),
    ("calibration/plus/stages", "sd * width.factors", "sd", PLUS),
    ("validation/quantiles", "1 / ((worth or n) + 1)", "0.2 / ((worth or n) + 1)", QUANTILES),
    ("validation/quantiles", "spread * _student(scores, degrees)", "spread * scores", QUANTILES),
    ("validation/quantiles", "(rows + borrowed)).exp()", "(rows + 2 * borrowed)).exp()", QUANTILES),
    ("calibration/plus/band", "floor.maximum(scores).where", "floor.where", SAFEGUARDS),
    ("calibration/novelty", " | (distances < _SAME_INPUT)", "", SAFEGUARDS),
    # The other methods
    ("calibration/holdout", "ordered[m - rank]", "ordered[m - rank + 1]", CONFORMAL),
    ("calibration/jackknife", "else z) * sd", "else z) * whole.sd[:, None]", CONFORMAL),
    ("calibration/joint", ".abs().amax(0)", ".amax(0)", SEVERAL),
    ("calibration/published/search", "outer_share(level)) * n", "outer_share(level)) * (n - 1)", PUBLISHED),
    ("kriging/spectrum", "signal_trace - 2 *", "signal_trace - 1.9 *", PUBLISHED),
    # The algebra, and the families
    ("kriging/factor", " + u.square().sum(0)", "", CONFORMAL),
    ("kriging/kronecker", "variance @ self._mix.square()", "variance @ self._mix.abs()", SEVERAL),
    ("families/mixture", "latent.mean(0) + means.var(0, correction=0)", "latent.mean(0)", SEVERAL),
    ("families/mixture", "(distance + torch.linalg.slogdet(C)[1])", "distance", SEVERAL),
    ("families/sparse/family", " + growth.clamp_min(0)", "", SPARSE),
    ("families/sparse/family", "** (weight / 2)", "** 0", SPARSE),
]  # fmt: skip


def run_tests(folder, test_file):
    os.chdir(folder)
    sys.path.insert(0, folder)
    with open("report.txt", "w") as report:
        os.dup2(report.fileno(), 1)
        sys.exit(pytest.main(["-x", "-q", "--tb=no", f"tests/{test_file}.py"]))


def first_failure(module, text, replacement, test_file):
    """The first test that fails under a break, if any."""
    with tempfile.TemporaryDirectory() as folder:
        for part in ("gpytorch_rpie", "tests", "benchmarks"):
            shutil.copytree(ROOT / part, Path(folder, part), ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "gpytorch_rpie", f"{module}.py")
        source = path.read_text("utf-8")
        if source.count(text) != 1:
            sys.exit(f"{module} must hold {text!r} once. Update this break.")
        path.write_text(source.replace(text, replacement), "utf-8")
        process = multiprocessing.get_context("fork").Process(target=run_tests, args=(folder, test_file))
        process.start()
        process.join()
        report = Path(folder, "report.txt").read_text()
        if process.exitcode not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
            sys.exit(f"The tests could not run:\n{report}")
        failures = [line for line in report.splitlines() if line.startswith(("FAILED", "ERROR"))]
        return failures[0].split("::")[1] if failures else None


if __name__ == "__main__":
    importlib.import_module("conftest")  # the slow imports, once for all forks
    numbers, caught = [int(number) for number in sys.argv[1:]] or range(1, len(BREAKS) + 1), 0
    for number in numbers:
        failure = first_failure(*BREAKS[number - 1])
        caught += failure is not None
        print(f"{number:2} {BREAKS[number - 1][0]}: {failure or 'NOT CAUGHT'}", flush=True)
    print(f"{caught} of {len(numbers)} breaks were caught.")
