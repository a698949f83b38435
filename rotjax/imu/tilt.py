"""The tilt filter: attitude and the sensors' errors, from the gyro and the accelerometer.

It does not read the accelerometer as gravity. It integrates the horizontal force, and finds the
tilt that leaves a velocity such as `motion_model` allows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._compiler.control import select
from rotjax._numerics import quaternion, small, ud
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu import aiding, error_state, motion_model
from rotjax.imu.activity import Activity, Forces
from rotjax.imu.aiding import Aiding, Change
from rotjax.imu.error_state import Observation
from rotjax.imu.motion_model import Doubt, Kinematics, Noise
from rotjax.imu.rest import Stillness
from rotjax.imu.rows import GRAVITY, LONGEST_ROW, STEP, SensorErrors, Sums
from rotjax.imu.running import level, ratio, squared, zeros

_ALIGN_TIME = 1.0  # s at the start in which the mean force is taken as the vertical
_OLD = 100.0  # s; no memory is longer


class Tilt(NamedTuple):
    """The tilt filter between steps, without its root and the `SensorErrors`."""

    attitude: Quaternion
    position: Array  # (2,) m, of the sway
    sway: Array  # (2,) m/s
    cruise: Array  # (3,) m/s, in the body
    accel_bias: Array  # (3,) m/s²
    vertical_bias_variance: Array
    started: Array
    age: Array  # s since the first acceleration, counted only as far as it matters
    impulse: Array  # m/s, upwards, while aligning
    last_fix: Array  # rad²
    stillness: Stillness
    activity: Activity
    aiding: Aiding | None

    @classmethod
    def start(cls, dtype: np.dtype, aided: bool) -> "Tilt":
        """Before the first row."""
        number, pair, vector = zeros(dtype), zeros(dtype, 2), zeros(dtype, 3)
        return cls(
            attitude=level(dtype),
            position=pair,
            sway=pair,
            cruise=vector,
            accel_bias=vector,
            vertical_bias_variance=number + motion_model.INITIAL_STD["bias"] ** 2,
            started=zeros(bool),
            age=number,
            impulse=number,
            last_fix=number,
            stillness=Stillness.start(dtype),
            activity=Activity.start(dtype),
            aiding=Aiding.start(dtype) if aided else None,
        )


class Estimate(NamedTuple):
    """What a step has found, for the heading filter and the report."""

    attitude: Quaternion
    bias: Array
    north: Array | None
    covariance: Array  # packed, of `error_state.reported_covariance`
    started: Array
    travel: Array
    calm: Array
    lost: Array
    aided: Array  # by fresh fixes
    rest: Array
    accelerating: Array

    @classmethod
    def blank(cls, dtype: np.dtype, aided: bool) -> "Estimate":
        """Of the right shapes."""
        north, covariance = zeros(dtype, 2) if aided else None, zeros(dtype, 28 if aided else 15)
        zero, no = zeros(dtype), zeros(bool)
        return cls(
            level(dtype), zeros(dtype, 3), north, covariance, no, zero, zero, zero, no, no, no
        )

    @property
    def up(self) -> Array:
        """The vertical in the body."""
        return self.attitude.as_matrix()[2]

    @property
    def matrix(self) -> Array:
        """The covariance, unpacked."""
        return ud.symmetric(ud.unpack(self.covariance))

    @property
    def tilt_variance(self) -> Array:
        """The sum over both axes, in rad²."""
        return self.matrix[0, 0] + self.matrix[1, 1]

    @property
    def vertical_bias_variance(self) -> Array:
        """Of the gyro's bias about the vertical, which the accelerometer cannot see."""
        return small.dot(self.up, ud.product(self.matrix[2:5, 2:5], self.up))


class Step(NamedTuple):
    """A step's result, and what the smoother needs of it."""

    tilt: Tilt
    errors: SensorErrors
    root: Array
    estimate: Estimate
    kinematics: Kinematics
    noise: Noise
    correction: Array  # of the error state


