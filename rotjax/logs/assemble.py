"""Bring the streams to SI units and onto the gyro's rows."""

import numpy as np

from rotjax.logs.axes import settle_axes
from rotjax.logs.clock import Clock, typical_step
from rotjax.logs.columns import describe
from rotjax.logs.errors import Problem, printable
from rotjax.logs.gravity import add_gravity, settle_accel_unit
from rotjax.logs.inference import settle_gyro_and_clock
from rotjax.logs.options import SENSORS, Options
from rotjax.logs.result import Floats, SensorLog
from rotjax.logs.sensors import Found
from rotjax.logs.streams import Stream
from rotjax.logs.units import Unit
from rotjax.logs.velocity import as_east_north_up

_GAP = 5  # typical steps
_DATE_SLACK = 2.0  # s: dates may be cut to whole seconds, and be written late
_DAY = 86_400


def assemble(
    streams: dict[str, Stream], found: Found, options: Options, notes: list[str]
) -> SensorLog:
    gyro, accel = streams["gyro"], streams["accel"]
    times = _times(streams, gyro.clock.trial_unit)
    for kind in [kind for kind, stream in streams.items() if stream.clock is not gyro.clock]:
        try:
            _require_one_recording(kind, streams[kind], times[kind], gyro, times["gyro"])
        except Problem as problem:
            if kind in SENSORS:
                raise
            notes.append(f"ignored the {kind}: {problem}")
            del streams[kind]
    if "gravity" in streams:
        add_gravity(accel, times["accel"], streams["gravity"], times["gravity"], notes)
    for kind in streams.keys() & {"accel", "mag"}:
        # Loggers write zeros until a sensor's first reading.
        if (present := streams[kind].values.any(axis=1)).any():
            streams[kind].values[~present] = np.nan
        else:
            raise Problem(f"{streams[kind].subject} are all zero")
    tick = settle_gyro_and_clock(streams, found.convention)
    assert gyro.unit
    gyro.values *= gyro.unit.scale
    times = _times(streams, tick)
    time = times["gyro"]
    accel.values *= settle_accel_unit(accel, times["accel"], time, gyro.values).scale
    up = settle_axes(streams, times, found, options, notes)
    if fixes := streams.get("velocity"):
        held = fixes.table is gyro.table
        fixes.values = as_east_north_up(fixes.columns, fixes.values, held)
        fixes.unit, fixes.basis = fixes.columns[0].meaning.unit, "passed on as east, north, up"
    streams.pop("orientation", None)
    placed = {
        kind: _on_gyro_rows(streams[kind].values, times[kind], time)
        for kind in streams.keys() & {"accel", "mag", "velocity"}
    }
    dt = np.diff(gyro.ticks, prepend=gyro.ticks[0]) * tick.scale

    summary = [_describe_time(gyro.clock, tick, time, dt)]
    summary += [_describe(kind, stream, times[kind]) for kind, stream in streams.items()]
    summary.append(up)
    if "mag" not in streams:
        summary.append("mag: none, so heading is relative to the start and drifts")
    notes.sort(key=lambda note: note.startswith("warning:"))  # last, where they are seen
    return SensorLog(
        time=time + (-time[0] if gyro.clock.counts else float(gyro.clock.start(tick))),
        dt=dt,
        gyro=gyro.values,
        accel=placed["accel"],
        mag=placed.get("mag"),
        notes=tuple(map(printable, summary + notes)),
        velocity=placed.get("velocity"),
    )


def _times(streams: dict[str, Stream], tick: Unit) -> dict[str, Floats]:
    return {kind: stream.seconds(streams["gyro"].clock, tick) for kind, stream in streams.items()}


def _require_one_recording(
    kind: str, stream: Stream, time: Floats, gyro: Stream, rows: Floats
) -> None:
    own, gyros, start = time[-1] - time[0], rows[-1] - rows[0], time[0] - rows[0]
    apart = min(gyros, start + own) - max(0, start) < 0.5 * min(own, gyros)
    # Counted files share no clock, so only equal lengths show that they share a rate.
    apart |= stream.clock.counts and abs(own - gyros) > 0.05 * gyros
    # Nor does a file whose clock has no known unit, beside a gyro whose clock has.
    apart |= len(stream.clock.units) != 1 and not gyro.clock.inferred
    fix: dict[str, object] = {"no_mag": True} if kind == "mag" else {}
    if (lead := _lead_by_dates(stream.clock, gyro.clock)) is not None:
        disjoint = not -own - _DATE_SLACK < lead < gyros + _DATE_SLACK
        restarted = stream.clock.origin == gyro.clock.origin == 0
        if disjoint or (restarted and abs(lead - start) > _DATE_SLACK):
            apart, start = True, lead
        if not disjoint and (dates := gyro.clock.timing.date_column):
            fix = fix or {"columns": {"time": dates.name}}
    if apart and stream.clock.timing.fault:
        raise Problem(stream.clock.timing.fault, "", **fix)
    if apart:
        raise Problem(
            f"{stream.table.where}: the {SENSORS.get(kind, kind)} runs from {start:g} to "
            f"{start + own:g} s and the gyro from 0 to {gyros:g} s, so they are not one recording "
            "on one clock",
            "",
            **fix,
        )


def _lead_by_dates(clock: Clock, gyros: Clock) -> float | None:
    """By how many seconds a table starts after the gyro's, if both hold dates."""
    own, other = clock.timing.date, gyros.timing.date
    if own is None or other is None or (own > _DAY) != (other > _DAY):
        return None
    return own - other if own > _DAY else (own - other + _DAY / 2) % _DAY - _DAY / 2


def _on_gyro_rows(values: Floats, time: Floats, rows: Floats) -> Floats:
    """Each reading on the nearest gyro row: the mean where several meet, NaN where none does."""
    if np.array_equal(time, rows):
        return values
    reach = max(typical_step(rows), typical_step(time))
    nearest = np.searchsorted((rows[1:] + rows[:-1]) / 2, time)
    usable = (np.abs(rows[nearest] - time) <= reach) & ~np.isnan(values[:, 0])
    nearest = nearest[usable]
    placed = np.empty((len(rows), 3))
    for axis in range(3):
        placed[:, axis] = np.bincount(nearest, values[usable, axis], len(rows))
    counts = np.bincount(nearest, minlength=len(rows))
    placed /= np.where(counts, counts, np.nan)[:, None]
    return placed


def _describe(kind: str, stream: Stream, time: Floats) -> str:
    unit = f"{stream.unit.name} ({stream.basis})" if stream.unit else "any unit"
    count = np.count_nonzero(~np.isnan(stream.values[:, 0]))
    span = time[-1] - time[0]
    return f"{kind}: {describe(stream.columns)}; {unit}; {count:,} readings over {span:.6g} s"


def _describe_time(clock: Clock, tick: Unit, time: Floats, dt: Floats) -> str:
    step = typical_step(time)
    text = f"time: {clock}; {tick.name} ({clock.basis}); "
    text += f"{len(time):,} rows at {1 / step:.4g} Hz"
    if gaps := np.count_nonzero(dt > _GAP * step):
        text += f"; gaps: {gaps:,}, the longest {dt.max():.3g} s"
    if repeats := np.count_nonzero(dt[1:] == 0):
        text += f"; repeated stamps: {repeats:,}"
    return text
