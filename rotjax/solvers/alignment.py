"""Attitude from pairs of vectors, and pose from pairs of points, in closed form.

Rows lie along the second axis from the end. A row that holds a NaN is skipped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rotjax._compiler.blocks import blockwise
from rotjax._numerics import procrustes, small, vector_pairs
from rotjax._numerics.checks import Values, as_float, common_batch, float_dtype, nan_where, raise_if
from rotjax.geometry.pose import Pose
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation


class AttitudeFit(NamedTuple):
    """The result of `wahba` and `triad`."""

    attitude: Rotation
    """Body to world. Where it is not observable, one of the attitudes that fit equally well."""
    covariance: Float[Array, "... 3 3"]
    """In the body tangent, rad². Infinite where the attitude is not observable."""
    observable: Bool[Array, "..."]
    """False where the vectors are too few, or collinear to within rounding."""


class PoseFit(NamedTuple):
    """The result of `align_points`."""

    pose: Pose
    """Body to world. Where it is not observable, one of the poses that fit equally well."""
    observable: Bool[Array, "..."]
    """False where the points are too few, or on one line to within rounding."""

    @property
    def rotation(self) -> Rotation:
        """The pose's rotation."""
        return self.pose.rotation

    @property
    def attitude(self) -> Rotation:
        """The pose's rotation, under the name that `wahba` gives it."""
        return self.pose.rotation

    @property
    def translation(self) -> Float[Array, "... 3"]:
        """The pose's translation."""
        return self.pose.translation


def wahba(body: Values, reference: Values, std: Values | None = None) -> AttitudeFit:
    """The R that minimises Σ |reference − R·body|² / std², for vectors (..., N, 3).

    `std` (..., N), 1 by default, is each pair's noise per component, in the vectors' unit: radians
    for unit vectors. Vectors are not normalised, so as in SciPy a longer pair counts for more.
    """
    result, bad = _wahba(*_rows(body, "reference", reference, "std", std))
    raise_if(bad, "body and reference must be finite, and std positive")
    return result


def triad(body: Values, reference: Values, std: Values | None = None) -> AttitudeFit:
    """The R that matches the first of two directions (..., 2, 3) exactly, and the second's plane.

    `std` (..., 2), as in `wahba`, sets only the covariance.
    """
    rows = _rows(body, "reference", reference, "std", std)
    if rows[0].shape[-2] != 2:
        raise ValueError(
            f"body and reference must have shape (..., 2, 3), got {rows[0].shape}; "
            "wahba takes any number of pairs"
        )
    result, bad = _triad(*rows)
    raise_if(bad, "body and reference must be finite, and std positive")
    return result


def align_points(body: Values, world: Values, weights: Values | None = None) -> PoseFit:
    """The pose that minimises Σ w |world − (R·body + t)|², for points (..., N, 3).

    `weights` (..., N) are 1 by default.
    """
    result, bad = _align_points(*_rows(body, "world", world, "weights", weights))
    raise_if(bad, "body, world and weights must be finite, and weights not negative")
    return result


def _rows(
    body: Values, world_name: str, world: Values, name: str, per_row: Values | None
) -> tuple[Array, Array, Array]:
    dtype = float_dtype(body, world, per_row)
    body, world = (
        as_float("body", body, (-1, 3), dtype),
        as_float(world_name, world, (-1, 3), dtype),
    )
    per_row = as_float(name, 1 if per_row is None else per_row, (), dtype)
    count = body.shape[-2]
    if count == 0 or world.shape[-2] != count or per_row.shape[-1:] not in ((), (1,), (count,)):
        raise ValueError(
            f"body, {world_name} and {name} must have shapes (..., N, 3), (..., N, 3) and (..., N) "
            f"with N at least 1, got {body.shape}, {world.shape} and {per_row.shape}"
        )
    shapes = {"body": body.shape[:-2], world_name: world.shape[:-2], name: per_row.shape[:-1]}
    shape = (*common_batch(**shapes), count)
    body, world = (jnp.broadcast_to(vectors, (*shape, 3)) for vectors in (body, world))
    return body, world, jnp.broadcast_to(per_row, shape)