def step(tilt: Tilt, errors: SensorErrors, root: Array, attitude: Quaternion, read: Sums) -> Step:
    """One Kalman step, on the rows that were integrated to `attitude` and summed in `read`."""
    # Until there is an attitude to be wrong, no time passes for this filter.
    sums = select(tilt.started, read, jax.tree.map(jnp.zeros_like, read))
    attitude, force = _levelled(tilt, attitude, read)
    kinematics = _kinematics(tilt, errors, attitude, sums)
    tilt, change = _with_fixes(tilt, sums)
    tilt, rest, reopened = _with_stillness(tilt, errors, attitude, read)
    rate = ratio(ud.product(kinematics.axes, kinematics.mean_rate), sums.time)
    predicted = _predicted(tilt, kinematics, sums, force, rate, change, rest)
    doubt = Doubt(predicted.activity.implausible_tilt(rest), tilt.last_fix, reopened)
    noise = motion_model.process_noise(sums, predicted.activity, doubt)
    if predicted.aiding and change:
        kinematics, noise = aiding.extend(kinematics, noise, predicted.aiding, change, sums, doubt)
    root, correction, covariance = error_state.update(
        root,
        motion_model.transition(kinematics, noise),
        _observations(predicted, kinematics, sums, rate, rest),
        aided=change is not None,
    )
    after, errors = _corrected(predicted._replace(attitude=attitude), errors, correction)
    after = _aligned(after, force, sums)._replace(started=tilt.started | (read.accel_time > 0))
    estimate = summary(after, errors, covariance, rest)
    return Step(_informed(after, estimate), errors, root, estimate, kinematics, noise, correction)


def summary(tilt: Tilt, errors: SensorErrors, covariance: Array, rest: Array) -> Estimate:
    """The estimate that a state stands for."""
    activity = tilt.activity
    return Estimate(
        attitude=tilt.attitude,
        bias=errors.bias,
        north=tilt.aiding.north if tilt.aiding else None,
        covariance=ud.pack(covariance),
        started=tilt.started,
        travel=activity.travel,
        calm=activity.calm,
        lost=activity.lost,
        aided=tilt.aiding.fresh if tilt.aiding else jnp.array(False),
        rest=rest & ~activity.pushed,
        accelerating=activity.pushed | (rest & activity.loaded),
    )


def tilt_turn(error: Array) -> Quaternion:
    """The turn of the world that an error (2,) of the tilt stands for."""
    return Quaternion.exp(jnp.pad(error, (0, 1)))


def _levelled(tilt: Tilt, attitude: Quaternion, read: Sums) -> tuple[Quaternion, Array]:
    """The attitude, which the very first force sets, and the step's mean force in the world."""
    gravity = jnp.array([0, 0, GRAVITY], read.time.dtype)
    bias = ratio(ud.product(read.axes, tilt.accel_bias), read.time)
    force = jnp.where(read.accel_time > 0, ratio(read.force, read.accel_time) - bias, gravity)
    levelling = _without_yaw(jnp.where(tilt.started, gravity, force))
    return levelling @ attitude, levelling @ force


def _without_yaw(force: Array) -> Quaternion:
    """The pitch and roll that point a force upwards."""
    x, y, z = force
    across = small.norm(force[1:])
    roll = jnp.arctan2(y, jnp.where(across < 1e-6, 1, z))
    pitch = jnp.arctan2(-x, across)
    return Quaternion.exp(small.join([0, pitch, 0])) @ Quaternion.exp(small.join([roll, 0, 0]))


def _kinematics(tilt: Tilt, errors: SensorErrors, attitude: Quaternion, sums: Sums) -> Kinematics:
    aligned, no_gap = tilt.age + sums.time >= _ALIGN_TIME, sums.time < LONGEST_ROW + STEP
    integrated = (sums.accel_time > 0) & aligned & no_gap
    end_axes = attitude.as_matrix()[:2]
    return Kinematics(
        time=sums.time,
        force_time=jnp.where(integrated, sums.time, 0),
        force_by_lag=ratio(sums.force_by_lag, sums.accel_time),
        axes=sums.axes,
        mean_rate=ratio(sums.gyro - sums.gyro_time * errors.bias, sums.gyro_time),
        end_axes=end_axes,
        turned_axes=jnp.where(integrated, end_axes - tilt.attitude.as_matrix()[:2], 0),
        forward=motion_model.forward(tilt.cruise),
    )


def _with_fixes(tilt: Tilt, sums: Sums) -> tuple[Tilt, Change | None]:
    if tilt.aiding is None:
        return tilt, None
    after, change = aiding.take_fixes(tilt.aiding, sums)
    return tilt._replace(aiding=after), change


