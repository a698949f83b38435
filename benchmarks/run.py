"""Run the benchmarks, and write their tables into docs/ and their plots into docs/images.

    python benchmarks/run.py [name ...]

Each runs in its own process, on JAX's default device. What it prints replaces the text between
`<!-- name -->` and `<!-- /name -->` on whichever page has those marks.
"""

import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
NAMES = ["harness", "derivatives", "waiting", "rotations", "filters", "imu", "solvers", "logs"]
NAMES += ["gyro_units", "satellite", "parallel", "gpu"]
PROCESSES = {"rotations": 3, "filters": 3}  # single runs differ by more than their leads
UNITS = {"ms": 1e-3, "µs": 1e-6, "ns": 1e-9}


def printed(name):
    command = [sys.executable, HERE / f"{name}.py"]
    return subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout


def size(cell):
    """The first number in a table's cell, with its unit."""
    found = re.search(r"(\d+\.?\d*) ?(\w*)", cell)
    return float(found[1]) * UNITS.get(found[2], 1) if found else 0


def median(outputs):
    """Several printouts as one, cell by cell."""
    cells = zip(*(re.split(r"([|\n])", output) for output in outputs), strict=True)
    return "".join(sorted(options, key=size)[len(options) // 2] for options in cells)


def main(names):
    if unknown := set(names) - set(NAMES):
        sys.exit(f"No benchmark is named {sorted(unknown)}; choose from {NAMES}.")
    for name in names:
        output = median([printed(name) for _ in range(PROCESSES.get(name, 1))])
        print(output)
        for page in (HERE.parent / "docs").glob("*.md"):
            parts = re.split(
                f"(?s)(?<=<!-- {name} -->).*(?=<!-- /{name} -->)", page.read_text("utf-8")
            )
            page.write_text(f"\n{output.strip()}\n".join(parts), "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:] or NAMES)
