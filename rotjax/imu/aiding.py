"""Velocity from a satellite receiver, as a reading of the tilt filter.

The filter's world is turned from the true one by an angle that may be anything. Its cosine and
sine are the state `north`, in which the reading is linear, so that it needs no first guess. The
state `mismatch` is the integrated force less the changes of the fixes, turned by `north`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._numerics import small, ud
from rotjax.imu.error_state import Observation
from rotjax.imu.motion_model import Doubt, Kinematics, Noise, turning_noise
from rotjax.imu.rows import Sums
from rotjax.imu.running import ratio, squared, zeros

_ACCEL_NOISE = 0.03  # m/s^1.5, with vibration and errors of scale
_UNKNOWN_SPEED = 10.0  # m/s, at first and after each second in which no force was integrated
_NORTH_WALK = 0.05  # 1/√s, for as long as `north` is far from unit length
_FRESH = 2.0  # s for which a fix says how the platform moves
_NEVER = 10 * _FRESH
_MOVING = 0.5  # m/s
_OUTLIER = 5.0  # standard deviations, beyond which a fix counts for less


class Aiding(NamedTuple):
    """The states that only the fixes need, and what is kept of the last fix."""

    mismatch: Array  # (2,) m/s
    north: Array  # (2,); zero while unknown, and of length 1 once known
    north_variance: Array  # the sum of both
    velocity: Array  # (2,) m/s, east and north
    slack: Array  # (2,) m/s: the part of it that may be noise
    pending: Array  # (2,) m/s: and the rest of its last change
    moving: Array
    age: Array  # s, up to `_FRESH`; `_NEVER` before the first fix

    @classmethod
    def start(cls, dtype: np.dtype) -> "Aiding":
        """Before the first row."""
        pair, zero = zeros(dtype, 2), zeros(dtype)
        return cls(pair, pair, zero + 1, pair, pair, pair, zeros(bool), zero + _NEVER)

    @property
    def fresh(self) -> Array:
        """Whether the fixes still come."""
        return self.age < _FRESH


class Change(NamedTuple):
    """What a step's fixes say."""

    velocity: Array  # (2,) m/s since the fix before, in the filter's world
    by_north: Array  # (2, 2): its derivative
    first: Array


def take_fixes(before: Aiding, sums: Sums) -> tuple[Aiding, Change]:
    """Note a step's fixes, if it has any."""
    assert sums.fixes
    present, seen = sums.fixes.weight > 0, before.age < _NEVER
    velocity = jnp.where(present, ratio(sums.fixes.velocity, sums.fixes.weight), before.velocity)
    change = jnp.where(seen, velocity - before.velocity, 0)
    # A fix's noise, if it were in the derivative too, would pull `north` towards zero. So the
    # derivative follows the velocity one fix late, and with a backlash as wide as the noise.
    std = 1 / jnp.sqrt(jnp.where(present, sums.fixes.weight, 1e-12))
    pulled = before.slack + change
    slack = pulled * jnp.minimum(1, std / jnp.maximum(small.norm(pulled), 1e-6))
    older = jnp.where(seen, jnp.minimum(before.age + sums.time, _FRESH), before.age)
    after = before._replace(
        velocity=velocity,
        slack=slack,
        pending=jnp.where(present, pulled - slack, before.pending),
        moving=jnp.where(
            present, small.norm(velocity) > jnp.maximum(_MOVING, 3 * std), before.moving
        ),
        age=jnp.where(present, 0, older),
    )
    turned = ud.product(_turning(change), before.north)
    return after, Change(turned, _turning(jnp.where(present, before.pending, 0)), present & ~seen)


def extend(
    step: Kinematics, noise: Noise, predicted: Aiding, change: Change, sums: Sums, doubt: Doubt
) -> tuple[Kinematics, Noise]:
    """A step's motion and noise, with those of `mismatch` and `north`."""
    skipped = _UNKNOWN_SPEED**2 * (step.time - step.force_time) + sums.lost_speed
    before_first = jnp.where(change.first, _UNKNOWN_SPEED**2 + squared(predicted.mismatch), 0)
    unsettled = _NORTH_WALK**2 * jnp.minimum((squared(predicted.north) - 1) ** 2, 1)
    noise = noise._replace(
        mismatch=_ACCEL_NOISE**2 * step.time + skipped + before_first,
        north=turning_noise(sums, doubt) + unsettled * step.time,
    )
    return step._replace(north=predicted.north, mismatch_by_north=-change.by_north), noise


def observation(predicted: Aiding, sums: Sums, integrated: Array) -> Observation:
    """The mismatch was zero at the time of the fix. It needs the step's force `integrated`."""
    assert sums.fixes
    since_fix = sums.force[:2] - ratio(sums.fixes.force, sums.fixes.weight)
    residual = jnp.where(integrated, since_fix, 0) - predicted.mismatch
    unlinearised = squared(predicted.slack + predicted.pending) * predicted.north_variance
    noise = ratio(1, sums.fixes.weight) + 2 * unlinearised
    variance = noise + jnp.maximum(squared(residual) - _OUTLIER**2 * noise, 0)
    return Observation(residual, {"mismatch": 1}, variance, sums.fixes.weight > 0)


def true_yaw(north: Array, covariance: Array) -> tuple[Array, Array]:
    """The turn from the filter's world to the true one, and the inverse of its variance."""
    known = squared(north) > 1e-4
    cosine, sine = jnp.where(known, north, 1)
    across = jnp.stack([-sine, cosine]) / (cosine**2 + sine**2)
    variance = small.dot(across, ud.product(covariance, across))
    # Far from unit length `north` has not settled, whatever its covariance says.
    variance += jnp.maximum(abs(squared(north) - 1) - 0.2, 0) ** 2
    weight = jnp.where(known, ratio(1, variance), 0)
    return -jnp.arctan2(sine, cosine), weight


def _turning(vector: Array) -> Array:
    """The matrix that takes a cosine and sine to the vector turned by that angle."""
    return small.join_matrix([[vector[0], -vector[1]], [vector[1], vector[0]]])
