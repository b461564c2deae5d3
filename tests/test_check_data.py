"""The command that checks a folder of benchmark data."""

import re
from pathlib import Path

import check_data
import protocol
import pytest

GOOD = "time,acceleration\n" + f"1,{check_data.FILES['mcycle.csv'].target_mean}\n" * 133


def test_the_manual_lists_each_file_with_its_rows_and_both_suites_are_there():
    page = (Path(__file__).parent.parent / "docs/data.md").read_text("utf-8")
    listed = {name: int(rows.replace(",", "")) for name, rows in re.findall(r"\| `(.*?)` \| ([\d,]+) ", page)}
    assert listed == {name: layout.rows for name, layout in check_data.FILES.items()}
    assert {f"{name}.csv" for name in protocol.SUITE} <= listed.keys()
    assert {f"tables/{name}.csv" for name in protocol.SECOND_SUITE} <= listed.keys()


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "cannot be read"),
        (GOOD.partition("\n")[2], "got 132 of 2"),
        (GOOD.replace(",", ";"), "got 133 of 1"),
        (GOOD.replace("1,", ",", 1), "'time' has missing values"),
        (GOOD.replace(",-", ",minus ", 1), "'acceleration' holds text"),
        (GOOD.replace(",-", ","), "expected a target with the mean"),
    ],
    ids=range(6),
)
def test_a_wrong_file_is_named_with_its_fault(text, complaint, tmp_path, capsys):
    (tmp_path / "mcycle.csv").write_text(text)
    assert check_data.main([str(tmp_path)]) == 1
    assert re.search(f"^mcycle.csv: .*{complaint}", capsys.readouterr().out, re.MULTILINE)


def test_only_what_is_missing_is_named_and_a_whole_folder_passes(tmp_path, capsys, monkeypatch):
    (tmp_path / "mcycle.csv").write_text(GOOD)
    assert check_data.main([str(tmp_path)]) == 1
    printed = capsys.readouterr().out
    assert "series/sunspots.csv: missing" in printed and "mcycle" not in printed
    monkeypatch.setattr(check_data, "FILES", {"mcycle.csv": check_data.FILES["mcycle.csv"]})
    assert check_data.main([str(tmp_path)]) == 0
