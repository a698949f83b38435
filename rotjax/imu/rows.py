"""The work of every row: integrate the gyro, and sum what the next Kalman step needs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._numerics import small, ud
from rotjax.geometry.quaternion import Quaternion

STEP = 0.0987  # s between Kalman steps; no common row length divides it, so rounding moves none
EARLY_STEPS = 24  # at most this many are shorter, to align at once: the first row's, and then
_EARLY_SHARE, _SHORTEST_STEP = 0.27, 0.00093  # this share of the time so far, or these seconds
LONGEST_ROW = 0.5  # s; a longer one is a gap in the recording, which its readings do not cover
_SHORT_ROW = 0.005  # s; within such a row all the sensors count as read at its middle
_HOLD_TIME = 0.25  # s for which the last rate stands in for a missing gyro
_ANGULAR_ACCELERATION = 10.0  # rad/s², of a hand, by which a held rate goes wrong


class TiltMean(NamedTuple):
    """The tilt filter's state. The constants come last, where they cost least."""

    position: Array  # (2,) m, horizontal, from where the sensor has lately been
    velocity: Array  # (2,) m/s
    attitude: Quaternion
    bias: Array  # (3,) rad/s
    scale: Array  # (3, 3): the gyro's errors of scale and alignment
    lag: Array  # of the accelerometer, in rows: 0 for a sample at the row's end, ½ for a mean


class Row(NamedTuple):
    """One row of readings."""

    gyro: Array
    accel: Array
    mag: Array
    dt: Array


class Sums(NamedTuple):
    """Integrals over time since the last step. Each sensor's covers the rows that it read."""

    time: Array
    axes: Array  # R
    turn: Array  # ω
    rate_squared: Array
    lost: Array  # variance of the turning that the gyro missed, rad²
    gyro_time: Array
    gyro: Array
    accel_time: Array
    accel: Array
    force: Array  # R·accel
    force_by_lag: Array
    field_count: Array  # the field's sums count rows, as it may be read at its own rate
    field: Array  # R·mag
    field_by_delay: Array

    @classmethod
    def zero(cls, dtype: jnp.dtype) -> "Sums":
        """Nothing summed."""
        n, v, m = (zeros(dtype, *shape) for shape in ((), (3,), (3, 3)))
        return cls(n, m, v, n, n, n, v, n, v, v, v, n, v, v)


class Strapdown(NamedTuple):
    """The integration between steps."""

    attitude: Quaternion
    rate: Array
    last_turn: Array
    gyro_age: Array
    clock: Array  # s since the first row, counted only as far as it matters
    rows: Array  # counted as far as 2
    sums: Sums

    @classmethod
    def start(cls, dtype: jnp.dtype) -> "Strapdown":
        """Before the first row."""
        sums = Sums.zero(dtype)
        still, none = sums.turn, sums.time
        return cls(level(dtype), still, still, none, none, none, sums)

    @property
    def step_due(self) -> Array:
        """It depends on the rows' lengths alone, so a batch that shares them steps together."""
        length = jnp.clip(_EARLY_SHARE * self.clock, _SHORTEST_STEP, STEP)
        return (self.rows == 1) | (self.sums.time >= length)


def zeros(dtype: jnp.dtype, *shape: int) -> Any:
    """On the host, where a starting value compiles nothing."""
    return np.zeros(shape, dtype)


def level(dtype: jnp.dtype) -> Quaternion:
    """The identity, on the host."""
    wxyz: Any = np.array([1, 0, 0, 0], dtype)
    return Quaternion._from_quaternion(wxyz)


def follow(value: Array, target: Array, elapsed: Array, time_constant: Array | float) -> Array:
    """One step of a first-order low-pass filter."""
    return value + (target - value) * ratio(elapsed, elapsed + time_constant)


def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient of sums, 0 where nothing was summed."""
    return numerator * (
        1 / jnp.where(denominator == 0, jnp.full_like(denominator, jnp.inf), denominator)
    )


def integrate(before: Strapdown, mean: TiltMean, row: Row) -> Strapdown:
    """Take one row."""
    dt = row.dt
    no_gyro = jnp.isnan(row.gyro).any()
    gyro = jnp.where(no_gyro, 0, row.gyro)
    gyro_age = jnp.where(no_gyro, before.gyro_age + dt, 0)
    unbiased = gyro - mean.bias
    held = jnp.where(gyro_age > _HOLD_TIME, 0, before.rate)
    rate = jnp.where(no_gyro, held, unbiased + ud.product(mean.scale, unbiased))
    turn = rate * dt
    coning = small.cross(before.last_turn, turn) / 12
    attitude = before.attitude @ Quaternion.exp(turn + coning)
    axes = attitude.as_matrix()
    unwatched = jnp.where(dt > LONGEST_ROW, _HOLD_TIME, jnp.minimum(gyro_age, _HOLD_TIME))
    missed = _ANGULAR_ACCELERATION**2 * unwatched**3 * dt

    (accel, has_accel), (mag, has_mag) = _reading(row.accel), _reading(row.mag)
    doubt = jnp.maximum(dt - _SHORT_ROW, 0)
    since_read = rate * ((dt - doubt) / 2 + mean.lag * doubt)
    swept = small.cross(since_read, accel)
    force = accel - swept + small.cross(since_read, swept) / 2
    weight = jnp.maximum(dt, 1e-6)  # a row of no length still has its readings
    new = Sums(
        time=dt,
        axes=axes * dt,
        turn=turn,
        rate_squared=small.dot(turn, rate),
        lost=missed + small.dot(coning, coning),
        gyro_time=jnp.where(no_gyro, 0, weight),
        gyro=gyro * weight,
        accel_time=jnp.where(has_accel, weight, 0),
        accel=accel * weight,
        force=ud.product(axes, force) * weight,
        force_by_lag=ud.product(axes, small.cross(force, rate)) * (doubt * weight),
        field_count=has_mag.astype(dt.dtype),
        field=ud.product(axes, mag),
        field_by_delay=ud.product(axes, small.cross(mag, rate)),
    )
    sums = Sums(*map(jnp.add, before.sums, new))
    clock, rows = jnp.minimum(before.clock + dt, 1), jnp.minimum(before.rows + 1, 2)
    return Strapdown(attitude, rate, turn, gyro_age, clock, rows, sums)


def _reading(vector: Array) -> tuple[Array, Array]:
    """A vector, zero if missing, and whether it was read. Loggers write zeros before they start."""
    present = small.dot(vector, vector) > 0
    return jnp.where(present, vector, 0), present
