"""Kernels on wxyz arrays. A quaternion q of any length acts as q/|q|."""

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._compiler.blocks import shared_in_derivatives, unthreaded
from rotjax._numerics import series
from rotjax._numerics.checks import nan_where
from rotjax._numerics.small import (
    cross_parts,
    dot,
    dot_parts,
    join,
    join_matrix,
    norm,
    split,
    split_matrix,
    split_together,
    unit,
)

normalize = jax.jit(unit)


@jax.jit
def multiply(p: Array, q: Array) -> Array:
    """The Hamilton product."""
    (a, *u), (b, *v) = split_together(p, q)
    normal = cross_parts(u, v)
    return join([a * b - dot_parts(u, v), *(a * v[i] + b * u[i] + normal[i] for i in range(3))])


@jax.jit
def conjugate(q: Array) -> Array:
    """The inverse rotation."""
    w, x, y, z = split(q)
    return join([w, -x, -y, -z])


@jax.jit
def rotate(q: Array, vector: Array) -> Array:
    """R·vector."""
    parts, v = split_together(q, vector)
    w, *u = shared_in_derivatives(*parts)
    once = cross_parts(u, v)
    twice = cross_parts(u, once)
    gain = 2 / dot_parts([w, *u], [w, *u])
    return join([v[i] + gain * (w * once[i] + twice[i]) for i in range(3)])


@unthreaded(rank=1)
def exp(vector: Array) -> Array:
    """The unit quaternion of a rotation vector."""
    cosine, sine = series.half_angle(dot(vector, vector))
    return join([cosine, *(sine * component for component in split(vector))])


@jax.jit
def log(q: Array) -> Array:
    """The rotation vector of length at most π. At a half turn it follows q's vector part."""
    w, *v = split(q)
    sign = jnp.where(w < 0, -jnp.ones_like(w), 1)
    v_squared = dot_parts(v, v)
    # Halving the angle twice gives |v|·shrink = tan(θ/8), where one series covers every angle.
    halved = jnp.sqrt(w * w + v_squared) + sign * w
    shrink = 1 / (halved + jnp.sqrt(halved * halved + v_squared))
    gain = 8 * sign * shrink * series.arctan_ratio(0, v_squared * shrink * shrink)
    return join([gain * component for component in v])


@jax.jit
def angle(q: Array) -> Array:
    """The angle in [0, π]."""
    return norm(log(q))


@jax.jit
def retract(q: Array, right: Array) -> Array:
    """q·Exp(right), with unit length."""
    return renormalize(multiply(q, exp(right)))


@jax.jit
def retract_left(q: Array, left: Array) -> Array:
    """Exp(left)·q, with unit length."""
    return renormalize(multiply(exp(left), q))


def turn_to_z(vector: Array) -> Array:
    """The shortest rotation vector that points a vector along +z; about x if it is opposite."""
    x, y, z = split(vector)
    length = jnp.sqrt(dot(vector, vector))
    opposite = length + z < 4 * jnp.finfo(z.dtype).eps * length
    return log(join([length + z, jnp.where(opposite, length, y), -x, 0]))


def renormalize(q: Array) -> Array:
    """q/|q| for q of moderate length."""
    gain = 1 / jnp.sqrt(dot(q, q))
    return join([gain * component for component in split(q)])


@jax.jit
def positive(q: Array) -> Array:
    """The unit quaternion with w ≥ 0."""
    return renormalize(jnp.where(q[..., :1] < 0, -q, q))


@jax.jit
def to_matrix(q: Array) -> Array:
    """R, body to world."""
    w, x, y, z = split(q)
    k = 2 / dot(q, q)
    return join_matrix(
        [
            [1 - k * (y * y + z * z), k * (x * y - w * z), k * (x * z + w * y)],
            [k * (x * y + w * z), 1 - k * (x * x + z * z), k * (y * z - w * x)],
            [k * (x * z - w * y), k * (y * z + w * x), 1 - k * (x * x + y * y)],
        ]
    )


def davenport(matrix: list[list[Array]], shift: Array | float) -> list[list[Array]]:
    """Rows of K + shift·1, where qᵀKq = trace(R(q)ᵀ·matrix) for a unit q."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = matrix
    return [
        [shift + xx + yy + zz, zy - yz, xz - zx, yx - xy],
        [zy - yz, shift + xx - yy - zz, xy + yx, xz + zx],
        [xz - zx, xy + yx, shift - xx + yy - zz, yz + zy],
        [yx - xy, xz + zx, yz + zy, shift - xx - yy + zz],
    ]


@unthreaded(rank=2)
def from_matrix(matrix: Array) -> tuple[Array, Array]:
    """The unit quaternion (w ≥ 0) of a rotation matrix, and where the matrix is none (NaN there).

    A matrix passes if it is a rotation to about three digits.
    """
    rows = split_matrix(matrix)
    outer = davenport(rows, 1.0)  # 4 q qᵀ
    entries = [entry for row in rows for entry in row]
    xx, yy, zz = entries[::4]
    # Weights, not branches, pick a row whose diagonal entry is at least 1.
    x_or_y, x_over_y, z_over_w = (c.astype(matrix.dtype) for c in (zz < 0, xx > yy, xx < -yy))
    w_or_z = 1 - x_or_y
    pivot = [w_or_z * (1 - z_over_w), x_or_y * x_over_y, x_or_y * (1 - x_over_y), w_or_z * z_over_w]
    guess = [dot_parts(row, pivot) for row in outer]
    # A power step projects onto the rotations to first order, whichever row was the pivot.
    q = [dot_parts(row, guess) / 16 for row in outer]
    # The squared distance to R(guess) is |matrix|² + 5 − 2·(Rayleigh quotient of `outer`).
    size = dot_parts(entries, entries)
    bad = ((size + (5 - 2e-5)) * dot_parts(guess, guess) > 32 * dot_parts(guess, q)) | (size > 4)
    gain = nan_where(bad, series.inverse_root(1, dot_parts(q, q)))
    gain = gain * (1 - 2 * (q[0] < 0).astype(matrix.dtype))
    return join([gain * component for component in q]), bad
