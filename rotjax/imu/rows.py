"""The work of every row: integrate the gyro, and sum what the next Kalman step needs."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._numerics import small, ud
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu.clipping import NEAR, Limit
from rotjax.imu.running import level, ratio, squared, zeros

GRAVITY = 9.81  # m/s²
UNKNOWN_ANGLE = np.pi**2 / 3  # rad², the variance of an angle that could be anything

STEP = 0.1987  # s between Kalman steps; no common row length divides it, so rounding moves none
EARLY_STEPS = 26  # at most this many are shorter, to align at once: the first row's, and then
_EARLY_SHARE, _SHORTEST_STEP = 0.27, 0.00093  # this share of the time so far, or these seconds
LONGEST_ROW = 0.5  # s; a longer one is a gap in the recording, which its readings do not cover
_SHORT_ROW = 0.005  # s; within such a row all the sensors count as read at its middle
_HOLD_TIME = 0.25  # s for which the last rate stands in for a missing gyro
_ANGULAR_ACCELERATION = 10.0  # rad/s², of a hand, by which a held rate goes wrong

_SMALLEST_GYRO_RANGE, _SMALLEST_ACCEL_RANGE = math.radians(125), 2 * GRAVITY
_CLIPPED_SHARE = 0.3  # of the limit: one standard deviation of what lies beyond it


class Fix(NamedTuple):
    """A row's velocity from a satellite receiver."""

    velocity: Array  # (3,) m/s in the user's world; NaN without a fix
    std: Array


class Row(NamedTuple):
    """One row of readings."""

    gyro: Array
    accel: Array
    mag: Array
    dt: Array
    gyro_range: Array
    fix: Fix | None


class SensorErrors(NamedTuple):
    """The errors that every row is corrected for."""

    lag: Array  # of the accelerometer, in rows: 0 for a sample at the row's end, ½ for a mean
    bias: Array  # (3,) rad/s
    scale: Array  # (3, 3): the gyro's errors of scale and alignment


class FixSums(NamedTuple):
    """The fixes since the last step, each weighted by its inverse variance."""

    weight: Array
    velocity: Array  # (2,) east and north
    force: Array  # (2,): `Sums.force` at the time of the fix


class Sums(NamedTuple):
    """Integrals over time since the last step. Each sensor's covers the rows that it read."""

    time: Array
    axes: Array  # R
    rate_squared: Array
    missed: Array  # variance of the turning between and without readings, rad²
    clipped_turn: Array  # rad, read at the limit
    clipped_force: Array  # m/s, likewise
    gyro_time: Array
    gyro: Array
    accel_time: Array
    accel: Array
    force: Array  # R·accel
    force_by_lag: Array  # (2,), horizontal
    field_count: Array  # the field's sums count rows, as it may be read at its own rate
    field: Array  # R·mag
    field_by_delay: Array
    fixes: FixSums | None

    @classmethod
    def zero(cls, dtype: np.dtype, aided: bool) -> "Sums":
        """Nothing summed."""
        shapes = dict.fromkeys(["gyro", "accel", "force", "field", "field_by_delay"], (3,))
        others = {"axes": (3, 3), "force_by_lag": (2,)}
        sums = [zeros(dtype, *(shapes | others).get(name, ())) for name in cls._fields[:-1]]
        fixes = FixSums(zeros(dtype), zeros(dtype, 2), zeros(dtype, 2)) if aided else None
        return cls._make([*sums, fixes])

    @property
    def lost_turn(self) -> Array:
        """The variance in rad² of the turning that the gyro did not see."""
        return jnp.minimum(self.missed + (_CLIPPED_SHARE * self.clipped_turn) ** 2, UNKNOWN_ANGLE)

    @property
    def lost_speed(self) -> Array:
        """The variance in m²/s² of the velocity that the accelerometer did not see."""
        return (_CLIPPED_SHARE * self.clipped_force) ** 2


class Strapdown(NamedTuple):
    """The integration between steps."""

    attitude: Quaternion
    rate: Array
    last_turn: Array
    gyro_age: Array
    clock: Array  # s since the first row, counted only as far as it matters
    rows: Array  # counted as far as 2
    gyro_limit: Limit
    accel_limit: Limit
    sums: Sums

    @classmethod
    def start(cls, dtype: np.dtype, aided: bool) -> "Strapdown":
        """Before the first row."""
        still, none, unseen = zeros(dtype, 3), zeros(dtype), Limit.start(dtype)
        sums = Sums.zero(dtype, aided)
        return cls(level(dtype), still, still, none, none, none, unseen, unseen, sums)

    @property
    def step_due(self) -> Array:
        """It depends on the rows' lengths alone, so a batch that shares them steps together."""
        length = jnp.clip(_EARLY_SHARE * self.clock, _SHORTEST_STEP, STEP)
        return (self.rows == 1) | (self.sums.time >= length)


