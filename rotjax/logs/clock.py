"""Stamps, dates and counters to a time that never runs backwards."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from rotjax.logs.columns import Column, Table, describe
from rotjax.logs.errors import LogError
from rotjax.logs.result import Floats
from rotjax.logs.rows import Rows
from rotjax.logs.units import UNITS, Unit

_SLOWEST, _FASTEST = 2.0, 8_500.0  # Hz: the rates an unstated time unit may imply
_RECENT = (946_684_800, 4_102_444_800)  # the years 2000 to 2100, in seconds since 1970
_SECOND, _MICROSECOND, _NANOSECOND = (UNITS["time"][key] for key in ("s", "us", "ns"))
_USUAL_UNITS = [_SECOND, UNITS["time"]["ms"], _MICROSECOND, _NANOSECOND]
_FINE_UNITS = [Unit("0.1 ms", 1e-4), _MICROSECOND]  # what a "SampleTimeFine" may count
TIME_OPTIONS = "--time-unit s|ms|us|ns, or --rate HZ"


@dataclass
class Clock:
    """Row k stands at `origin + ticks[k]`, counted in one of `units`."""

    ticks: Floats  # NaN in a row with no time
    origin: int
    units: list[Unit]  # more than one until the motion decides
    source: str
    basis: str  # how the unit is known
    inferred: bool = False
    counts: bool = False

    def start(self, unit: Unit) -> Fraction:
        return self.origin * Fraction(repr(unit.scale))


def read_clock(
    table: Table,
    columns: tuple[Column, ...],
    rows: Rows,
    rate: float | None,
    given: Unit | None,
    notes: list[str],
) -> Clock:
    """The table's clock. `rate` and `given` are the user's, and overrule the file."""
    layout = table.layout
    known_rate = rate or layout.rate
    per_sample = [Unit(f"samples at {known_rate:g} Hz", 1 / known_rate)] if known_rate else []
    basis = "given" if rate else "stated"
    by_row = Clock(np.arange(len(rows.lines), dtype=float), 0, per_sample, "row count", basis)
    by_row.counts = True
    if not columns:
        if not known_rate:
            raise LogError(
                f"{layout.where}: no time column and no stated rate",
                "--rate HZ, or --columns time=NAME",
            )
        return by_row
    parser, ticks = rows.parsers[columns[0]], rows.values.pop(columns[0])
    origin, stated = parser.origin or 0, stated_unit(columns[:1], rows, TIME_OPTIONS)
    if len(columns) == 2:
        ticks = ticks * 1e9 + rows.values.pop(columns[1])
        origin = origin * 10**9 + (rows.parsers[columns[1]].origin or 0)
    if parser.dates or len(columns) == 2:
        given, stated = None, _NANOSECOND
    timed = ~np.isnan(ticks)
    step = typical_step(ticks[timed])
    # A bare "time" that goes up by one is a counter too, unless it tells a recent date.
    unlabelled = step == 1 and not stated and not _as_date(origin, _USUAL_UNITS)
    counts = not given and (unlabelled or (columns[0].meaning.kind == "counter" and not stated))
    periods = [2.0**bits for bits in (16, 24, 31, 32)]
    if counts:
        periods += [2.0**bits for bits in (7, 8, 10, 12, 15)] + [10.0**n for n in range(2, 7)]
    ticks[timed], wraps = _unwrap(ticks[timed], [86_400e9] if parser.dates else periods, step)
    if rate and (not counts or step != 1 or np.any(np.diff(ticks[timed]) <= 0)):
        return by_row
    _require_forwards(ticks[timed], rows.lines[timed], columns[0])
    if wraps:
        notes.append(f"{describe(columns)} wraps around {wraps} times, and was continued")
    if np.mean(np.diff(ticks[timed]) == 0) > 1 / 3:
        ticks[timed] = _spread(ticks[timed])
        step = typical_step(ticks[timed])
        notes.append(f"{describe(columns)} repeats often: rows with one stamp were spaced evenly")
    source = describe(columns)
    if counts:
        if not known_rate:
            raise LogError(
                f"{layout.where}: {columns[0]} counts samples, and no rate is stated",
                "--rate HZ, or --time-unit if it is a time",
            )
        return Clock(ticks / step, round(origin / step), per_sample, source, basis, counts=True)
    if unit := given or stated:
        shown = Unit("dates", unit.scale) if parser.dates else unit
        return Clock(ticks, origin, [shown], source, "given" if given else "stated")
    units, basis = _possible_units(columns[0], origin, step)
    return Clock(ticks, origin, units, source, basis, inferred=True)


def stated_unit(columns: tuple[Column, ...], rows: Rows, option: str) -> Unit | None:
    """The unit that the columns' names and cells agree on, if they state one."""
    units = set().union(*(rows.parsers[column].units for column in columns))
    if len(units) > 1:
        raise LogError(
            f"{columns[0].table.layout.where}: {', '.join(map(str, columns))} mix the units "
            f"{' and '.join(sorted(unit.name for unit in units))}",
            option,
        )
    return next(iter(units), None)


