"""Where three parameters fail, and four charts that together never do."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from rotjax._numerics import euler, quaternion
from rotjax._numerics.checks import Values, as_float, check_type, nan_where, raise_if
from rotjax.geometry.arguments import broadcast
from rotjax.geometry.formats import outgoing
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation


def gimbal_lock_distance(
    rotation: Rotation, seq: str, degrees: bool = False
) -> Float[Array, "..."]:
    """The smallest turn, from 0 to π/2, that makes the Euler angles of `seq` singular.

    Its sine is |det S|, so the angles' rates reach about |ω| over this distance.
    """
    check_type("rotation", rotation, Rotation)
    middle = rotation.as_euler(seq)[..., 1]
    proper = seq[0] == seq[2]
    distance = jnp.minimum(middle, math.pi - middle) if proper else math.pi / 2 - jnp.abs(middle)
    return outgoing(distance, degrees)


def second_euler_solution(
    rotation: Rotation, seq: str, degrees: bool = False
) -> Float[Array, "... 3"]:
    """The other angles, each in [−π, π], that give the rotation: those `as_euler` passes over."""
    check_type("rotation", rotation, Rotation)
    return outgoing(euler.second_solution(rotation.as_euler(seq), seq), degrees)


def to_chart(rotation: Rotation) -> tuple[Int[Array, "..."], Float[Array, "... 3"]]:
    """A chart from 0 to 3, and the rotation's coordinates in it, each within ±1.

    The chart is the index of the largest of |w|, |x|, |y|, |z|. The coordinates are the other
    three components, in order, over that one. Chart 0 is the Gibbs vector.
    """
    check_type("rotation", rotation, Rotation)
    return _to_chart(rotation._quaternion())


@jax.jit
def _to_chart(q: Array) -> tuple[Array, Array]:
    chart = jnp.argmax(jnp.abs(q), -1, keepdims=True)
    before_pivot = lax.broadcasted_iota(chart.dtype, q[..., 1:].shape, q.ndim - 1) < chart
    others = jnp.where(before_pivot, q[..., :-1], q[..., 1:])
    return chart[..., 0], others / jnp.take_along_axis(q, chart, -1)


def from_chart(chart: Values, coordinates: Values) -> Quaternion:
    """The inverse of `to_chart`, for charts (...) and coordinates (..., 3) of any size."""
    q, bad = _from_chart(*broadcast(chart=(chart, ()), coordinates=(coordinates, (3,))))
    raise_if(bad, "chart must be 0, 1, 2 or 3")
    return Quaternion(q)


@jax.jit
def _from_chart(chart: Array, coordinates: Array) -> tuple[Array, Array]:
    chosen = [chart == i for i in range(4)]
    placed = [jnp.insert(coordinates, i, 1, axis=-1) for i in range(4)]
    bad = ~jnp.stack(chosen).any(0)
    q = jnp.select([flag[..., None] for flag in chosen], placed, placed[0])
    return nan_where(bad, quaternion.normalize(q)), bad


def wrap_angle(angle: Values) -> Float[Array, "..."]:
    """Angles in radians, less the whole turns that bring them into [−π, π]. The slope is 1."""
    return euler.wrap(as_float("angle", angle))
