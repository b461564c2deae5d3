"""Running the code on a page of the manual. `python tests/pages.py` writes the tutorials' results again.

A ```text block that directly follows a ```python block is what that block prints.
"""

import contextlib
import io
import os
import re
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
_BLOCK = re.compile(
    r"(?P<block>```python\n(?P<code>.*?)```\n)(?:\n```text\n(?P<printed>.*?)```\n)?", re.DOTALL
)
_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")


def run(page):
    """Run the blocks in the current folder. Returns the text of the page with what they printed."""
    names = {"__name__": "page"}

    def with_result(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(match["code"], page.name, "exec"), names)
        text = re.sub(r" +\n", "\n", printed.getvalue())
        return match["block"] + (f"\n```text\n{text}```\n" if text else "")

    return _BLOCK.sub(with_result, page.read_text("utf-8"))


def results(text):
    """What a page shows as printed by each block."""
    return [match["printed"] or "" for match in _BLOCK.finditer(text)]


def agree(shown, printed):
    """Whether two texts differ only as on two machines: each number by 1%, or by one in its last decimal."""
    shown, printed = (_NUMBER.split(" ".join(text.split())) for text in (shown, printed))
    if shown[::2] != printed[::2]:
        return False
    for old, new in zip(shown[1::2], printed[1::2], strict=True):
        decimals = len(old.partition(".")[2])
        if abs(float(old) - float(new)) > max(0.01 * float(old), 1.5 * 10**-decimals if decimals else 0):
            return False
    return True


if __name__ == "__main__":
    for tutorial in [Path(name).resolve() for name in sys.argv[1:]] or TUTORIALS:
        os.chdir(tutorial.parent)
        tutorial.write_text(run(tutorial), "utf-8")
