"""Time and peak memory of reading a log, and of the whole command, as the log grows.

Usage: python benchmarks/logs.py [ROWS ...] [--read-only] [--smooth]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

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
            table = pl.DataFrame(stamps | dict(zip(NAMES, values, strict=True)))
            table.write_csv(file, include_header=start == 0, float_precision=6)


def measure(label: str, *arguments: str | Path) -> None:
    """Run Python afresh, so that imports and compilation count."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{label} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    wall, cpu = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    print(f"  {label:<16}{wall:7.1f} s wall {cpu:7.1f} s CPU {peak:6.2f} GB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[1_000_000, 10_000_000])
    parser.add_argument("--read-only", action="store_true")
    parser.add_argument("--smooth", action="store_true", help="measure the smoother too")
    options = parser.parse_args()
    for rows in options.rows:
        with tempfile.TemporaryDirectory() as folder:
            log, table, plot = (Path(folder, name) for name in ("log.csv", "out.csv", "out.png"))
            write_log(log, rows)
            print(f"{rows:,} rows, {log.stat().st_size / 1e6:.0f} MB")
            measure("read_log", "-c", READ, log)
            command = ("-m", "rotjax.cli", "estimate", log, "-o", table, "--plot", plot)
            if not options.read_only:
                measure("rotjax estimate", *command)
            if options.smooth:
                measure("with --smooth", *command, "--smooth")


if __name__ == "__main__":
    main()
