"""The Lie algebra of rotations: cross-product matrices and the Jacobians of Exp."""

import jax
from jaxtyping import Array, Float

from rotjax._numerics import series, small
from rotjax._numerics.checks import Values, as_float


def hat(vector: Values) -> Float[Array, "... 3 3"]:
    """The cross-product matrix v^× of (..., 3): hat(v)·u = v × u."""
    x, y, z = small.split(as_float("vector", vector, (3,)))
    return small.join_matrix([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def vee(matrix: Values) -> Float[Array, "... 3"]:
    """The inverse of `hat`: the vector of the skew-symmetric part of (..., 3, 3)."""
    m = small.split_matrix(as_float("matrix", matrix, (3, 3)))
    return small.join([m[2][1] - m[1][2], m[0][2] - m[2][0], m[1][0] - m[0][1]]) / 2


def left_jacobian(vector: Values) -> Float[Array, "... 3 3"]:
    """J with Exp(v + δ) ≈ Exp(J δ)·Exp(v), for rotation vectors (..., 3) in radians."""
    return _jacobian(as_float("vector", vector, (3,)))


def right_jacobian(vector: Values) -> Float[Array, "... 3 3"]:
    """J with Exp(v + δ) ≈ Exp(v)·Exp(J δ): the transpose of the left Jacobian."""
    return left_jacobian(vector).mT


def left_jacobian_inv(vector: Values) -> Float[Array, "... 3 3"]:
    """The inverse of `left_jacobian`. It grows without bound towards each full turn."""
    return _jacobian_inv(as_float("vector", vector, (3,)))


def right_jacobian_inv(vector: Values) -> Float[Array, "... 3 3"]:
    """The inverse of `right_jacobian`: Log(Exp(v)·Exp(δ)) ≈ v + J⁻¹ δ."""
    return left_jacobian_inv(vector).mT


@jax.jit
def _jacobian(v: Array) -> Array:
    t = small.dot(v, v)
    return small.eye_plus_cross(series.stumpff(1, t), series.stumpff(2, t), series.stumpff(3, t), v)


@jax.jit
def _jacobian_inv(v: Array) -> Array:
    t = small.dot(v, v)
    cosine, sine = series.half_angle(t)
    # (1 − (θ/2) cot(θ/2)) / θ², with the cancellation done inside the series.
    outer = series.half_cosine(2, t) / (2 * sine)
    return small.eye_plus_cross(cosine / (2 * sine), -0.5, outer, v)
