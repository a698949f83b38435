"""Motion from what a vehicle senses: the Earth's spin, drifting stars, tracked points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rotjax._numerics import small
from rotjax._numerics.checks import Values, nan_where, raise_if
from rotjax.geometry.arguments import broadcast, not_negative
from rotjax.geometry.formats import outgoing
from rotjax.geometry.pose import Pose
from rotjax.geometry.quaternion import Quaternion
from rotjax.motion.earth import SPIN_RATE, check_local_frame
from rotjax.motion.orbit import nadir_frame
from rotjax.solvers.alignment import align_points


class GyrocompassFit(NamedTuple):
    """The result of `gyrocompass`."""

    attitude: Quaternion
    """Body to the local frame."""
    latitude: Float[Array, "..."]
    """Of the plumb line."""


class RateFit(NamedTuple):
    """The result of `rate_from_stars`."""

    omega: Float[Array, "... 3"]
    """The inertial angular velocity in the body frame, rad/s. NaN where it is not observable."""
    observable: Bool[Array, "..."]
    """False where the stars are too few, or all on one line of sight."""


class MotionFit(NamedTuple):
    """The result of `motion_from_points`."""

    pose: Pose
    """Body to world, from `align_points`."""
    twist: Float[Array, "... 6"]
    """The body's velocity and rate along its own axes. NaN where it is not observable."""
    observable: Bool[Array, "..."]
    """False where the points are too few, or all on one line."""


def gyrocompass(
    gyro: Values, accel: Values, frame: str = "NED", degrees: bool = False
) -> GyrocompassFit:
    """The attitude in the local `frame`, "NED" or "ENU", and the latitude of a vehicle at rest.

    `gyro` (rad/s) and the specific force `accel` are time averages (..., 3) in the body frame.
    A gyro error ε along east turns the heading by ε / (Ω cos latitude), so a pole has no heading.
    `degrees` is the latitude's unit.
    """
    check_local_frame(frame)
    fit, swamped, parallel = _gyrocompass(*broadcast(gyro=(gyro, (3,)), accel=(accel, (3,))), frame)
    raise_if(
        swamped,
        "gyro must read the Earth's 7.3e-5 rad/s to within half: the vehicle moves, or the unit "
        "is wrong, or bias or noise hides the spin",
    )
    raise_if(parallel, "accel must be finite, not zero, and not along gyro, as it is at a pole")
    return fit._replace(latitude=outgoing(fit.latitude, degrees))


@jax.jit(static_argnums=2)
def _gyrocompass(gyro: Array, accel: Array, frame: str) -> tuple[GyrocompassFit, Array, Array]:
    swamped = jnp.abs(small.norm(gyro) - SPIN_RATE) > SPIN_RATE / 2
    q, parallel = nadir_frame(accel, nan_where(swamped, gyro))
    attitude = Quaternion(q).inv()
    north, _, down = small.split(attitude.apply(gyro))
    if frame == "ENU":
        attitude = Quaternion(jnp.array([0, 0.5**0.5, 0.5**0.5, 0], q.dtype)) @ attitude
    return GyrocompassFit(attitude, jnp.arctan2(-down, north)), swamped, parallel


def rate_from_stars(directions: Values, direction_rates: Values, weights: Values = 1) -> RateFit:
    """The ω that minimises Σ w |v̇ + ω × v|², for fixed stars v (..., N, 3) seen from the body.

    `direction_rates` (..., N, 3) are per second, and `weights` are (..., N). Two stars suffice,
    wherever ω points. A row that holds a NaN is skipped.
    """
    weights, stars, drift = _usable_rows(
        weights, directions=directions, direction_rates=direction_rates
    )
    return _fit_rate(stars, -drift, weights)


def motion_from_points(
    body: Values,
    world: Values,
    world_velocity: Values,
    body_velocity: Values = (0, 0, 0),
    weights: Values = 1,
) -> MotionFit:
    """A body's pose and twist relative to a world frame, from points (..., N, 3) that both track.

    Each velocity is the derivative of the points' coordinates in that frame; by default they are
    fixed to the body. `weights` are (..., N). A row that holds a NaN is skipped.
    """
    weights, body, world, *velocities = _usable_rows(
        weights, body=body, world=world, world_velocity=world_velocity, body_velocity=body_velocity
    )
    fit = align_points(body, world, weights)
    return _fit_twist(fit.pose, body, *velocities, weights, fit.observable)


@jax.jit
def _fit_twist(
    pose: Pose, body: Array, world_rate: Array, body_rate: Array, weights: Array, aligned: Array
) -> MotionFit:
    carried = pose.rotation[..., None].inv().apply(world_rate) - body_rate  # v + ω × body
    shares = (weights / weights.sum(-1, keepdims=True))[..., None]
    centre, drift = ((shares * rows).sum(-2, keepdims=True) for rows in (body, carried))
    omega, observable = _fit_rate(body - centre, carried - drift, weights)
    velocity = drift[..., 0, :] - small.cross(omega, centre[..., 0, :])
    twist = nan_where(~aligned, jnp.concatenate([velocity, omega], -1))
    return MotionFit(pose, twist, observable & aligned)


@jax.jit
def _fit_rate(arms: Array, speeds: Array, weights: Array) -> RateFit:
    """The ω that minimises Σ w |speed − ω × arm|²: angular momentum over inertia."""
    squares = small.dot(arms, arms)
    total = (weights * squares).sum(-1, keepdims=True)
    shares = weights / jnp.where(total == 0, 1, total)
    inertia = small.eye_plus_cross(shares * squares, 0.0, -shares, arms).sum(-3)
    momentum = small.scale(shares, small.cross(arms, speeds)).sum(-2)
    # The trace is 2, so the determinant is about the least eigenvalue: the arms' spread squared.
    observable = small.det3(inertia) > 64 * jnp.finfo(arms.dtype).eps
    omega = small.matvec(small.inverse3(nan_where(~observable, inertia)), momentum)
    return RateFit(omega, observable)


def _usable_rows(weights: Values, **vectors: Values) -> list[Array]:
    """The weights and then the vectors, broadcast, and all zero in each row that holds a NaN."""
    arguments = {name: (vector, (3,)) for name, vector in vectors.items()}
    weight, *rows = broadcast(timed=(), weights=(weights, ()), **arguments)
    if not weight.ndim:
        raise ValueError(f"{next(iter(vectors))} must have shape (..., N, 3), got (3,)")
    missing = jnp.isnan(weight) | jnp.isnan(jnp.concatenate(rows, -1)).any(-1)
    weight = not_negative("weights", jnp.where(missing, 0, weight))
    return [weight, *(jnp.where(missing[..., None], 0, row) for row in rows)]
