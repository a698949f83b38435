"""Workbooks and Parquet files."""

import datetime
import re
import zipfile
from dataclasses import replace

import polars as pl

from rotjax.logs.containers.scratch import Scratch
from rotjax.logs.errors import NotATable, require_extra
from rotjax.logs.names import sensor_named
from rotjax.logs.sources import Source

_MAX_CELLS = 20_000_000
_CELL_PLACE = re.compile(rb""" r=["']([A-Z]{1,3})(\d{1,9})""")
_ROWS_AT_ONCE = 100_000


def check_extent(archive: zipfile.ZipFile, source: Source, scratch: Scratch) -> None:
    """A sheet is held as a full rectangle, so one far cell can take all the memory."""
    for member in archive.infolist():
        width = height = 0
        with archive.open(member) as stream:
            rest = b""
            while member.filename.endswith(".xml") and (block := stream.read(1 << 22)):
                scratch.spend(source.name, len(block))
                if places := _CELL_PLACE.findall(rest + block):
                    letters, rows = map(set, zip(*places, strict=True))
                    width = max(width, *map(_column_number, letters))
                    height = max(height, *map(int, rows))
                rest = block[-20:]
        if width * height > _MAX_CELLS:
            raise NotATable(f"{source}: a sheet is over the limit of {_MAX_CELLS:,} cells")


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def read_workbook(source: Source, scratch: Scratch) -> list[Source]:
    require_extra("python_calamine")
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    sheets = []
    with source.path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        for name in (s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet):
            if (sheet := book.get_sheet_by_name(name)).height:
                rows = ([_as_text(cell) for cell in row] for row in sheet.iter_rows())
                sheets.append(scratch.table(source, name, rows))
    if len(sheets) == 1 or sensor_named(source.title):  # as in Gyroscope.xlsx, with a Sheet1
        sheets = [s if sensor_named(s.title) else replace(s, title=source.title) for s in sheets]
    return sheets


def _as_text(cell: object) -> object:
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)  # a stamp must not gain an exponent
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds()} s"
    if type(cell) is datetime.date:  # a stamp at midnight
        return f"{cell} 00:00:00"
    return " ".join(cell.split()) if isinstance(cell, str) else cell


def read_parquet(source: Source, scratch: Scratch) -> list[Source]:
    with source.path.open("rb") as file:  # a name would be taken as a pattern
        table = pl.scan_parquet(file)
        length = table.select(pl.len()).collect().item()
        # Each cell takes two characters at the least.
        scratch.require_room(source.name, 2 * length * len(table.collect_schema()))
        first = table.head(100).collect()
        table = table.select(flat for c in first for flat in _flat(pl.col(c.name), c.name, c))
        with (path := scratch.new_path()).open("wb") as text:
            for start in range(0, length, _ROWS_AT_ONCE):
                block = table.slice(start, _ROWS_AT_ONCE).collect()
                lines = block.write_csv(include_header=not start).encode()
                scratch.spend(source.name, text.write(lines))
    return [replace(source, path=path)]


def _flat(column: pl.Expr, name: str, first: pl.Series) -> list[pl.Expr]:
    """A column as plain ones: a struct's fields, a short list's items, a duration's count."""
    kind = first.dtype
    if isinstance(kind, pl.Struct):
        fields = first.struct.unnest()
        parts = (_flat(column.struct.field(f.name), f"{name}.{f.name}", f) for f in fields)
        return [flat for part in parts for flat in part]
    if isinstance(kind, pl.List | pl.Array):
        as_list = pl.List(kind.inner)
        count = max(first.cast(as_list).list.len().drop_nulls(), default=0)
        places = range(count if kind.inner.is_numeric() and count <= 4 else 0)
        items = column.cast(as_list).list
        return [items.get(i, null_on_oob=True).alias(f"{name}[{i}]") for i in places]
    if isinstance(kind, pl.Duration):
        return [column.dt.total_nanoseconds().alias(f"{name} (ns)")]
    if isinstance(kind, pl.Datetime):
        return [column.dt.to_string("iso").alias(name)]
    return [] if kind == pl.Binary else [column.alias(name)]
