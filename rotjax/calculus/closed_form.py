"""Jacobians of the group operations in closed form, each (..., 3, 3).

Rotations going in and coming out are perturbed in `frame`, as in `jacobian`.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from rotjax._numerics import small
from rotjax._numerics.checks import Values, check_frame, check_type
from rotjax.geometry.algebra import hat, left_jacobian_inv
from rotjax.geometry.rotation import Rotation

Matrix = Float[Array, "... 3 3"]


def apply_jacobians(r: Rotation, vector: Values, frame: str = "body") -> tuple[Matrix, Matrix]:
    """Of R·v, by R and by v: (−R v^×, R) in the body frame, (−(R v)^×, R) in the world frame."""
    _check("r", r, frame)
    r, vector = r._with_vector("vector", vector)
    matrix = r.as_matrix()
    by_rotation = -small.matmul(matrix, hat(vector)) if frame == "body" else -hat(r @ vector)
    return by_rotation, jnp.broadcast_to(matrix, by_rotation.shape)


def inverse_jacobian(r: Rotation, frame: str = "body") -> Matrix:
    """Of R⁻¹: −R in the body frame, −Rᵀ in the world frame."""
    _check("r", r, frame)
    return -(r.as_matrix() if frame == "body" else r.as_dcm())


def compose_jacobians(a: Rotation, b: Rotation, frame: str = "body") -> tuple[Matrix, Matrix]:
    """Of A·B, by A and by B: (Bᵀ, 1) in the body frame, (1, A) in the world frame."""
    _check("a", a, frame)
    a, b = a._with_rotation(b)
    shape = (*jnp.broadcast_shapes(a.shape, b.shape), 3, 3)
    one = jnp.eye(3, dtype=a.dtype)
    by_a, by_b = (b.as_dcm(), one) if frame == "body" else (one, a.as_matrix())
    return jnp.broadcast_to(by_a, shape), jnp.broadcast_to(by_b, shape)


def log_jacobian(r: Rotation, frame: str = "body") -> Matrix:
    """Of Log R: the inverse right Jacobian in the body frame, the left one in the world frame."""
    _check("r", r, frame)
    return _log_jacobian(r.log(), frame)


def local_jacobians(a: Rotation, b: Rotation, frame: str = "body") -> tuple[Matrix, Matrix]:
    """Of δ = a.local(b, frame), by A and by B: (−Jᵀ, J), with J the `log_jacobian` of Exp(δ)."""
    _check("a", a, frame)
    by_b = _log_jacobian(a.local(b, frame), frame)
    return -by_b.mT, by_b


def _log_jacobian(vector: Array, frame: str) -> Matrix:
    return left_jacobian_inv(-vector if frame == "body" else vector)


def _check(name: str, rotation: Rotation, frame: str) -> None:
    check_type(name, rotation, Rotation)
    check_frame(frame)
