"""Rotation vectors."""

from typing import Self

from jax import Array

from rotjax._numerics import quaternion
from rotjax._numerics.checks import Values
from rotjax.geometry.algebra import right_jacobian, right_jacobian_inv
from rotjax.geometry.rotation import Rotation


class RotationVector(Rotation):
    """Axis times angle (..., 3), in radians. The rates are singular at each full turn."""

    @classmethod
    def exp(cls, vector: Values) -> Self:  # type: ignore[override]
        """The vectors as they are, whole turns included."""
        return cls(vector)

    def _quaternion(self) -> Array:
        return quaternion.exp(self.params)

    @classmethod
    def _from_quaternion(cls, q: Array) -> Self:  # type: ignore[override]
        return cls(quaternion.log(q))

    def _rate_matrix(self) -> Array:
        return right_jacobian(self.params)

    def _rate_matrix_inv(self) -> Array:
        return right_jacobian_inv(self.params)
