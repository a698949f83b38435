"""Bring the sensors to SI units and onto the gyro's rows."""

from collections.abc import Mapping

import numpy as np

from rotjax.logs.clock import Clock, typical_step
from rotjax.logs.columns import SENSORS, describe
from rotjax.logs.errors import LogError, printable
from rotjax.logs.evidence import follows, interpolate
from rotjax.logs.inference import settle_gravity_unit, settle_gyro_and_clock
from rotjax.logs.result import Floats, SensorLog
from rotjax.logs.streams import Stream
from rotjax.logs.units import Unit

_GAP = 5  # typical steps


def assemble(streams: Mapping[str, Stream], invert_accel: bool, notes: list[str]) -> SensorLog:
    gyro = streams["gyro"]
    unit, tick = settle_gyro_and_clock(streams)
    gyro.values *= unit.scale
    times = {kind: stream.seconds(gyro.clock, tick) for kind, stream in streams.items()}
    time = times["gyro"]
    for kind, stream in streams.items():
        _require_one_recording(stream, times[kind], time)
    _make_specific_force(streams, times, notes)
    if invert_accel:
        streams["accel"].values *= -1
    placed = {k: _on_gyro_rows(streams[k], times[k], time) for k in ("accel", "mag") if k in times}
    dt = np.diff(gyro.ticks, prepend=gyro.ticks[0]) * tick.scale

    summary = [_describe_time(gyro.clock, tick, time, dt)]
    for kind, stream in streams.items():
        said = f"{stream.unit.name} ({stream.basis})" if stream.unit else "any unit"
        span = times[kind][-1] - times[kind][0]
        count = np.count_nonzero(~np.isnan(stream.values[:, 0]))
        summary.append(
            f"{kind}: {describe(stream.columns)}; {said}; {count:,} readings over {span:.6g} s"
        )
    summary.append(_describe_up(streams["accel"].values))
    if "mag" not in streams:
        summary.append("mag: none, so heading is relative to the start and drifts")
    time = time + (-time[0] if gyro.clock.counts else float(gyro.clock.start(tick)))
    lines = tuple(map(printable, summary + notes))
    return SensorLog(time, dt, gyro.values, placed["accel"], placed.get("mag"), lines)


def _require_one_recording(stream: Stream, time: Floats, rows: Floats) -> None:
    own, gyros = time[-1] - time[0], rows[-1] - rows[0]
    overlap = min(rows[-1], time[-1]) - max(rows[0], time[0])
    # Counted files share no clock, so only equal lengths show that they share a rate.
    unequal = stream.clock.counts and stream.apart and abs(own - gyros) > 0.05 * gyros
    if overlap < 0.5 * min(own, gyros) or unequal:
        kind = stream.columns[0].meaning.kind
        raise LogError(
            f"{stream.where}: the {SENSORS[kind]} runs from {time[0] - rows[0]:g} to "
            f"{time[-1] - rows[0]:g} s and the gyro from 0 to {gyros:g} s; pass files of one "
            "recording, on one clock",
            "--no-mag" if kind == "mag" else "--columns time=NAME",
        )


def _make_specific_force(
    streams: Mapping[str, Stream], times: Mapping[str, Floats], notes: list[str]
) -> None:
    """Scale the accelerometer to m/s², adding gravity back if it was stored apart."""
    accel, turning = streams["accel"], (times["gyro"], streams["gyro"].values)
    if gravity := streams.get("gravity"):
        unit = settle_gravity_unit(gravity, times["gravity"], *turning)
        up = interpolate(times["accel"], times["gravity"], gravity.values)
        up *= unit.scale / (accel.unit or unit).scale
        if follows(accel.values, up):
            notes.append("the acceleration holds gravity already, so none was added")
        else:
            accel.values += up
            if not accel.unit:
                accel.unit, accel.basis = unit, "as gravity's"
            notes.append("gravity was stored apart, and was added to the acceleration")
    accel.values *= settle_gravity_unit(accel, times["accel"], *turning).scale


def _on_gyro_rows(stream: Stream, time: Floats, rows: Floats) -> Floats:
    """Each reading on the nearest gyro row: the mean where several meet, NaN where none does."""
    values = stream.values
    values[~values.any(axis=1)] = np.nan  # loggers write zeros until a sensor's first reading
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


def _describe_up(accel: Floats) -> str:
    """No motion shows an accelerometer's sign, so the user is told what follows from it."""
    first = accel[np.argmax(~np.isnan(accel[:, 0]))]
    axis = np.argmax(np.abs(first))
    up = f"{'+' if first[axis] > 0 else '-'}{'xyz'[axis]}"
    return f"up: nearest {up} at the start (if that axis pointed down, use --invert-accel)"


def _describe_time(clock: Clock, tick: Unit, time: Floats, dt: Floats) -> str:
    step = typical_step(time)
    text = f"time: {clock.source}; {tick.name} ({clock.basis}); "
    text += f"{len(time):,} rows at {1 / step:.4g} Hz"
    if gaps := np.count_nonzero(dt > _GAP * step):
        text += f"; gaps: {gaps:,}, the longest {dt.max():.3g} s"
    if repeats := np.count_nonzero(dt[1:] == 0):
        text += f"; repeated stamps: {repeats:,}"
    return text
