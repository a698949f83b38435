"""Find the separator, the preamble, the header and the first row from the top of a file."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from rotjax.logs.errors import NotATable
from rotjax.logs.names import interpret, sensor_named
from rotjax.logs.sources import Source
from rotjax.logs.text import MAX_COLUMNS, bounded_lines, open_text

COMMENT = r"^\s*(?:#+|//+|%)"
NUMBER = r"[-+−]?(?:\d[\d.,]*\d|\d\.?|[.,]\d+)(?:[eE][-+−]?\d+)?"
UNIT_SUFFIX = r"[^\d\s.,;:|+\-−][^,;|\t]{0,15}"
_NUMERIC_CELL = re.compile(rf"{NUMBER}\s*(?:{UNIT_SUFFIX})?")
HEAD_LINES, _HEAD_CHARACTERS, _MAX_CELL = 1_000, 1_000_000, 60
_STATED_RATE = re.compile(
    r"(?i)(?:(?:sampl\w*|update|output|data|log\w*|^\W*)[\s_]*(?:rate|freq\w*)"
    r"|\bfs|\bodr|sampled at)\W{0,4}(?:hz)?\W{0,6}?(\d+(?:[.,]\d+)?)\s*(k?)(?:hz|\W*$)"
)


@dataclass(frozen=True, eq=False)
class Table:
    """A text file, or those of its rows that have one label."""

    source: Source
    separator: str  # " " stands for any run of blanks
    names: list[str]  # "" where the header gives none
    header_line: int
    first_line: int
    widths: frozenset[int]  # the numbers of fields that rows usually have
    head: list[list[str]]  # the first rows, padded to the header's width
    rate: float | None  # Hz, if the preamble states it
    only: tuple[int, str] | None = None  # the column of the labels, and the one that is kept

    def __str__(self) -> str:
        return f"{self.source} (rows of {self.only[1][:80]})" if self.only else str(self.source)

    @property
    def where(self) -> str:
        return f"{self.source}, line {self.header_line}"

    @property
    def context(self) -> str:
        """What tells the sensor of a bare x."""
        return self.only[1] if self.only and sensor_named(self.only[1][:80]) else self.source.title


def find_table(source: Source) -> Table:
    lines = top_lines(source)
    separator = _separator(lines)
    rows = [split_cells(line, separator) for line in lines]
    for number, row in enumerate(rows, 1):
        if len(row) > MAX_COLUMNS:
            raise NotATable(f"{source}, line {number}: over the limit of {MAX_COLUMNS:,} columns")
    numeric = list(map(holds_numbers, rows))
    data = [i for i, line in enumerate(lines) if numeric[i] and not re.match(COMMENT, line)]
    if not data:
        if stamps := _stamps_alone(source, lines):
            return stamps
        raise NotATable(
            f"{source}: no data rows (three or more numbers) up to line {len(lines)}"
            if lines
            else f"{source}: the file is empty"
        )
    header = _header_index(rows, numeric, data)
    data = [i for i in data if header is None or i > header]
    widths = usual_widths([rows[i] for i in data])
    names = [""] * widths[0] if header is None else _names(rows, header, data[0])
    return Table(
        source,
        separator,
        names,
        header_line=(data[0] if header is None else header) + 1,
        first_line=data[0] + 1,
        widths=frozenset(widths),
        head=[rows[i] + [""] * (len(names) - len(rows[i])) for i in data],
        rate=_stated_rate(lines[: data[0]]),
    )


def usual_widths(rows: list[list[str]]) -> list[int]:
    """The commonest first. A tenth of the rows make a width usual, but one odd row never does."""
    (usual, _), *others = Counter(map(len, rows[:-1] or rows)).most_common()
    return [usual, *(width for width, n in others if n > max(1, len(rows) / 10))]


def _stamps_alone(source: Source, lines: list[str]) -> Table | None:
    """A file of one or two columns, if its header or its name says that it holds a time."""
    first = next((i for i, line in enumerate(lines) if line.lstrip(' "')[:1].isdigit()), None)
    if first is None:
        return None
    header = lines[first - 1] if first else source.title
    separator = next((mark for mark in "\t;," if mark in header), "\t")
    names = split_cells(header, separator)
    if not any(interpret(name).kind == "time" for name in names):
        return None
    head = [split_cells(line, separator) + [""] * len(names) for line in lines[first:] if line]
    widths = frozenset([len(names)])
    return Table(source, separator, names, max(first, 1), first + 1, widths, head, None)


def top_lines(source: Source) -> list[str]:
    lines, size = [], 0
    with open_text(source) as stream:
        for line in islice(bounded_lines(stream, source, 1), HEAD_LINES):
            lines.append(line.rstrip("\n").replace("\0", ""))
            if (size := size + len(line)) > _HEAD_CHARACTERS:
                break
    return lines


def _separator(lines: list[str]) -> str:
    """The separator that yields most numbers. Blanks come last, as they also pad the others."""
    sample = [line for line in lines if line.strip(" \t,;")][-30:]
    found = {}
    for mark in "\t;,|":
        rows = filter(holds_numbers, (split_cells(line, mark) for line in sample if mark in line))
        found[mark] = sum(len(list(_numbers(row))) for row in rows)
    return max(found, key=found.__getitem__) if any(found.values()) else " "


def split_cells(line: str, separator: str) -> list[str]:
    line = re.sub(COMMENT, "", line)
    if separator == " ":
        cells = re.findall(r'"[^"]*"|[^\s\[(]+(?:\s?[\[(][^\])]{0,40}[\])])*|\S+', line)
        return [cell.strip('",') for cell in cells]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def holds_numbers(row: list[str]) -> bool:
    """Whether enough cells are numbers for a sensor."""
    return next(islice(_numbers(row), 2, None), None) is not None


def _numbers(row: list[str]) -> Iterator[str]:
    return (cell for cell in row if len(cell) < _MAX_CELL and _NUMERIC_CELL.fullmatch(cell))


def _header_index(rows: list[list[str]], numeric: list[bool], data: list[int]) -> int | None:
    """The row of text that names most axes, else the last wide one above the data."""
    texts = [i for i in range(data[-1]) if not numeric[i] and sum(map(bool, rows[i])) >= 3]
    above = [i for i in texts if i < data[0]]
    # Interpreting names is slow, so only the rows next to the first numbers compete.
    near = above[-8:] + texts[len(above) :][:8]
    axes = {i: sum(bool(interpret(cell).axis) for cell in rows[i]) for i in near}
    width = len(rows[data[len(data) // 2]])
    if named := [i for i in near if axes[i] >= 3]:
        return max(named, key=lambda i: (abs(len(rows[i]) - width) <= 1, axes[i]))
    return next((i for i in reversed(above) if abs(len(rows[i]) - width) <= 1), None)


def _names(rows: list[list[str]], header: int, first_row: int) -> list[str]:
    """Join the header with a row of groups above it and rows of units below it."""
    # Some loggers write their format string, with each name as in %float(GyroX).
    names = [re.sub(r'.*%\w+\((.+)\)"?$', r"\1", cell) for cell in rows[header]]
    groups = rows[header - 1] if header else []
    if sum(map(bool, groups)) >= 2 and len(groups) >= len(names) - 2:
        group, repeated = "", Counter(names)
        for i, name in enumerate(names):
            own, meaning = groups[i] if i < len(groups) else "", interpret(name)
            group = own or (group if meaning.axis else "")
            joined = f"{group} {name}".strip()
            if interpret(joined).kind and (repeated[name] > 1 or not interpret(_bare(name)).kind):
                names[i] = joined
    for row in rows[header + 1 : first_row][:4]:
        if len(row) >= max(3, len(names) - 2) and row != rows[header]:
            for i, cell in enumerate(row[: len(names)]):
                if cell.strip("-"):
                    label = cell if cell[0] in "[(" or not names[i] else f"[{cell}]"
                    names[i] = f"{names[i]} {label}".strip()
    return names


def _bare(name: str) -> str:
    return re.split(r"[\[(]", name)[0]


def _stated_rate(preamble: list[str]) -> float | None:
    matches = [_STATED_RATE.search(line[:200]) for line in preamble]
    rates = {float(m[1].replace(",", ".")) * (1000 if m[2] else 1) for m in matches if m}
    return rates.pop() if len(rates) == 1 and 0 not in rates else None