def integrate(
    before: Strapdown, errors: SensorErrors, row: Row, world: Quaternion
) -> tuple[Strapdown, Array]:
    """Take one row, and say if it is clipped. `world` turns east-north-up into the user's frame."""
    dt, no_gyro = row.dt, jnp.isnan(row.gyro).any()
    gyro = jnp.where(no_gyro, 0, row.gyro)
    (accel, has_accel), (mag, has_mag) = _reading(row.accel), _reading(row.mag)
    gyro_limit, gyro_clipped = before.gyro_limit.after(gyro, _SMALLEST_GYRO_RANGE)
    accel_limit, accel_clipped = before.accel_limit.after(accel, _SMALLEST_ACCEL_RANGE)
    gyro_clipped |= gyro_limit.last > NEAR * row.gyro_range

    gyro_age = jnp.where(no_gyro, before.gyro_age + dt, 0)
    unbiased = gyro - errors.bias
    held = jnp.where(gyro_age > _HOLD_TIME, 0, before.rate)
    rate = jnp.where(no_gyro, held, unbiased + ud.product(errors.scale, unbiased))
    turn = rate * dt
    coning = small.cross(before.last_turn, turn) / 12
    attitude = before.attitude @ Quaternion.exp(turn + coning)

    axes = attitude.as_matrix()
    force, force_by_lag = _force_at_end(accel, rate, errors.lag, dt)
    weight = jnp.maximum(dt, 1e-6)  # a row of no length still has its readings
    gained = ud.product(axes, force) * weight
    new = Sums(
        time=dt,
        axes=axes * dt,
        rate_squared=small.dot(turn, rate),
        missed=_missed(gyro_age, dt) + squared(coning),
        clipped_turn=jnp.where(gyro_clipped, gyro_limit.last * dt, 0),
        clipped_force=jnp.where(accel_clipped, accel_limit.last * dt, 0),
        gyro_time=jnp.where(no_gyro, 0, weight),
        gyro=gyro * weight,
        accel_time=jnp.where(has_accel, weight, 0),
        accel=accel * weight,
        force=gained,
        force_by_lag=ud.product(axes[:2], force_by_lag) * weight,
        field_count=has_mag.astype(dt.dtype),
        field=ud.product(axes, mag),
        field_by_delay=ud.product(axes, small.cross(mag, rate)),
        fixes=row.fix and _weighted(row.fix, before.sums.force + gained, world),
    )
    after = Strapdown(
        attitude=attitude,
        rate=rate,
        last_turn=turn,
        gyro_age=gyro_age,
        clock=jnp.minimum(before.clock + dt, 1),
        rows=jnp.minimum(before.rows + 1, 2),
        gyro_limit=gyro_limit,
        accel_limit=accel_limit,
        sums=jax.tree.map(jnp.add, before.sums, new),
    )
    return after, gyro_clipped | accel_clipped


def _reading(vector: Array) -> tuple[Array, Array]:
    """A vector, zero if missing, and whether it was read. Loggers write zeros before they start."""
    present = squared(vector) > 0
    return jnp.where(present, vector, 0), present


def _missed(gyro_age: Array, dt: Array) -> Array:
    unwatched = jnp.where(dt > LONGEST_ROW, _HOLD_TIME, jnp.minimum(gyro_age, _HOLD_TIME))
    return _ANGULAR_ACCELERATION**2 * unwatched**3 * dt


def _force_at_end(accel: Array, rate: Array, lag: Array, dt: Array) -> tuple[Array, Array]:
    """The force along the body's axes at the end of the row, and its derivative by the lag."""
    doubt = jnp.maximum(dt - _SHORT_ROW, 0)
    since_read = rate * ((dt - doubt) / 2 + lag * doubt)
    swept = small.cross(since_read, accel)
    force = accel - swept + small.cross(since_read, swept) / 2
    return force, small.cross(force, rate) * doubt


def _weighted(fix: Fix, force: Array, world: Quaternion) -> FixSums:
    missing = jnp.isnan(fix.velocity[:2]).any() | jnp.isnan(fix.std)
    weight = ratio(1, jnp.where(missing, 0, fix.std) ** 2)
    velocity = ud.product(jnp.where(missing, 0, fix.velocity[:2]), world.as_matrix()[:2, :2])
    return FixSums(weight, weight * velocity, weight * force[:2])
