"""Joins the two filters' results into what the user sees."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._numerics import small, ud
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu.heading import UNKNOWN_ANGLE, Heading
from rotjax.imu.rest import SLOW_TURN
from rotjax.imu.rows import level, zeros
from rotjax.imu.tilt import Tilt

_DRIFT_SHARE = 0.1  # of the vertical bias, which may really be a slow turn

# Errors that no filter can see. They widen the reported covariance and never feed back.
_UNSEEN_TILT = 0.003  # rad: 3 mg of accelerometer bias
_UNSEEN_LATENCY = 0.002  # s


class Report(NamedTuple):
    """What holds from one Kalman step to the next."""

    yaw: Quaternion  # from the tilt filter's world to the user's
    bias: Array
    covariance: Array  # (21,), packed: of the attitude in the user's world, and the bias
    rest: Array
    disturbed: Array
    accelerating: Array

    @classmethod
    def blank(cls, dtype: np.dtype) -> "Report":
        """Of the right shapes, on the host."""
        no = zeros(np.dtype(bool))
        return cls(level(dtype), zeros(dtype, 3), zeros(dtype, 21), no, no, no)


class Output(NamedTuple):
    """One row of the result."""

    attitude: Quaternion
    blur: Array  # (3,) rad: one standard deviation of the turn that timing errors hide
    bias: Array
    covariance: Array
    rest: Array
    disturbed: Array
    accelerating: Array


def uncertainties(tilt: Tilt) -> tuple[Array, Array]:
    """The tilt's variance in rad², and the vertical bias's standard deviation in rad/s."""
    up, bias = _up(tilt), tilt.belief.mean.bias
    variance = small.dot(up, ud.product(tilt.covariance[2:, 2:], up))
    drift_rate = jnp.sqrt(variance + (_DRIFT_SHARE * small.dot(up, bias)) ** 2)
    return tilt.covariance[0, 0] + tilt.covariance[1, 1], drift_rate


def report(tilt: Tilt, heading: Heading, world: Quaternion) -> Report:
    """The result of a step. `world` turns east-north-up into the user's frame."""
    yaw, drift, _ = heading.belief.mean
    drift_rate = uncertainties(tilt)[1]
    by_drift = -drift_rate * _up(tilt)
    identity = jnp.eye(6, dtype=yaw.dtype)
    from_tilt = jnp.hstack([identity[:, :2], identity[:, 3:]])
    from_heading = jnp.stack([identity[2], jnp.pad(by_drift, (3, 0)), 0 * identity[0]], axis=1)
    covariance = ud.product(ud.product(from_tilt, tilt.covariance), from_tilt.T)
    covariance += ud.covariance(heading.belief.factor, from_heading)
    unseen = jnp.where(
        tilt.started, jnp.full_like(yaw, _UNSEEN_TILT**2), jnp.full_like(yaw, UNKNOWN_ANGLE)
    )
    covariance += ud.independent(
        small.join([unseen, unseen, unseen + heading.unseen_variance, 0, 0, 0])
    )
    to_world = world @ Quaternion.exp(small.join([0, 0, yaw]))
    return Report(
        to_world,
        tilt.belief.mean.bias + by_drift * drift,
        ud.pack(_turned(covariance, to_world)),
        tilt.rest & (jnp.abs(drift_rate * drift) < SLOW_TURN),
        heading.watch.disturbed,
        tilt.accelerating,
    )


def output(held: Report, attitude: Quaternion, rate: Array, dt: Array) -> Output:
    """The result of a row, from its attitude in the tilt filter's world."""
    return Output(held.yaw @ attitude, hidden_turn(rate, dt), *held[1:])


def hidden_turn(rate: Array, dt: Array) -> Array:
    """One standard deviation (3,) of the turn that errors of timing hide."""
    return rate * jnp.sqrt(_UNSEEN_LATENCY**2 + (dt / 4) ** 2)


def body_covariance(attitude: Quaternion, blur: Array, packed: Array) -> Array:
    """The 6×6 covariance of a row."""
    covariance = _turned(ud.symmetric(ud.unpack(packed)), attitude.inv())
    blur = jnp.pad(blur, (0, 3))
    return ud.symmetric(covariance + blur[:, None] * blur[None])


def _turned(covariance: Array, rotation: Quaternion) -> Array:
    zero, one = jnp.zeros((3, 3), rotation.dtype), jnp.eye(3, dtype=rotation.dtype)
    transform = jnp.block([[rotation.as_matrix(), zero], [zero, one]])
    return ud.product(ud.product(transform, covariance), transform.T)


def _up(tilt: Tilt) -> Array:
    return tilt.belief.mean.attitude.as_matrix()[2]
