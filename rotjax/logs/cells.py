"""Columns of text to numbers, with the units and dates that cells may hold."""

import re
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rotjax.logs.columns import Column
from rotjax.logs.errors import Problem
from rotjax.logs.layout import NUMBER, UNIT_SUFFIX
from rotjax.logs.result import Floats
from rotjax.logs.units import Unit, find_unit

_MISSING = r"(?i)^(|-+|[-+]?(nan|inf|infinity)|na|n/a|null|none|ovf|#.*)$"
# Thousands separators, where they cannot be decimal marks.
_GROUPED = {
    ",": r"^-?\d{1,3}(,\d{3})+(,\d{3}|\.\d+)$",
    ".": r"^-?\d{1,3}(\.\d{3})+(\.\d{3}|,\d+)$",
    " ": r"^-?\d{1,3}( \d{3})+([.,]\d+)?$",
}
_DATE = (
    r"(?i)^(?:(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?)[T_ ]+|.*[T_ ])?"
    r"(?:(?P<hour>\d\d?):)?(?P<minute>\d\d?):(?P<second>\d\d?)"
    r"(?:[.,](?P<fraction>\d+)|:(?P<milli>\d{1,3}))?\s*(?P<half>[ap]m)?"
    r"\s*(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?"
    r"(?: \d{4})?$"
)


@dataclass
class CellParser:
    """Parses one column block by block, and remembers what its cells have shown."""

    column: Column
    strict: bool = True  # False for a column that the log can do without
    units: set[Unit] = field(default_factory=set)
    # Stamps are kept relative to the first, as float64 cannot hold nanoseconds since 1970.
    origin: int | None = None
    dates: bool = False

    def __post_init__(self) -> None:
        self.kind = "time" if self.column.meaning.kind == "counter" else self.column.meaning.kind
        if self.column.meaning.unit:
            self.units.add(self.column.meaning.unit)
        head = self.column.head
        self.dates = self.kind == "time" and sum(":" in c for c in head) > sum(map(bool, head)) / 2
        if self.strict:
            _refuse_doubtful_mark(self.column, head)

    def parse(self, cells: pl.Series) -> tuple[Floats, NDArray[np.bool_]]:
        """Values, NaN where there is none, and a mask of the cells that are unreadable."""
        cells = cells.fill_null("")
        if self.kind == "flag":
            cells = cells.str.replace(r"(?i)^\s*false", "0").str.replace(r"(?i)^\s*true", "1")
        numbers = _nanoseconds(cells.str.strip_chars()) if self.dates else self._numbers(cells)
        unreadable = np.zeros(len(cells), bool)
        if self.strict and numbers.has_nulls():
            missing = cells.str.strip_chars().str.contains(_MISSING)
            unreadable = (numbers.is_null() & ~missing).to_numpy()
        if self.kind == "time":
            if self.origin is None and len(known := numbers.filter(numbers.is_finite())):
                self.origin = int(known[0]) if abs(known[0]) < 2**63 else 0
            numbers = numbers - (self.origin or 0)
        values = numbers.cast(pl.Float64).to_numpy()
        return np.where(np.isfinite(values), values, np.nan), unreadable

    def _numbers(self, cells: pl.Series) -> pl.Series:
        numbers = cells.cast(pl.Float64, strict=False)
        if numbers.null_count() > (cells == "").sum():
            cells = self._tidy(cells)
            numbers = cells.cast(pl.Float64, strict=False)
        if self.kind == "time":
            integers = cells.cast(pl.Int64, strict=False)
            if integers.count() == numbers.is_finite().sum():
                return integers
        return numbers

    def _tidy(self, cells: pl.Series) -> pl.Series:
        """Spell numbers as a cast reads them, taking off a unit that fits the column."""
        written = cells.str.strip_chars()
        cells = written.str.replace(",", ".", literal=True)
        odd = (cells.cast(pl.Float64, strict=False).is_null() & (cells != "")).arg_true()
        if odd.is_empty():
            return cells
        plain = written[odd].str.normalize("NFKC").str.replace_all("−", "-")
        for mark, grouped in _GROUPED.items():
            bare = plain.str.replace_all(mark, "", literal=True)
            plain = bare.zip_with(plain.str.contains(grouped), plain)
        plain = plain.str.replace(",", ".", literal=True)
        parts = plain.str.extract_groups(rf"^({NUMBER})\s*({UNIT_SUFFIX})?$")
        number, suffix = parts.struct.unnest().get_columns()
        fitting = [""]
        for text in suffix.drop_nulls().unique(maintain_order=True).head(20):
            if unit := find_unit(self.kind, text):
                self.units.add(unit)
                fitting.append(text)
        return cells.scatter(odd, number.set(~suffix.fill_null("").is_in(fitting), "?"))


def first_values(column: Column) -> tuple[Floats, CellParser]:
    """The numbers in a column's first rows, and what the cells have shown."""
    parser = CellParser(column, strict=False)
    return parser.parse(pl.Series(column.head, dtype=pl.String))[0], parser


def _refuse_doubtful_mark(column: Column, head: list[str]) -> None:
    """Stop at 1,234 in a file of decimal points, and at 1.234 in one of decimal commas."""
    table = column.table
    others = [cell for i, cell in enumerate(table.head[0]) if i != column.index]
    for mark, usual in (",.", ".,"):
        marked = [cell for cell in head if mark in cell]
        decimals = [cell for cell in others if re.fullmatch(r"-?\d+[.,]\d+", cell)]
        foreign = marked and decimals and all(usual in cell for cell in decimals)
        if foreign and all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked):
            raise Problem(
                f"{table.where}: {marked[0]!r} in {column} may hold a decimal mark or a "
                "thousands separator; save the file with one kind of mark"
            )


def _nanoseconds(cells: pl.Series) -> pl.Series:
    """Since 1970 for year-first dates. Others give the time of day, as 01/02 is ambiguous."""

    def whole(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64, strict=False).fill_null(0)

    half = pl.col("half").str.to_lowercase()
    hour = (whole("hour") % 12 + 12 * (half == "pm")).fill_null(whole("hour"))
    zone = (60 * whole("zone_hour") + whole("zone_minute")) * (
        pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    )
    date = pl.col("date").str.replace_all("[/.]", "-").str.to_date("%Y-%m-%d", strict=False)
    day = pl.when(pl.col("date").is_null()).then(0).otherwise(date.cast(pl.Int64))
    minutes = (24 * day + hour) * 60 + whole("minute") - zone
    # A bare 10:05 may be hours and minutes, or minutes and seconds.
    clear = pl.col("hour").is_not_null() | pl.col("fraction").is_not_null()
    seconds = pl.when(clear).then(60 * minutes + whole("second"))
    fraction = pl.col("fraction").str.pad_end(9, "0").str.head(9)
    parts = cells.str.extract_groups(_DATE).struct.unnest().with_columns(fraction)
    return parts.select(10**9 * seconds + whole("fraction") + 10**6 * whole("milli")).to_series()
