"""The causal pass and the smoothing passes over one stream of rows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._compiler import unroll
from rotjax._compiler.sparse_scan import CHUNK, sparse_scan
from rotjax.filters import kalman
from rotjax.filters.kalman import Belief
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu import heading, tilt
from rotjax.imu.heading import Heading
from rotjax.imu.report import Output, Report, output, report, uncertainties
from rotjax.imu.rows import Row, Strapdown, Sums, integrate, ratio
from rotjax.imu.tilt import Handover, Prediction, Tilt


class Carry(NamedTuple):
    """All that passes from row to row."""

    strapdown: Strapdown
    tilt: Tilt
    heading: Heading


class _Step(NamedTuple):
    """What the smoother keeps of a Kalman step."""

    tilt: Tilt
    prediction: Prediction
    handover: Handover


def _kalman_step(carry: Carry) -> tuple[Carry, _Step]:
    strapdown = carry.strapdown
    step = _Step(*tilt.step(carry.tilt, strapdown.attitude, strapdown.sums))
    north, _ = heading.step(carry.heading, step.handover, *uncertainties(step.tilt))
    attitude = step.tilt.belief.mean.attitude
    strapdown = strapdown._replace(attitude=attitude, sums=Sums.zero(attitude.dtype))
    return Carry(strapdown, step.tilt, north), step


def _integrated(carry: Carry, row: Row) -> Carry:
    return carry._replace(strapdown=integrate(carry.strapdown, carry.tilt.belief.mean, row))


def causal(carry: Carry, rows: Row, world: Quaternion) -> tuple[Carry, Output]:
    """The estimate after each row, from the rows up to it."""

    def step(state: tuple[Carry, Report]) -> tuple[Carry, Report]:
        carry, _ = _kalman_step(state[0])
        return carry, report(carry.tilt, carry.heading, world)

    def advance(state: tuple[Carry, Report], row: Row) -> tuple[tuple[Carry, Report], Output]:
        carry = _integrated(state[0], row)
        carry, held = unroll.when(carry.strapdown.step_due, step, (carry, state[1]))
        return (carry, held), output(held, carry.strapdown.attitude, carry.strapdown.rate, row.dt)

    held = unroll.call(functools.partial(report, world=world), carry.tilt, carry.heading)
    (carry, _), outputs = unroll.scan(advance, (carry, held), rows)
    return carry, outputs


def smoothed(start: Carry, rows: Row, world: Quaternion, capacity: int) -> tuple[Carry, Output]:
    """The estimate at each row, from all rows. No `CHUNK` of rows has over `capacity` steps.

    The tilt is smoothed first, and the heading filter then runs both ways on that.
    """
    length = len(rows.dt)
    carry, (attitudes, rates, elapsed), due, steps = _forward(start, rows, capacity)
    count = due.sum()
    filtered = steps.tilt.belief

    beliefs = _backward(filtered, steps.prediction, Prediction.motion, count, "world")

    def head(north: Heading, step: tuple[_Step, Quaternion]) -> tuple[Heading, Any]:
        kept, attitude = step
        fix = attitude @ kept.tilt.belief.mean.attitude.inv()
        handover = kept.handover.turned(fix)._replace(yaw_fix=jnp.zeros_like(kept.handover.time))
        north, motion = heading.step(north, handover, *uncertainties(kept.tilt))
        return north, (north, motion)

    _, (norths, motions) = unroll.scan(head, start.heading, (steps, beliefs.mean.attitude))
    norths = norths._replace(belief=_backward(norths.belief, motions, lambda m: m, count, "body"))

    def summarise(kept: Tilt, belief: Belief, north: Heading) -> Report:
        kept = kept._replace(belief=belief, covariance=tilt.reported_covariance(belief.factor))
        return report(kept, north, world)

    # Between two steps, the corrections to the integrated attitude are blended in time.
    def between(held: Report, fixes: Array, yaw_change: Array, share: Array, *row: Any) -> Output:
        attitude, rate, dt = row
        fix = Quaternion.exp(fixes[0] + share * (fixes[1] - fixes[0]))
        yaw = Quaternion.exp(jnp.pad(share * yaw_change[None], (2, 0)))
        return output(held, yaw @ fix @ attitude, rate, dt)

    reports = jax.vmap(functools.partial(unroll.call, summarise))(steps.tilt, beliefs, norths)
    leaving = filtered.mean.attitude.local(beliefs.mean.attitude, "world")
    arriving = steps.prediction.mean.attitude.local(beliefs.mean.attitude, "world")
    # Rows before the first acceleration have no attitude of their own, and copy the first.
    step_of_row = jnp.cumsum(due)[:length] - 1
    row = jnp.maximum(jnp.arange(length), jnp.argmax(steps.tilt.started[step_of_row]))
    this = step_of_row[row]
    after = jnp.minimum(this + 1, count - 1)
    share = jnp.where(after > this, ratio(elapsed[row], steps.handover.time[after]), 0)
    yaw = norths.belief.mean.yaw
    outputs = jax.vmap(functools.partial(unroll.call, between))(
        jax.tree.map(lambda leaf: leaf[this], reports),
        jnp.stack([leaving[this], arriving[after]], axis=1),
        yaw[after] - yaw[this],
        share,
        *jax.tree.map(lambda leaf: leaf[row], (attitudes, rates, rows.dt)),
    )
    return carry, outputs


def _forward(carry: Carry, rows: Row, capacity: int) -> tuple[Carry, Any, Array, _Step]:
    """The causal pass: its end, each row's integration, which rows stepped, and those steps."""

    def advance(state: tuple[Carry, _Step], entry: tuple[Row, Array]) -> tuple[Any, Any]:
        row, real = entry
        moved = _integrated(state[0], row)
        carry = jax.tree.map(
            lambda new, old: jnp.where(real, new, old), moved.strapdown, state[0].strapdown
        )
        carry = moved._replace(strapdown=carry)
        due = real & carry.strapdown.step_due
        carry, step = unroll.when(due, lambda s: _kalman_step(s[0]), (carry, state[1]))
        now = carry.strapdown
        return (carry, step), ((now.attitude, now.rate, now.sums.time), due, step)

    spare = -len(rows.dt) % CHUNK
    entries = jax.tree.map(
        lambda leaf: jnp.pad(leaf, [(0, spare)] + [(0, 0)] * (leaf.ndim - 1)),
        (rows, jnp.ones(len(rows.dt), bool)),
    )
    no_step = jax.tree.map(jnp.zeros_like, jax.eval_shape(_kalman_step, carry)[1])
    (carry, _), integration, due, steps = sparse_scan(advance, (carry, no_step), entries, capacity)
    return carry, integration, due, steps


def _backward(filtered: Belief, arrivals: Any, motion_of: Any, count: Array, frame: str) -> Belief:
    """Smooth the first `count` beliefs. `motion_of(arrivals[j])` is the step that led to j."""

    def retreat(later: Belief, entry: tuple[Belief, Any, Array]) -> tuple[Belief, Belief]:
        belief, arrival, has_later = entry

        def smooth(belief: Belief) -> Belief:
            return kalman.smooth(belief, motion_of(arrival), later, frame)

        belief = unroll.when(has_later, smooth, belief)
        return belief, belief

    following = jax.tree.map(lambda leaf: jnp.roll(leaf, -1, axis=0), arrivals)
    has_later = jnp.arange(len(filtered.factor), dtype=count.dtype) < count - 1
    unused = jax.tree.map(lambda leaf: leaf[0], filtered)
    return unroll.scan(retreat, unused, (filtered, following, has_later), reverse=True)[1]
