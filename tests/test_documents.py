"""The code in the README, the docs and the docstrings runs, as does every example."""

import ast
import doctest
import importlib
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pages
import pytest

import gpytorch_rpie

ROOT = Path(__file__).parent.parent
EXAMPLES, PACKAGE = ROOT / "examples", ROOT / "gpytorch_rpie"
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
    for path in sorted(PACKAGE.rglob("*.py"))
}
PUBLIC_MODULES = {"extending", "lightning", "botorch", "sklearn", "metrics", "plots", "testfunctions"}
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
]
TORCHRUN = [
    "-m",
    "torch.distributed.run",
    "--nnodes=1",
    "--rdzv-backend=c10d",
    "--rdzv-endpoint=127.0.0.1:0",
    "--local-addr=127.0.0.1",
    "--nproc-per-node=2",
]
ON_TWO_RANKS = {
    "train.py": [*TORCHRUN, EXAMPLES / "train.py", "--device=cpu", "--points=80"],
    "train_with_lightning.py": [EXAMPLES / "train_with_lightning.py", "--devices=2"],
    "variational.py": [*TORCHRUN, EXAMPLES / "variational.py", "--devices=2", "--rows=12000"],
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    for shown, printed in zip(pages.results(text), pages.results(pages.run(page)), strict=True):
        assert not shown or pages.agree(shown, printed)


def test_the_changelog_and_the_citation_have_this_version():
    version = gpytorch_rpie.__version__
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[1] == version
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def coarse(picture):
    """The mean colour of each square of 20 pixels, which another font leaves almost alone."""
    pixels = matplotlib.image.imread(picture)[..., :3]
    rows, columns = (size // 20 for size in pixels.shape[:2])
    return pixels[: 20 * rows, : 20 * columns].reshape(rows, 20, columns, 20, 3).mean((1, 3))


@pytest.mark.parametrize("page", pages.TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_shows_what_its_code_makes(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, remedy = page.read_text("utf-8"), "Run `python tests/pages.py`, and read the page again."
    for shown, printed in zip(pages.results(text), pages.results(pages.run(page)), strict=True):
        assert pages.agree(shown, printed), f"The page shows\n{shown}but the code prints\n{printed}{remedy}"
    pictures = re.findall(r"!\[.*?\]\((.*?)\)", text)
    assert pictures and sorted(pictures) == sorted(
        path.name for path in tmp_path.iterdir() if path.suffix == ".png"
    )
    for name in pictures:
        assert np.abs(coarse(page.parent / name) - coarse(tmp_path / name)).mean() < 0.01, remedy


def test_a_changed_result_is_noticed_and_rounding_is_not():
    assert pages.agree("covers 90.3% of 250", "covers  90.4% of 251")
    assert not pages.agree("covers 90.3%", "covers 92.3%")
    assert not pages.agree("in row 17", "in row 18")
    assert not pages.agree("A warp helped.", "A warp did not help.")


@pytest.mark.parametrize("name", [name for name, source in MODULES.items() if ">>>" in source])
def test_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(name), optionflags=doctest.ELLIPSIS)
    assert attempted and not failed


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if name in ON_TWO_RANKS:
        run = subprocess.run(
            [sys.executable, *ON_TWO_RANKS[name]], capture_output=True, text=True, timeout=280
        )
        assert run.returncode == 0 and "RPIEWarning" not in run.stderr, run.stderr
        printed = run.stdout
    else:
        monkeypatch.setattr(sys, "argv", [name])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        printed = capsys.readouterr().out
    coverages = [float(share) for share in re.findall(r"([\d.]+)% \(95% CI", printed)]
    pictures = [matplotlib.image.imread(path) for path in tmp_path.glob("*.png")]
    assert coverages or pictures
    # Each ends with its calibrated coverage of 90%, but wells.py with three quantiles.
    expected = [90, 50, 10] if name == "wells.py" else [90] * bool(coverages)
    assert coverages[len(coverages) - len(expected) :] == pytest.approx(expected, abs=8)
    for picture in pictures:  # empty axes are black, white and grey
        assert (np.ptp(picture[..., :3], axis=-1) > 0.05).mean() > 0.005


def imports_of(name):
    """The package's modules that the module `name` imports, anywhere in it, without the package's name."""
    for node in ast.walk(ast.parse(MODULES[name])):
        if isinstance(node, ast.ImportFrom) and node.level:
            parents = name.split(".")[1 : -node.level]
            for last in [node.module] if node.module else [alias.name for alias in node.names]:
                yield ".".join([*parents, last])


def test_imports_run_one_way_as_the_docs_list_them():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/contributing.md").read_text("utf-8"), re.MULTILINE)
    layer = {name: depth for depth, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    edges = {
        (name.split(".")[1], imported.split(".")[0])
        for name in MODULES.keys() - {"gpytorch_rpie.__init__"}
        for imported in imports_of(name)
    }
    assert ("calibration", "families") in edges
    assert [(part, other) for part, other in edges if part != other and layer[other] >= layer[part]] == []


def test_calibrators_know_a_model_only_through_the_first_seam():
    imported = {
        module
        for name in MODULES
        if re.match(r"gpytorch_rpie.calibration.(\w+\.|jackknife|holdout|private_model)", name)
        and not name.endswith("forecasts.order")  # it reads an argument, and is no calibrator
        for module in imports_of(name)
    }
    assert {name for name in imported if name.startswith(("adapter", "estimation", "families"))} == {
        "families.base"
    }


def test_the_manual_offers_only_public_paths():
    texts = [
        path.read_text("utf-8")
        for path in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *EXAMPLES.glob("*.py"))
    ]
    offered = set(re.findall(r"\bgpytorch_rpie\.(\w+)", "\n".join(texts)))
    assert "calibrate" in offered and offered - PUBLIC_MODULES - set(gpytorch_rpie.__all__) == set()


def test_the_walk_through_one_call_names_files_that_exist():
    walk = (ROOT / "docs/contributing.md").read_text("utf-8").split("## One call")[1].split("\n## ")[0]
    paths = re.findall(r"`(\w+/[\w/.]*)`", walk)[1:]
    assert len(paths) > 30 and [path for path in paths if not (PACKAGE / path).exists()] == []
