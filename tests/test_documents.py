"""The code in the README and the docs, and every example, runs."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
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
    names = {"__name__": "page"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if name in ON_TWO_RANKS:
        run = subprocess.run(
            [sys.executable, *ON_TWO_RANKS[name]], capture_output=True, text=True, timeout=280
        )
        assert run.returncode == 0 and "RPIEWarning" not in run.stderr, run.stderr
        assert float(re.search(r"held-out coverage ([\d.]+)%", run.stdout)[1]) > 80
    else:
        monkeypatch.setattr(sys, "argv", [name])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        assert "95% CI" in capsys.readouterr().out or list(tmp_path.glob("*.png"))


def test_imports_run_one_way_as_the_docs_list_them():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/contributing.md").read_text("utf-8"), re.MULTILINE)
    layer = {name: depth for depth, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    package = ROOT / "gpytorch_rpie"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        parts = path.relative_to(package).with_suffix("").parts
        imported = re.findall(
            rf"^from \.{{{len(parts)}}}(?: import )?(\w+)", path.read_text("utf-8"), re.MULTILINE
        )
        assert all(layer[name] < layer[parts[0]] for name in imported), path


def test_calibrators_and_the_predictor_keep_to_their_seams():
    package = ROOT / "gpytorch_rpie"
    for path in package.glob("calibration/*/*.py"):
        imported = re.findall(r"^from \.{3}([\w.]+) import", path.read_text("utf-8"), re.MULTILINE)
        assert all(
            name == "families.base" or not name.startswith(("adapter", "estimation", "families"))
            for name in imported
        ), path
