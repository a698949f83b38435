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
from rotjax.imu.running import follow, ratio, squared, zeros

_ACCEL_NOISE = 0.03  # m/s^1.5, with vibration and errors of scale
_UNKNOWN_SPEED = 10.0  # m/s, at first and after each second in which no force was integrated
_NORTH_WALK = 0.05  # 1/√s, for as long as `north` is far from unit length
_FRESH = 2.0  # s for which a fix says how the platform moves
_NEVER = 10 * _FRESH
_MOVING = 0.3  # m/s
_SMOOTHING = 0.3, 3.0  # s
_LONGEST = 1.5  # of `north`, lest it amplify the noise
_OUTLIER = 5.0  # standard deviations, beyond which a fix counts for less


class Aiding(NamedTuple):
    """The states that only the fixes need, and what is kept of the last fix."""

    mismatch: Array  # (2,) m/s
    north: Array  # (2,); zero while unknown, and of length 1 once known
    north_variance: Array  # the sum of both
    velocity: Array  # (2,) m/s, east and north
    smoothed: Array  # (2, 2): the same, low-passed over each of `_SMOOTHING`
    followed: Array  # (2,): and as far as the derivative by `north` has followed it
    moving: Array
    age: Array  # s, up to `_FRESH`; `_NEVER` before the first fix

    @classmethod
    def start(cls, dtype: np.dtype) -> "Aiding":
        """Before the first row."""
        pair, zero = zeros(dtype, 2), zeros(dtype)
        return cls(pair, pair, zero + 1, pair, zeros(dtype, 2, 2), pair, zeros(bool), zero + _NEVER)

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
    std = 1 / jnp.sqrt(jnp.where(present, sums.fixes.weight, 1e-12))
    interval = jnp.minimum(before.age + sums.time, _FRESH)
    memories = np.array(_SMOOTHING, velocity.dtype)[:, None]
    smoothed = follow(before.smoothed, velocity[None], jnp.where(present, interval, 0), memories)
    followed = jnp.where(present & _accelerated(before, std), before.velocity, before.followed)
    after = before._replace(
        velocity=velocity,
        smoothed=jnp.where(seen, smoothed, velocity[None]),
        followed=jnp.where(seen, followed, velocity),
        moving=jnp.where(present, small.norm(velocity) > _MOVING + 2 * std, before.moving),
        age=jnp.where(present, 0, jnp.where(seen, interval, before.age)),
    )
    north = before.north / jnp.maximum(small.norm(before.north) / _LONGEST, 1)
    turned = ud.product(_turning(jnp.where(seen, velocity - before.velocity, 0)), north)
    return after, Change(turned, _turning(followed - before.followed), present & ~seen)


def _accelerated(before: Aiding, std: Array) -> Array:
    """Whether the earlier fixes have changed by more than noise, so that the derivative follows.

    In the derivative, a fix's own noise would pull `north` to zero, and any noise would pass for
    the acceleration that shows it.
    """
    recent, older = before.smoothed
    change = jnp.maximum(squared(recent - older), squared(recent - before.followed))
    return change > (_MOVING + std) ** 2


def extend(
    step: Kinematics, noise: Noise, predicted: Aiding, change: Change, sums: Sums, doubt: Doubt
) -> tuple[Kinematics, Noise]:
    """A step's motion and noise, with those of `mismatch` and `north`."""
    skipped = _UNKNOWN_SPEED**2 * (step.time - step.force_time) + sums.lost_speed
    before_first = jnp.where(change.first, _UNKNOWN_SPEED**2 + squared(predicted.mismatch), 0)
    unsettled = _NORTH_WALK**2 * jnp.minimum((squared(predicted.north) - 1) ** 2, 1)
    unsettled = jnp.where(predicted.north_variance < 1, unsettled, 0)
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
    unlinearised = squared(predicted.velocity - predicted.followed) * predicted.north_variance
    noise = ratio(1, sums.fixes.weight) + unlinearised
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
