"""Choose the columns that hold each sensor and its time."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from rotjax.logs.errors import LogError
from rotjax.logs.layout import Layout
from rotjax.logs.names import Meaning, interpret, sensor_named

SENSORS = {"gyro": "gyro", "accel": "accelerometer", "gravity": "gravity", "mag": "magnetometer"}
_SOURCE_NAMES = {"i", "id", "imu", "instance", "type", "sensor", "device", "name", "source"}
_SOURCE_NAMES |= {a + b for a in ("sensor", "device", "imu") for b in ("id", "name", "type")}
_MAX_SOURCES = 16


@dataclass(frozen=True)
class Table:
    """A file, or those of its rows that have one value in one column."""

    layout: Layout
    only: tuple[int, str] | None = None

    @property
    def context(self) -> str:
        labelled = self.only and sensor_named(self.only[1][:80])
        return self.only[1] if self.only and labelled else self.layout.path.stem

    def head(self, index: int) -> list[str]:
        rows = self.layout.head
        return [row[index] for row in rows if not self.only or row[self.only[0]] == self.only[1]]


@dataclass(frozen=True)
class Column:
    table: Table
    index: int
    meaning: Meaning
    sign: int = 1

    def __str__(self) -> str:
        name = self.table.layout.names[self.index][:80] or f"column {self.index + 1}"
        return f"{'-' if self.sign < 0 else ''}'{name}'"


Triad = tuple[Column, ...]


def describe(columns: Sequence[Column]) -> str:
    table = columns[0].table
    rows = f" (rows of {table.only[1][:80]})" if table.only else ""
    return f"{', '.join(map(str, columns))} in {table.layout.path}{rows}"


def tables_in(layout: Layout, rows: str | None) -> list[Table]:
    """One table, or one for each sensor where a column says whose row it is."""
    if rows is not None:
        name, _, value = rows.partition("=")
        index = _index_of(layout, name)
        if index is not None:
            return [Table(layout, (index, value.strip()))]
    for index, name in enumerate(layout.names):
        if "".join(filter(str.isalpha, name.lower())) not in _SOURCE_NAMES:
            continue
        cells = Table(layout).head(index)
        values = sorted(set(cells) - {""})
        takes_turns = sum(a != b for a, b in pairwise(cells)) > 2 * len(values)
        if len(values) > 1 and any(map(sensor_named, values[:_MAX_SOURCES])):
            return [Table(layout, (index, value)) for value in values if sensor_named(value)]
        if takes_turns and 1 < len(values) <= _MAX_SOURCES:
            raise LogError(
                f"{layout.where}: rows of several devices take turns ({name} is "
                f"{', '.join(value[:40] for value in values)})",
                f"--rows '{name}={values[0][:80]}'",
            )
    return [Table(layout)]


def choose_triad(
    kind: str, tables: list[Table], mapping: Mapping[str, str], notes: list[str]
) -> Triad | None:
    """The x, y and z columns of one sensor, or None if no file has it."""
    if kind in mapping:
        return _mapped_triad(kind, tables, mapping[kind])
    found = [triad for table in tables for triad in _triads(kind, table)]
    if not found:
        return None
    found.sort(key=lambda triad: _preference(triad[0].meaning))
    if len(found) > 1:
        if _preference(found[0][0].meaning) == _preference(found[1][0].meaning):
            raise LogError(
                f"{found[1][0].table.layout.where}: {SENSORS[kind]} found twice, as "
                f"{describe(found[0])} and as {describe(found[1])}; pass one recording or choose",
                f"--columns {kind}=[FILE:]X,Y,Z",
            )
        notes.append(f"passed over for {kind}: {'; '.join(map(describe, found[1:4]))}")
    return found[0]


def _preference(meaning: Meaning) -> tuple[int, bool]:
    return meaning.rank, bool(meaning.qualifiers)


def _columns(table: Table) -> list[Column]:
    names = enumerate(table.layout.names)
    return [Column(table, index, interpret(name, table.context)) for index, name in names]


def _triads(kind: str, table: Table) -> list[Triad]:
    groups = defaultdict(list)
    for column in _columns(table):
        if column.meaning.kind == kind:
            groups[column.meaning.qualifiers].append(column)
    triads = []
    for group in groups.values():
        group.sort(key=lambda column: column.meaning.axis)
        copies = len(group) // 3  # more than one where the header repeats its names
        for copy in range(copies):
            triad = tuple(group[copy::copies])
            if "".join(column.meaning.axis for column in triad) in ("xyz", "012", "123"):
                triads.append(triad)
    return triads


def _index_of(layout: Layout, name: str) -> int | None:
    """Find a column by its name, with or without the unit, or by its number from 1."""
    name = name.strip().casefold()
    whole = [known.casefold() for known in layout.names]
    for names in (whole, [known.replace("[", "(").split("(")[0].strip() for known in whole]):
        if name and names.count(name) == 1:
            return names.index(name)
    return int(name) - 1 if name.isdecimal() and 1 <= int(name) <= len(whole) else None


def _mapped_triad(kind: str, tables: list[Table], text: str) -> Triad:
    file, colon, rest = text.partition(":")
    named = [table for table in tables if table.layout.path.as_posix().endswith(file)]
    if colon and named:
        tables, text = named, rest
    names = [name.strip() for name in text.split(",")]
    if len(names) != 3:
        raise LogError(f"{kind} needs three columns, not {text!r}", f"--columns {kind}=X,Y,Z")
    found = []
    for table in tables:
        triad = []
        for name in names:
            if (index := _index_of(table.layout, name.removeprefix("-"))) is not None:
                unit = interpret(f"{kind} x {_unit_part(table.layout.names[index])}").unit
                unit = unit or interpret(table.layout.names[index]).unit
                sign = -1 if name.startswith("-") else 1
                triad.append(Column(table, index, Meaning(kind, unit=unit), sign))
        if len({column.index for column in triad}) == 3:
            found.append(tuple(triad))
    if len(found) > 1:
        found = [triad for triad in found if sensor_named(triad[0].table.context) == kind] or found
    if len(found) != 1:
        raise LogError(
            f"{len(found) or 'no'} files have the three columns {text!r}; {headers(tables)}",
            f"--columns {kind}=[FILE:]X,Y,Z",
        )
    return found[0]


def _unit_part(name: str) -> str:
    return name[min(f"{name}(".index("("), f"{name}[".index("[")) :]


def headers(tables: list[Table]) -> str:
    """What the files' headers hold, for a message."""
    return "; ".join(
        f"{layout.where} has "
        + (", ".join(layout.names)[:400] if any(layout.names) else "no header (count from 1)")
        for layout in list(dict.fromkeys(table.layout for table in tables))[:6]
    )


