"""The orbit frame, and a body's tilt in it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rotjax._numerics import conversions, quaternion
from rotjax._numerics.checks import Values, raise_if
from rotjax.geometry.arguments import broadcast
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation


def orbit_frame(position: Values, velocity: Values) -> Quaternion:
    """The rotation from the orbit frame to the inertial frame, from inertial (..., 3) vectors.

    z points to nadir, y against the orbit's angular momentum, and x along the track.
    """
    q, bad = nadir_frame(*broadcast(position=(position, (3,)), velocity=(velocity, (3,))))
    raise_if(bad, "position and velocity must be finite, and neither zero nor parallel")
    return Quaternion(q)


@jax.jit
def nadir_frame(up: Array, forward: Array) -> tuple[Array, Array]:
    """The quaternion of axes with z against `up` and x towards `forward`, and where none exist."""
    zxy, bad = conversions.from_6d(jnp.concatenate([-up, forward], -1))
    cycle_axes = jnp.full(4, 0.5, zxy.dtype)
    return quaternion.multiply(zxy, cycle_axes), bad


def horizon_angles(attitude: Rotation, orbit_frame: Rotation) -> Float[Array, "... 2"]:
    """The "ZYX" roll and pitch, in radians, of a body in the orbit frame.

    Both arguments rotate into the same inertial frame.
    """
    return _tilt(*broadcast(attitude=(attitude, Rotation), orbit_frame=(orbit_frame, Rotation)))


@jax.jit
def _tilt(attitude: Rotation, frame: Rotation) -> Array:
    return (frame.to(Quaternion).inv() @ attitude).as_euler("ZYX")[..., :0:-1]
