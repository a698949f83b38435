"""Rotation vectors."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from rotjax._numerics import quaternion, small
from rotjax._numerics.checks import Values
from rotjax.geometry.algebra import right_jacobian, right_jacobian_inv
from rotjax.geometry.three_parameters import ThreeParameters


class RotationVector(ThreeParameters):
    """Axis times angle (..., 3), in radians. The rates are singular at each full turn."""

    @classmethod
    def exp(cls, vector: Values) -> Self:  # type: ignore[override]
        """The vectors as they are, whole turns included."""
        return cls(vector)

    def _to_quaternion(self) -> Array:
        return quaternion.exp(self.params)

    @classmethod
    def _from_quaternion(cls, q: Array) -> Self:  # type: ignore[override]
        return cls(quaternion.log(q))

    def _excess(self) -> Array:
        return small.norm(self.params) - math.pi

    def _nearest(self, old: Array, new: Array) -> Array:
        angle = small.norm(new)
        turns = jnp.round((small.dot(old, new) / angle - angle) / (2 * math.pi))
        angle = small.norm(jnp.where(turns[..., None] == 0, 1, new))
        return small.scale(1 + 2 * math.pi * turns / angle, new)

    def _rate_matrix(self) -> Array:
        return right_jacobian(self.params)

    def _rate_matrix_inv(self) -> Array:
        return right_jacobian_inv(self.params)
