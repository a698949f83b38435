"""Rest detection, which must not take a slow steady turn for a gyro bias."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._numerics import small, ud
from rotjax.imu.rows import Sums, follow, ratio

_SMOOTHING = 0.5  # s
_QUIET_TIME = 2.0  # s
_GYRO_JITTER = math.radians(1.5)  # rad/s
_ACCEL_SHIFT = 0.15  # m/s², about 1° of tilt
_LARGEST_BIAS = math.radians(9)  # rad/s: 5°/s on every axis
_TIPPING = math.radians(0.5)  # rad/s; the accelerometer would show this within the quiet time
SLOW_TURN = math.radians(0.3)  # rad/s; a turn below this passes for rest
FIRST_SECONDS = _QUIET_TIME + 1  # quiet from the very start is rest, whatever the gyro reads


class Stillness(NamedTuple):
    """Smoothed raw readings, and how long they have stayed put."""

    gyro: Array
    accel: Array
    anchor: Array
    duration: Array

    def after(self, sums: Sums, age: Array) -> "Stillness":
        """Take a step's readings, `age` seconds after the start."""
        gyro, accel = ratio(sums.gyro, sums.gyro_time), ratio(sums.accel, sums.accel_time)
        memory = jnp.minimum(_SMOOTHING, age)
        low_gyro = follow(self.gyro, gyro, sums.gyro_time, memory)
        low_accel = follow(self.accel, accel, sums.accel_time, memory)
        anchor = jnp.where(age > 0, self.anchor, low_accel)
        quiet = (
            _below(gyro - low_gyro, _GYRO_JITTER)
            & _below(low_accel - anchor, _ACCEL_SHIFT)
            & _below(low_gyro, _LARGEST_BIAS)
        )
        duration = jnp.where(quiet, jnp.minimum(self.duration + sums.time, _QUIET_TIME), 0)
        new = Stillness(low_gyro, low_accel, jnp.where(quiet, anchor, low_accel), duration)
        return jax.tree.map(lambda a, b: jnp.where(_both_read(sums), a, b), new, self)

    def judge(
        self, sums: Sums, age: Array, bias: Array, bias_covariance: Array, up: Array
    ) -> tuple[Array, Array]:
        """Whether the sensor rests, and the variance to add to a bias that is shown wrong."""
        quiet = _both_read(sums) & (self.duration >= _QUIET_TIME)
        offset = self.gyro - bias
        excess = small.dot(offset, offset)
        plausible = SLOW_TURN**2 + 9 * small.dot(up, ud.product(bias_covariance, up))
        rest = quiet & ((age < FIRST_SECONDS) | (excess < plausible))
        denied = ~_below(small.cross(up, offset), _TIPPING)
        nearer_zero = small.dot(self.gyro, self.gyro) < small.dot(bias, bias)
        return rest, jnp.where(quiet & ~rest & (denied | nearer_zero), excess, 0)


def _below(vector: Array, limit: float) -> Array:
    return small.dot(vector, vector) < limit**2


def _both_read(sums: Sums) -> Array:
    return (sums.gyro_time > 0) & (sums.accel_time > 0)
