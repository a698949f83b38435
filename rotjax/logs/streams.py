"""From paths to one stream of readings for each sensor."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rotjax.logs.clock import Clock, read_clock, stated_unit, unknown_time_unit
from rotjax.logs.columns import (
    SENSORS,
    Table,
    Triad,
    choose_clock,
    choose_triad,
    describe,
    headers,
    tables_in,
)
from rotjax.logs.errors import LogError, NotATable
from rotjax.logs.layout import find_layout
from rotjax.logs.result import Floats
from rotjax.logs.rows import Rows, read_rows
from rotjax.logs.units import Unit

_LARGEST_READING = 1e30  # loggers write the largest float for "invalid"


@dataclass
class Stream:
    """One sensor as its file has it."""

    columns: Triad
    clock: Clock
    ticks: Floats  # (N,) on that clock
    values: Floats  # (N, 3)
    unit: Unit | None
    basis: str  # how the unit is known
    apart: bool  # whether it stands in another table than the gyro

    @property
    def where(self) -> str:
        return self.columns[0].table.layout.where

    @property
    def names(self) -> str:
        return ", ".join(map(str, self.columns))

    def seconds(self, reference: Clock, tick: Unit) -> Floats:
        """The readings' times from the origin of `reference`, which counts in `tick`."""
        # The files of one recording that all leave their unit out share it.
        shared = self.clock is reference or (self.clock.inferred and reference.inferred)
        if not shared and len(self.clock.units) != 1:
            raise unknown_time_unit(self.where, self.clock)
        unit = tick if shared else self.clock.units[0]
        return self.ticks * unit.scale + float(self.clock.start(unit) - reference.start(tick))


def find_sensors(
    paths: list[Path], mapping: Mapping[str, str], rows: str | None, no_mag: bool, notes: list[str]
) -> dict[str, Triad]:
    """The columns of each sensor. Files that hold none are skipped with a note."""
    if unknown := set(mapping) - {"time", *SENSORS}:
        raise LogError(f"columns can name time, {', '.join(SENSORS)}, not {unknown.pop()!r}")
    tables: list[Table] = []
    rejected = []
    for path in paths:
        try:
            tables += tables_in(find_layout(path), rows)
        except NotATable as error:
            rejected.append(str(error))
    if not tables:
        raise LogError("; ".join(rejected[:6]))
    if rows is not None and not any(table.only for table in tables):
        raise LogError(f"no column for {rows!r}; {headers(tables)}", "--rows COLUMN=VALUE")
    kinds = [kind for kind in SENSORS if not (no_mag and kind == "mag")]
    triads = {k: triad for k in kinds if (triad := choose_triad(k, tables, mapping, notes))}
    for kind in ("gyro", "accel"):
        if kind not in triads:
            raise LogError(
                f"found no {SENSORS[kind]} x, y and z columns: "
                f"{'; '.join([headers(tables), *rejected[:3]])}. Pass its file too, or name them",
                f"--columns {kind}=X,Y,Z",
            )
    used = {triad[0].table.layout.path for triad in triads.values()}
    unused = dict.fromkeys(table.layout.path for table in tables if table.layout.path not in used)
    notes += [f"skipped {path}: no sensor taken from it" for path in unused]
    notes += [f"skipped {reason}" for reason in rejected]
    return triads


def read_streams(
    triads: Mapping[str, Triad],
    *,
    time_column: str | None,
    units: Mapping[str, Unit | None],
    rate: float | None,
    skip_bad_rows: bool,
    progress: Callable[[int, int], object] | None,
    notes: list[str],
) -> dict[str, Stream]:
    """Read each table once. `units` holds those the user gave, by kind."""
    tables = list(dict.fromkeys(triad[0].table for triad in triads.values()))
    done, total = 0, sum(table.layout.path.stat().st_size for table in tables)

    def advance(size: int) -> None:
        nonlocal done
        done += size
        if progress:
            progress(done, total)

    streams = {}
    for table in tables:
        own = {kind: triad for kind, triad in triads.items() if triad[0].table == table}
        timing = choose_clock(table, time_column, counter_only=rate is not None)
        columns = [*timing, *(column for triad in own.values() for column in triad)]
        rows = read_rows(table, columns, skip_bad_rows, advance, notes)
        clock = read_clock(table, timing, rows, rate, units["time"], notes)
        for kind, triad in own.items():
            option = {"gyro": "--gyro-unit", "mag": "--no-mag"}.get(kind, "--accel-unit")
            unit = units.get(kind) or stated_unit(triad, rows, option)
            basis = "given" if units.get(kind) else "stated"
            ticks, values = _readings(kind, triad, rows, clock, notes)
            stream = Stream(triad, clock, ticks, values, unit, basis, apart="gyro" not in own)
            complete = ~np.isnan(values[:, 0])
            if kind in ("mag", "gravity") and not np.any(complete & values.any(axis=1)):
                notes.append(f"ignored {describe(triad)}: empty or all zero")
            elif not complete.any() or np.ptp(ticks[complete]) == 0:
                raise LogError(f"{stream.where}: {stream.names} hold fewer than two readings")
            else:
                streams[kind] = stream
    return {kind: streams[kind] for kind in triads if kind in streams}


def _readings(
    kind: str, triad: Triad, rows: Rows, clock: Clock, notes: list[str]
) -> tuple[Floats, Floats]:
    """Ticks and values of the rows with a time and any axis; NaN unless all three are there."""
    values = np.empty((len(rows.lines), 3))
    for axis, column in enumerate(triad):
        values[:, axis] = column.sign * rows.values.pop(column)
    present = (values > -_LARGEST_READING) & (values < _LARGEST_READING)
    sampled, timed = present.any(axis=1), ~np.isnan(clock.ticks)
    values[~present.all(axis=1)] = np.nan
    faults = {"lack an axis": sampled & ~present.all(axis=1), "have no time": sampled & ~timed}
    for fault, mask in faults.items():
        if mask.any():
            first = f"{triad[0].table.layout.path}, line {rows.lines[mask.argmax()]}"
            notes.append(f"ignored {mask.sum():,} {kind} readings that {fault}, from {first}")
    kept = sampled & timed
    return (clock.ticks, values) if kept.all() else (clock.ticks[kept], values[kept])
