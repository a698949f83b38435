"""The heading filter: the turn about the vertical from the tilt filter's world to north.

A disturbance that changes the field's strength or dip is likely to turn it as much, so the
reading's variance grows with that change. There is no hard gate.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._compiler.control import select
from rotjax._numerics import small, ud
from rotjax.filters import kalman
from rotjax.filters.kalman import Belief, Innovation, Motion
from rotjax.geometry.charts import wrap_angle
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu import aiding
from rotjax.imu.field import HardIron, Shape
from rotjax.imu.rows import UNKNOWN_ANGLE, Sums
from rotjax.imu.running import follow, ratio, squared, zeros
from rotjax.imu.tilt import Estimate, Tilt

_YAW_NOISE = 1e-3  # rad/√s
_YAW_NOISE_BY_RATE = 0.003  # √s; yaw gains least from the tilt filter's calibration of the gyro
_DRIFT_MEMORY = 60.0  # s
_DRIFT_SHARE = 0.1  # of the vertical bias, which may really be a slow turn
_GOOD_BIAS = 0.002  # rad/s, of a calibrated gyro
_DELAY_STD = 0.02  # s; magnetometers are slow and filtered

# Relative to the field's strength, so that any unit serves.
_FIELD_NOISE = 0.002  # √s
_MISMATCH_GAIN = 1.7  # √s
_STRAY_FIELD = 0.015  # what stays unseen: it only widens the reported variance

_DECLINATION_STD = 0.2  # rad, over the inhabited Earth
_DECLINATION_WALK = 1e-3  # rad/√s
_HEADING_ERROR_TIME = 30.0  # s for which an error of either heading lasts


class Handover(NamedTuple):
    """A step's readings for the heading filter. Vectors are in the tilt filter's world."""

    time: Array
    yaw_noise: Array  # rad²
    yaw_fix: Array  # rad, for a bias that the smoother has found wrong
    tilt_fix: Array  # rad², of the tilt filter's correction
    field: Array  # zero without a reading
    field_by_delay: Array
    body_field: Array

    @classmethod
    def of(cls, sums: Sums, before: Tilt, after: Tilt) -> "Handover":
        """From a step's sums, and the tilt filter on either side of it."""
        started, count = before.started, jnp.where(after.started, sums.field_count, 0)
        field = ratio(sums.field, count)
        noise = _YAW_NOISE**2 * sums.time + _YAW_NOISE_BY_RATE**2 * sums.rate_squared
        return cls(
            time=jnp.where(started, sums.time, 0),
            yaw_noise=jnp.where(started, noise + sums.lost_turn, 0),
            yaw_fix=jnp.zeros_like(noise),
            tilt_fix=after.last_fix,
            field=field,
            field_by_delay=ratio(sums.field_by_delay, count),
            body_field=ratio(ud.product(field, sums.axes), sums.time),
        )

    @classmethod
    def blank(cls, dtype: np.dtype) -> "Handover":
        """Of the right shapes."""
        return cls(*[zeros(dtype)] * 4, *[zeros(dtype, 3)] * 3)

    def turned(self, fix: Quaternion) -> "Handover":
        """With the field corrected by a turn of the world."""
        return self._replace(field=fix @ self.field, field_by_delay=fix @ self.field_by_delay)


class Mean(NamedTuple):
    """The heading filter's state."""

    yaw: Array
    drift: Array  # in units of `drift_rate`
    delay: Array  # s, of the magnetometer behind the gyro


class Declination(NamedTuple):
    """The turn from the heading filter's north to true north."""

    angle: Array
    variance: Array


class Compass(NamedTuple):
    """The heading filter between steps."""

    belief: Belief
    started: Array
    unread_time: Array
    shape: Shape
    iron: HardIron
    declination: Declination | None

    @classmethod
    def start(cls, dtype: np.dtype, magnetic: bool, aided: bool) -> "Compass":
        """Before the first row. With nothing to show north, yaw counts from the start."""
        zero = zeros(dtype)
        variances = np.array([UNKNOWN_ANGLE if magnetic or aided else 0, 1, _DELAY_STD**2], dtype)
        belief = Belief(Mean(zero, zero, zero), zero + np.diag(variances))
        declination = Declination(zero, zero + _DECLINATION_STD**2) if aided else None
        return cls(
            belief, zeros(bool), zero, Shape.start(dtype), HardIron.start(dtype), declination
        )

    @property
    def disturbed(self) -> Array:
        """Whether the field is not to be trusted."""
        return self.shape.disturbed | self.iron.dominates

    @property
    def unseen_variance(self) -> Array:
        """The yaw variance from stray field that no filter can tell from north."""
        reference = self.shape.reference
        variance = _STRAY_FIELD**2 * squared(reference) / reference[0] ** 2
        return jnp.where(self.started, variance, 0)


def drift_rate(estimate: Estimate) -> Array:
    """The uncertainty of the vertical gyro bias, in rad/s."""
    vertical = small.dot(estimate.up, estimate.bias)
    return jnp.sqrt(estimate.vertical_bias_variance + (_DRIFT_SHARE * vertical) ** 2)


def doubtful_bias(estimate: Estimate) -> Array:
    """The part of the vertical bias, in rad/s, that is more likely the noise of its estimate.

    Most gyros have far less bias than the filter allows for, so it counts from about 3σ.
    """
    bias, variance = small.dot(estimate.up, estimate.bias), estimate.vertical_bias_variance
    significance = ratio(bias**2, 9 * variance)
    return bias / (1 + significance**2) * variance / (variance + _GOOD_BIAS**2)


