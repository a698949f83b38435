"""Kernels between wxyz quaternions and the Gibbs, MRP, 6D and axis-angle forms.

Those that can fail return the value, with NaN where it does, and a flag for those places.
"""

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._numerics import quaternion
from rotjax._numerics.checks import nan_where
from rotjax._numerics.small import cross, dot, join, lacks_direction, norm, scale, split, unit


@jax.jit
def checked_unit(vector: Array) -> tuple[Array, Array]:
    """The direction of a vector, and where it has none."""
    return unit(vector), lacks_direction(vector)


@jax.jit
def from_gibbs(g: Array) -> Array:
    """(1, g), normalised."""
    return unit(join([1, *split(g)]))


@jax.jit
def to_gibbs(q: Array) -> tuple[Array, Array]:
    """axis·tan(θ/2), and where the rotation is a half turn."""
    half_turn = q[..., 0] == 0
    return q[..., 1:] / nan_where(half_turn, q[..., :1]), half_turn


@jax.jit
def from_mrp(p: Array) -> Array:
    """(1 − p², 2p) / (1 + p²)."""
    squared = dot(p, p)
    return scale(1 / (1 + squared), join([1 - squared, *split(2 * p)]))


@jax.jit
def to_mrp(q: Array) -> Array:
    """axis·tan(θ/4), of length at most 1."""
    q = quaternion.positive(q)
    return q[..., 1:] / (1 + q[..., :1])


@jax.jit
def from_6d(columns: Array) -> tuple[Array, Array]:
    """Gram-Schmidt on two columns (..., 6), and where they span no plane."""
    first, second = columns[..., :3], columns[..., 3:]
    x = unit(first)
    normal = cross(x, unit(second))
    parallel = norm(normal) < 8 * jnp.finfo(columns.dtype).eps
    y = unit(cross(normal, x))
    q, _ = quaternion.from_matrix(jnp.stack([x, y, cross(x, y)], axis=-1))
    bad = lacks_direction(first) | lacks_direction(second) | parallel
    return nan_where(bad, q), bad


@jax.jit
def from_axis_angle(axis: Array, angle: Array) -> tuple[Array, Array]:
    """A turn about an axis of any length, and where the axis has no direction."""
    q = join([jnp.cos(angle / 2), *split(scale(jnp.sin(angle / 2), unit(axis)))])
    return q, lacks_direction(axis)


@jax.jit
def to_axis_angle(q: Array) -> tuple[Array, Array]:
    """A unit axis and an angle in [0, π]. The identity's axis is x, with zero derivative."""
    vector = quaternion.log(q)
    still = jnp.all(vector == 0, axis=-1)
    x, y, z = (jnp.where(still, at, c) for at, c in zip((1, 0, 0), split(vector), strict=True))
    return unit(join([x, y, z])), norm(vector)
