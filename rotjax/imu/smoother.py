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
from rotjax._compiler.sparse_scan import sparse_scan
from rotjax._numerics import ud
from rotjax.filters import kalman
from rotjax.filters.kalman import Belief, Motion
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu import heading, tilt
from rotjax.imu.heading import Heading
from rotjax.imu.passes import Carry, integrated, kalman_step
from rotjax.imu.report import Output, Report, hidden_turn, report, uncertainties
from rotjax.imu.rows import Row, ratio
from rotjax.imu.tilt import Handover, Prediction, Tilt


class _Filtered(NamedTuple):
    """What the forward pass keeps of a Kalman step. The tilt's factor is packed."""

    tilt: Tilt
    prediction: Prediction
    handover: Handover


class _Integration(NamedTuple):
    """What it keeps of a row."""

    attitude: Quaternion
    rate: Array
    elapsed: Array  # s since the last step


class _Blend(NamedTuple):
    """The corrections to the integrated attitude from one step to the next."""

    leaving: Array  # (3,) rad, of the tilt filter, at this step
    arriving: Array  # and just before the next
    duration: Array  # s; 0 after the last step
    yaw_change: Any = None


class _Smoothed(NamedTuple):
    """A Kalman step after the tilt's backward pass. The tilt's belief has no factor."""

    tilt: Tilt
    handover: Handover
    filtered_uncertainties: tuple[Array, Array]
    blend: _Blend


def smoothed(
    start: Carry, rows: Row, world: Quaternion, batch: tuple[int, ...], capacity: int
) -> tuple[Carry, Output]:
    """As `passes.causal`. No `sparse_scan.CHUNK` of rows has over `capacity` Kalman steps."""
    if host.drives(batch, (start, rows)) and 0 not in batch:
        return over_streams(functools.partial(_stream, world, capacity), batch, start, rows)
    return _traced(start, rows, world, batch, capacity)


@jax.jit(static_argnums=(3, 4))
def _traced(start: Carry, rows: Row, world: Quaternion, batch: tuple, capacity: int) -> Any:
    return over_batch(functools.partial(_stream, world, capacity), batch, start, rows)


def _stream(world: Quaternion, capacity: int, start: Carry, rows: Row) -> tuple[Carry, Output]:
    end, integration, due, steps = _smooth_tilt(start, rows, capacity)
    xp = host.namespace(due)
    reports, blends = _smooth_heading(start.heading, steps, due.sum(), world)

    # Rows before the first acceleration have no attitude of their own, and copy the first.
    step_of_row = xp.cumsum(due, dtype=np.int32) - 1
    first = xp.argmax(xp.asarray(steps.tilt.started)[step_of_row]).astype(np.int32)
    row = xp.maximum(xp.arange(len(due), dtype=np.int32), first)
    step_of_row = step_of_row[row]
    integration, dt = host.take((integration, xp.broadcast_to(rows.dt, due.shape)), row)
    held = host.take((reports.yaw, blends), step_of_row)
    attitude, timing = chunks.map_rows(_between_steps, due.shape, *held, integration, dt)
    del held, integration  # a long recording needs the room
    return end, Output(attitude, timing, *host.take(reports[1:], step_of_row))


