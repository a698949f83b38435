"""Read the chosen columns of a table, a block of lines at a time."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import TextIO

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rotjax.logs.cells import CellParser
from rotjax.logs.columns import Column
from rotjax.logs.errors import Problem
from rotjax.logs.layout import COMMENT, Table
from rotjax.logs.result import Floats
from rotjax.logs.text import MAX_LINE, bounded_lines, line_too_long, open_text

_BLOCK = 4_000_000  # characters
_MAX_LINES_IN_QUOTES = 10
_FIELD_BREAK = "\x1f"


@dataclass
class Rows:
    lines: NDArray[np.int64]  # (N,) where each row stands in the file
    values: dict[Column, Floats]  # (N,) each; all NaN in a skipped row, which keeps its place
    parsers: dict[Column, CellParser]


def read_rows(
    table: Table,
    columns: Sequence[Column],
    extras: Sequence[Column],
    skip_bad_rows: bool,
    progress: Callable[[int], object],
    notes: list[str],
) -> Rows:
    """Read `columns`. A damaged row stops the reading, unless it is the first or the last.

    An unreadable cell in `extras` is only a missing value.
    """
    parsers = {column: CellParser(column, strict=False) for column in extras}
    parsers |= {column: CellParser(column) for column in columns}
    pieces: dict[Column, list[Floats]] = {column: [] for column in parsers}
    line_pieces = []
    skipped, first_skipped = 0, ""
    for block, is_last in _blocks(table, progress):
        if table.only:
            label = pl.col("cells").list.get(table.only[0], null_on_oob=True).str.strip_chars()
            block = block.filter(label == table.only[1])
        if block.is_empty():
            continue
        lines, cells = block["line"].to_numpy(), block["cells"]
        parsed = {
            column: parser.parse(cells.list.get(column.index, null_on_oob=True))
            for column, parser in parsers.items()
        }
        misshapen = _misshapen(cells, table)
        bad = np.any([misshapen, *(unreadable for _, unreadable in parsed.values())], axis=0)
        # A repeated header or a message between the rows loses no reading.
        is_text = bad & np.all([np.isnan(values) for values, _ in parsed.values()], axis=0)
        excused = is_text | (misshapen & (lines == table.first_line))
        if is_last:
            bad[-1] |= _is_summary(cells[-1], table)
            bad[-1] |= block["unended"][-1] and _last_number_cut(cells)
            excused[-1] = True
        stopping = bad & ~excused & (not skip_bad_rows)
        if bad.any():
            row = int(np.argmax(stopping if stopping.any() else bad))
            fault = f"{table.source}, line {lines[row]}: {_fault(row, cells, parsed, table)}"
            if stopping.any():
                # Where most rows are bad, the fault is in the file's form and skipping loses it.
                raise Problem(fault, skip_bad_rows=True) if bad.mean() < 0.5 else Problem(fault)
            skipped, first_skipped = skipped + int(bad.sum()), first_skipped or fault
        line_pieces.append(lines[~is_text])
        for column, (values, _) in parsed.items():
            pieces[column].append(np.where(bad, np.nan, values)[~is_text])
    if not line_pieces:
        raise Problem(f"{table.where}: no row is left to read")
    if skipped:
        notes.append(f"skipped {skipped:,} damaged or text rows, the first at {first_skipped}")
    joined = {column: np.concatenate(pieces.pop(column)) for column in parsers}
    return Rows(np.concatenate(line_pieces), joined, parsers)


def _misshapen(cells: pl.Series, table: Table) -> NDArray[np.bool_]:
    """Rows whose fields may have slipped into the wrong columns."""
    width, named = cells.list.len(), len(table.names)
    misshapen = (width < named) & ~width.is_in(list(table.widths))
    if (width > named).any():
        misshapen |= cells.list.slice(named).list.join("").str.strip_chars() != ""
    return misshapen.to_numpy()


def _is_summary(row: pl.Series, table: Table) -> bool:
    """Whether a row begins with a word such as "Total", where the others have a number."""
    numbered = all(re.search(r"\d", first[0]) for first in table.head[:2])
    return numbered and bool(re.fullmatch(r"[^\W\d][^\d]*", row[0].strip()))


def _last_number_cut(cells: pl.Series) -> bool:
    """Whether the last cell has fewer decimals than in any of the rows just before it."""
    ends = cells.tail(100).list.last()
    *before, last = (len(re.sub(r"^[^.,]*", "", cell.strip())) for cell in ends)
    return len(before) >= 10 and last < min(before) - 1


def _fault(
    row: int,
    cells: pl.Series,
    parsed: dict[Column, tuple[Floats, NDArray[np.bool_]]],
    table: Table,
) -> str:
    if _misshapen(cells[row : row + 1], table)[0]:
        return f"{len(cells[row])} fields where the header has {len(table.names)}"
    for column, (_, unreadable) in parsed.items():
        if unreadable[row]:
            return f"cannot read {cells[row][column.index][:40]!r} in {column}"
    return "a summary" if _is_summary(cells[row], table) else "the last number is cut short"


def _blocks(table: Table, progress: Callable[[int], object]) -> Iterator[tuple[pl.DataFrame, bool]]:
    """Frames of the rows that are neither blank nor comments, and whether each is the last."""
    with open_text(table.source) as stream:
        number, done, held = table.first_line, 0, None
        for _ in islice(stream, number - 1):
            pass
        while text := stream.read(_BLOCK):
            text += stream.readline(MAX_LINE + 1)
            block, number = _split_block(text.replace("\0", ""), number, stream, table)
            before, done = done, stream.buffer.tell()
            progress(done - before)
            if not block.is_empty():
                if held is not None:
                    yield held, False
                held = block
        if held is not None:
            yield held, True


def _split_block(text: str, first: int, rest: TextIO, table: Table) -> tuple[pl.DataFrame, int]:
    """Line numbers and cells of the rows in `text`, and the number of the next line."""
    lines = text.removesuffix("\n").split("\n")
    if max(map(len, lines)) > MAX_LINE:
        place = next(i for i, line in enumerate(lines) if len(line) > MAX_LINE)
        raise line_too_long(table.source, first + place)
    separator, following = table.separator, first + len(lines)
    numbers: Sequence[int] | NDArray[np.int64] = np.arange(first, following)
    if '"' in text:
        numbers, lines, following = _unquote(lines, first, rest, table)
        separator = _FIELD_BREAK
    row = pl.col("cells")
    block = pl.DataFrame({"line": numbers, "cells": lines, "unended": not text.endswith("\n")})
    block = block.filter(row.str.contains(r"[^\s,;|\x1a\x1f]"), ~row.str.contains(COMMENT))
    cells = row.str.extract_all(r"\S+") if separator == " " else row.str.split(separator)
    return block.with_columns(cells), following


def _unquote(
    lines: list[str], first: int, rest: TextIO, table: Table
) -> tuple[list[int], list[str], int]:
    """Resolve quotes, reading on from `rest` if a quoted cell runs past the block's end."""
    source = chain(lines, bounded_lines(rest, table.source, first + len(lines)))
    reader = csv.reader(source, delimiter=table.separator, skipinitialspace=True)
    numbers, records = [], []
    while (start := reader.line_num) < len(lines):
        try:
            records.append(_FIELD_BREAK.join(next(reader)))
            if reader.line_num - start > _MAX_LINES_IN_QUOTES:
                raise csv.Error
        except csv.Error:
            raise Problem(f"{table.source}, line {first + start}: a quote is not closed") from None
        numbers.append(first + start)
    return numbers, records, first + reader.line_num