def _with_stillness(
    tilt: Tilt, errors: SensorErrors, attitude: Quaternion, read: Sums
) -> tuple[Tilt, Array, Array]:
    """Also whether the sensor rests, and the variance to add to a bias that is shown wrong."""
    stillness, up = tilt.stillness.after(read, tilt.age), attitude.as_matrix()[2]
    rest, reopened = stillness.judge(read, tilt.age, errors.bias, tilt.vertical_bias_variance, up)
    if tilt.aiding:
        under_way = tilt.aiding.fresh & tilt.aiding.moving
        rest, reopened = rest & ~under_way, jnp.where(under_way, 0, reopened)
    return tilt._replace(stillness=stillness), rest, reopened


def _predicted(
    tilt: Tilt,
    step: Kinematics,
    sums: Sums,
    force: Array,
    rate: Array,
    change: Change | None,
    rest: Array,
) -> Tilt:
    """The states at the end of the step, and the activity that they show."""
    time, age = step.force_time, jnp.minimum(tilt.age + step.time, _OLD)
    whole = force - jnp.array([0, 0, GRAVITY], time.dtype)
    steered = explained = ud.product(step.turned_axes, tilt.cruise)
    gained = whole[:2] * time - steered
    if tilt.aiding and change:
        mismatch = tilt.aiding.mismatch + whole[:2] * time - change.velocity
        explained = jnp.where(tilt.aiding.fresh, change.velocity, steered)
        tilt = tilt._replace(aiding=tilt.aiding._replace(mismatch=mismatch))
    forces = Forces(whole, *(whole - jnp.pad(ratio(x, time), (0, 1)) for x in (steered, explained)))
    activity = tilt.activity.after_forces(forces, tilt.sway + gained, time, age, rest)
    return tilt._replace(
        position=motion_model.moved_position(tilt.position, tilt.sway, gained, step.time),
        sway=tilt.sway + gained,
        age=age,
        activity=activity.after_turning(sums, rate[:2], small.norm(force), tilt.age),
    )


def _observations(
    tilt: Tilt, step: Kinematics, sums: Sums, rate: Array, rest: Array
) -> dict[str, Observation]:
    activity, time = tilt.activity, step.force_time
    # Fixes show the velocity, so no guess at it is needed.
    guessed = jnp.where(tilt.aiding.fresh & ~rest, 0, time) if tilt.aiding else time
    sway = motion_model.sway_comes_back(tilt.position, tilt.sway, activity, guessed, rest)
    turn = motion_model.turns_about_vertical(
        rate, step, activity, tilt.vertical_bias_variance, rest
    )
    seen = {"sway": sway, "turn": turn._replace(present=turn.present & (sums.gyro_time > 0))}
    return seen | ({"fix": aiding.observation(tilt.aiding, sums, time > 0)} if tilt.aiding else {})


def _corrected(tilt: Tilt, errors: SensorErrors, correction: Array) -> tuple[Tilt, SensorErrors]:
    error = error_state.by_name(correction, aided=tilt.aiding is not None)

    def added(states: NamedTuple) -> dict[str, Any]:
        known = states._asdict().items()
        return {name: x + error[name].reshape(x.shape) for name, x in known if name in error}

    after = tilt._replace(
        attitude=tilt_turn(error["tilt"]) @ tilt.attitude,
        last_fix=squared(error["tilt"]),
        aiding=tilt.aiding and tilt.aiding._replace(**added(tilt.aiding)),
    )
    return after._replace(**added(tilt)), errors._replace(**added(errors))


def _aligned(tilt: Tilt, force: Array, sums: Sums) -> Tilt:
    """At first, the mean force so far points up. That holds for an error of any size."""
    aligning = (tilt.age < _ALIGN_TIME) & (sums.accel_time > 0)
    up = jnp.array([0, 0, 1], force.dtype)
    impulse = jnp.where(aligning, (tilt.impulse + 1e-9) * up + sums.time * force, up)
    return tilt._replace(
        attitude=tilt.attitude.retract(quaternion.turn_to_z(impulse), "world"),
        impulse=jnp.where(aligning, small.norm(impulse), tilt.impulse),
    )


def _informed(tilt: Tilt, estimate: Estimate) -> Tilt:
    """With the variances that the next step's decisions need."""
    if tilt.aiding:
        variance = estimate.matrix[5, 5] + estimate.matrix[6, 6]
        tilt = tilt._replace(aiding=tilt.aiding._replace(north_variance=variance))
    return tilt._replace(vertical_bias_variance=estimate.vertical_bias_variance)
