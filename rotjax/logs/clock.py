"""Stamps, dates and counters to a time that never runs backwards."""

import re
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from rotjax.logs.columns import Column, Group, describe
from rotjax.logs.errors import Problem
from rotjax.logs.layout import Table
from rotjax.logs.options import Options
from rotjax.logs.result import Floats
from rotjax.logs.rows import Rows
from rotjax.logs.stamps import FINE_UNITS, NANOSECOND, SECOND, USUAL_UNITS, Timing, as_date
from rotjax.logs.units import Unit

_SLOWEST, _FASTEST = 2.0, 8_500.0  # Hz: the rates an unstated time unit may imply
NOMINAL_RATE = 100  # Hz: what is assumed to look at the motion, while the rate is unknown
_JITTER = 5  # typical steps by which a stamp may lag the one before it


@dataclass
class Clock:
    """Row k stands at `origin + ticks[k]`, counted in one of `units`."""

    timing: Timing
    ticks: Floats  # NaN in a row with no time
    origin: int
    units: list[Unit]  # none if nothing tells, and more than one until the motion decides
    basis: str  # how the unit is known
    counts: bool = False

    def __str__(self) -> str:
        return describe(self.timing.columns) if self.timing.columns else "row count"

    @property
    def inferred(self) -> bool:
        return self.basis not in ("given", "stated")

    @property
    def trial_unit(self) -> Unit:
        """A unit to work in until the motion has decided."""
        return self.units[0] if self.units else self.nominal_unit

    @property
    def nominal_unit(self) -> Unit:
        return Unit("", 1 / NOMINAL_RATE / (typical_step(self.ticks[~np.isnan(self.ticks)]) or 1))

    def start(self, unit: Unit) -> Fraction:
        return self.origin * Fraction(repr(unit.scale))


def read_clock(
    table: Table, timing: Timing, rows: Rows, options: Options, notes: list[str]
) -> Clock:
    """The table's clock. The user's rate and unit overrule the file."""
    columns, rate, given = timing.columns, options.rate, options.unit("time")
    known_rate = rate or table.rate
    per_sample = [Unit(f"samples at {known_rate:g} Hz", 1 / known_rate)] if known_rate else []
    basis = "given" if rate else "stated" if known_rate else "unknown"
    unused = Timing(fault=timing.fault)
    by_row = Clock(unused, np.arange(len(rows.lines), dtype=float), 0, per_sample, basis, True)
    if len(rows.lines) < 2:
        raise Problem(f"{table.where}: fewer than two rows")
    if not columns:
        notes += [timing.fault] if timing.fault else []
        return by_row
    ticks, origin, stated = _ticks(columns, rows, given)
    dates = rows.parsers[columns[0]].dates
    if dates or len(columns) == 2:
        given = None
    timed = ~np.isnan(ticks)
    step = typical_step(ticks[timed])
    # A bare "time" that goes up by one is a counter too, unless something shows its unit.
    unlabelled = step == 1 and not (stated or timing.unit or as_date(origin, step, USUAL_UNITS))
    counts = not given and (unlabelled or (columns[0].meaning.kind == "counter" and not stated))
    periods = [2.0**bits for bits in (16, 24, 31, 32)]
    if stated is SECOND and any(re.fullmatch("(?i).*min(ute)?s?", name) for name in table.names):
        periods.append(60)
    if counts:
        periods += [2.0**bits for bits in (7, 8, 10, 12, 15)] + [10.0**n for n in range(2, 7)]
    ticks[timed], wraps = _unwrap(ticks[timed], [86_400e9] if dates else periods, step)
    if rate and (not counts or step != 1 or np.any(np.diff(ticks[timed]) <= 0)):
        return by_row
    if not step:
        unused.fault = f"{table.where}: time never advances in {columns[0]}"
        notes.append(unused.fault)
        return by_row
    if wraps:
        notes.append(f"{describe(columns)} wraps around {wraps} times, and was continued")
    if unit := given or stated:
        units = [Unit("dates", unit.scale) if dates else unit]
        shown = "given" if given else "stated"
    else:
        units, shown = _possible_units(timing, origin, step)
    ticks[timed] = _forwards(ticks[timed], rows.lines[timed], columns[0], units, notes)
    if np.mean(np.diff(ticks[timed]) == 0) > 1 / 3:
        ticks[timed] = _spread(ticks[timed])
        step = typical_step(ticks[timed])
        notes.append(f"{describe(columns)} repeats often: rows with one stamp were spaced evenly")
        if not unit:
            units, shown = _possible_units(timing, origin, step)
    if counts:
        return Clock(timing, ticks / step, round(origin / step), per_sample, basis, counts=True)
    return Clock(timing, ticks, origin, units, shown)


