"""Split a file whose rows are of several kinds into a table for each."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import islice, pairwise

from rotjax.logs.columns import index_of
from rotjax.logs.errors import Problem
from rotjax.logs.layout import (
    COMMENT,
    HEAD_LINES,
    Table,
    holds_numbers,
    split_cells,
    top_lines,
    usual_widths,
)
from rotjax.logs.names import sensor_named
from rotjax.logs.text import bounded_lines, open_text

_DEVICE_COLUMNS = {"i", "id", "imu", "instance", "type", "sensor", "device", "name", "source"}
_DEVICE_COLUMNS |= {a + b for a in ("sensor", "device", "imu") for b in ("id", "name", "type")}
_MAX_DEVICES, _MAX_LABELS = 16, 64


def split_records(table: Table, rows: str | None) -> list[Table]:
    """The table itself, or one for each label. `rows` is the user's "COLUMN=VALUE"."""
    name, _, value = (rows or "").partition("=")
    if rows is not None and (index := index_of(table, name)) is not None:
        if not (kept := _by_label(table, index, value.strip())):
            raise Problem(f"{table.where}: no row has {value.strip()!r} in {name.strip()!r}")
        return kept
    if headers := _declared_headers(table):
        kinds = {part.head[0][0]: part for part in _by_label(table, 0)}
        return [_renamed(kinds[label], *headers[label]) for label in kinds if label in headers]
    for index, name in enumerate(table.names):
        telling = "".join(filter(str.isalpha, name.lower())) in _DEVICE_COLUMNS
        cells = [row[index] for row in table.head]
        labels = sorted(set(cells) - {""})
        worded = [label for label in labels[:_MAX_LABELS] if telling or label[-1].isalpha()]
        sensors = {sensor_named(label[:80]) for label in worded}
        if len(sensors - {""}) > (0 if telling else 1):
            parts = [p for p in _by_label(table, index) if sensor_named(p.head[0][index][:80])]
            return [part if any(part.names) else _named_by_place(part, index) for part in parts]
        takes_turns = sum(a != b for a, b in pairwise(cells)) > 2 * len(labels)
        if telling and takes_turns and 1 < len(labels) <= _MAX_DEVICES:
            raise Problem(
                f"{table.where}: rows of several devices take turns ({name} is "
                f"{', '.join(label[:40] for label in labels)})",
                "it takes the first",
                rows=f"{name}={labels[0]}",
            )
    return [table]


def _by_label(table: Table, index: int, wanted: str | None = None) -> list[Table]:
    """The whole file is searched, since a sensor's rows may begin anywhere."""
    heads: dict[str, list[list[str]]] = defaultdict(list)
    separator = table.separator.strip(" ") or None
    with open_text(table.source) as stream:
        for line in islice(bounded_lines(stream, table.source, 1), table.first_line - 1, None):
            start = split_cells(line, table.separator) if '"' in line else line.split(separator)
            label = start[index].strip() if index < len(start) else ""
            room = len(heads[label]) < HEAD_LINES if label in heads else len(heads) < _MAX_LABELS
            if room and label and wanted in (None, label) and not re.match(COMMENT, line):
                heads[label].append(split_cells(line.rstrip("\n"), table.separator))
            if wanted in heads and not room:
                break
    return [
        replace(
            table,
            only=(index, label),
            widths=frozenset(usual_widths(head)),
            head=[row + [""] * (len(table.names) - len(row)) for row in head],
        )
        for label, head in heads.items()
    ]


def _declared_headers(table: Table) -> dict[str, tuple[list[str], int]]:
    """Names and line of each kind of row, where a header begins with the label of its rows."""
    labels = {row[0] for row in table.head if row and row[0][:1].isalpha()}
    headers: dict[str, tuple[list[str], int]] = {}
    for number, line in enumerate(top_lines(table.source) if labels else [], 1):
        cells = [cell.strip("'\"") for cell in split_cells(line, table.separator)]
        if len(cells) > 3 and not holds_numbers(cells):
            label = re.split(r"[\s'\"]", cells[0])[-1]
            headers.setdefault(label, (["record", *filter(None, cells[1:])], number))
    return headers if labels & set(headers) else {}


def _renamed(table: Table, names: list[str], line: int) -> Table:
    names = names + [""] * (max(table.widths) - len(names))
    head = [row + [""] * (len(names) - len(row)) for row in table.head]
    first_line = min(table.first_line, line + 1)
    return replace(table, names=names, head=head, header_line=line, first_line=first_line)


def _named_by_place(table: Table, label: int) -> Table:
    """With no header, a label and a rising stamp in either order come before x, y and z."""
    names = ["time", "time", "x", "y", "z"]
    if label > 1 or min(table.widths) < len(names):
        return table
    stamps = [row[1 - label] for row in table.head]
    if any((len(a), a) > (len(b), b) for a, b in pairwise(s.split(".")[0] for s in stamps)):
        return table
    names[label] = "record"
    return _renamed(table, names, table.header_line) if max(table.widths) <= 6 else table
