"""The tilt filter: attitude and the gyro's errors, from the gyro and the accelerometer.

It does not read the accelerometer as gravity. It integrates the horizontal force twice and
measures the position as zero: a wrong tilt runs away as t², while real motion comes back.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._compiler import unroll
from rotjax._numerics import quaternion, small, ud
from rotjax.filters import kalman
from rotjax.filters.kalman import Belief, Innovation, Motion
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu.rest import FIRST_SECONDS, Stillness
from rotjax.imu.rows import LONGEST_ROW, STEP, Sums, TiltMean, follow, level, ratio, zeros

GRAVITY = 9.81  # m/s²
_ALIGN_TIME = 1.0  # s at the start in which the mean force is taken as the vertical

# The sensor: a consumer MEMS part.
_GYRO_NOISE = 4e-4  # rad/√s; a few times a data sheet's, for what is not modelled
_REST_NOISE = 3e-4  # rad/√s
_BIAS_WALK = 1e-4  # rad/s^1.5
_ACCEL_NOISE = 0.002  # m/s^1.5
_INITIAL_STD = np.concatenate(
    [
        [1.5] * 4,  # m and m/s
        [0.2, 0.2, 0.0],  # rad; yaw is the heading filter's
        [0.05] * 3,  # rad/s: 5°/s is within two of these
        np.where(np.eye(3), 0.002, 0.004).ravel(),  # scale and alignment
        [0.3],  # rows
    ]
)

# The motion: it stays within reach, unless the evidence says that it travels.
_POSITION_MEMORY = 20.0  # s
_LEAD_TIME = 0.5  # s; position counts below about 0.3 Hz, and velocity above
_SWAY_FLOOR = 0.002  # m·√s
_SWAY_GAIN = 0.8  # s^1.5; the faster it has lately moved, the less "it stays put" says
_SWAY_MEMORY = 3.0  # s
_REACH = 2.0  # m
_TRAVEL_NOISE = 0.15  # s^-1.5, on the distance beyond reach
_RELINEARISATION = 0.3  # the share of a tilt correction that may itself be wrong
_LEAN_LIMIT = 0.15  # rad; a lasting lean beyond this is more likely a wrong attitude

_REPORTED = np.eye(len(_INITIAL_STD))[[4, 5, 7, 8, 9]]  # tilt about x and y, and the bias


class Tilt(NamedTuple):
    """The tilt filter between steps."""

    belief: Belief
    covariance: Array  # (5, 5), of the tilt and the bias
    started: Array
    age: Array  # s since the first acceleration, counted only as far as it matters
    stillness: Stillness
    impulse: Array  # m/s, upwards, while aligning
    sway: Array  # recent squared speed
    last_fix: Array  # rad²
    surplus: Array  # (2, 3): the force beyond gravity over 1 s, and that over 2 s more
    rest: Array

    @classmethod
    def start(cls, dtype: jnp.dtype) -> "Tilt":
        """Before the first row."""
        number, pair, vector = zeros(dtype), zeros(dtype, 2), zeros(dtype, 3)
        mean = TiltMean(pair, pair, level(dtype), vector, zeros(dtype, 3, 3), number)
        return cls(
            belief=Belief(mean, zeros(dtype) + np.diag(_INITIAL_STD**2).astype(dtype)),
            covariance=zeros(dtype, 5, 5),
            started=zeros(np.dtype(bool)),
            age=number,
            stillness=Stillness(vector, vector, vector, number),
            impulse=number,
            sway=number + 1,
            last_fix=number,
            surplus=zeros(dtype, 2, 3),
            rest=zeros(np.dtype(bool)),
        )

    @property
    def accelerating(self) -> Array:
        """A lasting force besides gravity. At rest, its length alone gives it away."""
        sideways, upwards = self.surplus[0, :2], self.surplus[0, 2]
        return (small.norm(sideways) > 0.5) | (self.rest & (jnp.abs(upwards) > 0.015 * GRAVITY))


class Prediction(NamedTuple):
    """A step's motion, in the few numbers that vary."""

    mean: TiltMean
    time: Array
    force_time: Array  # the time for which the force was integrated: all of it or none
    force_by_lag: Array
    axes: Array
    mean_rate: Array
    variances: Array  # (8,), on velocity, attitude and bias

    @classmethod
    def blank(cls, mean: TiltMean) -> "Prediction":
        """Of the right shapes."""
        shapes = (), (), (3,), (3, 3), (3,), (8,)
        return cls(mean, *(zeros(mean.bias.dtype, *shape) for shape in shapes))

    def motion(self) -> Motion:
        """The linearised step of all but the constants."""
        identity = jnp.eye(10, dtype=self.time.dtype)
        position, velocity, tilt = identity[:2], identity[2:4], identity[4:6]
        moving = jnp.concatenate(
            [
                follow(position, 0 * position, self.time, _POSITION_MEMORY) + self.time * velocity,
                velocity + GRAVITY * self.force_time * jnp.stack([tilt[1], -tilt[0]]),
                identity[4:7] - ud.product(self.axes, identity[7:]),
                identity[7:],
            ]
        )
        by_scale = (self.axes[:, :, None] * self.mean_rate[None, None]).reshape(3, 9)
        by_lag = self.force_time * self.force_by_lag[:2, None]
        constants = [jnp.pad(by_scale, ((4, 3), (0, 0))), jnp.pad(by_lag, ((2, 6), (0, 0)))]
        return Motion(self.mean, jnp.hstack([moving, *constants]), identity[:, 2:], self.variances)


