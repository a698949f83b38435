"""Choose the column that holds a table's time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from rotjax.logs.cells import first_values
from rotjax.logs.columns import (
    Column,
    Group,
    columns_of,
    headers,
    index_of,
    tables_named,
    unit_part,
)
from rotjax.logs.errors import Problem
from rotjax.logs.layout import Table
from rotjax.logs.names import DEVICE, HOST, Meaning, interpret, sensor_named, words_and_unit
from rotjax.logs.options import Options
from rotjax.logs.units import UNITS, Unit

SECOND, MILLISECOND, MICROSECOND, NANOSECOND = (UNITS["time"][k] for k in ("s", "ms", "us", "ns"))
USUAL_UNITS = [SECOND, MILLISECOND, MICROSECOND, NANOSECOND]
FINE_UNITS = [Unit("0.1 ms", 1e-4), MICROSECOND]  # what a "SampleTimeFine" may count
_RECENT = (946_684_800, 4_102_444_800)  # the years 2000 to 2100, in seconds since 1970
_STEP_NAME = re.compile(r"(?i)(dt|delta[ _]?t(ime)?|time[ _]?(delta|step|diff))(?![a-z])")


@dataclass
class Timing:
    """No column, a time, a counter or each row's step; or whole seconds and their fraction."""

    columns: Group = ()
    unit: Unit | None = None  # as another of the table's clocks shows it
    date: float | None = None  # of the first row, in s since 1970 or since midnight
    date_column: Column | None = None
    fault: str = ""  # why a time column is of no use, if there is only such a one


def as_date(stamp: float, step: float, units: list[Unit]) -> list[Unit]:
    """The units in which `stamp` is a recent date, and `step` no more than two seconds.

    The step tells seconds since 1970 from microseconds since a start half an hour ago.
    """
    return [u for u in units if _RECENT[0] < stamp * u.scale < _RECENT[1] and step * u.scale <= 2]


class _Candidate:
    """A column that may be the clock, as its first rows show it."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self.values, parser = first_values(column)
        self.origin, self.dates = parser.origin or 0, parser.dates
        known = self.values[~np.isnan(self.values)]
        self.steps = np.diff(known)
        self.step = float(np.median(self.steps)) if len(self.steps) else np.inf
        units = list(parser.units) or USUAL_UNITS
        dated = [NANOSECOND] if self.dates else as_date(self.origin, self.step, units)
        self.unit = next(iter(dated if self.dates else [*parser.units, *dated]), None)
        self.absolute = bool(dated) and len(known) > 0

    @cached_property
    def preference(self) -> tuple[bool | np.bool_, ...]:
        words, steps = self.column.meaning.qualifiers, self.steps
        return (
            not steps.any(),
            self.column.meaning.kind == "counter",
            np.count_nonzero(steps) < 0.9 * len(steps),
            sensor_named(" ".join(words)) not in ("", "gyro") or "gps" in words,
            not HOST.isdisjoint(words),
            DEVICE.isdisjoint(words) and "gyro" not in words,
            # A host stamps the rows as they arrive, in bursts.
            np.count_nonzero(np.abs(steps - self.step) > 0.5 * self.step) > 0.1 * len(steps),
            "elapsed" in words,  # each file may start its own from zero
            "stamp" not in words and "gyro" not in words,
        )


def choose_timing(table: Table, options: Options, tables: Sequence[Table], lead: str) -> Timing:
    """`lead` is the name of the gyro's time column, which the other tables follow if they can."""
    columns = columns_of(table)
    kinds = ("counter",) if options.rate else ("time", "counter")
    clocks = [_Candidate(c) for c in columns if c.meaning.kind in kinds and any(c.head)]
    clocks.sort(key=lambda clock: (clock.column.name != lead, clock.preference))
    timing = Timing()
    if dated := next((clock for clock in clocks if clock.absolute and clock.unit), None):
        assert dated.unit
        timing.date, timing.date_column = dated.origin * dated.unit.scale, dated.column
    if mapped := _mapped(table, options, tables):
        timing.columns = (mapped,)
    elif pair := next((p for p in permutations(clocks, 2) if _is_split_stamp(*p)), None):
        timing.columns = pair[0].column, pair[1].column
    elif clocks and np.isnan(clocks[0].values).all():
        cell = next(filter(None, clocks[0].column.head))
        timing.fault = (
            f"{table.source}, line {table.first_line}: cannot read {cell[:40]!r} in "
            f"{clocks[0].column} as a time"
        )
    elif clocks:
        timing.columns, timing.unit = _timed_by_another(clocks, options)
    elif not options.rate:
        for column in (column for column in columns if _STEP_NAME.match(column.name)):
            meaning = Meaning("time", "step", words_and_unit(column.name, "time")[1])
            timing.columns = (Column(table, column.index, meaning),)
    return timing


def _mapped(table: Table, options: Options, tables: Sequence[Table]) -> Column | None:
    if "time" not in options.columns:
        return None
    named, name = tables_named(options.columns["time"], tables)
    if all(index_of(other, name) is None for other in named):
        raise Problem(f"no column {name!r}; {headers(named)}")
    if table not in named or (index := index_of(table, name)) is None:
        return None
    meaning = interpret(table.names[index])
    if meaning.kind != "counter":
        unit = interpret(f"time {unit_part(table.names[index])}").unit
        meaning = Meaning("time", unit=meaning.unit if meaning.kind == "time" else unit)
    return Column(table, index, meaning)


def _is_split_stamp(whole: _Candidate, part: _Candidate) -> bool:
    """Whether `part` is the fraction of a second that `whole` leaves out."""
    if not (whole.unit and part.unit and len(whole.steps) and len(part.steps)):
        return False
    if part.dates or part.unit.scale >= 1:
        return False
    seconds, fraction = (
        whole.values * whole.unit.scale,
        (part.origin + part.values) * part.unit.scale,
    )
    if not (np.nanmax(np.abs(seconds - np.round(seconds))) < 1e-6 and np.nanmax(fraction) < 1):
        return False
    # Over less than a second nothing carries, and only the names can pair the two.
    named = whole.unit is SECOND and whole.column.index + 1 == part.column.index
    carries = bool(np.any((np.diff(fraction) < 0) & (np.diff(seconds) > 0)))
    return carries or (named and whole.column.meaning.qualifiers == part.column.meaning.qualifiers)


def _timed_by_another(clocks: list[_Candidate], options: Options) -> tuple[Group, Unit | None]:
    """The first clock, with the unit that a second one shows. That one wins if no unit fits."""
    first = clocks[0]
    timed = [c for c in clocks if c.unit and np.count_nonzero(c.steps) > 10 and c.steps.min() >= 0]
    unknown = not (first.unit or options.time_unit) and first.column.meaning.kind == "time"
    if not (unknown and timed and timed[0].unit and first.steps.any() and first.steps.min() >= 0):
        return (first.column,), None
    tick = timed[0].steps.sum() * timed[0].unit.scale / first.steps.sum()
    if fitting := [unit for unit in USUAL_UNITS + FINE_UNITS if 0.8 < tick / unit.scale < 1.25]:
        return (first.column,), fitting[0]
    return (timed[0].column,), None


def lenders(tables: Sequence[Table]) -> list[Table]:
    """The tables of stamps alone, the most plainly named first: "time" before "gps_time"."""
    alone = [table for table in tables if len(table.names) < 3]
    return sorted(alone, key=lambda table: len(table.source.title))
