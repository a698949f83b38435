"""Angular velocity from attitude, and motion seen from a rotating frame."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rotjax._numerics import small, stamps
from rotjax._numerics.checks import Values, check_frame, check_type, float_dtype
from rotjax.geometry.arguments import broadcast, positive_steps
from rotjax.geometry.group import Group
from rotjax.geometry.pose import Pose
from rotjax.geometry.rotation import Rotation


class InertialMotion(NamedTuple):
    """What `inertial_motion` returns: vectors (..., 3) along the rotating frame's axes."""

    velocity: Array
    """v + transport."""
    acceleration: Array
    """a + coriolis + angular + centripetal."""
    transport: Array
    """ω × r."""
    coriolis: Array
    """2 ω × v."""
    angular: Array
    """ω̇ × r."""
    centripetal: Array
    """ω × (ω × r)."""


def angular_velocity(
    trajectory: Callable[[Array], Rotation | Pose], times: Values, frame: str = "body"
) -> Float[Array, "... n"]:
    """The exact angular velocity in `frame`, in rad/s, of a function from one time to a rotation.

    The result has the rotation's batch axes, then the axes of `times`, then 3. A function that
    returns a `Pose` gives its twist (velocity, rate), of length 6. `times` are seconds, or
    datetime64, for which the function gets seconds from the first.
    """
    check_frame(frame)
    dtype = float_dtype(times)

    def at(t: Array) -> Array:
        now, change = jax.jvp(trajectory, (t,), (jnp.ones_like(t),))
        if isinstance(now, Pose):
            return _twist(now, change, frame)
        check_type("trajectory's result", now, Rotation)
        return now.angular_velocity(change.params, frame)

    with stamps.clock("times", times, dtype) as seconds:
        rates = jax.vmap(at, out_axes=-2)(seconds.ravel())
        rates = rates if seconds.dtype == dtype else rates.astype(dtype)
    return rates.reshape(*rates.shape[:-2], *seconds.shape, rates.shape[-1])


def _twist(pose: Pose, change: Pose, frame: str) -> Array:
    omega = pose.rotation.angular_velocity(change.rotation.params, frame)
    if frame == "body":
        return jnp.concatenate([pose.rotation.inv().apply(change.translation), omega], -1)
    return jnp.concatenate([change.translation + small.cross(pose.translation, omega), omega], -1)


def mean_rates(track: Group, dt: Values, frame: str = "body") -> Float[Array, "... T-1 n"]:
    """The constant rates, in rad/s, that turn each row of a track (..., T) into the next.

    `dt` is a number or (..., T − 1), in seconds. Rows must be less than a half turn apart.
    `integrate_gyro` undoes this. A track of poses gives twists (velocity, rate).
    """
    check_frame(frame)
    (track,) = broadcast(timed=("track",), track=(track, Group))
    turns, step = broadcast(
        intervals=(_turns(track, frame), (-1,)), dt=(stamps.as_duration(dt), ())
    )
    return turns / positive_steps(step)[..., None]


@jax.jit(static_argnums=1)
def _turns(track: Group, frame: str) -> Array:
    return track[..., :-1].local(track[..., 1:], frame)


def inertial_motion(
    omega: Values,
    position: Values,
    velocity: Values = (0, 0, 0),
    acceleration: Values = (0, 0, 0),
    omega_rate: Values = (0, 0, 0),
) -> InertialMotion:
    """The inertial velocity and acceleration of a point whose motion a rotating frame sees.

    The frame turns about its origin at `omega` (rad/s), which changes at `omega_rate` (rad/s²).
    Arguments and results are (..., 3) along the rotating frame's axes, in SI units.
    """
    return _inertial_motion(
        *broadcast(
            omega=(omega, (3,)),
            position=(position, (3,)),
            velocity=(velocity, (3,)),
            acceleration=(acceleration, (3,)),
            omega_rate=(omega_rate, (3,)),
        )
    )


@jax.jit
def _inertial_motion(omega: Array, r: Array, v: Array, a: Array, alpha: Array) -> InertialMotion:
    transport = small.cross(omega, r)
    terms = 2 * small.cross(omega, v), small.cross(alpha, r), small.cross(omega, transport)
    return InertialMotion(v + transport, a + small.total(terms), transport, *terms)