class Handover(NamedTuple):
    """What a step tells the heading filter. Vectors are in the tilt filter's world."""

    time: Array
    rate_squared: Array  # its integral
    lost: Array
    yaw_fix: Array
    field: Array  # zero without a reading
    field_by_delay: Array

    @classmethod
    def blank(cls, dtype: jnp.dtype) -> "Handover":
        """Of the right shapes."""
        return cls(*[zeros(dtype)] * 4, *[zeros(dtype, 3)] * 2)

    def turned(self, fix: Quaternion) -> "Handover":
        """With the field corrected by a turn of the world."""
        return self._replace(field=fix @ self.field, field_by_delay=fix @ self.field_by_delay)


def reported_covariance(factor: Array) -> Array:
    """The covariance (5, 5) of the tilt about x and y and the bias."""
    return ud.covariance(factor, jnp.asarray(_REPORTED.astype(factor.dtype)))


def step(tilt: Tilt, attitude: Quaternion, sums: Sums) -> tuple[Tilt, Prediction, Handover]:
    """One Kalman step, on the rows that were integrated to `attitude` and summed in `sums`."""
    has_accel = sums.accel_time > 0
    # Until there is an attitude to be wrong, no time passes for this filter.
    passed = jax.tree.map(lambda total: jnp.where(tilt.started, total, 0), sums)
    time, age = passed.time, tilt.age + passed.time
    aligning = age < _ALIGN_TIME
    force_time = jnp.where(has_accel & ~aligning & (time < LONGEST_ROW + STEP), time, 0)

    gravity = jnp.array([0, 0, GRAVITY], time.dtype)
    force = jnp.where(has_accel, ratio(sums.force, sums.accel_time), gravity)
    levelling = _without_yaw(jnp.where(tilt.started, gravity, force))
    mean, force = tilt.belief.mean._replace(attitude=levelling @ attitude), levelling @ force
    up = mean.attitude.as_matrix()[2]
    stillness = tilt.stillness.after(sums, tilt.age)
    rest, reopened = stillness.judge(sums, age, mean.bias, tilt.covariance[2:, 2:], up)

    lean = jnp.maximum(small.norm(tilt.surplus[1, :2]) / GRAVITY - _LEAN_LIMIT, 0)
    passed = passed._replace(lost=passed.lost + lean**2 * time)
    prediction = _predict(mean, passed, force, force_time, tilt.last_fix, reopened)
    belief = kalman.predict(tilt.belief, prediction.motion())

    speed_squared = jnp.minimum(small.dot(belief.mean.velocity, belief.mean.velocity), 1)
    sway = follow(tilt.sway, speed_squared, force_time, _SWAY_MEMORY)
    density = _SWAY_FLOOR**2 + jnp.where(rest, 0, _SWAY_GAIN**2 * sway)
    belief = _measure(belief, lambda x: x.position + _LEAD_TIME * x.velocity, density, force_time)

    def read_bias(belief: Belief) -> Belief:
        # About the vertical, which the accelerometer cannot see; a large one at the start, whole.
        offset = stillness.gyro - mean.bias
        large = (age < FIRST_SECONDS) & (small.norm(offset) > math.radians(1))
        axis = jnp.where(large, offset / small.norm(offset), up)
        rate = ratio(sums.gyro, sums.gyro_time)
        return _measure(
            belief, lambda x: small.dot(axis, x.bias - rate)[None], _REST_NOISE**2, sums.gyro_time
        )

    belief = unroll.when(rest, read_bias, belief)

    weighing = aligning & (passed.accel_time > 0)
    impulse = jnp.where(weighing, (tilt.impulse + 1e-9) * gravity / GRAVITY + time * force, gravity)
    aligned = belief.mean.attitude.retract(quaternion.turn_to_z(impulse), "world")
    fix = mean.attitude.local(aligned, "world")
    recent = follow(tilt.surplus[0], force - gravity, time, 1.0)
    after = Tilt(
        belief._replace(mean=belief.mean._replace(attitude=aligned)),
        reported_covariance(belief.factor),
        has_accel | tilt.started,
        jnp.minimum(age, FIRST_SECONDS),
        stillness,
        jnp.where(weighing, small.norm(impulse), tilt.impulse),
        sway,
        jnp.where(aligning, 0, small.dot(fix[:2], fix[:2])),
        jnp.stack([recent, follow(tilt.surplus[1], recent, time, 2.0)]),
        rest,
    )
    count = jnp.where(after.started, sums.field_count, 0)
    fields = ratio(sums.field, count), ratio(sums.field_by_delay, count)
    handover = Handover(time, passed.rate_squared, passed.lost, fix[2], *fields)
    return after, prediction, handover.turned(aligned @ attitude.inv())


