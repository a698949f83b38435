"""Euler's equations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rotjax._numerics import small
from rotjax._numerics.checks import Values, nan_where, raise_if
from rotjax.geometry.arguments import broadcast
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation
from rotjax.motion.integrate import runge_kutta, vector_for


class RigidBodyTrack(NamedTuple):
    """What `integrate_rigid_body` returns, at each time."""

    attitude: Rotation
    """Body to world, (..., T)."""
    omega: Float[Array, "... T 3"]
    """The body rate in rad/s."""


def angular_acceleration(
    omega: Values, inertia: Values, torque: Values = (0, 0, 0)
) -> Float[Array, "... 3"]:
    """ω̇ = J⁻¹(τ − ω × J ω) in rad/s².

    `omega` (rad/s), `torque` (N·m) and the tensor `inertia` (..., 3, 3; kg·m²) are along the
    body's axes, about its centre of mass.
    """
    omega, tensor, torque = broadcast(
        omega=(omega, (3,)), inertia=(inertia, (3, 3)), torque=(torque, (3,))
    )
    gyroscopic = small.cross(omega, small.matvec(tensor, omega))
    return small.matvec(_inverse_inertia(tensor), torque - gyroscopic)


def integrate_rigid_body(
    attitude: Rotation,
    omega: Values,
    inertia: Values,
    times: Values,
    torque: Callable[[Array, Rotation, Array], Values] | None = None,
) -> RigidBodyTrack:
    """A body's motion at `times` (T,), from `attitude` (...) and `omega` (..., 3) at `times[0]`.

    Units and axes are those of `angular_acceleration`. `torque(t, attitude, omega)` gives the
    body torque (..., 3) for one time and the whole batch. Each interval is one fourth-order
    step, and should turn by well under a radian. The state is the world angular momentum, so
    without torque that holds to rounding. `times` are seconds, or datetime64, for which `t`
    counts seconds from the first.
    """
    attitude, omega, tensor = broadcast(
        attitude=(attitude, Rotation), omega=(omega, (3,)), inertia=(inertia, (3, 3))
    )
    inverse = _inverse_inertia(tensor)

    def dynamics(t: Array, now: Quaternion, momentum: Array) -> tuple[Array, Array]:
        rate = _body_rate(inverse, now, momentum)
        if torque is None:
            return rate, jnp.zeros_like(momentum)
        return rate, now.apply(vector_for("torque's result", torque(t, now, rate), now))

    track, momenta = runge_kutta(dynamics, attitude, _momentum(tensor, attitude, omega), times)
    rates = _body_rate(inverse[..., None, :, :], track, momenta)
    return RigidBodyTrack(attitude._like(track.params), rates)


@jax.jit
def _momentum(inertia: Array, attitude: Rotation, omega: Array) -> Array:
    return attitude.apply(small.matvec(inertia, omega))


@jax.jit
def _body_rate(inverse_inertia: Array, attitude: Rotation, momentum: Array) -> Array:
    return small.matvec(inverse_inertia, attitude.inv().apply(momentum))


def _inverse_inertia(inertia: Array) -> Array:
    inverse, bad = _invert_positive(inertia)
    raise_if(bad, "inertia must be a symmetric, positive definite tensor")
    return inverse


@jax.jit
def _invert_positive(matrix: Array) -> tuple[Array, Array]:
    # Scaled to order 1, or a small body's determinant would underflow in float32.
    size = jax.lax.stop_gradient(jnp.abs(matrix).max((-2, -1), keepdims=True))
    unit = matrix / size
    (xx, xy, _), (yx, yy, _), _ = small.split_matrix(unit)
    positive = (xx > 0) & (xx * yy > xy * yx) & (small.det3(unit) > 0)
    lopsided = jnp.abs(unit - unit.mT).max((-2, -1)) > 1e-4
    bad = (~positive | lopsided) & ~jnp.isnan(size[..., 0, 0])
    return nan_where(bad, small.inverse3(unit) / size), bad