def _screen(body: Array, world: Array, per_row: Array, wrong: Array) -> tuple[Array, ...]:
    """Skipped rows as zero vectors with 1 per row; which rows remain; which problems are bad."""
    size = small.total(map(jnp.abs, [*small.split(body), *small.split(world)]))
    wrong = wrong | jnp.isinf(size)
    used = ~(jnp.isnan(size) | jnp.isnan(per_row) | wrong)
    body, world = (jnp.where(used[..., None], vectors, 0) for vectors in (body, world))
    return body, world, jnp.where(used, per_row, 1), used, wrong.any(-1)


@blockwise
def _wahba(body: Array, reference: Array, std: Array) -> tuple[AttitudeFit, Array]:
    body, reference, std, _, bad = _screen(body, reference, std, std <= 0)
    body, reference = body / std[..., None], reference / std[..., None]
    no_offsets = jnp.zeros((*bad.shape, 2), body.dtype)
    q, covariance, observable = vector_pairs.fit(body, reference, jnp.ones_like(std), no_offsets)
    attitude = Quaternion(nan_where(bad, q))
    return AttitudeFit(attitude, nan_where(bad, covariance), observable & ~bad), bad


@jax.jit
def _triad(body: Array, reference: Array, std: Array) -> tuple[AttitudeFit, Array]:
    body, reference, std, _, bad = _screen(body, reference, std, std <= 0)
    (body_axes, _, _), (world_axes, lengths, second) = _triad_axes(body), _triad_axes(reference)
    fit, _ = _wahba(body_axes, world_axes, jnp.ones_like(std))
    # The first vector fixes two axes. The turn about it feels both vectors' errors off their plane.
    first_error, second_error = small.split(std / lengths)
    cosine, sine = small.split(second)
    tilt, sine = first_error**2, jnp.where(fit.observable, sine, 1)
    twist = (second_error**2 + tilt * cosine**2) / sine**2
    shared = tilt * cosine / sine
    x, y = (fit.attitude.inv().apply(world_axes[..., i, :]) for i in range(2))
    mixed = x[..., :, None] * y[..., None, :]
    covariance = small.eye_plus_cross(tilt, 0.0, twist - tilt, x)
    covariance = covariance + shared[..., None, None] * (mixed + mixed.mT)
    covariance = jnp.where(fit.observable[..., None, None], covariance, fit.covariance)
    attitude = Quaternion(nan_where(bad, fit.attitude.params))
    return AttitudeFit(attitude, nan_where(bad, covariance), fit.observable & ~bad), bad


def _triad_axes(vectors: Array) -> tuple[Array, Array, Array]:
    """Two orthonormal axes (zero where there is none), both lengths, and the second's direction."""

    def direction(vector: Array, absent: Array) -> Array:
        return jnp.where(absent[..., None], 0, small.unit(jnp.where(absent[..., None], 1, vector)))

    zero = small.lacks_direction(vectors)
    units = direction(vectors, zero)
    first, second = units[..., 0, :], units[..., 1, :]
    across = small.cross(small.cross(first, second), first)
    across = direction(across, small.norm(across) < 256 * float(jnp.finfo(vectors.dtype).eps))
    in_plane = small.join([small.dot(second, first), small.dot(second, across)])
    return jnp.stack([first, across], -2), jnp.where(zero, 1, small.dot(vectors, units)), in_plane


@blockwise
def _align_points(body: Array, world: Array, weights: Array) -> tuple[PoseFit, Array]:
    body, world, weights, used, bad = _screen(
        body, world, weights, (weights < 0) | jnp.isinf(weights)
    )
    weights = jnp.where(used, weights, 0)
    weights = weights / procrustes.peak([weights.max(-1, keepdims=True)])
    total = weights.sum(-1, keepdims=True)
    shares = (weights / jnp.where(total == 0, 1, total))[..., None]

    def centred(points: Array) -> tuple[Array, Array]:
        # Twice, since far from the origin the first centre is too coarse for the points' spread.
        rough = jax.lax.stop_gradient((shares * points).sum(-2, keepdims=True))
        rest = (shares * (points - rough)).sum(-2, keepdims=True)
        return points - rough - rest, (rough + rest)[..., 0, :]

    (body, body_centre), (world, world_centre) = centred(body), centred(world)
    offsets = small.join([jnp.abs(centre).sum(-1) for centre in (body_centre, world_centre)])
    q, _, observable = vector_pairs.fit(body, world, weights, offsets)
    rotation = Quaternion(nan_where(bad, q))
    pose = Pose(rotation, world_centre - rotation @ body_centre)
    return PoseFit(pose, observable & ~bad), bad
