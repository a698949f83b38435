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
NAMES += ["gyro_units"]


def main(names):
    if unknown := set(names) - set(NAMES):
        sys.exit(f"No benchmark is named {sorted(unknown)}; choose from {NAMES}.")
    for name in names:
        command = [sys.executable, HERE / f"{name}.py"]
        output = subprocess.run(
            command, stdout=subprocess.PIPE, encoding="utf-8", check=True
        ).stdout
        print(output)
        for page in (HERE.parent / "docs").glob("*.md"):
            parts = re.split(
                f"(?s)(?<=<!-- {name} -->).*(?=<!-- /{name} -->)", page.read_text("utf-8")
            )
            page.write_text(f"\n{output.strip()}\n".join(parts), "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:] or NAMES)