def _smooth_tilt(
    start: Carry, rows: Row, capacity: int
) -> tuple[Carry, _Integration, Any, _Smoothed]:
    """The causal pass's end, each row's integration, which rows stepped, and those steps."""
    dtype, size = rows.dt.dtype, len(start.tilt.belief.factor)
    no_factor = np.zeros(size * (size + 1) // 2, dtype)
    blank = _Filtered(
        _with_factor(start.tilt, no_factor),
        Prediction.blank(start.tilt.belief.mean),
        Handover.blank(dtype),
    )
    (end, _), (integration, due, steps) = sparse_scan(
        Partial(_forward), (start, blank), rows, capacity
    )
    later = start.tilt.belief, blank.prediction
    backward = Partial(_backward_tilt)
    _, result = chunks.sweep(backward, later, (steps, _has_later(steps, due.sum())), reverse=True)
    return end, integration, due, result


def _smooth_heading(
    start: Heading, steps: _Smoothed, count: Any, world: Quaternion
) -> tuple[Report, _Blend]:
    _, (norths, motions) = chunks.sweep(Partial(_forward_heading), start, steps)
    later = jax.tree.map(lambda leaf: leaf[0], (norths.belief, motions))
    rows = norths, motions, steps.tilt, _has_later(steps, count)
    _, (reports, change) = chunks.sweep(
        Partial(_backward_heading, world), later, rows, reverse=True
    )
    return reports, steps.blend._replace(yaw_change=change)


def _has_later(steps: _Filtered | _Smoothed, count: Any) -> Any:
    """Under a trace, unspecified steps follow the first `count`."""
    return host.namespace(count).arange(len(steps.handover.time), dtype=count.dtype) < count - 1


def _with_factor(kept: Tilt, factor: Any) -> Tilt:
    return kept._replace(belief=kept.belief._replace(factor=factor))


def _forward(state: tuple[Carry, _Filtered], entry: tuple[Row, Array]) -> tuple[Any, Any]:
    def step(state: tuple[Carry, _Filtered]) -> tuple[Carry, _Filtered]:
        carry, prediction, handover = kalman_step(state[0])
        packed = _with_factor(carry.tilt, ud.pack(carry.tilt.belief.factor))
        return carry, _Filtered(packed, prediction, handover)

    (before, kept), (row, real) = state, entry
    pick = functools.partial(jnp.where, real)
    strapdown = jax.tree.map(pick, integrated(before, row).strapdown, before.strapdown)
    due = real & strapdown.step_due
    carry, kept = unroll.when(due, step, (before._replace(strapdown=strapdown), kept))
    now = carry.strapdown
    return (carry, kept), (_Integration(now.attitude, now.rate, now.sums.time), due, kept)


def _backward_tilt(after: tuple[Belief, Prediction], entry: tuple[_Filtered, Array]) -> tuple:
    (later, arrival), (step, has_later) = after, entry
    filtered = step.tilt.belief._replace(factor=ud.unpack(step.tilt.belief.factor))
    belief = _retreat(has_later, filtered, arrival.motion(), later, "world")

    attitude, causal = belief.mean.attitude, filtered.mean.attitude
    handover = step.handover.turned(attitude @ causal.inv())
    result = _Smoothed(
        _with_factor(step.tilt._replace(belief=belief), None)._replace(
            covariance=tilt.reported_covariance(belief.factor)
        ),
        handover._replace(yaw_fix=jnp.zeros_like(handover.time)),
        uncertainties(step.tilt),
        _Blend(
            leaving=causal.local(attitude, "world"),
            arriving=jnp.where(
                has_later, arrival.mean.attitude.local(later.mean.attitude, "world"), 0
            ),
            duration=jnp.where(has_later, arrival.time, 0),
        ),
    )
    return (belief, step.prediction), result


def _forward_heading(north: Heading, step: _Smoothed) -> tuple[Heading, tuple[Heading, Motion]]:
    north, motion = heading.step(north, step.handover, *step.filtered_uncertainties)
    return north, (north, motion)


def _backward_heading(world: Quaternion, after: tuple[Belief, Motion], entry: tuple) -> tuple:
    (later, arrival), (north, motion, level, has_later) = after, entry
    belief = _retreat(has_later, north.belief, arrival, later, "body")
    change = jnp.where(has_later, later.mean.yaw - belief.mean.yaw, 0)
    return (belief, motion), (report(level, north._replace(belief=belief), world), change)


def _retreat(
    has_later: Array, filtered: Belief, arrival: Motion, later: Belief, frame: str
) -> Belief:
    return unroll.when(has_later, lambda x: kalman.smooth(x, arrival, later, frame), filtered)


def _between_steps(
    to_world: Quaternion, blend: _Blend, row: _Integration, dt: Array
) -> tuple[Quaternion, Array]:
    share = ratio(row.elapsed, blend.duration)
    fix = Quaternion.exp(blend.leaving + share * (blend.arriving - blend.leaving))
    yaw = Quaternion.exp(jnp.pad(share * blend.yaw_change[None], (2, 0)))
    return to_world @ (yaw @ fix @ row.attitude), hidden_turn(row.rate, dt)
