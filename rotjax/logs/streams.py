"""From chosen columns to one stream of values for each quantity."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rotjax.logs.clock import Clock, read_clock, stated_unit
from rotjax.logs.columns import Column, Group, describe, reference
from rotjax.logs.errors import Problem
from rotjax.logs.guesses import guess_time
from rotjax.logs.layout import Table
from rotjax.logs.names import Meaning
from rotjax.logs.options import SENSORS, Options
from rotjax.logs.result import Floats
from rotjax.logs.rows import Rows, read_rows
from rotjax.logs.sensors import Found
from rotjax.logs.stamps import choose_timing, lenders
from rotjax.logs.units import Unit

_LARGEST_READING = 1e30  # loggers write the largest float for "invalid"
_FIX_FLAGS = {"fix_type": 3, "fixtype": 3, "vel_ned_valid": 1}  # and the least value that is good


@dataclass
class Stream:
    """One quantity as its file has it."""

    columns: Group
    clock: Clock
    ticks: Floats  # (N,) on that clock
    values: Floats  # (N, columns)
    unit: Unit | None
    basis: str  # how the unit is known

    @property
    def table(self) -> Table:
        return self.columns[0].table

    @property
    def subject(self) -> str:
        """How a message about it begins."""
        return f"{self.table.where}: {', '.join(map(str, self.columns))}"

    def seconds(self, reference: Clock, tick: Unit) -> Floats:
        """The readings' times from the origin of `reference`, which counts in `tick`."""
        # The files of one recording that all leave their unit out share it.
        shared = self.clock is reference or (self.clock.inferred and reference.inferred)
        unit = tick if shared else self.clock.trial_unit
        return self.ticks * unit.scale + float(self.clock.start(unit) - reference.start(tick))


def read_streams(
    found: Found, options: Options, progress: Callable[[int, int], object] | None, notes: list[str]
) -> dict[str, Stream]:
    """Read each table once. One that holds no sensor is left out if it has a problem."""
    tables = list(dict.fromkeys(group[0].table for group in found.groups.values()))
    done, total = 0, sum(table.source.path.stat().st_size for table in tables)

    def advance(size: int) -> None:
        nonlocal done
        done += size
        if progress:
            progress(done, total)

    streams: dict[str, Stream] = {}
    for table in tables:
        own = {kind: group for kind, group in found.groups.items() if group[0].table is table}
        try:
            streams |= _read_table(own, found, streams.get("gyro"), options, advance, notes)
        except Problem as problem:
            if not SENSORS.keys().isdisjoint(own):
                raise
            notes.append(f"ignored the {' and '.join(own)}: {problem}")
    used = {c.table.source for s in streams.values() for c in s.columns + s.clock.timing.columns}
    unused = dict.fromkeys(table.source for table in found.tables if table.source not in used)
    notes += [f"skipped {source}: no sensor taken from it" for source in list(unused)[:20]]
    return {kind: streams[kind] for kind in found.groups if kind in streams}


def _read_table(
    groups: dict[str, Group],
    found: Found,
    gyro: Stream | None,
    options: Options,
    advance: Callable[[int], object],
    notes: list[str],
) -> dict[str, Stream]:
    table = next(iter(groups.values()))[0].table
    lead = "".join(column.name for column in gyro.clock.timing.columns[:1]) if gyro else ""
    timing = choose_timing(table, options, found.tables, lead)
    flags = {kind: _flags(kind, group, found) for kind, group in groups.items()}
    needed = [c for kind, group in groups.items() if kind in SENSORS for c in group]
    extras = [c for kind, group in groups.items() for c in (*group, *flags[kind])]
    rows = read_rows(
        table, [*timing.columns, *needed], extras, options.skip_bad_rows, advance, notes
    )
    clock = read_clock(table, timing, rows, options, notes)
    if not (timing.columns or timing.fault or options.rate):
        clock = _borrowed_clock(table, len(rows.lines), found, gyro, options, notes) or clock
    streams = {}
    for kind, group in groups.items():
        given = options.unit(kind)
        unit = given or (stated_unit(group, rows) if kind in SENSORS else None)
        ticks, values = _readings(kind, group, flags[kind], rows, clock, notes)
        complete = ~np.isnan(values[:, 0])
        if kind not in ("gyro", "accel") and not np.any(complete & values.any(axis=1)):
            notes.append(f"ignored {describe(group)}: empty or all zero")
            continue
        streams[kind] = Stream(group, clock, ticks, values, unit, "given" if given else "stated")
        if kind in SENSORS and (not complete.any() or np.ptp(ticks[complete]) == 0):
            fix = {"no_mag": True} if kind == "mag" else {}
            raise Problem(f"{streams[kind].subject} hold fewer than two readings", "", **fix)
    return streams


def _borrowed_clock(
    table: Table, length: int, found: Found, gyro: Stream | None, options: Options, notes: list[str]
) -> Clock | None:
    """For a table with no time: that of another with as many rows."""
    if gyro and len(gyro.clock.ticks) == length:
        return gyro.clock
    for other in lenders(found.tables):
        timing = choose_timing(other, options, found.tables, "")
        if timing.columns:
            rows = read_rows(other, timing.columns, (), options.skip_bad_rows, bool, notes)
            if len(rows.lines) == length:
                return read_clock(other, timing, rows, options, notes)
    if not table.rate and (column := guess_time(table)):
        raise Problem(
            f"{table.where}: no column is named as a time",
            f"{column} rises as a clock does",
            columns={"time": reference([column], [table])},
        )
    return None


def _flags(kind: str, group: Group, found: Found) -> dict[Column, int]:
    """The columns that say whether a row of `group` is valid, each with its least good value."""
    table, names = group[0].table, {column.name.lower() for column in group}
    fixes = _FIX_FLAGS | ({"status": 3} if found.convention.name == "ArduPilot" else {})
    flags = {}
    for index, name in enumerate(map(str.lower, table.names)):
        subject = re.fullmatch(r"(.+?)[\W_]*valid", name)
        if (subject and subject[1] in names) or (kind == "velocity" and name in fixes):
            flags[Column(table, index, Meaning("flag"))] = fixes.get(name, 1)
    return flags


def _readings(
    kind: str, group: Group, flags: dict[Column, int], rows: Rows, clock: Clock, notes: list[str]
) -> tuple[Floats, Floats]:
    """Ticks and values of the rows with a time and any axis; NaN unless all axes are valid."""
    values = np.empty((len(rows.lines), len(group)))
    for axis, column in enumerate(group):
        values[:, axis] = column.sign * rows.values.pop(column)
    present = (values > -_LARGEST_READING) & (values < _LARGEST_READING)
    sampled, timed = present.any(axis=1), ~np.isnan(clock.ticks)
    invalid = np.zeros_like(sampled)
    for flag, least in flags.items():
        invalid |= rows.values[flag] < least
    values[~present.all(axis=1) | invalid] = np.nan
    faults = {"lack an axis": ~present.all(axis=1), "have no time": ~timed}
    for fault, mask in (faults | {"are flagged invalid": invalid}).items():
        if (mask := mask & sampled).any():
            first = f"{group[0].table.source}, line {rows.lines[mask.argmax()]}"
            notes.append(f"ignored {mask.sum():,} {kind} readings that {fault}, from {first}")
    kept = sampled & timed
    return (clock.ticks, values) if kept.all() else (clock.ticks[kept], values[kept])
