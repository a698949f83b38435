"""The best rotation between pairs of vectors, and how well they fix it.

Summing the pairs into one matrix rounds away a weak pair beside a strong one. So that sum only
finds the strong axis; the pairs are then summed again in a frame along it, where the weak
information has entries of its own.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from rotjax._numerics import procrustes, quaternion, small
from rotjax._numerics.small import dot_parts, join_matrix, split, split_matrix

_UNROLLED_ROWS = 4
_RESOLUTION = 64  # in roundings: how far the least curvature must stand above its own error


def _sum(terms: Array) -> Array:
    few = small.known_below(terms.shape[0], _UNROLLED_ROWS + 1)
    return small.total(list(terms)) if few else terms.sum(0)


def _scaled_parts(vectors: Array, weights: Array) -> tuple[list[Array], Array]:
    """Components (N, ...) whose weighted squares sum to about 1, and the size they had."""
    parts = [jnp.moveaxis(part, -1, 0) for part in split(vectors)]
    size = procrustes.peak([_sum(jnp.sqrt(lax.stop_gradient(weights)) * _size(parts))])
    return [part / size[None] for part in parts], size


def _size(parts: list[Array]) -> Array:
    return small.total(map(jnp.abs, parts))


def _in_frame(frame: Array, parts: list[Array]) -> list[Array]:
    rows = split_matrix(quaternion.to_matrix(quaternion.conjugate(frame)))
    return [dot_parts([entry[None] for entry in row], parts) for row in rows]


def _outer_sum(weights: Array, left: list[Array], right: list[Array]) -> Array:
    return join_matrix([[_sum(weights * a * b) for b in right] for a in left])


@jax.jit
def fit(body: Array, world: Array, weights: Array, offsets: Array) -> tuple[Array, Array, Array]:
    """Minimise Σ weight·|world − R·body|² over finite vectors (..., N, 3), with weights (..., N).

    `offsets` (..., 2) is the size of what was subtracted from each side, whose rounding remains.
    Returns the unit quaternion, its covariance in the body tangent, and whether it is unique.
    """
    weights = jnp.moveaxis(weights, -1, 0)
    (b, body_size), (w, world_size) = _scaled_parts(body, weights), _scaled_parts(world, weights)
    left, right = procrustes.singular_frames(_outer_sum(weights, w, b))
    w, b = _in_frame(left, w), _in_frame(right, b)
    profile = _outer_sum(weights, w, b)
    twist, curvature = procrustes.best_twist(profile)
    q = procrustes.out_of_frames(left, procrustes.follow_optimum(profile, twist), right)

    def rounding(parts: list[Array], offset: Array, other: list[Array]) -> Array:
        return _sum(weights * (_size(parts) + offset[None] * (2 / _RESOLUTION)) * _size(other[1:]))

    body_offset, world_offset = split(offsets)
    noise = rounding(b, body_offset / body_size, w) + rounding(w, world_offset / world_size, b)
    observable = curvature > _RESOLUTION * float(jnp.finfo(body.dtype).eps) * noise
    to_body = quaternion.multiply(quaternion.conjugate(q), left)
    return q, _covariance(_outer_sum(weights, w, w), world_size, to_body, observable), observable


def _covariance(scatter: Array, size: Array, to_body: Array, observable: Array) -> Array:
    """The inverse of trace(scatter) − scatter, in the body frame; infinite if not observable."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = split_matrix(scatter)
    blind = (~observable).astype(size.dtype)
    xx, yy, zz = xx + blind, yy + blind, zz + blind
    information = [[yy + zz, -xy, -xz], [-xy, xx + zz, -yz], [-xz, -yz, xx + yy]]
    # The barriers keep XLA from working out these shared terms again for every entry.
    inverse = split_matrix(small.inverse3(join_matrix(lax.optimization_barrier(information))))
    to_body = small.join(lax.optimization_barrier(split(to_body)))
    turn = lax.optimization_barrier(split_matrix(quaternion.to_matrix(to_body)))
    half = [[dot_parts(row, column) for column in inverse] for row in turn]
    gain, infinite = 1 / size, jnp.full_like(size, jnp.inf)

    def entry(i: int, j: int) -> Array:
        return jnp.where(observable, dot_parts(half[i], turn[j]) * gain * gain, infinite)

    return join_matrix([[entry(min(i, j), max(i, j)) for j in range(3)] for i in range(3)])
