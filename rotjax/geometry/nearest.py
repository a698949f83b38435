"""Rotations that are closest to something: a matrix, other rotations, or no turn at all."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rotjax._numerics import procrustes, quaternion, small
from rotjax._numerics.checks import (
    Values,
    as_float,
    common_batch,
    float_dtype,
    nan_where,
    raise_if,
)
from rotjax.geometry.arguments import broadcast
from rotjax.geometry.group import G, Group
from rotjax.geometry.missing import fill_missing
from rotjax.geometry.pose import Pose
from rotjax.geometry.quaternion import Quaternion


def nearest_rotation(matrix: Values) -> Quaternion:
    """The rotation nearest to matrices (..., 3, 3) of any size, in the Frobenius norm.

    A matrix that mirrors gives a proper rotation too. Where several are equally near, as for
    rank 1 or diag(1, −1, 1), the result is one of them and its derivatives are merely finite.
    """
    matrix = as_float("matrix", matrix, (3, 3))
    if not isinstance(matrix, jax.core.Tracer):
        raise_if(jnp.isinf(matrix).any((-2, -1)), "matrix must be finite")
    return Quaternion(procrustes.nearest(matrix))


def mean(rs: G, weights: Values | None = None, axis: int | tuple[int, ...] | None = -1) -> G:
    """The chordal mean along batch axes: the R that minimises Σ w‖R − Rᵢ‖²_F, in rs's type.

    `axis` is one axis, a tuple of them, or None for all. Poses give the mean of their rotations
    and of their translations. Weights broadcast against `rs.shape`. Elements and weights with NaN
    are skipped, and the mean of nothing else is NaN. Where the mean is not unique, the result is
    one of the minimisers.
    """
    rs, factors = broadcast(rs=(rs, Group), weights=(1 if weights is None else weights, ()))
    axes = _batch_axes(axis, rs.shape)
    filled, missing = fill_missing(rs)
    shares, empty, bad = _shares(factors, missing, axes)
    raise_if(bad, "weights must be finite, not negative, and not all zero")
    rotation: Any = filled.rotation if isinstance(filled, Pose) else filled
    result = rotation._like(_chordal_mean(rotation.as_matrix(), shares, empty | bad, axes))
    if isinstance(filled, Pose):
        centre = small.scale(shares, filled.translation).sum(axes)
        return type(filled)(result, nan_where(empty | bad, centre))
    return result


def _batch_axes(axis: int | tuple[int, ...] | None, shape: tuple[int, ...]) -> tuple[int, ...]:
    given = range(len(shape)) if axis is None else np.ravel(axis).tolist()
    if not all(-len(shape) <= i < len(shape) and shape[i] != 0 for i in given):
        raise ValueError(f"rs must have rotations along batch axis {axis}, got shape {shape}")
    axes = tuple(i % len(shape) for i in given)
    if len(set(axes)) < len(axes):
        raise ValueError(f"axis must not name an axis twice, got {axis}")
    return axes


@jax.jit(static_argnames="axes")
def _shares(weights: Array, missing: Array, axes: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Weights that sum to 1, where nothing is left to average, and where the weights are wrong."""
    bad = ((weights < 0) | jnp.isinf(weights)).any(axes) | (weights == 0).all(axes)
    weights = jnp.where(missing | jnp.isnan(weights), 0, weights)
    weights = weights / procrustes.peak([weights.max(axes, keepdims=True)])
    total = weights.sum(axes, keepdims=True)
    return weights / jnp.where(total == 0, 1, total), total.squeeze(axes) == 0, bad


@jax.jit(static_argnames="axes")
def _chordal_mean(matrices: Array, shares: Array, lost: Array, axes: tuple[int, ...]) -> Array:
    return nan_where(lost, procrustes.nearest((shares[..., None, None] * matrices).sum(axes)))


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
