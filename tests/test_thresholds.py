"""The table of thresholds says what is true."""

import inspect
import re
from pathlib import Path

import ablation

from gpytorch_rpie import thresholds

# Each run of comment lines, and the assignments that follow it.
ENTRIES = re.findall(r"((?:^#.*\n)+)((?:^[A-Z].*\n)+)", inspect.getsource(thresholds), re.MULTILINE)
COMMENTS = {name: comment for comment, lines in ENTRIES for name in re.findall(r"(\w+) =", lines)}


def test_each_threshold_has_a_comment_and_a_use():
    code = "".join(path.read_text("utf-8") for path in Path(thresholds.__file__).parent.rglob("*.py"))
    names = {name for name in vars(thresholds) if name.isupper()}
    assert set(COMMENTS) == names == set(re.findall(r"\bthresholds\.([A-Z_]+)", code))


def test_the_ablation_varies_just_those_that_say_so():
    marked = {name for name, comment in COMMENTS.items() if "(ablation)" in comment}
    assert marked == {change.needs for change in ablation.THRESHOLDS.values()}
