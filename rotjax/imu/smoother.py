"""The estimate at each row from all rows.

The tilt is smoothed first, and the heading filter then runs both ways on that. Only Kalman steps
are smoothed; the rows between them blend the corrections of the steps on either side.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from rotjax._compiler import chunks, host, unroll
from rotjax._compiler.batching import over_batch, over_streams
from rotjax._compiler.control import select
from rotjax._compiler.sparse_scan import sparse_scan
from rotjax._numerics import small, ud
from rotjax.filters import kalman
from rotjax.filters.kalman import Belief, Motion
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu import error_state, heading, motion_model, packing, square_root, tilt
from rotjax.imu.heading import Compass, Declination, Handover
from rotjax.imu.motion_model import Kinematics, Noise
from rotjax.imu.passes import Memory, filters_of, kalman_step
from rotjax.imu.report import Output, Report, report, row_errors
from rotjax.imu.rows import Row, integrate
from rotjax.imu.running import level, ratio, zeros
from rotjax.imu.tilt import Estimate


class _Arrival(NamedTuple):
    """How a Kalman step came from the one before."""

    kinematics: Kinematics
    noise: Noise
    error: Array  # of its prediction: as filtered, and later as smoothed
    turn: Quaternion  # of the world: the whole correction of the predicted attitude

    @classmethod
    def blank(cls, dtype: np.dtype, aided: bool) -> "_Arrival":
        """Of the right shapes."""
        error = zeros(dtype, sum(error_state.states(aided).values()))
        return cls(Kinematics.blank(dtype, aided), Noise.blank(dtype, aided), error, level(dtype))


class _Filtered(NamedTuple):
    """What the forward pass keeps of a Kalman step, stowed behind the factor's triangle."""

    estimate: Estimate
    handover: Handover
    arrival: _Arrival

    @classmethod
    def blank(cls, dtype: np.dtype, aided: bool) -> "_Filtered":
        """Of the right shapes."""
        return cls(
            Estimate.blank(dtype, aided), Handover.blank(dtype), _Arrival.blank(dtype, aided)
        )


class _Integration(NamedTuple):
    """What it keeps of a row."""

    attitude: Quaternion
    elapsed: Array  # s since the last step


class _Blend(NamedTuple):
    """The corrections to the integrated attitude from one step to the next."""

    leaving: Array  # (3,) rad, of the tilt filter, at this step
    arriving: Array  # and just before the next
    duration: Array  # s; 0 after the last step
    yaw_change: Any = None


class _Smoothed(NamedTuple):
    """A Kalman step after the tilt's backward pass."""

    estimate: Estimate
    handover: Handover
    blend: _Blend


class _Later(NamedTuple):
    """What the heading's backward pass carries."""

    belief: Belief
    arrival: Motion
    declination: Declination | None
    yaw: Quaternion


def smoothed(
    start: Memory, rows: Row, world: Quaternion, batch: tuple[int, ...], capacity: int
) -> tuple[Memory, Output]:
    """As `passes.causal`. No `sparse_scan.CHUNK` of rows has over `capacity` Kalman steps."""
    if host.drives(batch, (start, rows)) and 0 not in batch:
        return over_streams(functools.partial(_stream, world, capacity), batch, start, rows)
    return _traced(start, rows, world, batch, capacity)


@jax.jit(static_argnums=(3, 4))
def _traced(start: Memory, rows: Row, world: Quaternion, batch: tuple, capacity: int) -> Any:
    return over_batch(functools.partial(_stream, world, capacity), batch, start, rows)


def _stream(world: Quaternion, capacity: int, start: Memory, rows: Row) -> tuple[Memory, Output]:
    end, (integration, of_row), due, steps = _smooth_tilt(start, rows, world, capacity)
    xp = host.namespace(due)
    reports, blends = _smooth_heading(_first_compass(start, end), steps, due.sum(), world)

    # Rows before the first acceleration have no attitude of their own, and copy the first.
    step_of_row = xp.cumsum(due, dtype=np.int32) - 1
    first = xp.argmax(xp.asarray(steps.estimate.started)[step_of_row]).astype(np.int32)
    row = xp.maximum(xp.arange(len(due), dtype=np.int32), first)
    integration = host.take(integration, row)
    held = host.take((reports.yaw, blends), step_of_row[row])
    attitude = chunks.map_rows(_between_steps, due.shape, *held, integration)
    del held, integration  # a long recording needs the room
    return end, Output(attitude, of_row, *host.take(reports[1:], step_of_row[row]))