def choose_clock(table: Table, mapped: str | None, counter_only: bool) -> tuple[Column, ...]:
    """No column, a time or counter column, or whole seconds with their nanoseconds."""
    columns = _columns(table)
    if mapped is not None:
        index = _index_of(table.layout, mapped)
        if index is None:
            raise LogError(f"no column {mapped!r}; {headers([table])}", "--columns time=NAME")
        meaning = columns[index].meaning
        if meaning.kind != "counter":
            unit = interpret(f"time {_unit_part(table.layout.names[index])}").unit
            meaning = Meaning("time", unit=meaning.unit if meaning.kind == "time" else unit)
        return (Column(table, index, meaning),)
    kinds = ("counter",) if counter_only else ("time", "counter")
    clocks = [c for c in columns if c.meaning.kind in kinds and _changes(c) > 0]
    for whole, part in pairwise(columns):
        if part in clocks and _is_split_stamp(whole, part):
            return whole, part
    return (min(clocks, key=_clock_preference),) if clocks else ()


def _is_split_stamp(whole: Column, part: Column) -> bool:
    return (
        [c.meaning.unit and c.meaning.unit.name for c in (whole, part)] == ["s", "ns"]
        and whole.meaning.qualifiers == part.meaning.qualifiers
        and all(cell.isdecimal() for cell in whole.table.head(whole.index)[:-1])
        and all(len(cell) <= 9 for cell in part.table.head(part.index))
    )


def _changes(column: Column) -> float:
    """The share of the first rows in which the column differs from the row before."""
    cells = column.table.head(column.index)
    return sum(a != b for a, b in pairwise(["", *cells])) / len(cells) if any(cells) else 0.0


def _clock_preference(column: Column) -> tuple[bool, ...]:
    words = column.meaning.qualifiers
    constant = len(set(column.table.head(column.index))) == 1
    return (
        constant,
        column.meaning.kind == "counter",
        _changes(column) < 0.9,
        sensor_named(" ".join(words)) not in ("", "gyro") or "gps" in words,
        "elapsed" in words,  # each file may start its own from zero
        "stamp" not in words and "gyro" not in words,  # a sensor's stamp beats time of arrival
    )
