"""The entry point: `read_log`."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from rotjax.logs.advice import read_or_advise
from rotjax.logs.errors import LogError, Problem, require_extra
from rotjax.logs.options import Options
from rotjax.logs.result import SensorLog

Progress = Callable[[int, int], object]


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
    no_velocity: bool = False,
) -> SensorLog:
    """Read one recording, ready for `estimate_attitude`. Needs the `cli` extra.

    It takes text, zip, gz, xlsx, xls and Parquet files; and with the `robots` extra, PX4 and
    ArduPilot logs, ROS bags and MCAP.

    Args:
        *paths: One file, one for each sensor, or their folder; "-" is standard input. Files with
            no sensor are skipped.
        gyro_unit: "rad/s", "deg/s", or a multiple for raw counts, such as "0.061 deg/s".
        accel_unit: "m/s^2", "g", "mg", or a multiple.
        time_unit: "s", "ms", "us", "ns", or a multiple. Given units overrule the file's.
        rate: Samples a second. Replaces the file's stamps; a sample counter still marks gaps.
        columns: Names, or numbers from 1, for "time", "gyro", "accel", "gravity" or "mag", as in
            `{"gyro": "p,q,r"}`. A leading minus flips an axis; "imu.csv:p,q,r" picks the file.
        rows: "COLUMN=VALUE" keeps one device's rows where several share a file.
        invert_accel: The device reads -1 g on the axis that points up. Apple's layouts are
            recognised without it, and are inverted once either way.
        no_mag: Leave the magnetometer out.
        skip_bad_rows: Skip damaged rows with a note instead of stopping.
        progress: Called with the bytes read so far and their total.
        no_velocity: Leave the GNSS velocity out.

    Returns:
        float64 arrays in SI units with one row for each gyro sample, and notes on what was taken.

    Raises:
        LogError: if a file is unreadable or ambiguous.
    """
    require_extra("polars", "charset_normalizer")
    mapping = {
        kind: ",".join(map(str, names)) if isinstance(names, list | tuple) else str(names)
        for kind, names in (columns or {}).items()
    }
    try:
        options = Options(
            gyro_unit=gyro_unit,
            accel_unit=accel_unit,
            time_unit=time_unit,
            rate=rate,
            columns=mapping,
            rows=rows,
            invert_accel=bool(invert_accel),
            no_mag=bool(no_mag),
            skip_bad_rows=bool(skip_bad_rows),
            no_velocity=bool(no_velocity),
        )
        return read_recording([Path(path) for path in paths], options, progress)
    except Problem as problem:
        raise LogError(str(problem)) from None  # pickles name only public classes


def read_recording(
    paths: Sequence[Path], options: Options, progress: Progress | None, flags: Sequence[str] = ()
) -> SensorLog:
    """The work of `read_log`. An advised command line keeps the command's other `flags`."""
    from rotjax.logs.assemble import assemble
    from rotjax.logs.containers import open_sources
    from rotjax.logs.sensors import find_sensors
    from rotjax.logs.streams import read_streams

    with open_sources(paths) as (sources, unopened):

        def read(options: Options) -> SensorLog:
            notes: list[str] = []
            found = find_sensors(sources, unopened, options, notes)
            streams = read_streams(found, options, progress, notes)
            return assemble(streams, found, options, notes)

        names = [f"./{name}" if name[:1] == "-" != name else name for name in map(str, paths)]
        return read_or_advise(read, options, [*names, *flags])
