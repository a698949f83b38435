"""Watches the magnetic field for disturbances, and the magnetometer for a lack of calibration."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax.imu.running import follow, ratio, squared, zeros

_DISTURBANCE = 0.1  # of the field's strength, so that any unit serves
_MISMATCH_MEMORY = 0.2  # s
_FIELD_MEMORY = 100.0  # s
_NEW_FIELD_TIME = 20.0  # s for which another field must hold steady to be believed

_TURN_MEMORY = 1.0  # s
_TELLING_CHANGE = 0.04, 0.1  # of the strength: the least that counts, and a full count
_EVIDENCE_MEMORY = 2.0  # s of full counts
_VERDICT = 0.3  # the offset is then about 1.4 times the field


class Shape(NamedTuple):
    """The field's usual (horizontal, vertical) parts, and a candidate to replace them."""

    reference: Array
    weight: Array
    trusted_time: Array
    candidate: Array
    candidate_time: Array
    mismatch: Array  # squared and relative, smoothed
    disturbed: Array

    @classmethod
    def start(cls, dtype: np.dtype) -> "Shape":
        """Before the first reading."""
        zero, shape = zeros(dtype), zeros(dtype) + np.array([1, 0], dtype)
        return cls(shape, zero, zero, shape, zero, zero, zeros(bool))

    def after(
        self, shape: Array, span: Array, tilt_variance: Array
    ) -> tuple["Shape", Array, Array]:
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
        weight = follow(unless_new(self.weight), 0, span, _FIELD_MEMORY)
        trusted_time = unless_new(self.trusted_time) + jnp.where(unless_new(disturbed), 0, span)
        watch = Shape(
            follow(reference, shape, share, weight),
            weight + share,
            jnp.minimum(trusted_time, _NEW_FIELD_TIME),
            candidate,
            *map(unless_new, (candidate_time, mismatch, disturbed)),
        )
        return watch, unless_new(worst), new


class HardIron(NamedTuple):
    """In a turn, the true field holds still in the world, and an offset in the body."""

    means: Array  # (2, 3): the recent field in the world and in the body
    evidence: Array  # from −1 for a field that holds still in the world, to 1 in the body
    dominates: Array  # the readings are plainly uncalibrated
    verified: Array  # the readings have once behaved as calibrated ones

    @classmethod
    def start(cls, dtype: np.dtype) -> "HardIron":
        """Before the first reading."""
        return cls(zeros(dtype, 2, 3), zeros(dtype), zeros(bool), zeros(bool))

    def after(self, fields: Array, span: Array, turn_variance: Array) -> "HardIron":
        """Take `fields` as in `means`. The world may have slipped by an angle of this variance."""
        in_world, in_body = squared(fields - self.means) / squared(fields[0])
        telling = jnp.maximum(in_world - 9 * turn_variance, in_body) - _TELLING_CHANGE[0] ** 2
        count = span * jnp.clip(telling / _TELLING_CHANGE[1] ** 2, 0, 1)
        verdict = ratio(in_world - in_body, in_world + in_body)
        evidence = follow(self.evidence, verdict, count, _EVIDENCE_MEMORY)
        means = follow(self.means, fields, span, _TURN_MEMORY)
        dominates = (evidence > _VERDICT) | (self.dominates & (evidence > -_VERDICT))
        return HardIron(means, evidence, dominates, self.verified | (evidence < -2 * _VERDICT))


def _departure(shape: Array, reference: Array) -> Array:
    return squared(shape - reference) / squared(reference)
