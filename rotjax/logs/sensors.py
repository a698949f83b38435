"""Choose the columns that hold each sensor."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rotjax.logs.columns import (
    Column,
    Group,
    columns_of,
    describe,
    headers,
    index_of,
    reference,
    tables_named,
    unit_part,
)
from rotjax.logs.conventions import Convention, recognise
from rotjax.logs.errors import NotATable, Problem
from rotjax.logs.guesses import guess_sensors
from rotjax.logs.layout import Table, find_table
from rotjax.logs.names import Meaning, interpret, sensor_named
from rotjax.logs.options import SENSORS, Options
from rotjax.logs.orientation import find_orientation
from rotjax.logs.records import split_records
from rotjax.logs.sources import Source
from rotjax.logs.velocity import find_velocity


@dataclass
class Found:
    """Where a recording's quantities stand."""

    tables: list[Table]
    groups: dict[str, Group]  # the sensors, the gyro first; then "orientation" and "velocity"
    convention: Convention


def find_sensors(
    sources: Sequence[Source], unopened: Sequence[str], options: Options, notes: list[str]
) -> Found:
    """Files that hold no sensor are skipped with a note. `unopened` says why others were."""
    tables, rejected = [], list(unopened)
    for source in sources:
        try:
            tables += split_records(find_table(source), options.rows)
        except NotATable as error:
            rejected.append(str(error))
    if not tables:
        raise Problem("; ".join(rejected[:6]) or "no table holds a sensor")
    if options.rows is not None and not any(table.only for table in tables):
        raise Problem(f"no column for {options.rows!r}; {headers(tables)}")
    triads = {kind: [t for table in tables for t in _triads(kind, table)] for kind in SENSORS}
    groups: dict[str, Group] = {}
    own = tables
    for kind in (kind for kind in SENSORS if not (options.no_mag and kind == "mag")):
        if kind in options.columns:
            groups[kind] = _mapped(kind, tables, options.columns[kind], groups.get("gyro"))
        elif candidates := [triad for triad in triads[kind] if triad[0].table in own]:
            groups[kind] = _choose(kind, candidates, groups.get("gyro"), triads, tables, notes)
        if kind == "gyro" and groups:
            own = _of_one_device(tables, groups[kind][0].table, triads)
    if missing := [kind for kind in ("gyro", "accel") if kind not in groups]:
        raise _not_found(missing, groups, tables, rejected)
    convention = recognise(groups, sources)
    extras = {"orientation": find_orientation(own, groups["gyro"])}
    if not options.no_velocity:
        extras["velocity"] = find_velocity(own, convention, notes)
    notes += [f"skipped {reason}" for reason in rejected[:20]]
    return Found(tables, groups | {k: group for k, group in extras.items() if group}, convention)


def _triads(kind: str, table: Table) -> list[Group]:
    groups = defaultdict(list)
    for column in columns_of(table):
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


def _of_one_device(
    tables: list[Table], home: Table, triads: Mapping[str, list[Group]]
) -> list[Table]:
    """Leave out the tables and containers that hold a whole recording other than `home`'s."""
    for owner in (lambda table: table, lambda table: table.source.container):
        gyros, accels = ({owner(t[0].table) for t in triads[kind]} for kind in ("gyro", "accel"))
        tables = [table for table in tables if owner(table) not in gyros & accels - {owner(home)}]
    return tables


def _choose(
    kind: str,
    candidates: list[Group],
    gyro: Group | None,
    triads: Mapping[str, list[Group]],
    tables: list[Table],
    notes: list[str],
) -> Group:
    partners = [gyro] if gyro else triads["accel"]

    def preference(triad: Group) -> tuple[int, ...]:
        table, meaning = triad[0].table, triad[0].meaning
        beside = [other[0].meaning for other in partners if other[0].table is table]
        return (
            table.source.spare and not (gyro and beside),
            meaning.estimated,
            bool(gyro) and not beside,
            meaning.rank,
            bool(table.source.container),
            not (meaning.qualifiers and gyro and _same_device(meaning, beside)),
            bool(meaning.qualifiers),
            bool(meaning.qualifiers) and not _same_device(meaning, beside),
            meaning.unit is None,
        )

    best, *others = sorted(candidates, key=preference)
    if others and preference(best) == preference(others[0]):
        raise Problem(
            f"{others[0][0].table.where}: {SENSORS[kind]} found twice, as {describe(best)} and as "
            f"{describe(others[0])}",
            f"it takes the first; the second is {kind}={reference(others[0], tables)}",
            columns={kind: reference(best, tables)},
        )
    if others:
        notes.append(f"passed over for {kind}: {'; '.join(map(describe, others[:3]))}")
    if best[0].meaning.estimated and kind == "accel":
        notes.append(
            f"warning: {describe(best)} are the device's own estimates or filtered values; the "
            "result holds only if they are in the sensor's axes"
        )
    return best


def _same_device(meaning: Meaning, others: list[Meaning]) -> bool:
    return any(
        other.qualifiers and set(other.qualifiers) <= set(meaning.qualifiers) for other in others
    )


def _mapped(kind: str, tables: list[Table], text: str, gyro: Group | None) -> Group:
    tables, text = tables_named(text, tables)
    names = [name.strip() for name in text.split(",")]
    if len(names) != 3:
        raise Problem(f"{kind} needs three columns, as in {kind}=x,y,z, not {text!r}")
    found = []
    for table in tables:
        triad = []
        for name in names:
            if (index := index_of(table, name.removeprefix("-"))) is not None:
                own = interpret(table.names[index])
                unit = interpret(f"{kind} x {unit_part(table.names[index])}").unit or own.unit
                meaning = Meaning(kind, unit=unit, qualifiers=own.qualifiers)
                triad.append(Column(table, index, meaning, -1 if name.startswith("-") else 1))
        if len({column.index for column in triad}) == 3:
            found.append(tuple(triad))
    found = [triad for triad in found if sensor_named(triad[0].table.context) == kind] or found
    found = [triad for triad in found if gyro and triad[0].table is gyro[0].table] or found
    if len(found) != 1:
        choice = f"; put the file first, as in {reference(found[0], tables)}" if found else ""
        raise Problem(
            f"{len(found) or 'no'} files have the three columns {text!r}{choice}; {headers(tables)}"
        )
    return found[0]


def _not_found(
    missing: list[str], groups: Mapping[str, Group], tables: list[Table], rejected: list[str]
) -> Problem:
    sensors = " or ".join(SENSORS[kind] for kind in missing)
    cause = f"found no {sensors} x, y and z columns: {'; '.join([headers(tables), *rejected[:3]])}"
    if guess := guess_sensors(missing, groups, tables):
        columns = {kind: reference(group, tables) for kind, group in guess.items()}
        return Problem(
            cause, "it goes by the numbers alone, with x, y, z in order", columns=columns
        )
    if any(not any(table.names) and len(table.names) >= 6 for table in tables):
        return Problem(f"{cause}. Give their numbers from 1, as in --columns {missing[0]}=X,Y,Z")
    return Problem(f"{cause}. A recording needs both a gyro and an accelerometer")
