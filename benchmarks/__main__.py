"""Runs a benchmark by its name, with all the folders here on the path: python benchmarks NAME [--help]"""

import runpy
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
SCRIPTS = {path.stem: path for path in HERE.glob("*/*.py") if "__main__" in path.read_text("utf-8")}

if len(sys.argv) < 2 or sys.argv[1] not in SCRIPTS:
    sys.exit(f"Name one of the benchmarks: {', '.join(sorted(SCRIPTS))}. See benchmarks/README.md.")
sys.path[:1] = sorted({str(path.parent) for path in HERE.glob("*/*.py")})
runpy.run_path(str(SCRIPTS[sys.argv.pop(1)]), run_name="__main__")