def _predict(
    mean: TiltMean, sums: Sums, force: Array, force_time: Array, last_fix: Array, reopened: Array
) -> Prediction:
    time, gained = sums.time, force[:2] * force_time
    remembered = follow(mean.position, 0 * mean.position, time, _POSITION_MEMORY)
    position = remembered + time * (mean.velocity + gained / 2)
    travel = _TRAVEL_NOISE**2 * jnp.clip(small.dot(position, position) - _REACH**2, 0, 100)
    speed_noise = (_ACCEL_NOISE**2 + jnp.where(sums.accel_time > 0, travel, travel + 1)) * time
    yaw_noise = _GYRO_NOISE**2 * time + sums.lost
    tilt_noise = yaw_noise + _RELINEARISATION**2 * last_fix
    bias_noise = _BIAS_WALK**2 * time + reopened
    return Prediction(
        mean._replace(position=position, velocity=mean.velocity + gained),
        time,
        force_time,
        ratio(sums.force_by_lag, sums.accel_time),
        sums.axes,
        ratio(sums.turn, time),
        jnp.stack([*[speed_noise] * 2, *[tilt_noise] * 2, yaw_noise, *[bias_noise] * 3]),
    )


def _measure(
    belief: Belief, should_be_zero: Callable[[TiltMean], Array], density: Any, time: Array
) -> Belief:
    """Observe a linear function of the state as zero, for `time` seconds at a noise density²."""
    residual = -should_be_zero(belief.mean)
    each = (jnp.broadcast_to(x, residual.shape) for x in (ratio(density, time), time > 0))
    innovation = Innovation(residual, kalman.tangent_map(should_be_zero, belief.mean), *each)
    return kalman.correct(belief, lambda _: {"zero": innovation}, "world")[0]


def _without_yaw(force: Array) -> Quaternion:
    """The pitch and roll that point a force upwards."""
    x, y, z = force
    across = small.norm(force[1:])
    roll = jnp.arctan2(y, jnp.where(across < 1e-6, 1, z))
    return Quaternion.from_euler("ZYX", small.join([0, jnp.arctan2(-x, across), roll]))