def _smooth_tilt(
    start: Memory, rows: Row, world: Quaternion, capacity: int
) -> tuple[Memory, tuple[_Integration, Array], Any, _Smoothed]:
    """The causal pass's end, what it keeps of each row, which rows stepped, and those steps."""
    dtype, blank = rows.dt.dtype, _Filtered.blank(rows.dt.dtype, start.aided)
    size = len(blank.arrival.error)
    no_record = zeros(dtype, size * (size + 1) // 2 + packing.size(blank))
    (end, _), (by_row, due, records) = sparse_scan(
        Partial(_forward, world), (start, no_record), rows, no_record, capacity
    )
    later = zeros(dtype, size, size), blank.arrival
    entries = records, _has_later(len(records), due.sum())
    return end, by_row, due, chunks.sweep(Partial(_backward_tilt), later, entries, reverse=True)[1]


def _first_compass(start: Memory, end: Memory) -> Compass:
    """The heading filter's start, which knows if the magnetometer proved to be uncalibrated."""
    if host.drives((), end):
        end = host.fetch(end)
    first, iron = filters_of(start)[1], filters_of(end)[1].iron
    raw = iron.dominates & ~iron.verified
    evidence = iron.evidence * raw.astype(iron.evidence.dtype)
    return first._replace(iron=first.iron._replace(evidence=evidence, dominates=raw))


def _smooth_heading(
    start: Compass, steps: _Smoothed, count: Any, world: Quaternion
) -> tuple[Report, _Blend]:
    rows = steps.handover, steps.estimate
    _, (compasses, motions) = chunks.sweep(Partial(_forward_heading), start, rows)
    any_step = compasses.belief, motions, compasses.declination, steps.estimate.attitude
    later = _Later(*jax.tree.map(lambda leaf: leaf[0], any_step))
    entries = compasses, motions, steps.estimate, _has_later(len(steps.handover.time), count)
    _, (reports, change) = chunks.sweep(
        Partial(_backward_heading, world), later, entries, reverse=True
    )
    return reports, steps.blend._replace(yaw_change=change)


def _has_later(length: int, count: Any) -> Any:
    """Under a trace, unspecified steps follow the first `count`."""
    return host.namespace(count).arange(length, dtype=count.dtype) < count - 1


def _forward(world: Quaternion, state: tuple[Memory, Array], entry: tuple[Row, Array]) -> tuple:
    def recorded(state: tuple[Memory, Array]) -> tuple[Memory, Array]:
        memory, step, handover = kalman_step(state[0])
        turn = step.tilt.attitude @ state[0].strapdown.attitude.inv()
        arrival = _Arrival(step.kinematics, step.noise, step.correction, turn)
        kept = _Filtered(step.estimate, handover, arrival)
        return memory, packing.stow(step.root, kept, lambda x: ud.pack(square_root.to_factor(x)))

    (before, record), (row, real) = state, entry
    strapdown, clipped = integrate(before.strapdown, before.errors, row, world)
    strapdown = select(real, strapdown, before.strapdown)
    due = real & strapdown.step_due
    memory, record = unroll.when(due, recorded, (before._replace(strapdown=strapdown), record))
    now = memory.strapdown
    by_row = _Integration(now.attitude, now.sums.time), row_errors(now.rate, row.dt, clipped)
    return (memory, record), (by_row, due, record)


def _backward_tilt(after: tuple[Array, _Arrival], entry: tuple[Array, Array]) -> tuple:
    (later, leaving), (record, has_later) = after, entry
    aided = leaving.kinematics.north is not None
    factor, step = packing.unstow(record, _Filtered.blank(record.dtype, aided), ud.unpack)

    def retreat(filtered: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        transition = motion_model.transition(leaving.kinematics, leaving.noise)
        return error_state.smooth(filtered[0], transition, later, leaving.error)

    filtered = factor, jnp.zeros_like(leaving.error), step.estimate.matrix
    factor, found, covariance = unroll.when(has_later, retreat, filtered)
    error = error_state.by_name(found, aided)
    turn = tilt.tilt_turn(error["tilt"])
    estimate = step.estimate._replace(
        attitude=turn @ step.estimate.attitude,
        bias=step.estimate.bias + error["bias"],
        north=step.estimate.north + error["north"] if aided else None,
        covariance=ud.pack(covariance),
    )
    arrival = _smoothed_arrival(step.arrival, found, turn)
    blend = _Blend(
        leaving=jnp.pad(error["tilt"], (0, 1)),
        arriving=jnp.where(has_later, leaving.turn.log(), 0),
        duration=jnp.where(has_later, leaving.kinematics.time, 0),
    )
    fixes = {"yaw_fix": _yaw_fix(arrival), "tilt_fix": jnp.zeros_like(blend.duration)}
    handover = step.handover.turned(turn)._replace(**fixes)
    return (factor, arrival), _Smoothed(estimate, handover, blend)


def _smoothed_arrival(arrival: _Arrival, found: Array, turn: Quaternion) -> _Arrival:
    """The tilt's error comes from the whole turn, which includes the first alignment."""
    turn = turn @ arrival.turn
    error = error_state.by_name(arrival.error + found, arrival.kinematics.north is not None)
    parts = error | {"tilt": turn.log()[:2]}
    return arrival._replace(error=jnp.concatenate(list(parts.values())), turn=turn)


def _yaw_fix(arrival: _Arrival) -> Array:
    """The turn about the vertical that the gyro's bias, as now known, took from a step."""
    step = arrival.kinematics
    error = error_state.by_name(arrival.error, step.north is not None)
    return -small.dot(step.axes[2], error["bias"])


def _forward_heading(compass: Compass, step: tuple[Handover, Estimate]) -> tuple:
    compass, motion = heading.step(compass, *step)
    return compass, (compass, motion)


def _backward_heading(world: Quaternion, later: _Later, entry: tuple) -> tuple:
    compass, motion, estimate, has_later = entry
    belief = unroll.when(
        has_later, lambda x: kalman.smooth(x, later.arrival, later.belief, "body"), compass.belief
    )
    declination = select(has_later, later.declination, compass.declination)
    held = report(estimate, compass._replace(belief=belief, declination=declination), smoothed=True)
    change = jnp.where(has_later, (later.yaw @ held.yaw.inv()).log()[2], 0)
    return _Later(belief, motion, declination, held.yaw), (held.seen_from(world), change)


def _between_steps(to_world: Quaternion, blend: _Blend, row: _Integration) -> Quaternion:
    share = ratio(row.elapsed, blend.duration)
    fix = Quaternion.exp(blend.leaving + share * (blend.arriving - blend.leaving))
    yaw = Quaternion.exp(jnp.pad(share * blend.yaw_change[None], (2, 0)))
    return to_world @ (yaw @ fix @ row.attitude)