def unknown_time_unit(where: str, clock: Clock) -> LogError:
    step = typical_step(clock.ticks)
    return LogError(f"{where}: time moves in steps of {step:g}, in no stated unit", TIME_OPTIONS)


def typical_step(times: Floats) -> float:
    """The median forward step, or 0 if there is none."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    return float(np.median(steps)) if len(steps) else 0.0


def _as_date(origin: int, units: list[Unit]) -> list[Unit]:
    return [unit for unit in units if _RECENT[0] < origin * unit.scale < _RECENT[1]]


def _possible_units(column: Column, origin: int, step: float) -> tuple[list[Unit], str]:
    usual = _FINE_UNITS if "fine" in column.meaning.qualifiers else _USUAL_UNITS
    rate = column.table.layout.rate
    if units := [unit for unit in usual if rate and 0.5 < step * unit.scale * rate < 2]:
        return units, "inferred from the stated rate"
    if dated := _as_date(origin, [unit for unit in usual if step * unit.scale <= 1]):
        return dated, "inferred: it gives a recent date"
    units = [unit for unit in usual if _SLOWEST <= 1 / (step * unit.scale) <= _FASTEST]
    return units, f"inferred: it gives a rate between {_SLOWEST:g} and {_FASTEST:g} Hz"


def _unwrap(ticks: Floats, periods: list[float], step: float) -> tuple[Floats, int]:
    """Continue a clock that overflows, where one period turns its drops into ordinary steps."""
    steps = np.diff(ticks, prepend=ticks[:1])
    for period in sorted(periods):
        wraps = (steps + period > 0) & (steps + period <= min(100 * step, period / 16))
        if wraps.any() and np.ptp(ticks) < period:
            return ticks + period * np.cumsum(wraps), int(wraps.sum())
    return ticks, 0


def _require_forwards(ticks: Floats, lines: NDArray[np.int64], column: Column) -> None:
    layout, option = column.table.layout, "--rate HZ to space the rows evenly instead"
    if len(drops := np.flatnonzero(np.diff(ticks) < 0)):
        raise LogError(
            f"{layout.path}, line {lines[drops[0] + 1]}: time runs backwards in {column}; "
            "sort the rows, or split the file if it holds two recordings",
            option,
        )
    if len(ticks) < 2 or ticks[-1] == ticks[0]:
        raise LogError(f"{layout.where}: time never advances in {column}", option)


def _spread(ticks: Floats) -> Floats:
    """Space out the rows that share a stamp, as from a coarse clock or a radio's packets."""
    stamps, starts, sizes = np.unique(ticks, return_index=True, return_counts=True)
    steps = np.diff(stamps) / sizes[:-1]
    usual = np.median(steps[1:] if len(steps) > 1 else steps)
    # The first and last runs may be partial, and a run before a gap must not stretch over it.
    steps = np.append(np.where(steps > 3 * usual, usual, steps), usual)
    steps[0] = min(steps[0], usual)
    stamps[0] = max(stamps[0], min(stamps[1], stamps[0] + sizes.max() * usual) - sizes[0] * usual)
    places = np.arange(len(ticks)) - np.repeat(starts, sizes)
    return np.repeat(stamps, sizes) + places * np.repeat(steps, sizes)
