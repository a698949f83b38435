"""The entry point: `read_log`."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from rotjax.logs.errors import LogError, require_extra
from rotjax.logs.result import SensorLog
from rotjax.logs.units import option_unit


def read_log(
    *paths: str | os.PathLike[str],
    gyro_unit: str | None = None,
    accel_unit: str | None = None,
    time_unit: str | None = None,
    rate: float | None = None,
    columns: Mapping[str, str | Sequence[str | int]] | None = None,
    rows: str | None = None,
    invert_accel: bool = False,
    no_mag: bool = False,
    skip_bad_rows: bool = False,
    progress: Callable[[int, int], object] | None = None,
) -> SensorLog:
    """Read one recording from text files, ready for `estimate_attitude`. Needs the `cli` extra.

    Args:
        *paths: one file, one for each sensor, or their folder. Files with no sensor are skipped.
        gyro_unit: "rad/s", "deg/s", or a multiple for raw counts, such as "0.061 deg/s".
        accel_unit: "m/s^2", "g", "mg", or a multiple.
        time_unit: "s", "ms", "us", "ns", or a multiple. Given units overrule the file's.
        rate: samples a second. Replaces the file's stamps; a sample counter still marks gaps.
        columns: names, or numbers from 1, for "time", "gyro", "accel", "gravity" or "mag", as in
            `{"gyro": "p,q,r"}`. A leading minus flips an axis; "imu.csv:p,q,r" picks the file.
        rows: "COLUMN=VALUE" keeps one device's rows where several share a file.
        invert_accel: for devices that read -1 g on the axis that points up.
        no_mag: leave the magnetometer out.
        skip_bad_rows: skip damaged rows with a note instead of stopping.
        progress: called with the bytes read so far and their total.

    Returns:
        float64 arrays in SI units with one row for each gyro sample, and notes on what was taken.

    Raises:
        LogError: if a file is unreadable or ambiguous.
    """
    require_extra("polars", "charset_normalizer")
    from rotjax.logs.assemble import assemble
    from rotjax.logs.streams import find_sensors, read_streams

    if rate is not None and not 0 < rate < math.inf:
        raise LogError(f"rate must be a positive number of samples a second, not {rate}")
    given = {"time": time_unit, "gyro": gyro_unit, "accel": accel_unit, "gravity": accel_unit}
    units = {kind: option_unit(kind, text) for kind, text in given.items()}
    mapping = {
        kind: ",".join(map(str, names)) if isinstance(names, list | tuple) else str(names)
        for kind, names in (columns or {}).items()
    }
    notes: list[str] = []
    streams = read_streams(
        find_sensors(list_files(paths), mapping, rows, no_mag, notes),
        time_column=mapping.get("time"),
        units=units,
        rate=rate,
        skip_bad_rows=skip_bad_rows,
        progress=progress,
        notes=notes,
    )
    return assemble(streams, invert_accel, notes)


def list_files(paths: Sequence[str | os.PathLike[str]]) -> list[Path]:
    """The files that `paths` stand for: each once, and a folder's in place of the folder."""
    files: dict[str, Path] = {}
    for path in map(Path, paths):
        inside = sorted(filter(Path.is_file, path.glob("[!.]*"))) if path.is_dir() else [path]
        for file in inside:
            files.setdefault(os.path.realpath(file), file)
    if not files:
        raise LogError(f"no files to read in {[str(path) for path in paths]}")
    return list(files.values())
