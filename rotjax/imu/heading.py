"""The heading filter: the turn about the vertical from the tilt filter's world to north.

A disturbance that changes the field's strength or dip is likely to turn it as much, so the
reading's variance grows with that change. There is no hard gate.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._numerics import small
from rotjax.filters import kalman
from rotjax.filters.kalman import Belief, Innovation, Motion
from rotjax.geometry.charts import wrap_angle
from rotjax.imu.rows import follow, ratio, zeros
from rotjax.imu.tilt import Handover

UNKNOWN_ANGLE = math.pi**2 / 3  # rad², the variance of an angle that could be anything

_YAW_NOISE = 1e-3  # rad/√s
_YAW_NOISE_BY_RATE = 0.004  # √s; yaw gains least from the tilt filter's calibration of the gyro
_DRIFT_MEMORY = 60.0  # s
_DELAY_STD = 0.02  # s; magnetometers are slow and filtered

# Relative to the field's strength, so that any unit serves.
_FIELD_NOISE = 0.002  # √s
_MISMATCH_GAIN = 1.5  # √s
_DISTURBANCE = 0.1
_STRAY_FIELD = 0.015  # what stays unseen: it only widens the reported variance

_MISMATCH_MEMORY = 0.2  # s
_FIELD_MEMORY = 100.0  # s
_NEW_FIELD_TIME = 20.0  # s for which another field must hold steady to be believed


class HeadingMean(NamedTuple):
    """The heading filter's state."""

    yaw: Array
    drift: Array  # in units of the vertical gyro bias's uncertainty
    delay: Array  # s, of the magnetometer behind the gyro


class FieldWatch(NamedTuple):
    """The field's usual shape, (horizontal, vertical), and a candidate to replace it."""

    reference: Array
    weight: Array
    trusted_time: Array
    candidate: Array
    candidate_time: Array
    mismatch: Array  # squared and relative, smoothed
    disturbed: Array

    def after(
        self, shape: Array, span: Array, tilt_variance: Array
    ) -> tuple["FieldWatch", Array, Array]:
        """Take a shape seen over `span` seconds. Also its mismatch, and if it is a new field."""
        miss = jnp.minimum(_departure(shape, self.reference), 1)
        mismatch = follow(self.mismatch, miss, span, _MISMATCH_MEMORY)
        worst = jnp.maximum(miss, mismatch)
        disturbed = worst > _DISTURBANCE**2 + 9 * tilt_variance
        steady = disturbed & (_departure(shape, self.candidate) < _DISTURBANCE**2)
        candidate_time = jnp.where(steady, self.candidate_time + span, 0)
        candidate = jnp.where(
            steady, follow(self.candidate, shape, span, self.candidate_time), shape
        )
        new = candidate_time > jnp.minimum(_NEW_FIELD_TIME, 1 + self.trusted_time)

        def unless_new(value: Array) -> Array:
            return jnp.where(new, jnp.zeros_like(value), value)

        reference = jnp.where(new, candidate, self.reference)
        share = span / (1e-4 + tilt_variance + _departure(shape, reference))
        weight = follow(unless_new(self.weight), 0 * share, span, _FIELD_MEMORY)
        trusted_time = unless_new(self.trusted_time) + jnp.where(unless_new(disturbed), 0, span)
        watch = FieldWatch(
            follow(reference, shape, share, weight),
            weight + share,
            jnp.minimum(trusted_time, _NEW_FIELD_TIME),
            candidate,
            *map(unless_new, (candidate_time, mismatch, disturbed)),
        )
        return watch, unless_new(worst), new


class Heading(NamedTuple):
    """The heading filter between steps."""

    belief: Belief
    started: Array
    unread_time: Array
    watch: FieldWatch

    @classmethod
    def start(cls, dtype: jnp.dtype, magnetic: bool) -> "Heading":
        """Before the first row. With no magnetometer, yaw counts from the start."""
        zero, no = zeros(dtype), zeros(np.dtype(bool))
        shape = zero + np.array([1, 0], dtype)
        variances = np.array([UNKNOWN_ANGLE if magnetic else 0, 1, _DELAY_STD**2], dtype)
        belief = Belief(HeadingMean(zero, zero, zero), zero + np.diag(variances))
        return cls(belief, no, zero, FieldWatch(shape, zero, zero, shape, zero, zero, no))

    @property
    def unseen_variance(self) -> Array:
        """The yaw variance from stray field that no filter can tell from north."""
        reference = self.watch.reference
        variance = _STRAY_FIELD**2 * small.dot(reference, reference) / reference[0] ** 2
        return jnp.where(self.started, variance, 0)


def step(
    heading: Heading, handover: Handover, tilt_variance: Array, drift_rate: Array
) -> tuple[Heading, Motion]:
    """One Kalman step. `drift_rate` is the uncertainty of the vertical gyro bias, in rad/s."""
    mean, time = heading.belief.mean, handover.time
    field = handover.field + mean.delay * handover.field_by_delay
    usable = small.dot(field[:2], field[:2]) > 1e-4 * small.dot(field, field)
    field = jnp.where(usable, field, 1)
    level = small.norm(field[:2])
    shape = jnp.stack([level, field[2]])
    span = jnp.minimum(heading.unread_time + time, 1)
    first = usable & ~heading.started

    known = jnp.where(first, shape, jnp.stack([heading.watch.reference, heading.watch.candidate]))
    before = heading.watch._replace(reference=known[0], candidate=known[1])
    watch, mismatch, new_field = before.after(shape, span, tilt_variance)
    watch = jax.tree.map(lambda new, old: jnp.where(usable, new, old), watch, before)

    kept = follow(1 + 0 * time, 0 * time, time, _DRIFT_MEMORY)
    # The tilt filter's own corrections of yaw rest on too little, so they are taken out again.
    yaw = mean.yaw + drift_rate * time * mean.drift - handover.yaw_fix
    yaw_noise = _YAW_NOISE**2 * time + _YAW_NOISE_BY_RATE**2 * handover.rate_squared + handover.lost
    motion = Motion(
        mean._replace(yaw=yaw, drift=mean.drift * kept),
        small.join_matrix([[1, drift_rate * time, 0], [0, kept, 0]]),
        jnp.eye(2, dtype=time.dtype),
        jnp.stack([jnp.where(usable & new_field, yaw_noise + 1, yaw_noise), 1 - kept**2]),
    )

    residual = wrap_angle(jnp.arctan2(field[0], field[1]) - yaw)
    by_delay = small.cross(field, handover.field_by_delay)[2] / level**2
    density = _FIELD_NOISE**2 + _MISMATCH_GAIN**2 * mismatch + tilt_variance
    variance = ratio(density * small.dot(shape, shape) / level**2, span)
    # The first field sets the yaw outright: a reading taken in no time would count for nothing.
    jump = jnp.where(first, residual, 0)
    innovation = Innovation(
        (residual - jump)[None],
        small.join_matrix([[1, 0, by_delay]]),
        variance[None],
        (usable & (span > 0))[None],
    )
    prior = kalman.predict(
        heading.belief, motion._replace(mean=motion.mean._replace(yaw=yaw + jump))
    )
    belief, _ = kalman.correct(prior, lambda _: {"field": innovation}, "body")
    return Heading(belief, heading.started | usable, jnp.where(usable, 0, span), watch), motion


def _departure(shape: Array, reference: Array) -> Array:
    return small.dot(shape - reference, shape - reference) / small.dot(reference, reference)
