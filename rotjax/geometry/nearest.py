"""Rotations that are closest to something: a matrix, other rotations, or no turn at all."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from rotjax._numerics import procrustes, quaternion, small
from rotjax._numerics.checks import (
    Values,
    as_float,
    check_type,
    common_batch,
    float_dtype,
    nan_where,
    raise_if,
)
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation

R = TypeVar("R", bound=Rotation)


def nearest_rotation(matrix: Values) -> Quaternion:
    """The rotation nearest to matrices (..., 3, 3) of any size, in the Frobenius norm.

    A matrix that mirrors gives a proper rotation too. Where several are equally near, as for
    rank 1 or diag(1, −1, 1), the result is one of them and its derivatives are merely finite.
    """
    matrix = as_float("matrix", matrix, (3, 3))
    if not isinstance(matrix, jax.core.Tracer):
        raise_if(jnp.isinf(matrix).any((-2, -1)), "matrix must be finite")
    return Quaternion(procrustes.nearest(matrix))


def mean(rs: R, weights: Values | None = None, axis: int = -1) -> R:
    """The chordal mean along a batch axis: the R that minimises Σ w‖R − Rᵢ‖²_F, in rs's type.

    Weights broadcast against `rs.shape`. NaN rotations and weights are skipped, and the mean of
    nothing else is NaN. Where the mean is not unique, the result is one of the minimisers.
    """
    check_type("rs", rs, Rotation)
    dtype = float_dtype(rs, weights)
    weights = as_float("weights", 1 if weights is None else weights, (), dtype)
    shape = common_batch(rs=rs.shape, weights=weights.shape)
    if not -len(shape) <= axis < len(shape) or shape[axis] == 0:
        raise ValueError(f"rs must have rotations along batch axis {axis}, got shape {shape}")
    rs, missing = fill_missing(rs.astype(dtype).broadcast_to(shape))
    q, bad = _mean(rs.as_matrix(), jnp.broadcast_to(weights, shape), missing, axis % len(shape))
    raise_if(bad, "weights must be finite, not negative, and not all zero")
    return rs._like(q)


def fill_missing(rs: R) -> tuple[R, Array]:
    """The rotations with the identity for NaN, so that no gradient meets it, and where it was."""
    (stored,) = jax.tree.leaves(rs)
    identity = rs._like(Quaternion.identity(dtype=rs.dtype).params).broadcast_to(rs.shape)
    missing = jnp.isnan(stored).any(tuple(range(len(rs.shape), stored.ndim)), keepdims=True)
    filled = jax.tree.map(lambda one, leaf: jnp.where(missing, one, leaf), identity, rs)
    return filled, missing.reshape(rs.shape)


@jax.jit(static_argnames="axis")
def _mean(matrices: Array, weights: Array, missing: Array, axis: int) -> tuple[Array, Array]:
    bad = ((weights < 0) | jnp.isinf(weights)).any(axis) | (weights == 0).all(axis)
    weights = jnp.where(missing | jnp.isnan(weights), 0, weights)
    largest = weights.max(axis, keepdims=True)
    total = ((weights / procrustes.peak([largest]))[..., None, None] * matrices).sum(axis)
    return nan_where(bad | (largest.squeeze(axis) == 0), procrustes.nearest(total)), bad


def rotation_between(source: Values, target: Values) -> Quaternion:
    """The shortest rotation that turns the direction of `source` into that of `target` (..., 3).

    For opposite vectors it is a half turn about some perpendicular axis, with finite derivatives.
    """
    dtype = float_dtype(source, target)
    source, target = (
        as_float(name, vector, (3,), dtype)
        for name, vector in (("source", source), ("target", target))
    )
    common_batch(source=source.shape[:-1], target=target.shape[:-1])
    q, bad = _between(*jnp.broadcast_arrays(source, target))
    raise_if(bad, "source and target must have finite, non-zero lengths")
    return Quaternion(q)


@jax.jit
def _between(source: Array, target: Array) -> tuple[Array, Array]:
    start = small.unit(source)
    # The sum of nearly opposite vectors is exact, where 1 + a·b and a × b would cancel.
    bisector = start + small.unit(target)
    w, axis = small.dot(bisector, bisector) / 2, small.cross(start, bisector)
    opposite = w < 32 * float(jnp.finfo(w.dtype).eps) ** 2
    axis = jnp.where(opposite[..., None], small.perpendiculars(start)[0], axis)
    q = quaternion.normalize(small.join([w, *small.split(axis)]))
    return q, small.lacks_direction(source) | small.lacks_direction(target)
