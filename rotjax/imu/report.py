"""Joins the two filters' results into what the user sees."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._numerics import small, ud
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu import heading
from rotjax.imu.heading import Compass
from rotjax.imu.rest import SLOW_TURN
from rotjax.imu.rows import UNKNOWN_ANGLE
from rotjax.imu.running import level, squared, zeros
from rotjax.imu.tilt import Estimate

# The model is loose, so that it can follow a platform that sets off, a large bias or a lost turn.
# Without a sign of any of these it overstates the tilt's variance, and only a share is reported.
_LEAST_SHARE = 0.05, 0.85  # causal, and smoothed
_TRAVEL = 1.6, 1.0  # m/s², of a limb and a vehicle; it restores half of the rest, as do these:
_LARGE_BIAS, _LOST_TURN = 0.025, 0.02  # rad/s and rad

# Errors that no filter can see. They widen the reported covariance and never feed back.
_UNSEEN_TILT, _UNSEEN_AIDED_TILT = 0.005, 0.0015  # rad
_UNSEEN_TILT_BY_TRAVEL = 0.004, 0.008  # rad for each m/s² of manoeuvre: of a limb, and a vehicle
_UNSEEN_LATENCY = 0.002  # s


class Report(NamedTuple):
    """What holds from one Kalman step to the next."""

    yaw: Quaternion  # from the tilt filter's world to east-north-up
    bias: Array
    covariance: Array  # (21,), packed: of the attitude in the world, and the bias
    rest: Array
    disturbed: Array
    accelerating: Array

    @classmethod
    def blank(cls, dtype: np.dtype) -> "Report":
        """Of the right shapes, on the host."""
        no = zeros(bool)
        return cls(level(dtype), zeros(dtype, 3), zeros(dtype, 21), no, no, no)

    def seen_from(self, world: Quaternion) -> "Report":
        """In the frame into which `world` turns east-north-up."""
        covariance = _turned(ud.symmetric(ud.unpack(self.covariance)), world)
        return self._replace(yaw=world @ self.yaw, covariance=ud.pack(covariance))

    def widened(self, variance: Array) -> "Report":
        """With a variance added about every axis."""
        unit = np.diag([1, 1, 1, 0, 0, 0])[np.tril_indices(6)].astype(variance.dtype)
        return self._replace(covariance=self.covariance + variance * unit)


class Output(NamedTuple):
    """One row of the result."""

    attitude: Quaternion
    of_row: Array  # (4,): see `row_errors`
    bias: Array
    covariance: Array
    rest: Array
    disturbed: Array
    accelerating: Array


def report(estimate: Estimate, compass: Compass, smoothed: bool = False) -> Report:
    """The result of a step."""
    yaw, unseen_yaw, share = heading.best_yaw(compass, estimate)
    drift_rate, drift = heading.drift_rate(estimate), compass.belief.mean.drift
    by_drift = -share * drift_rate * estimate.up
    identity = jnp.eye(6, dtype=yaw.dtype)
    from_heading = [share * identity[2], jnp.pad(by_drift, (3, 0)), 0 * identity[0]]
    covariance = ud.covariance(compass.belief.factor, jnp.stack(from_heading, axis=1))

    stated, unseen = _tilt_uncertainty(estimate, smoothed)
    from_tilt = jnp.hstack([stated * identity[:, :2], identity[:, 3:]])
    covariance += ud.product(ud.product(from_tilt, estimate.matrix[:5, :5]), from_tilt.T)
    covariance += ud.independent(small.join([unseen, unseen, unseen + unseen_yaw, 0, 0, 0]))
    to_north = Quaternion.exp(small.join([0, 0, yaw]))
    return Report(
        yaw=to_north,
        bias=estimate.bias
        - share * heading.doubtful_bias(estimate) * estimate.up
        + by_drift * drift,
        covariance=ud.pack(_turned(covariance, to_north)),
        rest=estimate.rest & (jnp.abs(drift_rate * drift) < SLOW_TURN),
        disturbed=compass.disturbed,
        accelerating=estimate.accelerating,
    )


def row_errors(rate: Array, dt: Array, clipped: Array) -> Array:
    """One standard deviation (3,) of the turn that errors of timing hide, and then 1 if clipped."""
    hidden = rate * jnp.sqrt(_UNSEEN_LATENCY**2 + (dt / 4) ** 2)
    return jnp.concatenate([hidden, clipped.astype(dt.dtype)[None]])


def body_covariance(attitude: Quaternion, of_row: Array, packed: Array) -> Array:
    """The 6×6 covariance of a row."""
    covariance = _turned(ud.symmetric(ud.unpack(packed)), attitude.inv())
    hidden = jnp.pad(of_row[:3], (0, 3))
    return ud.symmetric(covariance + hidden[:, None] * hidden[None])


def _tilt_uncertainty(estimate: Estimate, smoothed: bool) -> tuple[Array, Array]:
    """The factor on the filter's standard deviation of the tilt, and the variance to add."""

    def by_travel(limb: float, vehicle: float) -> Array:
        return (limb**2 + (vehicle**2 - limb**2) * estimate.calm) * estimate.travel

    signs = by_travel(*(1 / x for x in _TRAVEL)) + squared(estimate.bias) / _LARGE_BIAS**2
    share = 1 - (1 - _LEAST_SHARE[smoothed]) / (1 + signs + estimate.lost / _LOST_TURN**2)
    unseen = _UNSEEN_TILT**2 + by_travel(*_UNSEEN_TILT_BY_TRAVEL)
    unseen = jnp.where(estimate.aided, _UNSEEN_AIDED_TILT**2, unseen)
    return (
        jnp.where(estimate.aided, 1, jnp.sqrt(share)),
        jnp.where(estimate.started, unseen, UNKNOWN_ANGLE),
    )


def _turned(covariance: Array, rotation: Quaternion) -> Array:
    axes = rotation.as_matrix()
    angles, across = (ud.product(x, axes.T) for x in (covariance[:3, :3], covariance[3:, :3]))
    return jnp.block([[ud.product(axes, angles), across.T], [across, covariance[3:, 3:]]])