def step(compass: Compass, handover: Handover, estimate: Estimate) -> tuple[Compass, Motion]:
    """One Kalman step, after that of the tilt filter."""
    field = handover.field + compass.belief.mean.delay * handover.field_by_delay
    read = squared(field[:2]) > 1e-4 * squared(field)
    field = jnp.where(read, field, 1)
    span = jnp.minimum(compass.unread_time + handover.time, 1)
    tilt_variance = estimate.tilt_variance / 2

    iron = _watched_iron(compass, handover, estimate, span)
    usable = read & ~iron.dominates
    first = usable & ~compass.started
    shape, mismatch, new_field = _watched_shape(compass.shape, field, first, span, tilt_variance)
    # All that an uncalibrated magnetometer has said is void.
    void = iron.dominates & ~iron.verified & compass.started
    doubt = jnp.where(usable & new_field, 1, 0 * span) + jnp.where(void, UNKNOWN_ANGLE, 0 * span)
    # Earlier readings were levelled with the tilt that has now been corrected.
    doubt += jnp.where(usable, handover.tilt_fix * field[2] ** 2 / squared(field[:2]), 0)
    motion = _motion(compass.belief.mean, handover, estimate, doubt)

    residual = wrap_angle(jnp.arctan2(field[0], field[1]) - motion.mean.yaw)
    by_delay = small.cross(field, handover.field_by_delay)[2] / squared(field[:2])
    density = _FIELD_NOISE**2 + _MISMATCH_GAIN**2 * mismatch + tilt_variance
    # The first field sets the yaw outright: a reading taken in no time would count for nothing.
    jump = jnp.where(first, residual, 0)
    innovation = Innovation(
        (residual - jump)[None],
        small.join_matrix([[1, 0, by_delay]]),
        ratio(density * squared(field) / squared(field[:2]), span)[None],
        (usable & (span > 0))[None],
    )
    jumped = motion._replace(mean=motion.mean._replace(yaw=motion.mean.yaw + jump))
    prior = kalman.predict(compass.belief, jumped)
    after = compass._replace(
        belief=kalman.correct(prior, lambda _: {"field": innovation}, "body")[0],
        started=(compass.started | usable) & ~void,
        unread_time=jnp.where(read, 0, span),
        shape=select(usable, shape, compass.shape),
        iron=iron,
    )
    return _with_declination(after, estimate, handover.time), motion


def best_yaw(compass: Compass, estimate: Estimate) -> tuple[Array, Array, Array]:
    """The yaw, the variance that the heading filter does not hold, and that filter's share."""
    yaw, unseen = compass.belief.mean.yaw, compass.unseen_variance
    if compass.declination is None or estimate.north is None:
        return yaw, unseen, jnp.ones_like(yaw)
    true_yaw, weight = aiding.true_yaw(estimate.north, estimate.matrix[5:, 5:])
    yaw, unseen = yaw + compass.declination.angle, unseen + compass.declination.variance
    share = 1 / (1 + weight * (_yaw_variance(compass) + unseen))
    # The declination came from the fixes, so the two errors are taken to go together.
    variance = share**2 * unseen + (1 - share**2) * ratio(1, weight)
    return true_yaw + share * wrap_angle(yaw - true_yaw), variance, share


def _watched_iron(
    compass: Compass, handover: Handover, estimate: Estimate, span: Array
) -> HardIron:
    read = (squared(handover.field) > 0) & (handover.time > 0)
    fields = jnp.where(read, jnp.stack([handover.field, handover.body_field]), 1)
    means = jnp.where(squared(compass.iron.means[0]) > 0, compass.iron.means, fields)
    slip = drift_rate(estimate) ** 2 + handover.yaw_noise
    return select(read, compass.iron._replace(means=means).after(fields, span, slip), compass.iron)


def _watched_shape(
    watch: Shape, field: Array, first: Array, span: Array, tilt_variance: Array
) -> tuple[Shape, Array, Array]:
    shape = jnp.stack([small.norm(field[:2]), field[2]])
    fresh = Shape.start(span.dtype)._replace(reference=shape, candidate=shape)
    return select(first, fresh, watch).after(shape, span, tilt_variance)


def _motion(mean: Mean, handover: Handover, estimate: Estimate, doubt: Array) -> Motion:
    time = handover.time
    kept, by_drift = (
        follow(jnp.ones_like(time), 0, time, _DRIFT_MEMORY),
        drift_rate(estimate) * time,
    )
    yaw = mean.yaw + by_drift * mean.drift + doubtful_bias(estimate) * time
    return Motion(
        mean._replace(yaw=yaw + handover.yaw_fix, drift=mean.drift * kept),
        small.join_matrix([[1, by_drift, 0], [0, kept, 0]]),
        jnp.eye(2, dtype=time.dtype),
        jnp.stack([handover.yaw_noise + doubt, 1 - kept**2]),
    )


def _with_declination(compass: Compass, estimate: Estimate, time: Array) -> Compass:
    """A scalar Kalman step on the difference between the two headings."""
    if compass.declination is None or estimate.north is None:
        return compass
    angle, variance = compass.declination
    variance += _DECLINATION_WALK**2 * time
    true_yaw, weight = aiding.true_yaw(estimate.north, estimate.matrix[5:, 5:])
    own = _yaw_variance(compass) + compass.unseen_variance
    information = weight / (1 + weight * own) * time / _HEADING_ERROR_TIME
    variance /= 1 + variance * information
    angle += variance * information * wrap_angle(true_yaw - compass.belief.mean.yaw - angle)
    return compass._replace(declination=Declination(angle, variance))


def _yaw_variance(compass: Compass) -> Array:
    factor = compass.belief.factor
    return ud.covariance(factor, jnp.eye(1, 3, dtype=factor.dtype))[0, 0]