def _ticks(columns: Group, rows: Rows, given: Unit | None) -> tuple[Floats, int, Unit | None]:
    """The stamps less their origin, that origin, and the unit that the file states."""
    parser, ticks = rows.parsers[columns[0]], rows.values.pop(columns[0])
    origin = parser.origin or 0
    unit = NANOSECOND if parser.dates else given or stated_unit(columns[:1], rows)
    if columns[0].meaning.axis == "step":
        return np.nancumsum(np.append(0, ticks[1:] + origin)), 0, unit
    if len(columns) == 1:
        return ticks, origin, unit
    part = stated_unit(columns[1:], rows) or NANOSECOND
    whole, fraction = 1 if parser.dates else 10**9, round(part.scale * 1e9)
    origin = origin * whole + (rows.parsers[columns[1]].origin or 0) * fraction
    return ticks * whole + rows.values.pop(columns[1]) * fraction, origin, NANOSECOND


def stated_unit(columns: Group, rows: Rows) -> Unit | None:
    """The unit that the columns' names and cells agree on, if they state one."""
    units = set().union(*(rows.parsers[column].units for column in columns))
    if len(units) > 1:
        kind, names = rows.parsers[columns[0]].kind, sorted(unit.name for unit in units)
        cause = f"{columns[0].table.where}: {', '.join(map(str, columns))} mix the units "
        cause += " and ".join(names)
        if kind == "mag":
            raise Problem(cause, no_mag=True)
        option = "accel_unit" if kind == "gravity" else f"{kind}_unit"
        unit = next((c.meaning.unit.name for c in columns if c.meaning.unit), names[0])
        raise Problem(cause, "it holds only if all the numbers are in that unit", **{option: unit})
    return next(iter(units), None)


def typical_step(times: Floats) -> float:
    """The median forward step, or 0 if there is none."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    return float(np.median(steps)) if len(steps) else 0.0


def _possible_units(timing: Timing, origin: int, step: float) -> tuple[list[Unit], str]:
    if timing.unit:
        return [timing.unit], "inferred from the file's other clock"
    column = timing.columns[0]
    usual = FINE_UNITS if "fine" in column.meaning.qualifiers else USUAL_UNITS
    rate = column.table.rate
    if units := [unit for unit in usual if rate and 0.5 < step * unit.scale * rate < 2]:
        return units, "inferred from the stated rate"
    if dated := as_date(origin, step, usual):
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


def _forwards(
    ticks: Floats, lines: NDArray[np.int64], column: Column, units: list[Unit], notes: list[str]
) -> Floats:
    """Hold the clock over a rare stamp that lags a little, and stop at any other that falls."""
    step, latest = typical_step(ticks), np.maximum.accumulate(ticks)
    rate = float(f"{1 / (step * units[0].scale):.4g}") if units else NOMINAL_RATE
    doubt = "it spaces the rows evenly, in the file's order, and needs the true rate"
    if not (late := ticks < latest).any():
        return ticks
    far = latest - ticks > _JITTER * step
    place = f"{column.table.source}, line {lines[np.argmax(far if far.any() else late)]}"
    if far.any() or late.mean() > 0.02:
        raise Problem(
            f"{place}: time runs backwards in {column}; the rows need sorting, or the file holds "
            "two recordings",
            doubt,
            rate=rate,
        )
    notes.append(f"{late.sum():,} stamps that fall slightly count as repeated, from {place}")
    return latest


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
