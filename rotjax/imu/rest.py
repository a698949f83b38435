"""Rest detection, which must take neither a smooth ride nor a steady turn for rest."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._compiler.control import select
from rotjax._numerics import small
from rotjax.imu.rows import GRAVITY, Sums
from rotjax.imu.running import follow, ratio, squared, zeros

_SMOOTHING = 0.5  # s
_QUIET_TIME = 2.0  # s
_GYRO_JITTER = math.radians(0.7)  # rad/s, in a step's mean; a smooth road gives more
_ACCEL_JITTER = 0.15  # m/s², likewise
_ACCEL_CREEP = 0.01  # m/s², by which the smoothed force may move beyond its own noise
_LARGEST_BIAS = math.radians(9)  # rad/s: 5°/s on every axis
_SMALL_BIAS = math.radians(1)  # rad/s
_BANKED = 0.04  # of gravity: the extra load in a turn at 16° of bank
_TIPPING = math.radians(0.5)  # rad/s; the accelerometer would show this within the quiet time
SLOW_TURN = math.radians(0.3)  # rad/s; a turn below this passes for rest
_FIRST_SECONDS = _QUIET_TIME + 1  # quiet from the very start is rest, whatever the gyro reads


class Stillness(NamedTuple):
    """Smoothed raw readings, and how long they have stayed put."""

    gyro: Array
    accel: Array
    anchor: Array  # the smoothed force when the quiet began
    strength: Array  # of the last step's force
    noise: Array  # its mean squared change from step to step
    duration: Array

    @classmethod
    def start(cls, dtype: np.dtype) -> "Stillness":
        """Before the first row."""
        vector, number = zeros(dtype, 3), zeros(dtype)
        return cls(vector, vector, vector, number, number, number)

    def after(self, sums: Sums, age: Array) -> "Stillness":
        """Take a step's readings, `age` seconds after the start."""
        gyro, accel = ratio(sums.gyro, sums.gyro_time), ratio(sums.accel, sums.accel_time)
        memory = jnp.minimum(_SMOOTHING, age)
        low_gyro = follow(self.gyro, gyro, sums.gyro_time, memory)
        low_accel = follow(self.accel, accel, sums.accel_time, memory)
        anchor, strength = jnp.where(age > 0, self.anchor, low_accel), small.norm(accel)
        # Braking and cornering hardly change the force's strength, so that shows the noise alone.
        change = jnp.where(age > 0, jnp.minimum(abs(strength - self.strength), _ACCEL_JITTER), 0)
        noise = follow(self.noise, change**2, sums.accel_time, jnp.minimum(_QUIET_TIME, age))
        quiet = (
            (squared(gyro - low_gyro) < _GYRO_JITTER**2)
            & (squared(accel - low_accel) < _ACCEL_JITTER**2)
            & (squared(low_accel - anchor) < _ACCEL_CREEP**2 + 10 * noise)
            & (squared(low_gyro) < _LARGEST_BIAS**2)
        )
        duration = jnp.where(quiet, jnp.minimum(self.duration + sums.time, _QUIET_TIME), 0)
        anchor = jnp.where(quiet, anchor, low_accel)
        new = Stillness(low_gyro, low_accel, anchor, strength, noise, duration)
        return select(_both_read(sums), new, self)

    def judge(
        self, sums: Sums, age: Array, bias: Array, vertical_variance: Array, up: Array
    ) -> tuple[Array, Array]:
        """Whether the sensor rests, and the variance to add to a bias that is shown wrong."""
        offset = self.gyro - bias
        excess = squared(offset)
        banked = abs(small.norm(self.accel) - GRAVITY) > _BANKED * GRAVITY
        turning = banked & (excess > _SMALL_BIAS**2)
        quiet = _both_read(sums) & (self.duration >= _QUIET_TIME) & ~turning
        rest = quiet & ((age < _FIRST_SECONDS) | (excess < SLOW_TURN**2 + 9 * vertical_variance))
        # A wrong tilt makes a part of a true turn look like tipping.
        denied = squared(small.cross(up, offset)) > _TIPPING**2 + 0.1 * excess
        nearer_zero = squared(self.gyro) < squared(bias)
        return rest, jnp.where(quiet & ~rest & (denied | nearer_zero), excess, 0)


def _both_read(sums: Sums) -> Array:
    return (sums.gyro_time > 0) & (sums.accel_time > 0)
