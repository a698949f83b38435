"""Rotation matrices."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from rotjax._numerics import quaternion, small
from rotjax._numerics.checks import Values, as_float
from rotjax.geometry.algebra import hat
from rotjax.geometry.formats import matrix_quaternion
from rotjax.geometry.rotation import Rotation


class RotationMatrix(Rotation):
    """Matrices R (..., 3, 3), body to world, wrapped as given.

    `as_matrix` and `apply` use the entries as they are. All else refuses what is no rotation.
    """

    _param_shape = (3, 3)

    def __init__(self, matrix: Values) -> None:
        self.__dict__["params"] = as_float("matrix", matrix, (3, 3))

    def _quaternion(self) -> Array:
        return matrix_quaternion("the RotationMatrix", self.params)

    @classmethod
    def _from_quaternion(cls, q: Array) -> Self:  # type: ignore[override]
        return cls(quaternion.to_matrix(q))

    def _perturbed(self, delta: Array, frame: str) -> Self:
        factors = self.params, quaternion.to_matrix(quaternion.exp(delta))
        return type(self)(small.matmul(*(factors if frame == "body" else factors[::-1])))

    def _rate_matrix(self) -> Array:
        return self._rate_matrix_inv().mT / 2

    def _rate_matrix_inv(self) -> Array:
        # Ṙ = R ω^×, so each row r of R moves as r × ω.
        return jnp.reshape(hat(self.params), (*self.shape, 9, 3))

    def as_matrix(self) -> Float[Array, "... 3 3"]:
        """R, body to world."""
        return self.params

    def apply(self, vector: Values) -> Float[Array, "... 3"]:
        """R·v: vectors (..., 3) from the body frame to the world frame."""
        rotation, vector = self._with_vector("vector", vector)
        return small.matvec(rotation.params, vector)

    def inv(self) -> Self:
        """The inverse rotation."""
        return type(self)(self.params.mT)
