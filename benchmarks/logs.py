"""Time and peak memory of reading a log, and of the whole command, as the log grows."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from harness import table

RATE = 200  # Hz
SENSORS = {"Gyroscope": "rad/s", "Accelerometer": "m/s^2", "Magnetometer": "uT"}
NAMES = [f"{sensor} {axis} ({unit})" for sensor, unit in SENSORS.items() for axis in "XYZ"]
READ = "import sys, rotjax; rotjax.read_log(sys.argv[1])"


def write_log(path: Path, rows: int) -> None:
    """A nine-axis sensor rocking about x, with noise."""
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        for start in range(0, rows, 100_000):
            index = np.arange(start, min(start + 100_000, rows))
            angle, zero = np.sin(index / RATE), np.zeros(len(index))
            sin, cos = np.sin(angle), np.cos(angle)
            gyro, accel = [np.cos(index / RATE), zero, zero], [zero, 9.81 * sin, 9.81 * cos]
            values = np.array([*gyro, *accel, zero + 20, -40 * sin, -40 * cos])
            values += random.normal(0, 0.01, values.shape)
            stamps = {"Timestamp (us)": index * (10**6 // RATE)}
            chunk = pl.DataFrame(stamps | dict(zip(NAMES, values, strict=True)))
            chunk.write_csv(file, include_header=start == 0, float_precision=6)


def measure(*arguments: str | Path) -> str:
    """Wall time and peak memory of a fresh Python, so that imports and compilation count."""
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, *arguments], os.environ | {"XDG_CACHE_HOME": cache}
        process = subprocess.Popen(command, stderr=subprocess.DEVNULL, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return f"{time.perf_counter() - start:.0f} s, {peak:.1f} GB"


def costs(rows: int) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        log, output, plot = (Path(folder, name) for name in ("log.csv", "out.csv", "out.png"))
        write_log(log, rows)
        command = ("-m", "rotjax.cli", "estimate", log, "-o", output, "--plot", plot)
        cells = [f"{rows:,}", f"{log.stat().st_size / 1e6:.0f} MB", measure("-c", READ, log)]
        return [*cells, measure(*command), measure(*command, "--smooth")]


if __name__ == "__main__":
    header = ["Rows", "File", "`read_log`", "`rotjax estimate`", "With `--smooth`"]
    table(header, [costs(1_000_000), costs(10_000_000)])
