"""Kernels for Davenport angles: turns about axes of which each is perpendicular to the next.

Axes are rows (..., n, 3) of any length. Each kernel also returns where they are wrong (NaN there).
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._numerics import conversions, euler, quaternion
from rotjax._numerics.checks import nan_where
from rotjax._numerics.small import cross, dot, join, lacks_direction, scale, split, unit

_PERPENDICULAR = 2e-6  # the largest cosine that passes: some float32 roundings


def _directions(axes: Array) -> tuple[Array, Array]:
    units = unit(axes)
    skew = jnp.abs(dot(units[..., :-1, :], units[..., 1:, :])) > _PERPENDICULAR
    return units, lacks_direction(axes).any(-1) | skew.any(-1)


@jax.jit(static_argnames="intrinsic")
def to_quaternion(axes: Array, angles: Array, intrinsic: bool) -> tuple[Array, Array]:
    """The unit wxyz quaternion of angles (..., n)."""
    units, bad = _directions(axes)
    turns = jnp.unstack(conversions.from_axis_angle(units, angles)[0], axis=-2)
    q = functools.reduce(quaternion.multiply, turns if intrinsic else turns[::-1])
    return nan_where(bad, q), bad


@jax.jit(static_argnames="intrinsic")
def from_quaternion(q: Array, axes: Array, intrinsic: bool) -> tuple[Array, Array]:
    """Angles (..., 3) about three axes, in SciPy's ranges."""
    units, bad = _directions(axes)
    outer, middle, inner = jnp.unstack(units if intrinsic else units[..., ::-1, :], axis=-2)
    # A turn by `offset` about the middle axis takes the outer axis to the inner one.
    sine = dot(cross(outer, inner), middle)
    sign = jnp.where(sine < -8 * jnp.finfo(q.dtype).eps, -jnp.ones_like(sine), 1)
    middle, cosine = scale(sign, middle), dot(outer, inner)
    offset = jnp.arctan2(sign * sine, cosine)
    offset = jnp.where(offset < -1, offset + 2 * jnp.pi, offset)  # rounding at opposite axes
    # So R·Rot(middle, offset) has proper Euler angles in the basis (outer, middle, their cross).
    turned = quaternion.multiply(q, conversions.from_axis_angle(middle, offset)[0])
    basis = outer, middle, cross(outer, middle)
    in_basis = join([turned[..., 0], *(dot(turned[..., 1:], axis) for axis in basis)])
    first, second, third = split(euler.from_quaternion(in_basis, "XYX" if intrinsic else "xyx"))
    return nan_where(bad, join([first, sign * (second - offset), third])), bad
